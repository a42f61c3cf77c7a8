//! Finds the tasks that are alive. No symbols are needed.
//!
//! A task is one allocation: a header that points to a vtable, then the future, then a trailer. Freed tasks and
//! half-built copies on stacks look alike, but only a live task is in its runtime's list. So a task counts if another
//! task links to it, or if it is both head and tail of a list. One or the other holds as its neighbours come and go.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::vtables::Vtable;
use crate::fibers::search::Searcher;
use crate::fibers::{Context, Search, ThreadStack};
use crate::model::Cause;
use crate::model::graph::InstanceId;
use crate::runtimes::polling::{Sieve, WakerVtables};
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::target::source::{BATCH, Scan, holding, words};
use crate::walk::Memory;

/// The bytes to read for a header, including the task's id after it.
const HEADER_SIZE: u64 = 64;
/// The most bytes of each task that are prefetched.
const FIRST_READ: u64 = 2048;
/// The offset of the vtable pointer in the header.
const VTABLE: u64 = 16;
/// The offset in the trailer, after the list's links, of the waker of whoever joins the task.
pub(super) const JOINER: u64 = 16;

/// The header's first word: flags, and a reference count.
#[derive(Clone, Copy, Debug)]
pub(super) struct TaskState(u64);

impl TaskState {
    pub fn is_running(self) -> bool {
        self.0 & 1 != 0
    }

    pub fn is_complete(self) -> bool {
        self.0 & 2 != 0
    }

    /// Whether the task has been woken, and is queued for a worker.
    pub fn is_notified(self) -> bool {
        self.0 & 4 != 0
    }

    pub fn has_joiner(self) -> bool {
        self.0 & 16 != 0
    }

    /// The most wakers that an idle task can have: its references, less those of its list and of its `JoinHandle`.
    pub fn most_wakers(self) -> u64 {
        (self.0 >> 6).saturating_sub(1 + (self.0 >> 3 & 1))
    }

    /// The state as a worker has it that is about to poll the task: notified, and with a reference for the poll.
    pub fn scheduled(self) -> u64 {
        (self.0 | 4).wrapping_add(1 << 6)
    }

