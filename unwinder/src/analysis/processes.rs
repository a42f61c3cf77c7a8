//! Adds the waits that cross processes to the wait-for graph, and finds that graph's cycles.
//!
//! A pipe's end, a file lock or a child's exit is in the hands of a whole process. So a thread that waits for one needs
//! any one of that process's threads to go on, and is deadlocked only if all of them are.

use foldhash::{HashMap, HashSet};

use super::deadlock::deadlocks;
use super::scene::Scene;
use crate::model::finding::{Finding, Problem};
use crate::model::graph::{Blocked, Certainty, Evidence, Needs, Party, Resource, WaitGraph};
use crate::model::survey::{Endpoint, Object, ProcessView};

const fn signal_bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The signals that report a crash, and the two that the C library keeps for itself. No program waits for these.
const UNAWAITED_SIGNALS: u64 = {
    use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGTRAP};
    let faults = signal_bit(SIGSEGV) | signal_bit(SIGBUS) | signal_bit(SIGILL) | signal_bit(SIGFPE);
    faults | signal_bit(SIGTRAP) | signal_bit(SIGABRT) | signal_bit(32) | signal_bit(33)
};

/// A thread that is asleep until one of some processes acts.
struct ProcessWait<'a> {
    thread: Party,
    awaited: &'a [u32],
    is_sure: bool,
    /// The thread writes, wants a lock, or reads a pipe of its own that no signal is likely to be meant for. An idle process
    /// does none of these.
    has_work: bool,
}

impl<'a> ProcessWait<'a> {
    fn of(thread: Party, view: &'a ProcessView, object: &'a Object) -> Option<Self> {
        let endpoint = object.descriptor().and_then(|number| view.descriptors.get(&number));
        let (awaited, is_complete) = match (object, endpoint) {
            (Object::Children(children), _) => (children, true),
            (Object::FileLock(_), Some(Endpoint::File { lockers, .. })) => {
                (&lockers.processes, lockers.is_complete)
            }
            (Object::Reading(_) | Object::Writing(_), Some(Endpoint::Pipe { others, .. })) => {
                // A signal's handler may write to a pipe of its own process.
                let may_signal_itself = others.processes.contains(&thread.process())
                    && view.caught_signals & !UNAWAITED_SIGNALS != 0;
                (&others.processes, others.is_complete && !may_signal_itself)
            }
            // A socket can have a timeout, which is not to be seen from outside.
            (Object::Reading(_) | Object::Writing(_), Some(Endpoint::Unix { others, .. })) => {
                (&others.processes, false)
            }
            _ => return None,
        };
        // An alarm is how a program gives these calls a timeout.
        let is_sure = is_complete && !view.has_timer && view.caught_signals & signal_bit(libc::SIGALRM) == 0;
        // Interpreters handle `SIGINT` whatever the program does.
        let awaits_only_itself = *awaited == [thread.process()]
            && view.caught_signals & !UNAWAITED_SIGNALS & !signal_bit(libc::SIGINT) == 0;
        let has_work = awaits_only_itself || matches!(object, Object::Writing(_) | Object::FileLock(_));
        Some(Self { thread, awaited, is_sure, has_work })
    }
}

/// The threads that the survey has seen asleep in processes that are not halted, each with its process's view and its object.
fn sleepers<'a>(scene: &Scene<'a>) -> impl Iterator<Item = (Party, &'a ProcessView, &'a Object)> {
    scene.survey.processes.iter().filter(|(_, view)| view.halt.is_none()).flat_map(|(&process, view)| {
        let asleep = view.threads.iter().filter(|(_, thread)| !thread.has_woken);
        asleep.map(move |(&tid, thread)| (Party::Thread { process, tid }, view, &thread.object))
    })
}

fn edge(scene: &Scene<'_>, party: Party, needs: Needs, is_sure: bool) -> Option<Blocked> {
    let evidence = if is_sure { Evidence::SystemCall } else { Evidence::Cancellable };
    Some(Blocked {
        party,
        wait: scene.wait_of_thread(party)?,
        frame: None,
        needs,
        keeps: Vec::new(),
        evidence,
    })
}

