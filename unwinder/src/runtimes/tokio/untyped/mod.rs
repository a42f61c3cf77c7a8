//! Reads tasks with no types, by polling them in the emulator. `polling` watches each poll, `waits.rs` says what each slot
//! is, and `holds.rs` drops the tasks to see what they hold.

mod holds;
mod memo;
mod sources;
mod tree;
mod waits;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

pub(super) use self::holds::Waiter;
pub(super) use self::memo::Memo;
use self::waits::{Leaf, Rules};
use super::shapes::{FrameId, Shapes};
use super::tasks::{Module, Task};
use crate::emulate::{Code, Ending, Sandbox, Stop, Trial};
use crate::fibers::{Context, ThreadStack};
use crate::model::{AwaitTree, Wait};
use crate::runtimes::polling::{Failure, Poll, ResumePoints, Sieve, Trace, Wakers};
use crate::symbols::Symbols;
use crate::walk::Walker;

/// The most steps for one poll or one drop. The polls of published programs take up to 5,000.
const MAX_STEPS: usize = 200_000;
/// A task that has been woken is polled only as far as its frames, which take fewer steps than this.
const STEPS_TO_FRAMES: usize = 5_000;

/// What a poll has shown of one task, or of a future passed to `block_on`.
#[derive(Clone)]
pub(super) struct Reading {
    pub tree: Arc<AwaitTree>,
    /// What each leaf of `tree` waits for, in order.
    pub waits: Vec<Option<Wait>>,
    pub failure: Option<Failure>,
    leaves: Vec<Leaf>,
    /// The address and the value of each frame's state.
    states: Vec<(u64, u8)>,
}

/// What has been learnt of one module in one process.
pub(super) struct Emulation {
    code: Code,
    resume_points: ResumePoints,
    wakers: Wakers,
    rules: Rules,
    /// Each async frame, by its resume point and the address of its await.
    frames: HashMap<(u64, u64), FrameId>,
    /// The threads whose thread-locals a poll may borrow, the likeliest to serve first.
    thread_pointers: Vec<u64>,
    /// The functions that poll tasks.
    task_polls: HashSet<u64>,
}

/// Reads the tasks of one module.
pub(super) struct Reader<'a> {
    pub module: &'a Module,
    pub shapes: &'a mut Shapes,
    pub symbols: &'a Symbols,
    pub learnt: &'a mut Emulation,
}

fn sandbox<'a>(cx: &'a mut Context<'_>, code: &'a mut Code) -> Sandbox<'a> {
    Sandbox { modules: cx.modules, memory: &mut cx.memory, now: cx.now, code }
}

impl Emulation {
    /// `tasks` are sorted by address.
    pub fn new(
        cx: &mut Context<'_>,
        module: &Module,
        resume_points: ResumePoints,
        sieve: Sieve,
        tasks: &[Task],
    ) -> Self {
        const MAX_THREADS: usize = 3;
        // A running thread may be in the middle of using its thread-locals, or its allocator's cache.
        let mut threads = Vec::from_iter(cx.threads.iter().filter(|thread| thread.top.thread_pointer != 0));
        threads.sort_by_key(|thread| (thread.call.is_none(), thread.tid != cx.pid));
        let mut thread_pointers =
            Vec::from_iter(threads.iter().take(MAX_THREADS).map(|it| it.top.thread_pointer));
        thread_pointers.resize(thread_pointers.len().max(1), 0);
        let mut code = Code::default();
        let is_task = |data: u64| tasks.binary_search_by_key(&data, |task| task.header).is_ok();
        let wakers = Wakers::new(&mut sandbox(cx, &mut code), sieve, thread_pointers[0], is_task);
        let vtables = &module.vtables;
        let task_polls = vtables.in_file.values().map(|it| it.poll.wrapping_add(vtables.bias)).collect();
        let (rules, frames) = Default::default();
        Self { code, resume_points, wakers, rules, frames, thread_pointers, task_polls }
    }

    /// Whether the children of some `FuturesUnordered` or `JoinSet` were left out, for their number.
    pub fn lacks_wakers(&self) -> bool {
        self.wakers.is_partial
    }
}

