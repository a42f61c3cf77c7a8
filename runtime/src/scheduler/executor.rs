//! Runs the tasks that are ready, and parks those that wait.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::panic::Location;
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::failure::{RunError, Stuck, report, write_task};
use super::reactor::Reactor;
use super::suspend::{READY, Suspend, Until, Woke};
use super::waiters::{Sleeper, Waiters, Waker};
use fiberscope_runtime::{Continuation, Interruption, Next, Wait, done};

/// Only between rounds do we read the clock and look at the sockets. A round has a turn for each task
/// that is ready, and while rounds are quicker than `QUICK` it grows to `MAX_TURNS`.
const MAX_TURNS: usize = 256;
const QUICK: Duration = Duration::from_micros(500);

/// A task that has caught its cancellation this often when its scheduler ends is left behind.
const MAX_CANCELLATIONS: usize = 1000;

/// The reason with which a cancelled task is interrupted.
pub(super) struct Cancelled;

pub(super) struct Executor {
    reactor: Rc<Reactor>,
    /// Those that have not finished, by fiber id.
    tasks: RefCell<BTreeMap<u64, Rc<Task>>>,
    ready: RefCell<VecDeque<Rc<Task>>>,
    /// By `Task::alarm` and fiber id.
    timers: RefCell<BTreeMap<(Instant, u64), Rc<Task>>>,
    waiting_for_sockets: Cell<usize>,
    waiting_with_deadline: Cell<usize>,
    /// The tasks that have blocked in this round, and so do not know since when.
    undated: RefCell<Vec<Rc<Task>>>,
    round_start: Cell<Instant>,
    /// How many tasks are protected.
    protected: Cell<usize>,
    /// The scheduler is ending, and nothing is protected any more.
    is_forcing: Cell<bool>,
}

pub(super) struct Task {
    pub executor: Rc<Executor>,
    pub id: Cell<u64>,
    pub name: Option<Cow<'static, str>>,
    pub site: &'static Location<'static>,
    pub stack_size: Option<usize>,
    pub joiners: Rc<Waiters>,
    pub finished: Cell<bool>,
    pub cancelled: Cell<bool>,
    /// It has been told so.
    was_interrupted: Cell<bool>,
    /// Its last wait was.
    is_protected: Cell<bool>,
    state: RefCell<State>,
    /// `Some` while it is blocked.
    block: Cell<Option<Block>>,
    /// When to look at its deadline. A server sets a later one for each request and reaches none, so
    /// an early alarm is left as it is, and moved only once it rings.
    alarm: Cell<Option<Instant>>,
    /// How often it has blocked, to tell stale wakers by.
    blocks: Cell<u64>,
    wait: Cell<Wait>,
    is_undated: Cell<bool>,
    woke: Cell<Woke>,
}

#[derive(Default)]
enum State {
    New(Next<()>),
    Parked(Continuation<io::Result<Woke>, ()>),
    #[default]
    RunningOrOver,
}

/// What has to be undone when a task wakes.
#[derive(Clone, Copy)]
struct Block {
    deadline: Option<Instant>,
    on_socket: bool,
}

impl Sleeper for Task {
    fn is_in_wait(&self, number: u64) -> bool {
        self.blocks.get() == number && self.block.get().is_some()
    }

    fn end_wait(self: Rc<Self>, number: u64) -> bool {
        self.is_in_wait(number) && self.wake(Woke::Signalled)
    }
}

impl Task {
    pub fn new(
        executor: Rc<Executor>,
        name: Option<Cow<'static, str>>,
        stack_size: Option<usize>,
        site: &'static Location<'static>,
    ) -> Rc<Self> {
        let (id, joiners, finished, cancelled, state, block, alarm, blocks, is_undated) = Default::default();
        let (was_interrupted, is_protected) = Default::default();
        let (wait, woke) = (Cell::new(READY), Cell::new(Woke::Signalled));
        Rc::new(Self {
            executor,
            id,
            name,
            site,
            stack_size,
            joiners,
            finished,
            cancelled,
            was_interrupted,
            is_protected,
            state,
            block,
            alarm,
            blocks,
            wait,
            is_undated,
            woke,
        })
    }

    /// Queues a new task, whose handler must call [`suspend`](Self::suspend) and [`finish`](Self::finish).
    pub fn start(self: &Rc<Self>, fiber: Next<()>) {
        self.id.set(fiber.fiber_id().unwrap_or_default());
        self.state.replace(State::New(fiber));
        self.executor.tasks.borrow_mut().insert(self.id.get(), self.clone());
        self.executor.ready.borrow_mut().push_back(self.clone());
    }

