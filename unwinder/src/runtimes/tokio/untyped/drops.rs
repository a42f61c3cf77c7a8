//! Drops tasks in the emulator, and sees what that releases.
//!
//! Each of tokio's locks is a semaphore: a mutex around a list of waiters, and then a count of permits. Releasing permits
//! lowers the count in a waiter's node, or else raises the semaphore's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::waiter::Waiter;
use super::waits::PERMITS;
use crate::emulate::{AccessKind, Event, Sandbox, Trial};
use crate::fibers::ThreadStack;
use crate::model::{AwaitTree, WaitKind};
use crate::runtimes::ownerless::{Sleeper, Verdict, Wants, wanted_lock};
use crate::runtimes::polling::{Awaited, Leaf, MAX_STEPS, Wakers};
use crate::runtimes::tokio::tasks::Task;
use crate::target::sleep::Call;

/// The most steps for the drops of all tasks together.
const MAX_TOTAL_STEPS: usize = 4_000_000;
/// A larger number is no count of references.
const MAX_REFERENCES: u64 = 1 << 24;
/// A waiter's node starts with its slot, and is at most this long.
const NODE_SIZE: u64 = 48;
/// A channel's count of senders lies at most this far after its receiver's slot, and its count of references as far before.
const REACH_IN_CHANNEL: u64 = 256;

/// What is waited for.
#[derive(Default)]
pub(super) struct Wanted {
    /// Each semaphore's kind, by the address of its mutex.
    pub semaphores: HashMap<u64, WaitKind>,
    /// The semaphore that each node is queued on, by the node's slot.
    nodes: BTreeMap<u64, u64>,
    /// The task that waits in each slot of a channel's receiver, and whether the channel is a oneshot.
    receivers: BTreeMap<u64, (u64, bool)>,
    /// The locks that threads wait for, such as a `std::sync::Mutex`.
    by_threads: Wants,
}

/// What dropping one task has done.
#[derive(Default)]
pub(super) struct Releases {
    /// The permits that were released, by semaphore.
    pub permits: HashMap<u64, u64>,
    /// The semaphores that were closed, as a channel's is with its receiver.
    pub closed: Vec<u64>,
    /// Something was released from an `Arc` that has weak references, through which others could release it too.
    pub is_weakly_shared: bool,
    /// The semaphores to which the task's own waits gave back permits that they had collected.
    pub collected: Vec<u64>,
    /// The slots of the receivers that lost their last sender.
    pub channels: Vec<u64>,
    pub locks_of_threads: BTreeSet<u64>,
}

impl Wanted {
    pub fn of(sandbox: &mut Sandbox<'_>, threads: &[ThreadStack], all: &[Waiter]) -> Self {
        let mut wanted = Self::default();
        for &ThreadStack { tid, top, call, .. } in threads.iter().filter(|_| !all.is_empty()) {
            let Some(call) = call.filter(Call::may_be_futex) else { continue };
            let thread = Sleeper::new(sandbox, tid, top, call);
            if let Verdict::Wants(want) = wanted_lock(sandbox, &thread) {
                wanted.by_threads.add(want);
            }
        }
        for (waiter, leaf) in
            all.iter().flat_map(|waiter| waiter.leaves.iter().map(move |leaf| (waiter, leaf)))
        {
            match (leaf.awaited, leaf.wait.id) {
                (Awaited::Permits, Some(semaphore)) => {
                    wanted.semaphores.insert(semaphore, leaf.wait.typed_kind);
                    wanted.nodes.insert(leaf.slot, semaphore);
                }
                // A wait for a message matters only if nothing else can wake the task.
                (Awaited::Message | Awaited::Reply, _) if waiter.is_firm => {
                    let is_oneshot = leaf.awaited == Awaited::Reply;
                    wanted.receivers.extend(waiter.task.map(|task| (leaf.slot, (task.header, is_oneshot))));
                }
                _ => {}
            }
        }
        wanted
    }

    /// The semaphore and the permits that it or one of its waiters gains, if an atomic word changes so.
    fn release(&self, address: u64, [before, after]: [u64; 2]) -> Option<(u64, u64)> {
        let semaphore = address.wrapping_sub(PERMITS);
        if self.semaphores.contains_key(&semaphore) {
            return Some((semaphore, after.checked_sub(before)? / 2));
        }
        let (_, &semaphore) = self.nodes.range(address.saturating_sub(NODE_SIZE)..address).next_back()?;
        Some((semaphore, before.checked_sub(after)?))
    }

