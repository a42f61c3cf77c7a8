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
    // A stale copy of a job, as on a stack, was made before anything could await the job. Jobs run nearly in the order of
    // their ids, so one that is older than a running one is such a copy, unless it is awaited.
    let newest_running = pollers.iter().map(|poller| poller.task.id).max()?;
    let is_queued = |job: &&Task| job.seems_queued() && (job.id > newest_running || job.state.has_joiner());
    let mut queued = Vec::from_iter(tasks.iter().filter(is_queued));
    queued.sort_by_key(|job| (job.id, !job.state.has_joiner()));
    queued.dedup_by_key(|job| job.id);
    let certainty =
        if queued.iter().any(|job| job.state.has_joiner()) { Certainty::Sure } else { Certainty::Likely };
    let next = *queued.first()?;
    Some((Queue::Jobs(queued.len(), certainty), Some(next)))
}
