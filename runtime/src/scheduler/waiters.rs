//! A queue of tasks that wait for the same thing.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::mem;
use std::rc::Rc;

use super::executor::Waker;
use super::suspend::{Suspend, Until};
use crate::Wait;

/// A task that stops waiting for another reason leaves a stale waker here.
#[derive(Default)]
pub(super) struct Waiters(RefCell<VecDeque<Waker>>);

impl Waiters {
    pub fn push(&self, waker: Waker) {
        let mut queue = self.0.borrow_mut();
        if queue.len() == queue.capacity() {
            queue.retain(|waker| !waker.is_stale());
            let live = queue.len();
            queue.reserve(live);
        }
        queue.push_back(waker);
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
        self.0.borrow_mut().pop_front()
    }

    /// Waits here until `attempt` gives a value.
    ///
    /// Waking hands nothing over, so a task that is cancelled or times out loses nothing.
    #[inline(always)]
    #[track_caller]
    pub fn wait_until<T>(self: &Rc<Self>, wait: &Wait, mut attempt: impl FnMut() -> Option<T>) -> T {
        /// A task that was woken and then unwinds has used up another's turn.
        struct PassOn<'a>(&'a Waiters);
        impl Drop for PassOn<'_> {
            fn drop(&mut self) {
                self.0.wake_one();
            }
        }
        loop {
            if let Some(value) = attempt() {
                return value;
            }
            let pass_on = PassOn(self);
            Suspend { until: Until::Woken(self.clone()), deadline: None, wait: *wait }.perform_or_panic();
            mem::forget(pass_on);
        }
    }
}
