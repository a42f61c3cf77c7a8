//! Runs the tasks that are ready, and parks those that wait.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::panic::Location;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::failure::{RunError, Stuck};
use super::reactor::Reactor;
use super::suspend::{Suspend, Until, Woke};
use super::waiters::{Sleeper, Waiters, Waker};
use crate::{Continuation, Next, Wait, done};

/// Only between rounds do we read the clock and look at the sockets. A round has a turn for each task
/// that is ready, and while rounds are quicker than `QUICK` it grows to `MAX_TURNS`.
const MAX_TURNS: usize = 256;
const QUICK: Duration = Duration::from_micros(500);

const READY: Wait = Wait::new("turn");

/// The payload with which a cancelled task is discontinued.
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
}

pub(super) struct Task {
    pub executor: Rc<Executor>,
    pub id: Cell<u64>,
    pub name: Option<Cow<'static, str>>,
    pub site: &'static Location<'static>,
    pub joiners: Rc<Waiters>,
    pub finished: Cell<bool>,
    pub cancelled: Cell<bool>,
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
        site: &'static Location<'static>,
    ) -> Rc<Self> {
        let (id, joiners, finished, cancelled, state, block, alarm, blocks, is_undated) = Default::default();
        let (wait, woke) = (Cell::new(READY), Cell::new(Woke::Signalled));
        Rc::new(Self {
            executor,
            id,
            name,
            site,
            joiners,
            finished,
            cancelled,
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
        let (Suspend { until, deadline, wait }, executor) = (request, &self.executor);
        if self.cancelled.get() {
            return k.tail_discontinue(Box::new(Cancelled));
        }
        if deadline.is_some_and(|deadline| deadline < executor.round_start.get()) {
            return k.tail_resume(Ok(Woke::DeadlinePassed));
        }
        self.blocks.set(self.blocks.get() + 1);
        let waker = || Waker(self.clone(), self.blocks.get());
        match &until {
            Until::NextTurn => {
                k.set_wait(&READY);
                self.state.replace(State::Parked(k));
                self.woke.set(Woke::Signalled);
                executor.ready.borrow_mut().push_back(self.clone());
                return done(());
            }
            Until::Deadline => {}
            Until::Woken(waiters) => waiters.push(waker()),
            Until::Ready(source, direction) => {
                if let Err(error) = executor.reactor.watch(source) {
                    return k.tail_resume(Err(error));
                }
                source.waiters[*direction as usize].push(waker());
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
        self.clone().wake(Woke::Signalled);
    }

    pub fn finish(self: &Rc<Self>) {
        self.set_alarm(None);
        self.finished.set(true);
        self.executor.tasks.borrow_mut().remove(&self.id.get());
        self.joiners.wake_all();
    }

    #[inline]
    fn take_turn(&self) {
        match (self.state.take(), self.cancelled.get()) {
            (State::New(fiber), _) => fiber.run(),
            (State::Parked(k), false) => k.resume(Ok(self.woke.get())),
            (State::Parked(k), true) => k.discontinue(Box::new(Cancelled)),
            (State::RunningOrOver, _) => {}
        }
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
        }))
    }

    /// Runs tasks until `main` has finished.
    pub fn run(&self, main: &Task) -> Result<(), RunError> {
        let mut least_turns = 1;
        loop {
            let turns = self.ready.borrow().len().max(least_turns);
            for _ in 0..turns {
                let Some(task) = self.ready.borrow_mut().pop_front() else { break };
                task.take_turn();
                if main.finished.get() {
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

    /// Cancels the tasks that are left, newest first, and lets go of everything that refers to us.
    pub fn shut_down(&self) {
        let pop_newest = || self.tasks.borrow_mut().pop_last();
        while let Some((_, task)) = pop_newest() {
            task.cancel();
            if cfg!(panic = "abort") { drop(task.state.take()) } else { task.take_turn() }
        }
        drop((self.ready.take(), self.timers.take(), self.undated.take()));
    }
}
