//! Locks for the tasks of one thread.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::ptr;
use std::rc::Rc;

use fiberscope_runtime::Wait;

use super::launch::current_task;
use super::suspend::new_wait;
use super::waiters::Waiters;

/// Lets a limited number of tasks go on at a time. Its clones are the same semaphore.
#[derive(Clone)]
pub struct Semaphore(Rc<Permits>);

struct Permits {
    free: Cell<usize>,
    waiters: Rc<Waiters>,
    wait: Wait,
}

/// One of a [`Semaphore`]'s permits, until it is dropped.
#[must_use = "dropping it gives it back at once"]
#[derive(Debug)]
pub struct Permit(Semaphore);

impl Semaphore {
    /// With so many permits.
    #[track_caller]
    pub fn new(permits: usize) -> Self {
        Self::shown_as(new_wait("semaphore"), permits)
    }

    fn shown_as(wait: Wait, permits: usize) -> Self {
        Self(Rc::new(Permits { free: Cell::new(permits), waiters: Rc::default(), wait }))
    }

    /// Waits for a permit.
    #[track_caller]
    pub fn acquire(&self) -> Permit {
        self.0.waiters.wait_for_one(&self.0.wait, || self.0.free.get(), || false);
        self.take()
    }

    /// A permit, if one is free that no task was waiting for.
    pub fn try_acquire(&self) -> Option<Permit> {
        self.0.waiters.has_spare(self.0.free.get()).then(|| self.take())
    }

    fn take(&self) -> Permit {
        self.0.free.update(|free| free - 1);
        Permit(self.clone())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Permits { free, waiters, .. } = &*self.0.0;
        free.update(|free| free + 1);
        waiters.hand_over(free.get());
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Semaphore({})", self.0.wait)
    }
}

/// A value that one task at a time can use, and may wait meanwhile. A dump shows which task that is.
///
/// It is held for a call, and not by a guard, which could be passed to another task unseen.
///
/// ```
/// use fiberscope_runtime::{sync::Mutex, task};
///
/// let balance = Mutex::new(40);
/// task::blocking(|| balance.lock(|balance| *balance += 2));
/// assert_eq!(balance.into_inner(), 42);
/// ```
pub struct Mutex<T> {
    turn: Semaphore,
    holder: Rc<Holder>,
    value: RefCell<T>,
}

/// For the tools, which find it by the id of the wait: see "The runtime's descriptor" in `docs/formats.md`.
#[repr(C)]
struct Holder {
    magic: [u8; 8],
    /// That of its fiber, or zero.
    task: Cell<u64>,
}

impl<T> Mutex<T> {
    /// One that is free.
    #[track_caller]
    pub fn new(value: T) -> Self {
        let (holder, mut wait) =
            (Rc::new(Holder { magic: *b"FIBMUTX1", task: Cell::new(0) }), new_wait("mutex"));
        wait.id = Some(ptr::from_ref(&*holder).expose_provenance() as u64);
        Self { turn: Semaphore::shown_as(wait, 1), holder, value: RefCell::new(value) }
    }

    /// Waits until it is free, and holds it while `f` runs. If `f` unwinds, the next gets the value as it was left.
    #[track_caller]
    pub fn lock<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        struct Held<'a>(&'a Holder);
        impl Drop for Held<'_> {
            fn drop(&mut self) {
                self.0.task.set(0);
            }
        }
        let (_turn, _held) = (self.turn.acquire(), Held(&self.holder));
        self.holder.task.set(current_task().map_or(0, |task| task.id.get()));
        f(&mut self.value.borrow_mut())
    }

    /// The value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mutex({})", self.turn.0.wait)
    }
}