impl Reader<'_> {
    /// Polls a task that is not running. `outermost` is the frame to show if the task's future is not an async function.
    pub fn task(&mut self, cx: &mut Context<'_>, task: &Task, outermost: FrameId) -> Reading {
        let mut attempt = 0;
        loop {
            let start = self.start_of_poll(cx, task, self.learnt.thread_pointers[attempt]);
            let mut trace = self.watch(cx, start.clone(), Some(task.header));
            if task.state.is_notified() {
                trace.keep_first_chain();
            }
            let may_be_threads_fault = matches!(
                trace.failure,
                Some(Failure::Ended(Ending::Diverged | Ending::Blocked | Ending::Stopped(Stop::Fault(_))))
            );
            attempt += 1;
            if !may_be_threads_fault || attempt == self.learnt.thread_pointers.len() {
                return self.reading(cx, (&trace, &start), &(0..0), outermost);
            }
        }
    }

    fn start_of_poll(&mut self, cx: &mut Context<'_>, task: &Task, thread_pointer: u64) -> Trial {
        let Emulation { code, wakers, .. } = self.learnt;
        let sandbox = &mut sandbox(cx, code);
        let mut trial =
            Trial::new(thread_pointer, if task.state.is_notified() { STEPS_TO_FRAMES } else { MAX_STEPS });
        if let Some(relays) = wakers.of_tasks.get(&task.header) {
            wakers.wake_all(sandbox, &mut trial, relays);
        }
        _ = trial.write(sandbox, task.header, 8, task.state.scheduled());
        trial.call(task.vtable.poll.wrapping_add(self.module.vtables.bias), &[task.header]);
        trial
    }

    /// Runs the poll of the task at `header`, or else a thread until it sleeps again.
    fn watch(&mut self, cx: &mut Context<'_>, trial: Trial, header: Option<u64>) -> Trace {
        let Emulation { code, resume_points, wakers, task_polls, .. } = self.learnt;
        let relays = header.map_or(Some(&wakers.of_threads), |header| wakers.of_tasks.get(&header));
        let sandbox = &mut sandbox(cx, code);
        let mut poll = Poll { sandbox, resume_points, wakers, task: header, relays, ends_at: task_polls };
        poll.watch(trial, if header.is_some() { Ending::Returned } else { Ending::Blocked })
    }

    /// The futures that `threads` have passed to `block_on`. Each thread that such a future's waker would wake is woken,
    /// and runs until it sleeps again. Also gives a thread for which that has failed.
    pub fn block_ons(
        &mut self,
        cx: &mut Context<'_>,
        threads: &[ThreadStack],
    ) -> (Vec<(ThreadStack, Reading)>, Option<(u32, Failure)>) {
        let Emulation { code, wakers, thread_pointers, .. } = self.learnt;
        let is_woken = |thread: &&ThreadStack| {
            thread.call.is_some_and(|call| match call.number {
                libc::SYS_epoll_wait | libc::SYS_epoll_pwait => wakers.wakes_poller,
                _ => call.may_be_futex() && wakers.futexes.contains(&call.arguments[0]),
            })
        };
        let threads = Vec::from_iter(threads.iter().filter(is_woken));
        let mut woken = Trial::new(thread_pointers[0], MAX_STEPS);
        if !threads.is_empty() {
            wakers.wake_all(&mut sandbox(cx, code), &mut woken, &wakers.of_threads);
        }
        let (mut readings, mut missing) = (Vec::<(ThreadStack, Reading)>::new(), None::<(u32, Failure)>);
        for thread in threads {
            match self.block_on(cx, thread, &woken) {
                Ok(reading) => readings.extend(reading.map(|reading| (thread.clone(), reading))),
                Err(failure) => missing = missing.or(Some((thread.tid, failure))),
            }
        }
        (readings, missing)
    }

    /// Runs `thread` on from `woken`, a trial in which its waker has been woken. `None` if it polls no future.
    ///
    /// A thread that was read asleep has only the registers that its innermost frames have saved. So if a run needs another,
    /// the next leaves out one more of those frames, as if its wait had ended with nothing to do.
    fn block_on(
        &mut self,
        cx: &mut Context<'_>,
        thread: &ThreadStack,
        woken: &Trial,
    ) -> Result<Option<Reading>, Failure> {
        const MAX_LEFT_OUT: usize = 6;
        let frames = Walker::default().walk_with_registers(cx.modules, &mut cx.memory, thread.top, None).0;
        let stack = thread.top.sp()..frames.last().map_or(0, |(frame, _)| frame.sp);
        let mut first_failure: Option<Failure> = None;
        for left_out in 0..frames.len().min(MAX_LEFT_OUT) {
            let mut start = woken.clone();
            start.resume(thread.top.thread_pointer, &frames[left_out..]);
            let mut trace = self.watch(cx, start.clone(), None);
            trace.drop_context_wakers(&mut cx.memory, &stack);
            if let Some(outermost) = self.frame_of_block_on(cx, &trace) {
                return Ok(Some(self.reading(cx, (&trace, &start), &stack, outermost)));
            }
            let Some(failure) = trace.failure else { return Ok(None) };
            first_failure.get_or_insert(failure);
        }
        first_failure.map_or(Ok(None), Err)
    }
}