    /// The clause for [`Suspend`].
    #[inline]
    pub fn suspend(self: &Rc<Self>, request: Suspend, k: Continuation<io::Result<Woke>, ()>) -> Next<()> {
        let (Suspend { mut until, mut deadline, wait, is_protected }, executor) = (request, &self.executor);
        self.set_protected(is_protected && !executor.is_forcing.get());
        if self.must_stop() {
            if !self.was_interrupted.replace(true) {
                return k.tail_discontinue(Interruption::payload(Cancelled));
            }
            // One that keeps catching that must not keep the others from running.
            (until, deadline) = (Until::NextTurn, None);
        }
        if deadline.is_some_and(|deadline| deadline < executor.round_start.get()) {
            return k.tail_resume(Ok(Woke::DeadlinePassed));
        }
        self.blocks.set(self.blocks.get() + 1);
        let waker = |ticket: u64| Waker { task: self.clone(), wait: self.blocks.get(), ticket };
        match &until {
            Until::NextTurn => {
                k.set_wait(&READY);
                self.state.replace(State::Parked(k));
                self.woke.set(Woke::Signalled);
                executor.ready.borrow_mut().push_back(self.clone());
                return done(());
            }
            Until::Deadline => {}
            Until::Woken(waiters, ticket) => waiters.push(waker(*ticket)),
            Until::Ready(source, direction) => {
                if let Err(error) = executor.reactor.watch(source) {
                    return k.tail_resume(Err(error));
                }
                source.waiters[*direction as usize].push(waker(0));
                executor.waiting_for_sockets.update(|count| count + 1);
            }
        }
        if let Some(deadline) = deadline {
            executor.waiting_with_deadline.update(|count| count + 1);
            if self.alarm.get().is_none_or(|alarm| alarm > deadline) {
                self.set_alarm(Some(deadline));
            }
        }
        if !self.is_undated.replace(true) {
            executor.undated.borrow_mut().push(self.clone());
        }
        k.set_wait(&wait);
        self.wait.set(wait);
        self.block.set(Some(Block { deadline, on_socket: matches!(until, Until::Ready(..)) }));
        self.state.replace(State::Parked(k));
        done(())
    }

    /// Returns false if it was not blocked.
    #[inline]
    fn wake(self: Rc<Self>, why: Woke) -> bool {
        let Some(Block { deadline, on_socket }) = self.block.take() else { return false };
        self.executor.waiting_with_deadline.update(|count| count - usize::from(deadline.is_some()));
        self.executor.waiting_for_sockets.update(|count| count - usize::from(on_socket));
        self.woke.set(why);
        self.show(&READY);
        self.executor.ready.borrow_mut().push_back(self.clone());
        true
    }

    fn set_alarm(self: &Rc<Self>, alarm: Option<Instant>) {
        let mut timers = self.executor.timers.borrow_mut();
        if let Some(old) = self.alarm.replace(alarm) {
            timers.remove(&(old, self.id.get()));
        }
        timers.extend(alarm.map(|alarm| ((alarm, self.id.get()), self.clone())));
    }

    #[inline]
    fn show(&self, wait: &Wait) {
        if let State::Parked(k) = &*self.state.borrow() {
            k.set_wait(wait);
        }
    }

    pub fn cancel(self: &Rc<Self>) {
        self.cancelled.set(true);
        if self.must_stop() {
            self.clone().wake(Woke::Signalled);
        }
    }

    #[inline]
    fn must_stop(&self) -> bool {
        self.cancelled.get() && !self.is_protected.get()
    }

    #[inline]
    fn set_protected(&self, is_protected: bool) {
        if self.is_protected.replace(is_protected) != is_protected {
            self.executor.protected.update(|count| if is_protected { count + 1 } else { count - 1 });
        }
    }

    /// Call it as its body ends. A scope that one of its fibers borrows from can unwind it while it is parked.
    pub fn note_end_of_body(self: &Rc<Self>) {
        if self.state.try_borrow().is_ok_and(|state| matches!(*state, State::Parked(_))) {
            self.clone().wake(Woke::Signalled);
        }
    }

    pub fn finish(self: &Rc<Self>) {
        self.set_alarm(None);
        self.set_protected(false);
        self.finished.set(true);
        self.executor.tasks.borrow_mut().remove(&self.id.get());
        self.joiners.wake_all();
    }

    fn end_or_leave_behind(&self) {
        for _ in 0..MAX_CANCELLATIONS {
            self.take_turn();
            if self.finished.get() {
                return;
            }
        }
        std::mem::forget(self.state.take());
        report(format_args!(
            "{self} keeps catching its cancellation, and is left behind; let an `Interruption` go on"
        ));
    }