    fn is_referenced(self) -> bool {
        (1..1 << 26).contains(&(self.0 >> 6))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Task {
    pub header: u64,
    pub state: TaskState,
    pub vtable: Vtable,
    pub id: u64,
    /// The id of the list that owns the task. Zero for a task of the blocking pool.
    pub owner: u64,
    /// The next task in a queue, or zero.
    pub queued_before: u64,
}

impl Task {
    /// Whether the task comes from `spawn_blocking`.
    pub fn is_blocking(&self) -> bool {
        self.owner == 0
    }

    /// Whether the task looks like a job that waits for a thread of the blocking pool.
    pub fn seems_queued(&self) -> bool {
        let state = self.state;
        let is_unstarted = state.is_notified() && !state.is_running() && !state.is_complete();
        self.is_blocking() && is_unstarted && state.is_referenced() && self.queued_before == 0
    }

    /// The start of the task, which is all of most tasks.
    pub fn first_bytes(&self) -> Range<u64> {
        self.header..self.header.saturating_add(self.vtable.trailer.min(FIRST_READ))
    }

    /// Where the task keeps the waker of whoever joins it.
    pub fn joiner(&self) -> Range<u64> {
        let start = self.header.saturating_add(self.vtable.trailer + JOINER);
        start..start.saturating_add(16)
    }

    /// The addresses and values of the task's state and id, one of which changes when the task runs.
    pub fn witnesses(&self) -> Vec<(u64, u64)> {
        vec![(self.header, self.state.0), (self.header.wrapping_add(self.vtable.id), self.id)]
    }

    /// Whether the task looks alive, judging by its header alone.
    pub fn seems_alive(&self) -> bool {
        let is_owned = (1..1 << 32).contains(&self.owner) || self.is_blocking() && self.state.is_running();
        is_owned && self.state.is_referenced() && !self.state.is_complete()
    }
}

/// The data of the wakers that wait for any of `tasks` to end.
pub(super) fn joiners(memory: &mut Cache, tasks: &[Task]) -> HashSet<u64> {
    let joined = tasks.iter().filter(|task| task.state.has_joiner());
    joined.filter_map(|task| memory.read_words(task.joiner().start)).map(|[_vtable, data]| data).collect()
}

/// A module with tokio in it, as one process has loaded it.
pub(super) struct Module {
    pub id: InstanceId,
    pub image: Image,
    pub name: String,
    pub vtables: Vtables,
}

/// The vtables of a module, as a process has loaded it.
#[derive(Clone)]
pub(super) struct Vtables {
    pub in_file: Arc<HashMap<u64, Vtable>>,
    pub bias: u64,
}

impl Vtables {
    fn at(&self, address: u64) -> Option<&Vtable> {
        self.in_file.get(&address.wrapping_sub(self.bias))
    }

    pub fn task_at(&self, memory: &mut Cache, header: u64) -> Option<Task> {
        let [state, queued_before, vtable, owner] = memory.read_words(header)?;
        let vtable = *self.at(vtable)?;
        let id = memory.read_word(header.checked_add(vtable.id)?)?;
        Some(Task { header, state: TaskState(state), vtable, id, owner, queued_before })
    }

    /// Reads the tasks at `headers`, and returns the ones that still look alive, or queued for the blocking pool.
    pub fn tasks_at(&self, memory: &mut Cache, headers: &[u64]) -> Vec<Task> {
        let mut tasks: Vec<Task> = Vec::new();
        memory.clear();
        for headers in headers.chunks(BATCH) {
            memory.prefetch(headers.iter().map(|&header| header..header.saturating_add(HEADER_SIZE)));
            let read = headers.iter().filter_map(|&header| self.task_at(memory, header));
            tasks.extend(read.filter(|task| task.seems_alive() || task.seems_queued()));
            memory.clear();
        }
        tasks
    }

    /// The addresses of the previous and next tasks in the list of the task at `header`. Zero where there is none.
    fn links(&self, memory: &mut Cache, header: u64) -> [u64; 2] {
        let task = self.task_at(memory, header);
        task.and_then(|task| memory.read_words(header.wrapping_add(task.vtable.trailer))).unwrap_or_default()
    }

    /// Rereads a running process's memory many times, and removes from `unlinked` each task that a neighbour links to, or that
    /// is both head and tail of a list. `pointers` has the address and value of each word seen to point to an unlinked task.
    fn look_for_links(&self, memory: &mut Cache, unlinked: &mut HashSet<u64>, pointers: &[(u64, u64)]) {
        const LOOKS: usize = 32;
        for _ in 0..LOOKS {
            memory.clear();
            for &(at, header) in pointers {
                let is_doubled = |it: [u64; 3]| it[1] == header && (it[0] == header || it[2] == header);
                if unlinked.contains(&header) && memory.read_words(at.wrapping_sub(8)).is_some_and(is_doubled)
                {
                    unlinked.remove(&header);
                }
            }
            unlinked.retain(|&header| {
                !self.links(memory, header).into_iter().any(|next| self.links(memory, next).contains(&header))
            });
        }
    }
}

type Then = Box<dyn FnOnce(&mut Context<'_>, Vec<Task>, Option<Sieve>) -> Search>;

/// Searches memory, and gives `then` the live tasks, sorted by address. The blocking pool's jobs are in no list, so
/// those that it has queued are only a guess. With `wakers`, the same pass collects the wakers.
pub(super) fn search(
    cx: &mut Context<'_>,
    vtables: Vtables,
    wakers: Option<WakerVtables>,
    then: Then,
) -> Search {
    let data = cx.data_ranges();
    let (lowest, highest) =
        vtables.in_file.keys().fold((u64::MAX, 0), |(low, high), &it| (low.min(it), high.max(it)));
    let pass = Pass {
        lowest_vtable: lowest.wrapping_add(vtables.bias),
        vtable_span: highest.saturating_sub(lowest),
        sieve: wakers.map(|wakers| Sieve::new(wakers, &data)),
        data: data.first().map_or(0, |first| first.start)..data.last().map_or(0, |last| last.end),
        vtables,
        last_word: 0,
        headers: Vec::new(),
        doubled: Vec::new(),
        then,
    };
    Search::pass(data, Box::new(pass)).seeking(cx.pointer_values())
}

struct Pass {
    vtables: Vtables,
    lowest_vtable: u64,
    vtable_span: u64,
    data: Range<u64>,
    sieve: Option<Sieve>,
    last_word: u64,
    /// The addresses of candidate headers, each with the offset of its trailer.
    headers: Vec<(u64, u64)>,
    /// The value and address of each pointer that occurs twice in a row, as the head and tail of a one-task list do.
    doubled: Vec<(u64, u64)>,
    then: Then,
}

impl Searcher for Pass {
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan {
        let (data_start, data_len) = (self.data.start, self.data.end - self.data.start);
        let (lowest, span, mut last) = (self.lowest_vtable, self.vtable_span, self.last_word);
        for (at, word) in words(address, page) {
            if word.wrapping_sub(lowest) <= span
                && let Some(vtable) = self.vtables.at(word)
            {
                self.headers.push((at.wrapping_sub(VTABLE), vtable.trailer));
            }
            if (word == last) & (word.wrapping_sub(data_start) < data_len)
                && word.is_multiple_of(8)
                && self.doubled.last().is_none_or(|&(other, near)| other != word || near < address)
            {
                self.doubled.push((word, at));
            }
            last = word;
        }
        self.last_word = last;
        if let Some(sieve) = &mut self.sieve {
            sieve.visit(address, page);
        }
        Scan::Next
    }

    fn skips(&self) -> bool {
        false
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search {
        let (mut tasks, mut linked) = (Vec::<Task>::new(), HashSet::<u64>::default());
        for batch in self.headers.chunks(BATCH) {
            cx.memory.clear();
            cx.memory.prefetch(batch.iter().flat_map(|&(header, trailer)| {
                let trailer = header.saturating_add(trailer);
                [header..header.saturating_add(HEADER_SIZE), trailer..trailer.saturating_add(16)]
            }));
            for &(header, trailer) in batch {
                let links = cx.memory.read_words::<2>(header.wrapping_add(trailer));
                linked.extend(links.into_iter().flatten().filter(|&link| link != 0));
                let task = self.vtables.task_at(&mut cx.memory, header);
                tasks.extend(task.filter(|task| task.seems_alive() || task.seems_queued()));
            }
        }
        // Drop freed tasks: the allocator overwrites their queue link with a pointer of its own, which is not to a task.
        tasks.retain(|it| {
            it.queued_before == 0 || self.vtables.task_at(&mut cx.memory, it.queued_before).is_some()
        });
        let owned = tasks.iter().filter(|it| !it.is_blocking()).map(|it| it.header);
        let mut unlinked: HashSet<u64> = owned.filter(|header| !linked.contains(header)).collect();
        // Keep a task that is both head and tail of a list. Ignore such pairs on stacks, as `spawn` leaves two pointers there.
        let stacks = thread_stacks(cx);
        tasks.retain(|task| !task.seems_queued() || !stacks.iter().any(|stack| stack.contains(&task.header)));
        for (only, at) in &self.doubled {
            if unlinked.contains(only) && !stacks.iter().any(|stack| stack.contains(at)) {
                unlinked.remove(only);
            }
        }
        let Self { vtables, sieve, then, headers, doubled, .. } = *self;
        drop((linked, headers, doubled));
        if cx.is_running {
            // A task's neighbours may have changed during the pass, so reread its links, and then its list's ends.
            vtables.look_for_links(&mut cx.memory, &mut unlinked, &[]);
            return Search::for_words(cx.data_ranges(), unlinked.clone(), move |cx, mut pointers| {
                pointers.retain(|(at, _)| !stacks.iter().any(|stack| stack.contains(at)));
                vtables.look_for_links(&mut cx.memory, &mut unlinked, &pointers);
                tasks.retain(|task| !unlinked.contains(&task.header));
                then(cx, tasks, sieve)
            });
        }
        tasks.retain(|task| !unlinked.contains(&task.header));
        // Each thread can account for two unlinked tasks: a task that it is adding, and a stale copy on its stack.
        let are_too_many = unlinked.len() > 2 * cx.threads.len();
        then(cx, tasks, sieve).warning_if(are_too_many, Cause::MayBeMissing, || {
            format!(
                "up to {} tasks of tokio may be missing: they look alive, but are in no list; look for a truncated \
                 core, or use a newer fiberscope",
                unlinked.len()
            )
        })
    }
}

/// The top 256 KiB of each thread's stack. A thread is left out unless its outermost frame is surely on its own stack.
fn thread_stacks(cx: &mut Context<'_>) -> Vec<Range<u64>> {
    const REACH: u64 = 256 << 10;
    let mappings = cx.mappings();
    let stacks = cx.threads.iter().filter_map(|ThreadStack { top, frames, .. }| {
        let root = frames.last()?.sp;
        let mapping = holding(&mappings, |mapping| &mapping.range, root)?;
        let is_own = mapping.is_main_stack() || (root..mapping.range.end).contains(&top.thread_pointer);
        is_own.then(|| mapping.range.start.max(root.saturating_sub(REACH))..root)
    });
    stacks.collect()
}
