//! Watches the drop of a future, to see what that releases.
//!
//! Each of tokio's locks is a semaphore: a mutex around a list of waiters, and then a count of permits. Releasing permits
//! lowers the count in a waiter's node, or else raises the semaphore's.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::waiter::Waiter;
use super::waits::PERMITS;
use crate::emulate::{Access, AccessKind, Event, Sandbox, Trial};
use crate::fibers::ThreadStack;
use crate::model::WaitKind;
use crate::runtimes::ownerless::{self, Sleeper, Verdict, Wants, wanted_lock};
use crate::runtimes::polling::{Awaited, Leaf};
use crate::target::sleep::Call;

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
    /// The semaphores whose permits a future had been granted that is not polled, with the calls that have dropped it.
    pub unpolled: HashMap<u64, Vec<u64>>,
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

impl Releases {
    /// Whether the semaphore or the thread's lock at this address was released.
    pub fn includes(&self, lock: u64) -> bool {
        self.permits.contains_key(&lock) || self.locks_of_threads.contains(&lock)
    }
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

    /// Whether dropping `waiter` could release any of this. A channel's sender matters only if its task can be in a sure cycle.
    pub fn may_be_with(&self, waiter: &Waiter) -> bool {
        !self.semaphores.is_empty()
            || !self.by_threads.is_empty()
            || !self.receivers.is_empty() && waiter.is_firm && !waiter.leaves.is_empty()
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

    pub fn watch<'a>(&'a self, waiter: &'a Waiter) -> Watcher<'a> {
        Watcher {
            wanted: self,
            waiter,
            releases: Releases::default(),
            of_threads: self.by_threads.watch(None),
            atomic: None,
            locked: None,
            flag: None,
            closed: Vec::new(),
            alone: Vec::new(),
            has_weak: false,
        }
    }
}

/// Whose node a drop is taking out of a semaphore's list, if any.
#[derive(Clone, Copy, PartialEq)]
enum Leaving {
    Nobody,
    /// A wait that the task's poll has shown.
    Polled,
    Unpolled,
}

/// Follows one drop.
pub(super) struct Watcher<'a> {
    wanted: &'a Wanted,
    waiter: &'a Waiter,
    releases: Releases,
    of_threads: ownerless::Releases<'a>,
    /// The word that the last instruction has changed atomically, with its value before that.
    atomic: Option<(u64, u64)>,
    /// The semaphore whose mutex is locked.
    locked: Option<(u64, Leaving)>,
    /// The address of the last byte that was loaded and found to be 1, as is an `Acquire`'s flag that says it has queued.
    flag: Option<u64>,
    /// The receivers that have lost their last sender, and those of them whose channel nothing else refers to.
    closed: Vec<u64>,
    alone: Vec<u64>,
    has_weak: bool,
}

impl Watcher<'_> {
    /// Call this after each event, and once more with `None` at the trial's end.
    pub fn see(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial, event: Option<Event>) {
        self.of_threads.see(sandbox, trial, event);
        if let Some((address, before)) = self.atomic.take() {
            let after = trial.read(sandbox, address, 8).unwrap_or(before);
            self.see_change(sandbox, trial, address, [before, after]);
        }
        let Some(Event::Access(Access { address, size, kind, .. })) = event else { return };
        let Self { wanted, waiter, .. } = *self;
        if (kind, size) == (AccessKind::Atomic, 8) {
            self.atomic = trial.read(sandbox, address, 8).map(|before| (address, before));
        } else if kind == AccessKind::Atomic && wanted.semaphores.contains_key(&address) {
            let is_locking = self.locked.is_none_or(|(other, _)| other != address);
            self.locked = is_locking.then_some((address, Leaving::Nobody));
            self.flag = self.flag.filter(|_| is_locking);
        } else if let Some((semaphore, leaving)) = &mut self.locked {
            let is_in_node =
                |leaf: &Leaf| leaf.wait.id == Some(*semaphore) && address.wrapping_sub(leaf.slot) < NODE_SIZE;
            let is_before_flag = self.flag.is_some_and(|flag| flag.wrapping_sub(address) <= NODE_SIZE)
                && address.wrapping_sub(*semaphore) > PERMITS;
            if waiter.leaves.iter().any(is_in_node) {
                *leaving = if *leaving == Leaving::Unpolled { Leaving::Unpolled } else { Leaving::Polled };
            } else if *leaving == Leaving::Nobody && size == 8 && is_before_flag && !waiter.is_partial {
                *leaving = Leaving::Unpolled;
            }
        } else if (kind, size) == (AccessKind::Load, 1) && trial.read(sandbox, address, 1) == Some(1) {
            self.flag = Some(address);
        }
        // A oneshot has one sender. Another channel could be woken by a message that a destructor sends.
        if let Some(&(receiver, is_oneshot)) = wanted.receivers.get(&address)
            && (is_oneshot || self.closed.contains(&address))
            && waiter.task.is_some_and(|task| task.header != receiver)
        {
            self.releases.is_weakly_shared |= self.has_weak;
            self.releases.channels.push(address);
        }
    }

    /// Notes that the word at `address` has been changed atomically.
    fn see_change(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial, address: u64, change: [u64; 2]) {
        let (wanted, releases, [before, after]) = (self.wanted, &mut self.releases, change);
        let semaphore = address.wrapping_sub(PERMITS);
        if after & !before & 1 == 1 && wanted.semaphores.contains_key(&semaphore) {
            releases.closed.push(semaphore);
        }
        match (wanted.release(address, change).filter(|&(_, count)| count > 0), self.locked) {
            (Some((semaphore, _)), Some((locked, Leaving::Polled))) if locked == semaphore => {
                releases.collected.push(semaphore)
            }
            (Some((semaphore, count)), Some((locked, leaving))) if locked == semaphore => {
                let total = releases.permits.entry(semaphore).or_default();
                *total = total.saturating_add(count);
                releases.is_weakly_shared |= self.has_weak;
                if leaving == Leaving::Unpolled {
                    releases.unpolled.insert(semaphore, trial.calls.clone());
                }
            }
            _ if change == [1, 0] => {
                let before = address.saturating_sub(REACH_IN_CHANNEL)..address;
                self.closed.extend(wanted.receivers.range(before).next_back().map(|(&slot, _)| slot));
                // An `Arc`'s count of weak references follows that of its strong ones, and includes one for those.
                self.has_weak |=
                    matches!(trial.read(sandbox, address.wrapping_add(8), 8), Some(2..MAX_REFERENCES));
            }
            // A `WeakSender` refers to the channel too, and could become a sender.
            _ if change == [2, 1] => {
                self.alone
                    .extend(self.closed.iter().filter(|slot| slot.wrapping_sub(address) <= REACH_IN_CHANNEL));
            }
            _ => {}
        }
    }

    /// What was released. `woken` are the tasks that the drop has woken.
    pub fn finish(self, woken: &[u64]) -> Releases {
        let Self { wanted, waiter, mut releases, alone, .. } = self;
        releases.locks_of_threads = self.of_threads.released;
        // A waiter that was not seen gives back the permits that it has collected.
        releases
            .permits
            .retain(|semaphore, _| !waiter.is_partial || wanted.semaphores[semaphore] == WaitKind::Mutex);
        releases.channels.retain(|slot| {
            let (task, is_oneshot) = wanted.receivers[slot];
            woken.contains(&task) && (is_oneshot || alone.contains(slot))
        });
        releases
    }
}