    /// Runs `trial`, which drops the task of `waiter`.
    fn watch(
        &self,
        (sandbox, wakers): (&mut Sandbox<'_>, &Wakers),
        trial: &mut Trial,
        waiter: &Waiter,
    ) -> Releases {
        let (mut releases, mut woken) = (Releases::default(), Vec::<u64>::new());
        // The receivers that have lost their last sender, and those of them whose channel nothing else refers to.
        let (mut closed, mut alone) = (Vec::<u64>::new(), Vec::<u64>::new());
        let (mut atomic, mut has_weak) = (None::<(u64, u64)>, false);
        // The semaphore whose mutex is locked, and whether that is for taking the task's own node out of its list.
        let mut locked: Option<(u64, bool)> = None;
        let mut of_threads = self.by_threads.watch(None);
        while let Ok(event) = wakers.advance(sandbox, trial, &mut woken) {
            of_threads.see(sandbox, trial, Some(event));
            if let Some((address, before)) = atomic.take() {
                let change = [before, trial.read(sandbox, address, 8).unwrap_or(before)];
                let semaphore = address.wrapping_sub(PERMITS);
                if change[1] & !before & 1 == 1 && self.semaphores.contains_key(&semaphore) {
                    releases.closed.push(semaphore);
                }
                match self.release(address, change).filter(|&(_, count)| count > 0) {
                    Some((semaphore, _)) if locked == Some((semaphore, true)) => {
                        releases.collected.push(semaphore)
                    }
                    Some((semaphore, count)) if locked == Some((semaphore, false)) => {
                        let total = releases.permits.entry(semaphore).or_default();
                        *total = total.saturating_add(count);
                        releases.is_weakly_shared |= has_weak;
                    }
                    _ if change == [1, 0] => {
                        let before = address.saturating_sub(REACH_IN_CHANNEL)..address;
                        closed.extend(self.receivers.range(before).next_back().map(|(&slot, _)| slot));
                        // An `Arc`'s count of weak references follows that of its strong ones, and includes one for those.
                        has_weak |= matches!(
                            trial.read(sandbox, address.wrapping_add(8), 8),
                            Some(2..MAX_REFERENCES)
                        );
                    }
                    // A `WeakSender` refers to the channel too, and could become a sender.
                    _ if change == [2, 1] => {
                        alone.extend(
                            closed.iter().filter(|slot| slot.wrapping_sub(address) <= REACH_IN_CHANNEL),
                        );
                    }
                    _ => {}
                }
            }
            let Event::Access(access) = event else { continue };
            let (address, is_atomic) = (access.address, access.kind == AccessKind::Atomic);
            if is_atomic && access.size == 8 {
                atomic = trial.read(sandbox, address, 8).map(|before| (address, before));
            } else if is_atomic && self.semaphores.contains_key(&address) {
                locked = locked.is_none_or(|(other, _)| other != address).then_some((address, false));
            } else if let Some((semaphore, is_own)) = &mut locked {
                let is_in_node = |leaf: &Leaf| {
                    leaf.wait.id == Some(*semaphore) && address.wrapping_sub(leaf.slot) < NODE_SIZE
                };
                *is_own |= waiter.leaves.iter().any(is_in_node);
            }
            // A oneshot has one sender. Another channel could be woken by a message that a destructor sends.
            let is_last_sender = |&&(_, is_oneshot): &&(u64, bool)| is_oneshot || closed.contains(&address);
            if self
                .receivers
                .get(&address)
                .filter(is_last_sender)
                .is_some_and(|it| waiter.task.is_some_and(|task| task.header != it.0))
            {
                releases.is_weakly_shared |= has_weak;
                releases.channels.push(address);
            }
        }
        releases.locks_of_threads = of_threads.released;
        // A waiter that was not seen gives back the permits that it has collected.
        releases
            .permits
            .retain(|semaphore, _| !waiter.is_partial || self.semaphores[semaphore] == WaitKind::Mutex);
        releases.channels.retain(|slot| {
            let (task, is_oneshot) = self.receivers[slot];
            woken.contains(&task) && (is_oneshot || alone.contains(slot))
        });
        releases
    }
}

/// Drops tasks until the steps run out, and gives what each has released, by its index. A holder seldom looks like many
/// others, so the rarest trees go first.
pub(super) fn drop_each(
    (sandbox, wakers): (&mut Sandbox<'_>, &Wakers),
    (start, bias): (&Trial, u64),
    all: &[Waiter],
    wanted: &Wanted,
) -> BTreeMap<usize, Releases> {
    let mut counts: HashMap<*const AwaitTree, usize> = HashMap::default();
    all.iter().for_each(|waiter| *counts.entry(Arc::as_ptr(&waiter.tree)).or_default() += 1);
    // A channel's sender matters only if its task can be in a sure cycle.
    let matters = |&index: &usize| {
        !wanted.semaphores.is_empty()
            || !wanted.by_threads.is_empty()
            || !wanted.receivers.is_empty() && all[index].is_firm && !all[index].leaves.is_empty()
    };
    let mut order =
        Vec::from_iter((0..all.len()).filter(matters).filter_map(|index| Some((index, all[index].task?))));
    order.sort_by_key(|&(index, _)| counts[&Arc::as_ptr(&all[index].tree)]);
    let mut steps = 0;
    let drop_task = |(index, task): (usize, Task)| {
        let mut trial = start.clone();
        _ = trial.write(sandbox, task.header, 8, task.state.scheduled());
        trial.call(task.vtable.shutdown.wrapping_add(bias), &[task.header]);
        let releases = wanted.watch((sandbox, wakers), &mut trial, &all[index]);
        steps += MAX_STEPS - trial.steps_left;
        (steps < MAX_TOTAL_STEPS).then_some((index, releases))
    };
    order.into_iter().map_while(drop_task).collect()
}
