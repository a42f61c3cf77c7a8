//! Builds the wait-for graph of tasks that have been polled. A task holds whatever dropping it would release.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::drops::Dropper;
use super::holder::HolderNamer;
use super::releases::{Releases, Wanted};
use super::waiter::Waiter;
use super::waits::PERMITS;
use crate::fibers::Context;
use crate::model::WaitKind;
use crate::model::graph::{Blocked, Evidence, Needs, Party, Resource, WaitGraph};
use crate::runtimes::polling::{Awaited, Leaf, Reader};
use crate::walk::Memory;

/// A bounded channel has its capacity after its semaphore.
const CAPACITY: u64 = PERMITS + 8;
/// A writer takes all permits of a `RwLock`, of which there are more than this unless the program has set a limit.
const MANY_PERMITS: u64 = 1 << 16;

/// The graph of `all`, which `reader` has read.
pub(crate) fn wait_graph(cx: &mut Context<'_>, reader: Reader<'_>, all: &[Waiter]) -> WaitGraph {
    // The threads of a running process have moved since they were walked.
    let threads = &if cx.is_running { Vec::new() } else { cx.threads.clone() };
    let (pid, Reader { image, shapes, symbols, learnt }) = (cx.pid, reader);
    let (mut sandbox, wakers, start) = learnt.prepare(cx);
    let wanted = &Wanted::of(&mut sandbox, threads, all);
    let mut dropper = Dropper { sandbox, wakers, start, bias: image.bias, threads, wanted, steps: 0 };
    let released = dropper.drop_each(all);
    let memory = &mut *dropper.sandbox.memory;
    let mut holders: HashMap<u64, Vec<(Party, u64)>> = HashMap::default();
    for (&index, releases) in &released {
        for (&semaphore, &count) in &releases.permits {
            holders.entry(semaphore).or_default().push((all[index].party, count));
        }
    }
    // A hold counts only if the lock agrees: none of its permits is free, and a mutex has one holder.
    holders.retain(|semaphore, all| {
        let is_possible = wanted.semaphores[semaphore] != WaitKind::Mutex || matches!(all[..], [(_, 1)]);
        is_possible && memory.read_word(semaphore.wrapping_add(PERMITS)) == Some(0)
    });
    // The full channels whose receivers were found, and all of whose room is accounted for.
    let closed =
        released.values().filter(|releases| !releases.is_weakly_shared).flat_map(|releases| &releases.closed);
    let is_accounted_for = |semaphore: &u64| {
        let total =
            holders.get(semaphore).map(|all| all.iter().fold(0, |sum: u64, it| sum.saturating_add(it.1)));
        total.is_some() && total == memory.read_word(semaphore.wrapping_add(CAPACITY))
    };
    let stuck_channels: HashSet<u64> = closed.copied().filter(is_accounted_for).collect();
    let namer = HolderNamer { shapes, symbols, bias: image.bias };
    let (mut graph, nothing) = (WaitGraph::default(), Releases::default());
    for (index, waiter) in all.iter().enumerate() {
        let releases = released.get(&index).unwrap_or(&nothing);
        let at = |address: u64| (pid, address);
        let mut as_holder = |lock: u64| namer.holder(&mut dropper, (waiter, releases), at(lock));
        let mut keeps = Vec::from_iter(releases.channels.iter().map(|&slot| Resource::Lock(at(slot))));
        keeps.extend(releases.collected.iter().map(|&semaphore| Resource::Turn(at(semaphore))));
        for (semaphore, &count) in releases.permits.iter().filter(|(it, _)| holders.contains_key(it)) {
            let (kind, lock) = (wanted.semaphores[semaphore], at(*semaphore));
            let is_shared = kind == WaitKind::RwLock && count < MANY_PERMITS;
            keeps.push(if is_shared { Resource::Share(lock) } else { Resource::Lock(lock) });
            if kind.is_lock() || kind == WaitKind::Semaphore {
                graph.holders.push(as_holder(*semaphore));
            }
        }
        if releases.is_weakly_shared {
            keeps.clear();
        }
        keeps.extend(waiter.task.map(|task| Resource::EndOfTask(at(task.header))));
        graph.holders.extend(releases.locks_of_threads.iter().map(|&lock| as_holder(lock)));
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
                WaitKind::FullChannel if waiter.is_firm && stuck_channels.contains(&id) => {
                    (any_holder(), true)
                }
                // Any code may add permits to a semaphore.
                WaitKind::Semaphore => (any_holder(), false),
                _ => continue,
            };
            let Some(keeps) = kept_during(&mut dropper, (waiter, releases), leaf, &keeps) else { continue };
            let evidence =
                if is_sure && waiter.is_firm { Evidence::AwaitedFuture } else { Evidence::Cancellable };
            let (party, wait, frame) = (waiter.party, leaf.wait.clone(), waiter.frame().map(Arc::new));
            graph.blocked.push(Blocked { party, wait, frame, needs, keeps, evidence });
        }
    }
    graph
}

/// Those of `keeps` that no other branch of the task can release while `leaf` waits. `None` if another branch has permits of a
/// semaphore, as under a limit on concurrency: whoever waits for this task may then go on by those.
fn kept_during(
    dropper: &mut Dropper<'_>,
    (waiter, releases): (&Waiter, &Releases),
    leaf: &Leaf,
    keeps: &[Resource],
) -> Option<Vec<Resource>> {
    if waiter.parents.is_empty() || releases.permits.is_empty() {
        return Some(keeps.to_vec());
    }
    let on_the_way = dropper.drop_again(waiter, &waiter.states_beside(leaf))?;
    let is_beside = |lock: u64| on_the_way.permits.get(&lock) < releases.permits.get(&lock);
    let is_semaphore = |lock: u64| dropper.wanted.semaphores[&lock] == WaitKind::Semaphore;
    let is_kept = |it: &Resource| !matches!(*it, Resource::Lock((_, lock)) | Resource::Share((_, lock)) if is_beside(lock));
    (!releases.permits.keys().any(|&lock| is_beside(lock) && is_semaphore(lock)))
        .then(|| keeps.iter().copied().filter(is_kept).collect())
}
