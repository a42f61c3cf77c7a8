//! Polls tasks, and the futures that threads have passed to `block_on`.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::resume_points::ResumePoints;
use super::slots::{Leaf, Slots};
use super::trace::{Failure, Trace};
use super::wakers::{Sieve, Wakers};
use super::watch::Poll;
use crate::emulate::{Code, Ending, Sandbox, Stop, Trial};
use crate::fibers::{Context, ThreadStack};
use crate::model::{AwaitTree, Fiber, Labels, Wait, WaitKind};
use crate::runtimes::shapes::{FrameId, MadeTask, Shapes};
use crate::symbols::Symbols;
use crate::target::modules::Image;
use crate::walk::{Memory, Walker};

/// The most steps for one poll or one drop. The polls of published programs take up to 5,000.
pub(crate) const MAX_STEPS: usize = 200_000;
/// A task that has been woken is polled only as far as its frames, which take fewer steps than this.
const STEPS_TO_FRAMES: usize = 5_000;

/// What a poll has shown of one task, or of a future passed to `block_on`.
#[derive(Clone)]
pub(crate) struct Reading {
    pub tree: Arc<AwaitTree>,
    /// What each leaf of `tree` waits for, in order.
    pub waits: Vec<Option<Wait>>,
    pub failure: Option<Failure>,
    pub leaves: Vec<Leaf>,
    /// The state of each frame. A frame comes before those around it.
    pub states: Vec<State>,
    /// If there are several leaves: the address of each slot and state, with that of the state around it. Parents come first.
    pub parents: Vec<(u64, u64)>,
    pub labels: Option<Labels>,
}

/// The byte that says at which `.await` an async function is, or the first byte of a span's id.
#[derive(Clone, Copy)]
pub(crate) struct State {
    pub address: u64,
    pub(super) value: u8,
    /// The function's frame. `None` for a span.
    pub function: Option<FrameId>,
}

impl Reading {
    /// The task that this is a reading of. One that `is_woken` waits only for a worker.
    pub fn task(&self, fiber: Fiber, is_woken: bool) -> MadeTask {
        let mut waits = self.waits.clone();
        if is_woken {
            waits[0] = Some(Wait::new(WaitKind::Worker, None));
        }
        MadeTask::new(Fiber { labels: self.labels.clone(), ..fiber }, self.tree.clone(), waits)
    }
}

/// Each thread in `block_on` with its future, and a thread whose future could not be read, if there is one.
pub(crate) type BlockOns = (Vec<(ThreadStack, Reading)>, Option<(u32, Failure)>);

/// How to poll a task that is not running.
#[derive(Clone, Copy)]
pub(crate) struct Pollable {
    /// The task's address, which is also the data of its waker.
    pub header: u64,
    /// The function that takes that address and polls the task.
    pub poll: u64,
    /// The address of the task's state, and the value that lets the poll go ahead.
    pub state: (u64, u64),
    pub is_woken: bool,
    /// The frame to show if the task's future is not an async function.
    pub outermost: FrameId,
}

/// The address of the code that uses a slot, with [`Leaf::future`] and [`Leaf::file`].
type LeafCode = (u64, Option<&'static str>, Option<Arc<str>>);

/// What has been learnt of one module in one process.
pub(crate) struct Emulation {
    pub(super) code: Code,
    resume_points: ResumePoints,
    pub(super) wakers: Wakers,
    pub(super) slots: Box<dyn Slots>,
    /// Each async frame, by its resume point and the address of its await.
    pub(super) frames: HashMap<(u64, u64), FrameId>,
    pub(super) leaf_frames: HashMap<LeafCode, FrameId>,
    /// The threads whose thread-locals a poll may borrow, the likeliest to serve first.
    thread_pointers: Vec<u64>,
    /// The functions that poll tasks.
    task_polls: HashSet<u64>,
    /// How many polls have used up their steps.
    endless_polls: usize,
    /// A poll has ended in a combinator of the `futures` crates, and reached none of its children.
    pub(super) has_met_combinator: bool,
}

/// Reads the tasks of one module.
pub(crate) struct Reader<'a> {
    pub image: &'a Image,
    pub shapes: &'a mut Shapes,
    /// The symbols of `image`.
    pub symbols: &'a Symbols,
    pub learnt: &'a mut Emulation,
}

pub(super) fn sandbox<'a>(cx: &'a mut Context<'_>, code: &'a mut Code) -> Sandbox<'a> {
    Sandbox { modules: cx.modules, memory: &mut cx.memory, now: cx.now, code }
}

