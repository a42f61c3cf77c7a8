//! Builds the wait-for graph of tasks with no types. A task holds whatever dropping it would release.
//!
//! Each of tokio's locks is a semaphore: a mutex around a list of waiters, and then a count of permits. Releasing permits
//! lowers the count in a waiter's node, or else raises the semaphore's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::waits::PERMITS;
use crate::emulate::{AccessKind, Event, Sandbox, Trial};
use crate::fibers::{Context, ThreadStack, rust};
use crate::model::graph::{Address, Blocked, Evidence, Holder, Needs, Party, Resource, WaitGraph};
use crate::model::{AwaitTree, Wait, WaitKind};
use crate::runtimes::ownerless::{Sleeper, Verdict, Wants, wanted_lock};
use crate::runtimes::polling::{Awaited, Emulation, Leaf, MAX_STEPS, Reading, Wakers};
use crate::runtimes::tokio::CRATES;
use crate::runtimes::tokio::tasks::Task;
use crate::symbols::Frame;
use crate::target::sleep::Call;
use crate::walk::Memory;

/// The most steps for the drops of all tasks together.
const MAX_TOTAL_STEPS: usize = 4_000_000;
/// A waiter's node starts with its slot, and is at most this long.
const NODE_SIZE: u64 = 48;
/// A writer takes all permits of a `RwLock`, of which there are more than this unless the program has set a limit.
const MANY_PERMITS: u64 = 1 << 16;
/// A channel's count of senders lies at most this far after its receiver's slot.
const MAX_OFFSET_OF_SENDERS: u64 = 256;

/// A task that is not running, and what its poll has shown.
pub(crate) struct Waiter {
    party: Party,
    task: Task,
    tree: Arc<AwaitTree>,
    /// The first of the task's waits.
    wait: Option<Wait>,
    /// The waits that another task may end.
    leaves: Vec<Leaf>,
    /// The task has one wait, and nothing else has its waker.
    is_firm: bool,
    /// The task may be queued on a semaphore that its poll has not shown.
    pub is_partial: bool,
}

impl Waiter {
    pub fn new(party: Party, task: &Task, reading: Reading) -> Self {
        let Reading { tree, waits, failure, mut leaves, .. } = reading;
        let is_firm = failure.is_none() && leaves.len() == 1 && task.state.most_wakers() == 1;
        leaves.retain(|it| !matches!(it.awaited, Awaited::Other | Awaited::Unknown));
        let (wait, is_partial) =
            (waits.into_iter().next().flatten(), failure.is_some() || task.state.is_notified());
        Self { party, task: *task, tree, wait, leaves, is_firm, is_partial }
    }

    /// A task that has not been polled, as it waits for no other task.
    pub fn unpolled(party: Party, task: &Task, tree: Arc<AwaitTree>, wait: Option<Wait>) -> Self {
        let is_partial = task.state.is_notified();
        Self { party, task: *task, tree, wait, leaves: Vec::new(), is_firm: false, is_partial }
    }

    /// Shows the task by this tree, which its types have given.
    pub fn with_tree(self, tree: Arc<AwaitTree>) -> Self {
        Self { tree, ..self }
    }

    fn as_holder(&self, lock: Address) -> Holder {
        Holder { lock, party: self.party, frame: self.frame(), wait: self.wait.clone() }
    }

    /// The innermost frame that is not tokio's, on the task's first branch.
    fn frame(&self) -> Option<Frame> {
        let first_branch = std::iter::successors(Some(&*self.tree), |tree| tree.branches.first());
        let frames = Vec::from_iter(first_branch.flat_map(|tree| &tree.frames));
        frames
            .iter()
            .rfind(|frame| !rust::is_in_crate(frame, &CRATES))
            .or(frames.first())
            .map(|&it| it.clone())
    }
}

/// What is waited for.
#[derive(Default)]
struct Wanted {
    /// Each semaphore's kind, by the address of its mutex.
    semaphores: HashMap<u64, WaitKind>,
    /// The semaphore that each node is queued on, by the node's slot.
    nodes: BTreeMap<u64, u64>,
    /// The task that waits in each slot of a channel's receiver, and whether the channel is a oneshot.
    receivers: BTreeMap<u64, (u64, bool)>,
    /// The locks that threads wait for, such as a `std::sync::Mutex`.
    by_threads: Wants,
}