    #[inline]
    fn take_turn(&self) {
        // A scheduler that is ending gives turns out of order.
        if self.block.get().is_some() {
            return;
        }
        match (self.state.take(), self.must_stop()) {
            // Fibers that a scope has unwound have no id.
            (State::New(fiber), _) if fiber.fiber_id() == Some(0) => drop(fiber),
            (State::Parked(k), _) if k.fiber_id() == 0 => drop(k),
            (State::New(fiber), _) => fiber.run(),
            (State::Parked(k), false) => k.resume(Ok(self.woke.get())),
            (State::Parked(k), true) => {
                self.was_interrupted.set(true);
                k.discontinue(Interruption::payload(Cancelled))
            }
            (State::RunningOrOver, _) => {}
        }
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_task(f, self.id.get(), self.name.as_deref(), self.site)
    }
}

impl Executor {
    pub fn new() -> io::Result<Rc<Self>> {
        let (tasks, ready, timers, waiting_for_sockets, waiting_with_deadline, undated) = Default::default();
        let round_start = Cell::new(Instant::now());
        Ok(Rc::new(Self {
            reactor: Reactor::new()?,
            tasks,
            ready,
            timers,
            waiting_for_sockets,
            waiting_with_deadline,
            undated,
            round_start,
            protected: Cell::new(0),
            is_forcing: Cell::new(false),
        }))
    }

    /// Runs tasks until `is_done`.
    pub fn run(&self, is_done: impl Fn() -> bool) -> Result<(), RunError> {
        let mut least_turns = 1;
        loop {
            let turns = self.ready.borrow().len().max(least_turns);
            for _ in 0..turns {
                let Some(task) = self.ready.borrow_mut().pop_front() else { break };
                task.take_turn();
                if is_done() {
                    return Ok(());
                }
            }
            let now = Instant::now();
            least_turns =
                if now - self.round_start.get() < QUICK { MAX_TURNS.min(2 * least_turns) } else { 1 };
            self.between_rounds(now)?;
        }
    }

    fn between_rounds(&self, mut now: Instant) -> Result<(), RunError> {
        for task in self.undated.borrow_mut().drain(..) {
            task.is_undated.set(false);
            if task.block.get().is_some() {
                let mut wait = task.wait.get();
                wait.since = Some(now);
                task.show(&wait);
            }
        }

        let (idle, on_sockets) = (self.ready.borrow().is_empty(), self.waiting_for_sockets.get() > 0);
        let next_timer = self.timers.borrow().first_key_value().map(|(&(deadline, _), _)| deadline);
        if idle && !on_sockets && self.waiting_with_deadline.get() == 0 {
            let stuck = |task: &Rc<Task>| Stuck {
                id: task.id.get(),
                name: task.name.clone(),
                created_at: task.site,
                wait: task.wait.get(),
            };
            return Err(RunError::Deadlock(self.tasks.borrow().values().map(stuck).collect()));
        }
        if idle {
            self.reactor.poll(next_timer.map(|deadline| deadline.saturating_duration_since(now)))?;
            now = Instant::now();
        } else if on_sockets {
            self.reactor.poll(Some(Duration::ZERO))?;
        }

        self.round_start.set(now);
        let pop_due =
            || Some(self.timers.borrow_mut().first_entry().filter(|timer| timer.key().0 <= now)?.remove());
        while let Some(task) = pop_due() {
            let deadline = task.block.get().and_then(|block| block.deadline);
            task.set_alarm(deadline.filter(|&deadline| deadline > now));
            if deadline.is_some_and(|deadline| deadline <= now) {
                task.wake(Woke::DeadlinePassed);
            }
        }
        Ok(())
    }

    /// Cancels the tasks that are left, newest first, and lets go of everything that refers to us. Protected waits
    /// go on first, unless we are unwinding or they deadlock.
    pub fn shut_down(&self) {
        if !cfg!(panic = "abort") && !std::thread::panicking() {
            let mut left = Vec::from_iter(self.tasks.borrow().values().cloned());
            while let Some(task) = left.pop() {
                let newest = self.tasks.borrow().last_key_value().map(|(&id, _)| id);
                task.cancel();
                task.take_turn();
                // What its destructors have spawned never starts.
                let tasks = self.tasks.borrow();
                let spawned =
                    tasks.range(newest.map_or(0, |id| id + 1)..).filter(|_| !task.is_protected.get());
                left.extend(spawned.map(|(_, task)| task.clone()));
            }
            if self.protected.get() > 0 {
                let _ = self.run(|| self.protected.get() == 0);
            }
        }
        self.is_forcing.set(true);
        let pop_newest = || self.tasks.borrow_mut().pop_last();
        while let Some((_, task)) = pop_newest() {
            task.set_protected(false);
            task.cancel();
            if cfg!(panic = "abort") { drop(task.state.take()) } else { task.end_or_leave_behind() }
        }
        drop((self.ready.take(), self.timers.take(), self.undated.take()));
    }
}
