//! A queue of tasks that wait for the same thing.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem;
use std::rc::Rc;

use super::executor::Waker;
use super::suspend::{Suspend, Until};
use crate::Wait;

/// A task that stops waiting for another reason leaves a stale waker here.
#[derive(Default)]
pub(super) struct Waiters {
    /// Most have one waiter at most, and so never touch the queue's memory.
    first: Cell<Option<Waker>>,
    rest: RefCell<VecDeque<Waker>>,
}

impl Waiters {
    #[inline]
    pub fn push(&self, waker: Waker) {
        let (first, mut rest) = (self.first.take(), self.rest.borrow_mut());
        if first.is_none() && rest.is_empty() {
            return self.first.set(Some(waker));
        }
        self.first.set(first);
        if rest.len() == rest.capacity() {
            rest.retain(|waker| !waker.is_stale());
            let live = rest.len();
            rest.reserve(live);
        }
        rest.push_back(waker);
    }

    #[inline]
    pub fn wake_one(&self) {
        while self.pop().is_some_and(|waker| !waker.wake()) {}
    }

    pub fn wake_all(&self) {
        while let Some(waker) = self.pop() {
            waker.wake();
        }
    }

    #[inline]
    fn pop(&self) -> Option<Waker> {
        self.first.take().or_else(|| self.rest.borrow_mut().pop_front())
    }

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
