//! Passing values between the tasks of one thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt;
use std::rc::Rc;
use std::sync::mpsc::{RecvError, SendError, TryRecvError, TrySendError};

use super::suspend::new_wait;
use super::waiters::Waiters;
use fiberscope_runtime::Wait;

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
    fn len(&self) -> usize {
        self.items.borrow().len()
    }

    #[inline]
    fn room(&self) -> usize {
        self.capacity - self.len()
    }

    #[inline]
    fn is_exhausted(&self) -> bool {
        self.senders.get() == 0 && self.len() == 0
    }

    #[inline]
    fn pop(&self) -> Option<T> {
        let item = self.items.borrow_mut().pop_front()?;
        self.putters.hand_over(self.room());
        if self.is_exhausted() {
            self.takers.wake_all();
        }
        Some(item)
    }

    #[inline]
    fn push(&self, item: T) -> Result<(), SendError<T>> {
        if self.receivers.get() == 0 {
            return Err(SendError(item));
        }
        self.items.borrow_mut().push_back(item);
        self.takers.hand_over(self.len());
        Ok(())
    }

    #[inline]
    fn try_take(&self) -> Option<T> {
        self.takers.has_spare(self.len()).then(|| self.pop())?
    }

    #[inline(always)]
    #[track_caller]
    fn take(&self) -> Option<T> {
        self.takers.wait_for_one(&self.wait, || self.len(), || self.is_exhausted());
        self.pop()
    }

    #[inline(always)]
    #[track_caller]
    fn put(&self, item: T) -> Result<(), SendError<T>> {
        self.putters.wait_for_one(&self.wait, || self.room(), || self.receivers.get() == 0);
        self.push(item)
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

    /// Empties it, if it is full and no task was waiting for that.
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

    /// Adds `value` if there is room that no task was waiting for. Otherwise gives it back, and says why.
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        if self.0.receivers.get() > 0 && !self.0.putters.has_spare(self.0.room()) {
            return Err(TrySendError::Full(value));
        }
        self.0.push(value).map_err(|SendError(value)| TrySendError::Disconnected(value))
    }
}

impl<T> Receiver<T> {
    /// Waits for the next value. Fails if there is none and every sender is gone.
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.0.take().ok_or(RecvError)
    }

    /// The next value, if one is there that no task was waiting for.
    #[inline]
    pub fn try_recv(&self) -> Option<T> {
        self.0.try_take()
    }

    /// Like [`try_recv`](Self::try_recv), but tells a channel that is empty from one that will stay so.
    pub fn try_next(&self) -> Result<T, TryRecvError> {
        let item = self.try_recv();
        item.ok_or(if self.0.is_exhausted() { TryRecvError::Disconnected } else { TryRecvError::Empty })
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
