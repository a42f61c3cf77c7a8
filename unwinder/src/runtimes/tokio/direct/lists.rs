//! Recognises a runtime's list of tasks, which from tokio 1.35 has *shards*, and follows its links.
//!
//! ```text
//! list   shards | their number | [tasks ever added] | tasks | number - 1 | id
//! shard  lock | newest task | oldest task
//! ```

use crate::runtimes::tokio::tasks::{Task, Vtables};
use crate::target::memory::Cache;

const SHARD_SIZE: u64 = 24;
const MAX_SHARDS: u64 = 1 << 16;
/// How often a shard of a running process is walked, if it keeps changing.
const ATTEMPTS: usize = 32;
/// The indices of the links in a task's trailer.
const NEWER: usize = 0;
const OLDER: usize = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct List {
    pub id: u64,
    pub shards: u64,
    count: u64,
}

/// One shard of a list, as it is walked.
struct Shard<'a> {
    list: List,
    index: u64,
    vtables: &'a Vtables,
    /// The most tasks that are worth reading, in all lists.
    most: u64,
}

impl List {
    pub fn all_in(words: &[u64]) -> impl Iterator<Item = Self> {
        words.windows(6).filter_map(|window| {
            let (&[shards, count], rest) = window.split_first_chunk()?;
            let is_count = count.is_power_of_two() && (4..=MAX_SHARDS).contains(&count);
            let mask =
                [2, 1].into_iter().find(|&at| is_count && rest[at] == count - 1 && rest[at + 1] != 0)?;
            Some(Self { id: rest[mask + 1], shards, count })
        })
    }

    /// Adds the list's live tasks. `None` if it is not a list after all, or if that would make over `most`.
    pub fn add_tasks(
        self,
        (memory, is_running): (&mut Cache, bool),
        vtables: &Vtables,
        most: u64,
        tasks: &mut Vec<Task>,
    ) -> Option<()> {
        let attempts = if is_running { ATTEMPTS } else { 1 };
        for shard in (0..self.count).map(|index| Shard { list: self, index, vtables, most }) {
            shard.add_tasks(memory, attempts, tasks)?;
        }
        tasks.retain(|task| task.seems_alive() || task.seems_queued());
        Some(())
    }
}

impl Shard<'_> {
    fn add_tasks(&self, memory: &mut Cache, attempts: usize, tasks: &mut Vec<Task>) -> Option<()> {
        let before = tasks.len();
        for attempts_left in (0..attempts).rev() {
            let [lock, newest, oldest] =
                memory.read_words(self.list.shards.wrapping_add(SHARD_SIZE * self.index))?;
            if self.walk(memory, newest, OLDER, tasks)? == oldest {
                return Some(());
            }
            // A thread may stand in the middle of adding or removing one task. The others can then be reached from one end or the other.
            if attempts_left == 0 && lock as u8 != 0 {
                return self.walk(memory, oldest, NEWER, tasks).map(drop);
            }
            tasks.truncate(before);
            memory.clear();
        }
        None
    }

    /// Adds the tasks from `first` on, for as long as each links back to the one before. Returns the last, or zero.
    fn walk(&self, memory: &mut Cache, first: u64, direction: usize, tasks: &mut Vec<Task>) -> Option<u64> {
        let is_own = |task: &Task| task.owner == self.list.id && task.id % self.list.count == self.index;
        let (mut last, mut next) = (0, first);
        while let Some(task) = self.vtables.task_at(memory, next).filter(is_own)
            && let Some(links) = memory.read_words::<2>(next.wrapping_add(task.vtable.trailer))
            && links[1 - direction] == last
        {
            if tasks.len() as u64 >= self.most {
                return None;
            }
            tasks.push(task);
            (last, next) = (next, links[direction]);
        }
        Some(last)
    }
}
