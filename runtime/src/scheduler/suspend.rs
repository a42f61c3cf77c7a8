//! The effect with which everything waits.

use std::panic::Location;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;
use std::{io, mem};

use super::reactor::{Direction, Source};
use super::waiters::Waiters;
use crate::{Effect, Wait, try_perform};

pub(super) struct Suspend {
    pub until: Until,
    pub deadline: Option<Instant>,
    pub wait: Wait,
}

impl Effect for Suspend {
    type Reply = io::Result<Woke>;
}

pub(super) enum Until {
    /// The other tasks that are ready have run.
    NextTurn,
    Deadline,
    Woken(Rc<Waiters>),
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
    io::Error::other(format!("cannot wait here, but only under `task::run` or `task::blocking` ({cause})"))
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
    /// Waits here until `can_go_on`.
    ///
    /// Waking hands nothing over, so a task that is cancelled or times out loses nothing.
    #[inline(always)]
    #[track_caller]
    pub fn wait_until(self: &Rc<Self>, wait: &Wait, can_go_on: impl Fn() -> bool) {
        /// A task that was woken and then unwinds may have used up another's turn.
        struct PassOn<'a, F: Fn() -> bool>(&'a Waiters, &'a F);
        impl<F: Fn() -> bool> Drop for PassOn<'_, F> {
            fn drop(&mut self) {
                if self.1() {
                    self.0.wake_one();
                }
            }
        }
        while !can_go_on() {
            let pass_on = PassOn(self, &can_go_on);
            Suspend { until: Until::Woken(self.clone()), deadline: None, wait: *wait }.perform_or_panic();
            mem::forget(pass_on);
        }
    }
}