impl Emulation {
    /// `task_polls` are the functions that poll the runtime's tasks.
    pub fn new(
        cx: &mut Context<'_>,
        resume_points: ResumePoints,
        sieve: Sieve,
        slots: Box<dyn Slots>,
        task_polls: HashSet<u64>,
    ) -> Self {
        const MAX_THREADS: usize = 3;
        // A running thread may be in the middle of using its thread-locals, or its allocator's cache.
        let mut threads = Vec::from_iter(cx.threads.iter().filter(|thread| thread.top.thread_pointer != 0));
        threads.sort_by_key(|thread| (thread.call.is_none(), thread.tid != cx.pid));
        let mut thread_pointers =
            Vec::from_iter(threads.iter().take(MAX_THREADS).map(|it| it.top.thread_pointer));
        thread_pointers.resize(thread_pointers.len().max(1), 0);
        let mut code = Code::default();
        let wakers = Wakers::new(&mut sandbox(cx, &mut code), sieve, &thread_pointers);
        Self {
            code,
            resume_points,
            wakers,
            slots,
            frames: HashMap::default(),
            leaf_frames: HashMap::default(),
            thread_pointers,
            task_polls,
            endless_polls: 0,
            has_met_combinator: false,
        }
    }

    /// What other trials on the same tasks need: a sandbox, the wakers, and a trial to start from.
    pub fn prepare<'a>(&'a mut self, cx: &'a mut Context<'_>) -> (Sandbox<'a>, &'a Wakers, Trial) {
        (sandbox(cx, &mut self.code), &self.wakers, Trial::new(self.thread_pointers[0], MAX_STEPS))
    }

    /// Learns the tasks' waker from a slot of a task, where memory has not been searched for wakers.
    pub fn note_slot_of_task(&mut self, cx: &mut Context<'_>, slot: u64) {
        if let Some(vtable) = cx.memory.read_word(slot) {
            self.wakers.note_task_waker(&mut sandbox(cx, &mut self.code), vtable);
        }
    }

    /// Whether there are signs of wakers that pass a wake-up on, and whose data is not among `known`.
    pub fn has_relays_other_than(&self, known: &HashSet<u64>) -> bool {
        self.has_met_combinator || !self.wakers.passing_on.iter().all(|data| known.contains(data))
    }

    /// Whether the children of some `FuturesUnordered` or `JoinSet` were left out, for their number.
    pub fn lacks_wakers(&self) -> bool {
        self.wakers.is_partial
    }
}

impl Reader<'_> {
    pub fn task(&mut self, cx: &mut Context<'_>, task: Pollable) -> Reading {
        let mut attempt = 0;
        loop {
            let start = self.start_of_poll(cx, task, self.learnt.thread_pointers[attempt]);
            let mut trace = self.watch(cx, start.clone(), Some(task.header));
            if task.is_woken {
                trace.keep_first_chain();
            }
            let may_be_threads_fault = matches!(
                trace.failure,
                Some(Failure::Ended(Ending::Diverged | Ending::Blocked | Ending::Stopped(Stop::Fault(_))))
            );
            self.learnt.endless_polls +=
                usize::from(trace.failure == Some(Failure::Ended(Stop::OutOfBudget.into())));
            attempt += 1;
            if !may_be_threads_fault || attempt == self.learnt.thread_pointers.len() {
                return self.reading(cx, (&trace, &start), &(0..0), task.outermost);
            }
        }
    }

    fn start_of_poll(&mut self, cx: &mut Context<'_>, task: Pollable, thread_pointer: u64) -> Trial {
        /// After this many polls that have used up their steps, the rest get few, to bound the time of a dump.
        const MAX_ENDLESS: usize = 100;
        let Emulation { code, wakers, endless_polls, .. } = self.learnt;
        let sandbox = &mut sandbox(cx, code);
        let is_brief = task.is_woken || *endless_polls > MAX_ENDLESS;
        let mut trial = Trial::new(thread_pointer, if is_brief { STEPS_TO_FRAMES } else { MAX_STEPS });
        if let Some(relays) = wakers.of_tasks.get(&task.header) {
            wakers.wake_all(sandbox, &mut trial, relays);
        }
        _ = trial.write(sandbox, task.state.0, 8, task.state.1);
        trial.call(task.poll, &[task.header]);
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
    /// and runs until it sleeps again.
    pub(super) fn block_ons(&mut self, cx: &mut Context<'_>, threads: &[ThreadStack]) -> BlockOns {
        let Emulation { code, wakers, thread_pointers, .. } = self.learnt;
        let is_woken = |thread: &&ThreadStack| {
            let is_only_lender = wakers.may_wake_lender && thread_pointers[..] == [thread.top.thread_pointer];
            thread.call.is_some_and(|call| match call.number {
                libc::SYS_epoll_wait | libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => {
                    wakers.wakes_poller || is_only_lender
                }
                _ => call.may_be_futex() && (is_only_lender || wakers.futexes.contains(&call.arguments[0])),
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
