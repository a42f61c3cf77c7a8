//! Reaches the tasks from the threads, so that a dump does not cost by the size of the heap. docs/tokio.md has the method.
//!
//! - `counter.rs`: how many lists of tasks the process has made.
//! - `near.rs`: the memory that the threads' stacks point to.
//! - `lists.rs`: the lists there, and their tasks.
//! - `jobs.rs`: the jobs of the blocking pool, which are in no list.

mod counter;
mod jobs;
mod lists;
mod near;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub(super) use self::counter::Counters;
use self::lists::List;
use self::near::Near;
pub(super) use self::near::sieve_near;
use super::tasks::{Module, Task};
use crate::fibers::Context;

/// A search of this many bytes takes about as long as finding the lists, and of `BYTES_FOR_TASK` as following one link.
const BYTES_FOR_LISTS: u64 = 32 << 20;
const BYTES_FOR_TASK: u64 = 8 << 10;

/// The live tasks, sorted by address. `None` if a list may be missing, or if a search of memory is quicker.
pub(super) fn tasks<'a>(
    cx: &mut Context<'_>,
    module: &Module,
    counters: impl FnOnce() -> &'a Counters,
) -> Option<Vec<Task>> {
    let most = cx.source.data_size().checked_sub(BYTES_FOR_LISTS)? / BYTES_FOR_TASK;
    cx.memory.clear();
    let made = counters().lists_made(&mut cx.memory, module.image.bias)?;
    let (near, vtables) = (Near::of_threads(cx, &module.image), &module.vtables);
    let (mut lists, mut tasks) = (BTreeSet::<List>::new(), Vec::<Task>::new());
    near.visit_objects(&mut cx.memory, |memory, address, words| {
        lists.extend(List::all_in(words).filter(|list| list.id <= made && near.is_data(list.shards)));
        jobs::add(memory, vtables, (address, words), &mut tasks);
    });
    let ids: BTreeSet<u64> = lists.iter().map(|list| list.id).collect();
    if ids.len() as u64 != made {
        return None;
    }
    for list in lists {
        list.add_tasks((&mut cx.memory, cx.is_running), vtables, most, &mut tasks)?;
    }
    tasks.sort_unstable_by_key(|task| task.header);
    tasks.dedup_by_key(|task| task.header);
    Some(tasks)
}
