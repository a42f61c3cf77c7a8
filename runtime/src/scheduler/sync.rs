//! Passing values between the tasks of one thread.
//!
//! Waiting tasks are woken in order, and one that finds nothing left queues again. No value is lost when one is cancelled or times out, except
//! the one that it was about to put or send.
//!
//! ```
//! use fiberscope_runtime::{sync, task};
//!
//! let sum = task::run(|| {
//!     let (sender, receiver) = sync::channel(2);
//!     task::spawn(move || (1..=4).try_for_each(|n| sender.send(n)));
//!     receiver.sum::<u32>()
//! });
//! assert_eq!(sum.unwrap(), 10);
//! ```

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt;
use std::rc::Rc;
use std::sync::mpsc::{RecvError, SendError};

use super::suspend::new_wait;
use super::waiters::Waiters;
use crate::Wait;

struct Buffer<T> {
    items: RefCell<VecDeque<T>>,
    capacity: usize,
    takers: Rc<Waiters>,
    putters: Rc<Waiters>,
    /// An MVar counts as one of each.
    senders: Cell<usize>,
    receivers: Cell<usize>,
    wait: Wait,
}

impl<T> Buffer<T> {
    #[track_caller]
    fn new(kind: &'static str, capacity: usize) -> Rc<Self> {
        let (items, takers, putters) = Default::default();
        Rc::new(Self {
            items,
            capacity,
            takers,
            putters,
            senders: Cell::new(1),
            receivers: Cell::new(1),
            wait: new_wait(kind),
        })
    }

    #[inline]
    fn try_take(&self) -> Option<T> {
        let item = self.items.borrow_mut().pop_front()?;
        self.putters.wake_one();
        Some(item)
    }

    #[inline(always)]
    #[track_caller]
    fn take(&self) -> Option<T> {
        self.takers.wait_until(&self.wait, || !self.items.borrow().is_empty() || self.senders.get() == 0);
        self.try_take()
    }

    #[inline(always)]
    #[track_caller]
    fn put(&self, item: T) -> Result<(), SendError<T>> {
        let can_go_on = || self.items.borrow().len() < self.capacity || self.receivers.get() == 0;
        self.putters.wait_until(&self.wait, can_go_on);
        if self.receivers.get() == 0 {
            return Err(SendError(item));
        }
        self.items.borrow_mut().push_back(item);
        self.takers.wake_one();
        Ok(())
    }
}

/// A box that is either empty or full. Its clones are the same box.
pub struct MVar<T>(Rc<Buffer<T>>);

impl<T> MVar<T> {
    /// A full one.
    #[track_caller]
    pub fn new(value: T) -> Self {
        let mvar = Self::empty();
        mvar.put(value);
        mvar
    }

    /// An empty one.
    #[track_caller]
    pub fn empty() -> Self {
        Self(Buffer::new("mvar", 1))
    }

    /// Waits until it is full, and empties it.
    #[inline]
    #[track_caller]
    pub fn take(&self) -> T {
        self.0.take().expect("an MVar always has a sender")
    }

    /// Empties it, if it is full.
    #[inline]
    pub fn try_take(&self) -> Option<T> {
        self.0.try_take()
    }

    /// Waits until it is empty, and fills it.
    #[inline]
    #[track_caller]
    pub fn put(&self, value: T) {
        // It always has a receiver.
        let _ = self.0.put(value);
    }
}

impl<T> Clone for MVar<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// A queue that holds up to `capacity` values, for any number of senders and receivers.
///
/// Memory is taken as it fills, so `usize::MAX` gives a channel with no bound.
///
/// # Panics
///
/// If `capacity` is zero.
#[track_caller]
pub fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity > 0, "a channel needs room for at least one value");
    let buffer = Buffer::new("channel", capacity);
    (Sender(buffer.clone()), Receiver(buffer))
}

/// The end of a [`channel`] that values go into.
pub struct Sender<T>(Rc<Buffer<T>>);

/// The end of a [`channel`] that values come out of. As an iterator, it ends with the last sender.
pub struct Receiver<T>(Rc<Buffer<T>>);

impl<T> Sender<T> {
    /// Waits for room, and adds `value`. Gives it back if every receiver is gone.
    #[inline]
    #[track_caller]
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        self.0.put(value)
    }
}

impl<T> Receiver<T> {
    /// Waits for the next value. Fails if there is none and every sender is gone.
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.0.take().ok_or(RecvError)
    }

    /// The next value, if one is there.
    #[inline]
    pub fn try_recv(&self) -> Option<T> {
        self.0.try_take()
    }
}

impl<T> Iterator for Receiver<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.recv().ok()
    }
}

/// Counts the clones of one end, and wakes the other end's tasks after the last.
macro_rules! counted_end {
    ($end:ident, $count:ident, $other_end:ident) => {
        impl<T> Clone for $end<T> {
            fn clone(&self) -> Self {
                self.0.$count.update(|count| count + 1);
                Self(self.0.clone())
            }
        }

        impl<T> Drop for $end<T> {
            fn drop(&mut self) {
                self.0.$count.update(|count| count - 1);
                if self.0.$count.get() == 0 {
                    self.0.$other_end.wake_all();
                }
                if self.0.receivers.get() == 0 {
                    // A request may hold the only way to answer it, and someone may wait for that.
                    drop(self.0.items.take());
                }
            }
        }
    };
}
counted_end!(Sender, senders, takers);
counted_end!(Receiver, receivers, putters);

macro_rules! debug_as_in_dumps {
    ($($name:ident),*) => {$(
        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({})", stringify!($name), self.0.wait)
            }
        }
    )*};
}
debug_as_in_dumps!(MVar, Sender, Receiver);
