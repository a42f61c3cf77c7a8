//! The effect with which everything waits.

use std::io;
use std::panic::Location;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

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
