//! Finds the jobs of `spawn_blocking`. A thread of the pool points to the job that it runs, and to the pool's queue.

use crate::runtimes::tokio::tasks::{Task, Vtables};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// An entry of the queue has a pointer to a job, and a flag.
const ENTRY_SIZE: u64 = 16;
const MAX_QUEUED: u64 = 1 << 24;

/// Adds the running job at `address`, or else the jobs of any queue among the `words` there.
pub(super) fn add(
    memory: &mut Cache,
    vtables: &Vtables,
    (address, words): (u64, &[u64]),
    jobs: &mut Vec<Task>,
) {
    if let Some(task) = vtables.task_at(memory, address) {
        return jobs
            .extend(Some(task).filter(|it| it.is_blocking() && it.seems_alive() && it.queued_before == 0));
    }
    for window in words.windows(4) {
        // A `VecDeque`.
        if let &[capacity @ 4..=MAX_QUEUED, entries, first, len] = window
            && first < capacity
            && len <= capacity
        {
            let job = |index: u64| {
                let header =
                    memory.read_word(entries.wrapping_add((first + index) % capacity * ENTRY_SIZE))?;
                vtables.task_at(memory, header).filter(Task::seems_queued)
            };
            jobs.extend((0..len).map_while(job));
        }
    }
}
