//! The effect with which everything waits.

use std::panic::Location;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;
use std::{io, mem};

use super::reactor::{Direction, Source};
use super::waiters::Waiters;
use fiberscope_runtime::{Effect, Wait, try_perform};

pub(super) const READY: Wait = Wait::new("turn");

pub(super) struct Suspend {
    pub until: Until,
    pub deadline: Option<Instant>,
    pub wait: Wait,
    /// No cancellation ends it, nor any timeout that it has yet to pass.
    pub is_protected: bool,
}

impl Effect for Suspend {
    type Reply = io::Result<Woke>;
}

pub(super) enum Until {
    /// The other tasks that are ready have run.
    NextTurn,
    Deadline,
    /// With its ticket.
    Woken(Rc<Waiters>, u64),
    Ready(Rc<Source>, Direction),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Woke {
    /// What it waits for may have happened, so it should look.
    Signalled,
    DeadlinePassed,
}

impl Suspend {
    #[inline(always)]
    pub fn new(until: Until, deadline: Option<Instant>, wait: Wait) -> Self {
        Self { until, deadline, wait, is_protected: false }
    }

    #[inline(always)]
    pub fn next_turn() -> Self {
        Self::new(Until::NextTurn, None, READY)
    }

    #[inline(always)]
    pub fn perform(self) -> io::Result<Woke> {
        try_perform(self).unwrap_or_else(|unhandled| Err(cannot_wait(&unhandled)))
    }

    /// For the waits that have no error to return.
    #[inline(always)]
    #[track_caller]
    pub fn perform_or_panic(self) {
        if let Err(error) = self.perform() {
            panic!("{error}");
        }
    }
}

#[cold]
fn cannot_wait(cause: &dyn std::error::Error) -> io::Error {
    let remedy = if std::thread::panicking() { "; for cleanup that waits, use `task::finally`" } else { "" };
    io::Error::other(format!(
        "cannot wait here, but only under `task::run` or `task::blocking` ({cause}){remedy}"
    ))
}

/// Describes a new thing to wait for, which the caller's caller is creating.
#[track_caller]
pub(super) fn new_wait(kind: &'static str) -> Wait {
    static NEXT_ID: AtomicU64 = AtomicU64::new(1);
    let mut wait = Wait::new(kind);
    (wait.id, wait.created_at) = (Some(NEXT_ID.fetch_add(1, Ordering::Relaxed)), Some(Location::caller()));
    wait
}

impl Waiters {
    /// Waits here until one of the things that `available` counts is ours to take, or until `is_over`.
    ///
    /// A thing is only promised, and not moved, so a task that is cancelled or times out loses nothing.
    #[inline(always)]
    #[track_caller]
    pub fn wait_for_one(
        self: &Rc<Self>,
        wait: &Wait,
        available: impl Fn() -> usize,
        is_over: impl Fn() -> bool,
    ) {
        /// A task that unwinds passes on what it was promised.
        struct PassOn<'a, F: Fn() -> usize>(&'a Waiters, u64, &'a F);
        impl<F: Fn() -> usize> Drop for PassOn<'_, F> {
            fn drop(&mut self) {
                if self.0.redeem(self.1) {
                    self.0.hand_over(self.2());
                }
            }
        }
        while !self.is_open(available()) && !is_over() {
            let ticket = self.new_ticket();
            let pass_on = PassOn(self, ticket, &available);
            Suspend::new(Until::Woken(self.clone(), ticket), None, *wait).perform_or_panic();
            mem::forget(pass_on);
            if self.redeem(ticket) {
                return self.hand_over(available().saturating_sub(1));
            }
        }
    }

    /// For what [`wake_all`](Self::wake_all) announces.
    #[inline(always)]
    #[track_caller]
    pub fn wait_until(self: &Rc<Self>, wait: &Wait, is_over: impl Fn() -> bool) {
        self.wait_for_one(wait, || 0, is_over);
    }
}
