//! Runs the tasks that are ready, and parks those that wait.

mod task;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub(super) use self::task::{Enclosure, Task};
use super::failure::{RunError, Stuck, report};
use super::reactor::Reactor;
use super::suspend::Woke;

/// Only between rounds do we read the clock and look at the sockets. A round has a turn for each task
/// that is ready, and while rounds are quicker than `QUICK` it grows to `MAX_TURNS`.
const MAX_TURNS: usize = 256;
const QUICK: Duration = Duration::from_micros(500);

/// A task that catches its cancellation comes to its cleanup a round later. After this many, nothing is protected.
const GRACEFUL_ROUNDS: usize = 16;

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
                self.ready.borrow().front().inspect(|next| next.prefetch());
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

    /// The tasks, oldest first, except those of a group or a race that runs inside `protect`.
    fn tasks_outside_protection(&self) -> Vec<Rc<Task>> {
        let mut inside: HashSet<u64> = HashSet::new();
        let mut outside: Vec<Rc<Task>> = Vec::new();
        // A group's owner is older than the group's tasks.
        for (&id, task) in &*self.tasks.borrow() {
            let protects = |owner: Rc<Task>| owner.is_protected.get() || inside.contains(&owner.id.get());
            if task.owner().is_some_and(protects) {
                inside.insert(id);
            } else {
                outside.push(task.clone());
            }
        }
        outside
    }

    /// Cancels every task that no `protect` is around, newest first, and gives each a turn.
    fn cancel_all(&self) {
        let mut left = self.tasks_outside_protection();
        while let Some(task) = left.pop() {
            let newest = self.tasks.borrow().last_key_value().map(|(&id, _)| id);
            task.cancel();
            task.take_turn();
            // What its destructors have spawned never starts.
            let tasks = self.tasks.borrow();
            let spawned = tasks.range(newest.map_or(0, |id| id + 1)..).filter(|_| !task.is_protected.get());
            left.extend(spawned.map(|(_, task)| task.clone()));
        }
    }

    /// Cancels the tasks that are left, and lets go of everything that refers to us. Protected waits
    /// go on first, unless we are unwinding or they deadlock.
    pub fn shut_down(&self) {
        if !cfg!(panic = "abort") && !std::thread::panicking() {
            for _ in 0..GRACEFUL_ROUNDS {
                self.cancel_all();
                if self.protected.get() > 0
                    && let Err(error) = self.run(|| self.protected.get() == 0)
                {
                    report(format_args!("cleanup is cut short as its scheduler ends: {error}"));
                    break;
                }
            }
        }
        self.is_forcing.set(true);
        let pop_newest = || self.tasks.borrow_mut().pop_last();
        while let Some((_, task)) = pop_newest() {
            task.set_protected(false);
            task.cancel();
            task.end_or_leave_behind();
        }
        drop((self.ready.take(), self.timers.take(), self.undated.take()));
    }
}
