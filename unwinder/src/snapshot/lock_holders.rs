//! Adds the waits for locks that record no owner, and their holders. This comes after the pause, as it emulates.
//!
//! A live process runs meanwhile. So a thread counts only if it is still in the system call that it was captured in, and does
//! not wake until all threads have been emulated.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::capture::{Capture, CapturedThread};
use crate::emulate::{Code, Sandbox};
use crate::fibers::trace::Trace;
use crate::model::graph::{Blocked, Evidence, Hold, Holder, Needs, Party, Resource};
use crate::model::{Detail, Wait, WaitKind};
use crate::runtimes::ownerless::{Sleeper, Verdict, Want, Wants, locks_held, wanted_lock};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::target::sleep::Sleep;
use crate::target::source::Source;

/// How long the threads are given to go back to sleep after the pause.
const TO_SETTLE: Duration = Duration::from_millis(50);

pub(super) fn add(capture: &mut Capture, pid: u32, modules: &Modules, source: &Source) {
    let (mut memory, mut code) = (Cache::new(source.clone()), Code::default());
    let sandbox = &mut Sandbox { modules, memory: &mut memory, now: None, code: &mut code };
    let party = |tid: u32| Party::Thread { process: pid, tid };

    // Threads with the same stack wait for the same kind of thing, and most wait for no lock.
    let mut by_stack: HashMap<&Trace, Verdict> = HashMap::default();
    let mut suspects: HashSet<u32> = HashSet::default();
    for thread in
        capture.threads.iter().filter(|it| it.wait.is_none() && it.call.is_some_and(|it| it.may_be_futex()))
    {
        let judge = || sleeper(sandbox, thread).map_or(Verdict::Unknown, |it| wanted_lock(sandbox, &it));
        match by_stack.entry(&thread.trace).or_insert_with(judge) {
            Verdict::Wants(_) => _ = suspects.insert(thread.tid),
            Verdict::Other => _ = capture.seen.graph.wanting_no_lock.insert(party(thread.tid)),
            Verdict::Unknown => {}
        }
    }
    if suspects.is_empty() {
        return;
    }

    let deadline = Instant::now() + TO_SETTLE;
    let sleep_of = |thread: &CapturedThread| {
        let call = thread.call?;
        Some((thread.tid, Sleep::once_settled(thread.tid, deadline).filter(|it| call.goes_on_as(&it.call))?))
    };
    let sleeps: Option<HashMap<u32, Sleep>> =
        source.tid().map(|_| capture.threads.iter().filter_map(sleep_of).collect());
    sandbox.memory.clear();
    let asleep =
        capture.threads.iter().filter(|it| sleeps.as_ref().is_none_or(|all| all.contains_key(&it.tid)));
    let sleepers = Vec::from_iter(asleep.filter_map(|thread| sleeper(sandbox, thread)));
    let (mut waits, mut wants) = (BTreeMap::<u32, Want>::new(), Wants::default());
    for thread in sleepers.iter().filter(|thread| suspects.contains(&thread.tid)) {
        if let Verdict::Wants(want) = wanted_lock(sandbox, thread) {
            waits.insert(thread.tid, want);
            wants.add(want);
        }
    }
    let mut holders: BTreeMap<u64, Vec<Party>> = BTreeMap::new();
    let has_slept = |tid: u32| sleeps.as_ref().is_none_or(|all| all[&tid].has_lasted(tid));
    let holds =
        sleepers.iter().map(|it| (it.tid, locks_held(sandbox, it, waits.get(&it.tid).copied(), &wants)));
    for (tid, locks) in
        Vec::from_iter(holds).into_iter().filter(|(tid, locks)| !locks.is_empty() && has_slept(*tid))
    {
        locks.into_iter().for_each(|lock| holders.entry(lock).or_default().push(party(tid)));
    }
    waits.retain(|&tid, _| has_slept(tid));
    add_to_graph(capture, pid, &waits, holders);
}

fn sleeper(sandbox: &mut Sandbox<'_>, thread: &CapturedThread) -> Option<Sleeper> {
    Some(Sleeper::new(sandbox, thread.tid, thread.top?, thread.call.filter(|call| call.number >= 0)?))
}

/// Adds each thread's wait, and the threads that hold each lock. The graph may already have tasks that hold some.
fn add_to_graph(
    capture: &mut Capture,
    pid: u32,
    waits: &BTreeMap<u32, Want>,
    mut holders: BTreeMap<u64, Vec<Party>>,
) {
    let wait_for = |want: &Want| Wait::new(want.kind, Some(want.lock)).with(Detail::Address);
    for thread in &mut capture.threads {
        thread.wait = thread.wait.take().or_else(|| waits.get(&thread.tid).map(wait_for));
    }
    let graph = &mut capture.seen.graph;
    let locks: BTreeMap<u64, WaitKind> = waits.values().map(|want| (want.lock, want.kind)).collect();
    for (&lock, &kind) in &locks {
        let (threads, lock) = (holders.entry(lock).or_default(), (pid, lock));
        let tasks = Vec::from_iter(graph.holders.iter().filter(|it| it.lock == lock).map(|it| it.party));
        // Unwinding a thread also drops the tasks of its `LocalSet`, and so releases what they hold.
        if !tasks.is_empty() {
            threads.clear();
        }
        // A hold counts only if the lock agrees, and a mutex has one holder.
        if kind == WaitKind::Mutex && threads.len() + tasks.len() > 1 {
            graph.holders.retain(|holder| holder.lock != lock);
            threads.clear();
            continue;
        }
        for &party in threads.iter() {
            let thread =
                capture.threads.iter().find(|it| party == Party::Thread { process: pid, tid: it.tid });
            graph.holders.push(Holder {
                lock,
                party,
                frame: None,
                wait: thread.and_then(|it| it.wait.clone()),
                hold: Hold::Plain,
            });
        }
        threads.extend(tasks);
    }
    // A reader may wait only behind a writer, and so goes on if that writer gives up.
    let timed: HashSet<u64> = waits.values().filter(|want| want.has_timeout).map(|want| want.lock).collect();
    for (&tid, want) in waits.iter().filter(|(_, want)| !holders[&want.lock].is_empty()) {
        let may_end = want.has_timeout
            || want.may_ignore_readers()
            || want.kind == WaitKind::RwLock && timed.contains(&want.lock);
        graph.blocked.push(Blocked {
            party: Party::Thread { process: pid, tid },
            wait: wait_for(want),
            frame: None,
            needs: Needs::AllOf(holders[&want.lock].iter().copied().map(Resource::End).collect()),
            keeps: Vec::new(),
            evidence: if may_end { Evidence::Cancellable } else { Evidence::Futex },
        });
    }
}
