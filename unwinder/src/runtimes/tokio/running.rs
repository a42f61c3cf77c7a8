//! Finds the thread that is polling each running task. No symbols are needed.
//!
//! The polling thread has the task's address in its frames, and the task's id in a thread-local. Other threads can have
//! a stale copy of the address, and an id is a small number, so a match needs both, and in exactly one thread.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::tasks::{Module, Task};
use crate::fibers::mentions::Mentions;
use crate::fibers::{Context, ThreadStack};
use crate::model::graph::{InstanceId, Party, Polled};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// The most bytes of a stack that are searched, starting from its outermost frame.
const OUTER_FRAMES: u64 = 256 << 10;

/// What tokio's threads are doing.
#[derive(Default)]
pub(super) struct Threads {
    pub pollers: Vec<Poller>,
    /// Some worker of a multi-threaded runtime is not known to be polling a task.
    pub has_free_worker: bool,
}

/// A thread that polls a task, or runs a job of the blocking pool.
pub(super) struct Poller {
    pub tid: u32,
    pub task: Task,
    /// The thread is a worker of a multi-threaded runtime.
    pub is_worker: bool,
}

impl Threads {
    /// The task that each thread polls.
    pub fn polled(&self, cx: &Context<'_>, instance: InstanceId) -> HashMap<Party, Polled> {
        let polled = |task: &Task| Polled {
            task: Party::Task { instance, id: task.id },
            address: (cx.pid, task.header),
        };
        self.pollers.iter().map(|poller| (cx.thread(poller.tid), polled(&poller.task))).collect()
    }
}

pub(super) fn find_threads(cx: &mut Context<'_>, module: &Module, tasks: &[Task]) -> Threads {
    let running: HashMap<u64, &Task> =
        tasks.iter().filter(|it| it.state.is_running()).map(|it| (it.header, it)).collect();
    // With tokio in a library, whose thread-locals are elsewhere, no thread is matched to a task.
    let locals = module.image.elf.thread_locals().map(|it| it.size);
    let Some(locals_size) = locals.filter(|_| !running.is_empty()) else {
        return Threads::default();
    };
    let mut workers = Mentions::new(is_place_in_worker);
    let (mut pollers, mut worker_count) = (BTreeMap::<u64, Vec<Poller>>::new(), 0);
    for &ThreadStack { tid, ref top, ref frames, .. } in &cx.threads {
        let mut words = |range: Range<u64>| -> HashSet<u64> {
            (range.start & !7..range.end).step_by(8).filter_map(|at| cx.memory.read_word(at)).collect()
        };
        let root = frames.last().map_or(0, |last| last.sp);
        let in_frames = words(top.sp().max(root.saturating_sub(OUTER_FRAMES))..root);
        let locals = words(top.thread_pointer.saturating_sub(locals_size)..top.thread_pointer);
        let fitting =
            in_frames.iter().filter_map(|word| running.get(word)).filter(|task| locals.contains(&task.id));
        // Several tasks can match, as a worker's loop is itself a blocking task. Prefer a non-blocking task, then the newest.
        let innermost = fitting.max_by_key(|task| (!task.is_blocking(), task.id));
        let is_worker = frames.iter().any(|frame| workers.is_in(cx.modules, &mut cx.memory, frame));
        worker_count += usize::from(is_worker);
        if let Some(&&task) = innermost {
            pollers.entry(task.header).or_default().push(Poller { tid, task, is_worker });
        }
    }
    let mut pollers = Vec::from_iter(pollers.into_values().filter(|threads| threads.len() == 1).flatten());
    pollers.retain(|poller| !poller.task.is_blocking() || !poller.is_worker);
    Threads { has_free_worker: pollers.iter().filter(|it| it.is_worker).count() < worker_count, pollers }
}

/// Whether `location` points to a `core::panic::Location` in the source file of a worker's loop.
fn is_place_in_worker(memory: &mut Cache, location: u64) -> bool {
    const FILE: [u8; 22] = *b"multi_thread/worker.rs";
    let Some([start, len @ 22..=4096]) = memory.read_words(location) else { return false };
    memory.read_array(start.wrapping_add(len - 22)) == Some(FILE)
}
