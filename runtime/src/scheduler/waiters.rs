//! A queue of tasks that wait for the same thing.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

/// A task, as a queue sees it. Each of its waits has a number.
pub(super) trait Sleeper {
    fn is_in_wait(&self, number: u64) -> bool;

    /// Returns false if that wait was over already.
    fn end_wait(self: Rc<Self>, number: u64) -> bool;
}

/// Wakes a task from the wait with this number.
pub(super) struct Waker(pub Rc<dyn Sleeper>, pub u64);

impl Waker {
    #[inline]
    fn wake(self) -> bool {
        self.0.end_wait(self.1)
    }
}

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
            rest.retain(|Waker(task, number)| task.is_in_wait(*number));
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
}
