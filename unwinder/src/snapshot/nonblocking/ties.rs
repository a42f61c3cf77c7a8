//! Keeps the waits and holders that were read from those who stood still.
//!
//! Waits that were read at different times can form a cycle that never was. So the parties to a cycle are looked at
//! together, many times, and it must be there each time.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::confirm::{LOOKS, lose_step};
use super::looks::{Finder, Looks};
use crate::fibers::{Context, Proof};
use crate::model::graph::{Blocked, Party, WaitGraph};
use crate::runtimes::pthreads;
use crate::snapshot::deadlock;
use crate::target::pause::PausedThread;

/// `sleepers` are the threads that have not run since their walks.
pub(super) fn confirmed(
    mut ties: WaitGraph,
    looks: &mut Looks,
    cx: &mut Context<'_>,
    sleepers: &[PausedThread],
) -> WaitGraph {
    let stood_still = |party: Party| match party {
        Party::Thread(tid) => sleepers.binary_search_by_key(&tid, |it| it.tid).is_ok(),
        Party::Continuation { runtime, id } => !looks.changed.contains(&(runtime, id)),
    };
    // A mutex names its owner in one word, which cannot be torn. A guard is found by a walk.
    ties.holders.retain(|holder| holder.frame.is_none() || stood_still(holder.party));
    ties.holders.iter_mut().filter(|holder| !stood_still(holder.party)).for_each(|holder| holder.wait = None);
    ties.blocked.retain(|blocked| stood_still(blocked.party));
    let mut cycles = deadlock::among(&ties);
    let parties: HashSet<Party> = cycles.iter().flatten().map(|blocked| blocked.party).collect();
    let threads = Vec::from_iter(sleepers.iter().filter(|it| parties.contains(&Party::Thread(it.tid))));
    let calls = Vec::from_iter(threads.iter().filter_map(|it| Some((it.tid, it.call()?))));
    let handles = if parties.is_empty() { BTreeMap::new() } else { handles_of(looks, cx, &parties) };
    for _ in 0..LOOKS {
        if cycles.is_empty() {
            break;
        }
        lose_step();
        cx.ties = WaitGraph { running: ties.running.clone(), ..WaitGraph::default() };
        for (&finder, handles) in &handles {
            looks.fibers(finder).collect_ties();
            looks.look_again(cx, finder, handles);
            looks.fibers(finder).tie_again(cx);
        }
        cx.memory.clear();
        pthreads::waits(cx, &calls);
        let now: HashSet<Vec<(Party, Option<u64>)>> =
            deadlock::among(&cx.ties).iter().map(|it| outline(it)).collect();
        cycles.retain(|cycle| now.contains(&outline(cycle)));
    }
    let woken: HashSet<Party> =
        HashSet::from_iter(threads.iter().filter(|it| !it.is_still_asleep()).map(|it| Party::Thread(it.tid)));
    cycles.retain(|cycle| !cycle.iter().any(|blocked| woken.contains(&blocked.party)));
    WaitGraph { blocked: cycles.concat(), ..ties }
}

/// Who waits, and for which thing.
fn outline(cycle: &[Blocked]) -> Vec<(Party, Option<u64>)> {
    cycle.iter().map(|blocked| (blocked.party, blocked.wait.id)).collect()
}

/// Those of the continuations that are `parties`. The future of a thread has no id, so it is among them in any case.
fn handles_of(looks: &mut Looks, cx: &Context<'_>, parties: &HashSet<Party>) -> BTreeMap<Finder, Vec<u64>> {
    let mut handles: BTreeMap<Finder, Vec<u64>> = BTreeMap::new();
    for member in looks.members.iter().flatten() {
        let runtime = cx.program.runtimes[member.finder.runtime].1.name();
        if member.id.is_none_or(|id| parties.contains(&Party::Continuation { runtime, id })) {
            handles.entry(member.finder).or_default().push(member.handle);
        }
    }
    handles.retain(|&finder, _| looks.fibers(finder).proof() != Proof::Threads);
    handles
}
