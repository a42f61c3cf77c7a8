//! Finds the runtimes, and the blocking pool, that have no thread to spare.

use std::collections::BTreeMap;

use super::running::{Poller, Threads};
use super::tasks::Task;
use crate::model::graph::{Certainty, Executor, InstanceId, Queue};

/// The executors whose threads are all inside tasks. Tasks belong to one executor if the same list owns them.
pub(super) fn busy(instance: InstanceId, threads: &Threads, tasks: &[Task]) -> Vec<Executor> {
    let mut by_owner: BTreeMap<u64, Vec<&Poller>> = BTreeMap::new();
    threads.pollers.iter().for_each(|poller| by_owner.entry(poller.task.owner).or_default().push(poller));
    let executor = |(owner, pollers): (u64, Vec<&Poller>)| {
        // Nothing says to which runtime a free worker belongs, so it may be this one's.
        if threads.has_free_worker && pollers.iter().any(|poller| poller.is_worker) {
            return None;
        }
        let (queue, next) = if pollers[0].task.is_blocking() {
            queued_jobs(&pollers, tasks)?
        } else {
            let is_ready =
                |task: &&Task| task.owner == owner && task.state.is_notified() && !task.state.is_running();
            (Queue::Tasks(owner as u32), tasks.iter().find(is_ready))
        };
        let threads = pollers.iter().map(|poller| poller.tid).collect();
        Some(Executor { instance, threads, queue, witnesses: next.map_or(Vec::new(), Task::witnesses) })
    };
    by_owner.into_iter().filter_map(executor).collect()
}

/// The blocking pool's queue, and the job that is next in it.
fn queued_jobs<'a>(pollers: &[&Poller], tasks: &'a [Task]) -> Option<(Queue, Option<&'a Task>)> {
    // Jobs run in order, so a job that is older than a running one is a stale copy.
    let newest_running = pollers.iter().map(|poller| poller.task.id).max()?;
    let queued = Vec::from_iter(tasks.iter().filter(|task| task.seems_queued() && task.id > newest_running));
    // A copy, such as one on the stack of a thread that has ended, was made before anything could await the job.
    let certainty =
        if queued.iter().any(|job| job.state.has_joiner()) { Certainty::Sure } else { Certainty::Likely };
    let next = queued.iter().copied().min_by_key(|job| job.id)?;
    Some((Queue::Jobs(queued.len(), certainty), Some(next)))
}