/// The waits for mutexes whose owners the pause did not find: those in shared memory, or of processes that were not dumped.
fn mutex_edges(scene: &Scene<'_>) -> Vec<Blocked> {
    let known: HashSet<(u32, u64)> = scene.graph.holders.iter().map(|holder| holder.lock).collect();
    let edge = |(party, view, object): (Party, &ProcessView, &Object)| {
        let &Object::Mutex { address, has_timeout } = object else { return None };
        let owner =
            view.mutex_owners.get(&address).filter(|_| !known.contains(&(party.process(), address)))?;
        let needs =
            Needs::AllOf(vec![Resource::End(Party::Thread { process: owner.process?, tid: owner.tid })]);
        edge(scene, party, needs, owner.is_sure && !has_timeout)
    };
    sleepers(scene).filter_map(edge).collect()
}

/// The edges of the waits for processes. The sure edges lead to every thread of those processes. The likely edges
/// leave out the threads that wait for no process, on the guess that those are idle.
fn process_edges(scene: &Scene<'_>, waits: &[ProcessWait<'_>], certainty: Certainty) -> Vec<Blocked> {
    let waiting: HashSet<Party> = waits.iter().map(|wait| wait.thread).collect();
    let edge = |wait: &ProcessWait<'_>| {
        let is_sure = certainty == Certainty::Sure;
        let mut threads: Vec<Party> = Vec::new();
        for &process in wait.awaited {
            let view = scene.survey.processes.get(&process)?;
            let all = view.threads.keys().map(|&tid| Party::Thread { process, tid });
            let counts =
                |thread: &Party| is_sure || waiting.contains(thread) && process != wait.thread.process();
            let count = threads.len();
            threads.extend(all.filter(counts));
            if threads.len() == count {
                return None;
            }
        }
        // A cycle is shown through the first of these, so start with those that say the most.
        threads.sort_by_key(|thread| (*thread == wait.thread, !waiting.contains(thread)));
        let needs = Needs::AnyOf(threads.into_iter().map(Resource::End).collect());
        edge(scene, wait.thread, needs, is_sure && wait.is_sure)
    };
    waits.iter().filter_map(edge).collect()
}

/// The sure deadlocks, and then the likely ones.
pub(super) fn cycles(scene: &Scene<'_>) -> Vec<Finding> {
    let waits = Vec::from_iter(
        sleepers(scene).filter_map(|(party, view, object)| ProcessWait::of(party, view, object)),
    );
    let mutexes = mutex_edges(scene);
    let mut has_work: HashMap<Party, bool> = waits.iter().map(|wait| (wait.thread, wait.has_work)).collect();
    has_work.extend(mutexes.iter().map(|edge| (edge.party, true)));
    let graph_with = |certainty: Certainty| {
        let mut blocked = [&scene.graph.blocked[..], &mutexes].concat();
        blocked.extend(process_edges(scene, &waits, certainty));
        WaitGraph { blocked, running: scene.graph.running.clone(), ..WaitGraph::default() }
    };
    let (mut all, mut accused) = (Vec::<Finding>::new(), HashSet::<Party>::default());
    // Idle processes wait on each other too, so a cycle in which nobody has work is kept only with `keeps_idle`.
    let mut add_cycles = |graph: &WaitGraph, certainty: Certainty, keeps_idle: bool| {
        for cycle in deadlocks(graph, certainty) {
            let parties = || cycle.iter().map(|blocked| blocked.party);
            let rests_on_sleep = parties().any(|party| has_work.contains_key(&party));
            let is_idle = rests_on_sleep && !parties().any(|party| has_work.get(&party) == Some(&true));
            let has_moved = rests_on_sleep && parties().any(|party| scene.has_woken(party));
            if (keeps_idle || !is_idle) && !has_moved && !parties().any(|party| accused.contains(&party)) {
                accused.extend(parties());
                let is_sure = certainty == Certainty::Sure;
                all.push(Finding { problem: Problem::Deadlock(cycle), is_sure, rests_on_sleep });
            }
        }
    };
    let strict = graph_with(Certainty::Sure);
    add_cycles(&strict, Certainty::Sure, true);
    // The first look is not thorough, so a cycle that it leaves unsure may be made sure by the second.
    add_cycles(&strict, Certainty::Likely, !scene.survey.has_second_look);
    if !waits.is_empty() {
        add_cycles(&graph_with(Certainty::Likely), Certainty::Likely, false);
    }
    all
}
