//! Finds the schedulers, and the pool of `spawn_blocking`, that have no thread to spare.

use crate::fibers::Roster;
use crate::model::WaitKind;
use crate::model::graph::{Certainty, Executor, Queue};

/// The name of the pool's threads, and the most that it starts.
const POOL_THREAD: &str = "spawn_blocking";
const POOL_SIZE: usize = 64;

pub(super) fn busy(roster: &Roster<'_>) -> Vec<Executor> {
    let executor = |threads: Vec<u32>, queue: Queue| Executor {
        instance: roster.instance,
        threads,
        queue,
        witnesses: Vec::new(),
    };
    let (pool, others): (Vec<_>, Vec<_>) =
        roster.threads.iter().partition(|thread| thread.name == POOL_THREAD);
    let mut all: Vec<Executor> = Vec::new();
    let in_tasks = Vec::from_iter(others.iter().filter(|thread| thread.runs_fiber).map(|thread| thread.tid));
    // The ready tasks may belong to any thread that is awake or polls, since that may be a scheduler too.
    if !in_tasks.is_empty() && others.iter().all(|thread| thread.is_blocked) {
        all.push(executor(in_tasks, Queue::AllTasks));
    }
    // A task that waits for a job looks like one that receives from another thread, so the queue's length is a guess.
    if pool.len() >= POOL_SIZE {
        let queued = (roster.count_waiting)(WaitKind::Thread).saturating_sub(pool.len());
        all.push(executor(
            pool.iter().map(|thread| thread.tid).collect(),
            Queue::Jobs(queued, Certainty::Likely),
        ));
    }
    all
}
