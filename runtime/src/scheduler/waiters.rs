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

/// Wakes a task from one wait.
pub(super) struct Waker {
    pub task: Rc<dyn Sleeper>,
    pub wait: u64,
    /// By which the task knows its place in the queue.
    pub ticket: u64,
}

impl Waker {
    #[inline]
    fn wake(self) -> bool {
        self.task.end_wait(self.wait)
    }
}

/// A task that stops waiting for another reason leaves a stale waker here.
#[derive(Default)]
pub(super) struct Waiters {
    /// Most have one waiter at most, and so never touch the queue's memory.
    first: Cell<Option<Waker>>,
    rest: RefCell<VecDeque<Waker>>,
    last_ticket: Cell<u64>,
    /// The tickets of those that have been woken for one thing each, and have yet to run and take it. Ascending.
    promised: RefCell<VecDeque<u64>>,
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
            rest.retain(|waker| waker.task.is_in_wait(waker.wait));
            let live = rest.len();
            rest.reserve(live);
        }
        rest.push_back(waker);
    }

    #[inline]
    pub fn new_ticket(&self) -> u64 {
        self.last_ticket.update(|last| last + 1);
        self.last_ticket.get()
    }

    /// Whether one of so many things is promised to nobody.
    #[inline]
    pub fn has_spare(&self, available: usize) -> bool {
        available > self.promised.borrow().len()
    }

    /// Whether a newcomer can take one without overtaking any that has been woken.
    #[inline]
    pub fn is_open(&self, available: usize) -> bool {
        available > 0 && self.promised.borrow().is_empty()
    }

    /// Promises each spare one to the task that has waited longest.
    #[inline]
    pub fn hand_over(&self, available: usize) {
        while self.has_spare(available)
            && let Some(waker) = self.pop()
        {
            let ticket = waker.ticket;
            if waker.wake() {
                let mut promised = self.promised.borrow_mut();
                match promised.back() {
                    // A handler between a task and its scheduler can hold a wait back.
                    Some(&last) if last > ticket => {
                        let place = promised.partition_point(|&other| other < ticket);
                        promised.insert(place, ticket)
                    }
                    _ => promised.push_back(ticket),
                }
            }
        }
    }

    /// Ends the promise to this ticket. Returns false if there was none.
    #[inline]
    pub fn redeem(&self, ticket: u64) -> bool {
        let mut promised = self.promised.borrow_mut();
        if promised.front() == Some(&ticket) {
            return promised.pop_front().is_some();
        }
        promised.binary_search(&ticket).is_ok_and(|place| promised.remove(place).is_some())
    }

    /// Wakes the task that has waited longest.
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
