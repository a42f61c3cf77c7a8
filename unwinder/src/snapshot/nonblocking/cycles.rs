//! Keeps the waits and holders that were read from parties that did not change meanwhile.
//!
//! Waits that were read at different times can form a cycle that never existed. So the parties to a cycle are looked at
//! together, many times, and the cycle must be there each time.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::confirm::{LOOKS, lose_step};
use super::looks::{Finder, Looks};
use crate::analysis::deadlocks;
use crate::fibers::{Context, Proof, Wanted};
use crate::model::graph::{Blocked, Certainty, Gap, Party, WaitGraph};
use crate::runtimes::pthreads;
use crate::snapshot::capture;
use crate::target::pause::PausedThread;

/// Leaves only confirmed waits in the graph of `looks`. `sleepers` are the threads that have not run since their walks.
pub(super) fn confirm(looks: &mut Looks, cx: &mut Context<'_>, sleepers: &[PausedThread]) {
    let mut graph = std::mem::take(&mut looks.seen.graph);
    let stood_still = |party: Party| match party {
        Party::Thread { tid, .. } => sleepers.binary_search_by_key(&tid, |it| it.tid).is_ok(),
        Party::Task { .. } | Party::Process(_) => !looks.changed.contains(&party),
    };
    // A holder with no frame was read from the mutex's owner word, atomically, so keep it. One with a frame was found
    // by a walk to its guard, which is right only if the holder did not run meanwhile.
    graph.holders.retain(|holder| holder.frame.is_none() || stood_still(holder.party));
    for holder in graph.holders.iter_mut().filter(|holder| !stood_still(holder.party)) {
        holder.wait = None;
    }
    graph.blocked.retain(|blocked| stood_still(blocked.party));
    let mut cycles = deadlocks(&graph, Certainty::Sure);
    let parties: HashSet<Party> = cycles.iter().flatten().map(|blocked| blocked.party).collect();
    if deadlocks(&graph, Certainty::Likely).iter().flatten().any(|it| !parties.contains(&it.party)) {
        graph.gaps.insert(Gap::UnsureCycles);
    }
    let threads = Vec::from_iter(sleepers.iter().filter(|it| parties.contains(&cx.thread(it.tid))));
    let calls = capture::calls(threads.iter().copied());
    let has_runtimes_waits = parties.iter().any(|party| graph.thread_waits.contains_key(party));
    let mut handles = if parties.is_empty() { BTreeMap::new() } else { handles_of(looks, &parties) };
    // A runtime that has locks of its own for threads is asked again, though none of its tasks may be in a cycle.
    for finder in looks.marking_finders().into_iter().filter(|_| has_runtimes_waits) {
        handles.entry(finder).or_default();
    }
    for _ in 0..LOOKS {
        if cycles.is_empty() {
            break;
        }
        lose_step();
        let mut now = WaitGraph { running: graph.running.clone(), ..WaitGraph::default() };
        for (&finder, handles) in &handles {
            let batch = looks.attached(finder).instance.read(cx, handles, Wanted::WaitGraph);
            now.append(batch.observations.graph);
        }
        cx.memory.clear();
        now.append(pthreads::waits(cx, &calls).1);
        let outlines =
            HashSet::from_iter(deadlocks(&now, Certainty::Sure).iter().map(|cycle| outline(cycle)));
        cycles.retain(|cycle| outlines.contains(&outline(cycle)));
    }
    let woken =
        HashSet::from_iter(threads.iter().filter(|it| !it.is_still_asleep()).map(|it| cx.thread(it.tid)));
    cycles.retain(|cycle| !cycle.iter().any(|blocked| woken.contains(&blocked.party)));
    looks.seen.graph = WaitGraph { blocked: cycles.concat(), ..graph };
}

/// Each party of a cycle, with the id of the resource that it waits for.
fn outline(cycle: &[Blocked]) -> Vec<(Party, Option<u64>)> {
    cycle.iter().map(|blocked| (blocked.party, blocked.wait.id)).collect()
}

/// The handles by which to reread the tasks among `parties`. A `block_on` future has no id to match, so it is included too.
fn handles_of(looks: &mut Looks, parties: &HashSet<Party>) -> BTreeMap<Finder, Vec<u64>> {
    let mut handles: BTreeMap<Finder, Vec<u64>> = BTreeMap::new();
    for member in looks.members.concat() {
        let attached = looks.attached(member.finder);
        let is_party =
            member.id.is_none_or(|id| parties.contains(&Party::Task { instance: attached.id, id }));
        if is_party && attached.instance.proof() != Proof::Threads {
            handles.entry(member.finder).or_default().push(member.handle);
        }
    }
    handles
}