/// What dropping one task has done.
#[derive(Default)]
struct Releases {
    /// The permits that were released, by semaphore. One that was closed has `u64::MAX`.
    permits: HashMap<u64, u64>,
    /// The semaphores to which the task's own waits gave back permits that they had collected.
    collected: Vec<u64>,
    /// The slots of the receivers that lost their last sender.
    channels: Vec<u64>,
    locks_of_threads: BTreeSet<u64>,
}

impl Wanted {
    fn of(sandbox: &mut Sandbox<'_>, threads: &[ThreadStack], all: &[Waiter]) -> Self {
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
                    wanted.receivers.insert(leaf.slot, (waiter.task.header, leaf.awaited == Awaited::Reply));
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
            let is_closed = after & !before & 1 == 1;
            return Some((semaphore, if is_closed { u64::MAX } else { after.checked_sub(before)? / 2 }));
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
        let (mut closed, mut atomic) = (Vec::<u64>::new(), None::<(u64, u64)>);
        // The semaphore whose mutex is locked, and whether that is for taking the task's own node out of its list.
        let mut locked: Option<(u64, bool)> = None;
        let mut of_threads = self.by_threads.watch(None);
        while let Ok(event) = wakers.advance(sandbox, trial, &mut woken) {
            of_threads.see(sandbox, trial, Some(event));
            if let Some((address, before)) = atomic.take() {
                let change = [before, trial.read(sandbox, address, 8).unwrap_or(before)];
                match self.release(address, change).filter(|&(_, count)| count > 0) {
                    Some((semaphore, _)) if locked == Some((semaphore, true)) => {
                        releases.collected.push(semaphore)
                    }
                    Some((semaphore, count)) if locked == Some((semaphore, false)) => {
                        let total = releases.permits.entry(semaphore).or_default();
                        *total = total.saturating_add(count);
                    }
                    _ if change == [1, 0] => {
                        let before = address.saturating_sub(MAX_OFFSET_OF_SENDERS)..address;
                        closed.extend(self.receivers.range(before).next_back().map(|(&slot, _)| slot));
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
                .is_some_and(|it| it.0 != waiter.task.header)
            {
                releases.channels.push(address);
            }
        }
        releases.locks_of_threads = of_threads.released;
        releases.permits.retain(|semaphore, &mut count| match self.semaphores[semaphore] {
            WaitKind::Mutex | WaitKind::FullChannel => true,
            // A waiter that was not seen gives back the permits that it has collected, and closing a semaphore gives none.
            _ => !waiter.is_partial && count != u64::MAX,
        });
        releases.channels.retain(|slot| woken.contains(&self.receivers[slot].0));
        releases
    }
}

/// `bias` is the load bias of the tasks' module.
pub(crate) fn wait_graph(
    cx: &mut Context<'_>,
    learnt: &mut Emulation,
    bias: u64,
    all: &[Waiter],
) -> WaitGraph {
    // The threads of a running process have moved since they were walked.
    let threads = if cx.is_running { Vec::new() } else { cx.threads.clone() };
    let (mut sandbox, wakers, start) = learnt.prepare(cx);
    let wanted = Wanted::of(&mut sandbox, &threads, all);
    let released = drop_each((&mut sandbox, wakers), (&start, bias), all, &wanted);
    let mut holders: HashMap<u64, Vec<(Party, u64)>> = HashMap::default();
    for (&index, releases) in &released {
        for (&semaphore, &count) in &releases.permits {
            holders.entry(semaphore).or_default().push((all[index].party, count));
        }
    }
    // A hold counts only if the lock agrees: none of its permits is free, and a mutex has one holder.
    holders.retain(|semaphore, all| {
        let is_possible = wanted.semaphores[semaphore] != WaitKind::Mutex || matches!(all[..], [(_, 1)]);
        is_possible && cx.memory.read_word(semaphore.wrapping_add(PERMITS)) == Some(0)
    });
    let (mut graph, nothing) = (WaitGraph::default(), Releases::default());
    for (index, waiter) in all.iter().enumerate() {
        let releases = released.get(&index).unwrap_or(&nothing);
        let at = |address: u64| (cx.pid, address);
        let mut keeps = vec![Resource::EndOfTask(at(waiter.task.header))];
        keeps.extend(releases.channels.iter().map(|&slot| Resource::Lock(at(slot))));
        keeps.extend(releases.collected.iter().map(|&semaphore| Resource::Turn(at(semaphore))));
        for (semaphore, &count) in releases.permits.iter().filter(|(it, _)| holders.contains_key(it)) {
            let (kind, lock) = (wanted.semaphores[semaphore], at(*semaphore));
            let is_shared = kind == WaitKind::RwLock && count < MANY_PERMITS;
            keeps.push(if is_shared { Resource::Share(lock) } else { Resource::Lock(lock) });
            if kind.is_lock() || kind == WaitKind::Semaphore {
                graph.holders.push(waiter.as_holder(lock));
            }
        }
        graph.holders.extend(releases.locks_of_threads.iter().map(|&lock| waiter.as_holder(at(lock))));
        for leaf in &waiter.leaves {
            let joined = if let Awaited::Task(task) = leaf.awaited { Some(at(task)) } else { None };
            let Some(id) = leaf.wait.id else { continue };
            let holders = holders.get(&id).map_or(&[][..], Vec::as_slice);
            let any_holder = || {
                // A cycle is shown through the first of these, and one through another task says more.
                let mut parties = Vec::from_iter(holders.iter().map(|&(party, _)| party));
                parties.sort_by_key(|&party| party == waiter.party);
                Needs::AnyOf(parties.into_iter().map(Resource::End).collect())
            };
            let (needs, is_sure) = match leaf.wait.typed_kind {
                WaitKind::Task => (Needs::AllOf(Vec::from_iter(joined.map(Resource::EndOfTask))), true),
                WaitKind::Channel | WaitKind::OneshotChannel if waiter.is_firm => {
                    (Needs::AllOf(vec![Resource::Lock(at(leaf.slot))]), true)
                }
                _ if holders.is_empty() => continue,
                WaitKind::Mutex => (Needs::AllOf(vec![Resource::Lock(at(id))]), true),
                // The first writer in the queue has collected the permits that the readers have left.
                WaitKind::RwLock if releases.collected.contains(&id) => {
                    (Needs::AllOf(vec![Resource::Share(at(id))]), true)
                }
                WaitKind::RwLock => {
                    (Needs::AllOf(vec![Resource::Lock(at(id)), Resource::Turn(at(id))]), true)
                }
                // A sender goes on once the receiver does, or once another sender gives up the room that it has reserved.
                WaitKind::FullChannel if waiter.is_firm && holders.iter().any(|it| it.1 == u64::MAX) => {
                    (any_holder(), true)
                }
                // Any code may add permits to a semaphore.
                WaitKind::Semaphore => (any_holder(), false),
                _ => continue,
            };
            let evidence =
                if is_sure && waiter.is_firm { Evidence::AwaitedFuture } else { Evidence::Cancellable };
            let (party, wait, frame) = (waiter.party, leaf.wait.clone(), waiter.frame().map(Arc::new));
            graph.blocked.push(Blocked { party, wait, frame, needs, keeps: keeps.clone(), evidence });
        }
    }
    graph
}

/// Drops tasks until the steps run out, and gives what each has released, by its index. A holder seldom looks like many
/// others, so the rarest trees go first.
fn drop_each(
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
    let mut order = Vec::from_iter((0..all.len()).filter(matters));
    order.sort_by_key(|&index| counts[&Arc::as_ptr(&all[index].tree)]);
    let mut steps = 0;
    let drop_task = |index: usize| {
        let (task, mut trial) = (&all[index].task, start.clone());
        _ = trial.write(sandbox, task.header, 8, task.state.scheduled());
        trial.call(task.vtable.shutdown.wrapping_add(bias), &[task.header]);
        let releases = wanted.watch((sandbox, wakers), &mut trial, &all[index]);
        steps += MAX_STEPS - trial.steps_left;
        (steps < MAX_TOTAL_STEPS).then_some((index, releases))
    };
    order.into_iter().map_while(drop_task).collect()
}
