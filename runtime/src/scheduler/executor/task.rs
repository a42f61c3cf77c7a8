//! One task: how it is parked, woken, cancelled and given its turn.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::panic::Location;
use std::rc::{Rc, Weak};
use std::time::Instant;
use std::{fmt, io};

use fiberscope_runtime::{Continuation, Interruption, Next, Wait, done};

use super::super::failure::{report, write_task};
use super::super::suspend::{READY, Suspend, Until, Woke};
use super::super::waiters::{Sleeper, Waiters, Waker};
use super::{Cancelled, Executor};

/// A task that has caught its cancellation this often when its scheduler ends is left behind.
const MAX_CANCELLATIONS: usize = 1000;

pub(in super::super) struct Task {
    pub executor: Rc<Executor>,
    pub id: Cell<u64>,
    pub name: Option<Cow<'static, str>>,
    pub site: &'static Location<'static>,
    pub stack_size: Option<usize>,
    enclosure: Option<Enclosure>,
    pub joiners: Rc<Waiters>,
    pub finished: Cell<bool>,
    pub cancelled: Cell<bool>,
    /// It has been told so.
    was_interrupted: Cell<bool>,
    /// Its last wait was.
    pub(super) is_protected: Cell<bool>,
    state: RefCell<State>,
    /// `Some` while it is blocked.
    pub(super) block: Cell<Option<Block>>,
    /// When to look at its deadline. A server sets a later one for each request and reaches none, so
    /// an early alarm is left as it is, and moved only once it rings.
    alarm: Cell<Option<Instant>>,
    /// How often it has blocked, to tell stale wakers by.
    blocks: Cell<u64>,
    pub(super) wait: Cell<Wait>,
    pub(super) is_undated: Cell<bool>,
    woke: Cell<Woke>,
}

/// The group or the race that a task is part of.
pub(in super::super) struct Enclosure {
    /// The task that waits for the group to end.
    pub owner: Weak<Task>,
    pub is_race: bool,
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
pub(super) struct Block {
    pub deadline: Option<Instant>,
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
        enclosure: Option<Enclosure>,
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
            enclosure,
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
        fiber.show_as_queued();
        self.state.replace(State::New(fiber));
        self.executor.tasks.borrow_mut().insert(self.id.get(), self.clone());
        self.executor.ready.borrow_mut().push_back(self.clone());
    }

    /// The clause for [`Suspend`].
    #[inline]
    pub fn suspend(self: &Rc<Self>, request: Suspend, k: Continuation<io::Result<Woke>, ()>) -> Next<()> {
        let Suspend { mut until, mut deadline, mut wait, is_protected } = request;
        let executor = &self.executor;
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
            Until::Woken(waiters, ticket) => {
                if matches!(wait.kind, "task" | "mutex") {
                    wait.kind = marked_kind(wait.kind, deadline.is_some() || self.can_lose_its_group());
                }
                waiters.push(waker(*ticket))
            }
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

    /// The task that waits for this task's group to end.
    pub(super) fn owner(&self) -> Option<Rc<Task>> {
        self.enclosure.as_ref()?.owner.upgrade()
    }

    /// Whether a race, or a timeout around one of the groups above this task, can cancel its present wait.
    fn can_lose_its_group(self: &Rc<Self>) -> bool {
        let has_deadline = |task: Rc<Task>| task.block.get().is_some_and(|block| block.deadline.is_some());
        let is_racing = |task: &Task| task.enclosure.as_ref().is_some_and(|enclosure| enclosure.is_race);
        std::iter::successors(Some(self.clone()), |task| task.owner())
            .take_while(|task| !task.is_protected.get())
            .any(|task| is_racing(&task) || task.owner().is_some_and(has_deadline))
    }

    /// Returns false if it was not blocked.
    #[inline]
    pub(super) fn wake(self: Rc<Self>, why: Woke) -> bool {
        let Some(Block { deadline, on_socket }) = self.block.take() else { return false };
        self.executor.waiting_with_deadline.update(|count| count - usize::from(deadline.is_some()));
        self.executor.waiting_for_sockets.update(|count| count - usize::from(on_socket));
        self.woke.set(why);
        self.show(&READY);
        self.executor.ready.borrow_mut().push_back(self.clone());
        true
    }

    pub(super) fn set_alarm(self: &Rc<Self>, alarm: Option<Instant>) {
        let mut timers = self.executor.timers.borrow_mut();
        if let Some(old) = self.alarm.replace(alarm) {
            timers.remove(&(old, self.id.get()));
        }
        timers.extend(alarm.map(|alarm| ((alarm, self.id.get()), self.clone())));
    }

    #[inline]
    pub(super) fn show(&self, wait: &Wait) {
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

    /// The system calls of a round of a thousand tasks push each out of the cache.
    #[inline]
    pub(super) fn prefetch(&self) {
        for offset in (0..size_of::<Self>()).step_by(64) {
            // SAFETY: a prefetch never faults, and every x86-64 has it.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(self).cast::<i8>().wrapping_add(offset)) }
        }
    }

    /// Gives it the next turn, if it is ready. Its later place in the queue is then an early turn, or none.
    pub fn hurry(self: &Rc<Self>) {
        self.executor.ready.borrow_mut().push_front(self.clone());
    }

    #[inline]
    fn must_stop(&self) -> bool {
        self.cancelled.get() && !self.is_protected.get()
    }

    #[inline]
    pub(super) fn set_protected(&self, is_protected: bool) {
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

    pub(super) fn end_or_leave_behind(&self) {
        if cfg!(panic = "abort") {
            return drop(self.state.take());
        }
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
    pub(super) fn take_turn(&self) {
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

/// The same text, followed in memory by a mark that tells the tools whether the wait can be part of a deadlock.
/// See "The runtime's descriptor" in `docs/formats.md`.
fn marked_kind(kind: &str, has_way_out: bool) -> &'static str {
    let with_mark = match (kind, has_way_out) {
        ("task", false) => "task\0FIBFIRM1",
        ("task", true) => "task\0FIBSOFT1",
        (_, false) => "mutex\0FIBFIRM1",
        (_, true) => "mutex\0FIBSOFT1",
    };
    // The optimiser must keep the bytes that only the tools read.
    &std::hint::black_box(with_mark)[..kind.len()]
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_task(f, self.id.get(), self.name.as_deref(), self.site)
    }
}
