//! Switching into a chain of fibers and out of it, and cancelling one.

use std::thread::{Result as Outcome, panicking};
use std::{mem, panic, ptr};

use crate::fiber::Fiber;
use crate::hold::Hold;
use crate::interruption::Interruption;
use crate::switch::{self, Exit};
use crate::{Payload, thread};

/// What a chain is resumed with. `None` says that its reply is in place, or that it needs none.
pub(crate) type Signal = Option<Box<Interrupt>>;

pub(crate) enum Interrupt {
    Panic(Payload),
    /// The continuation was dropped, perhaps after its reply was put in place.
    Cancel {
        replied: bool,
    },
}

impl Interrupt {
    #[cold]
    #[expect(clippy::boxed_local, reason = "so that each caller need not free it inline")]
    pub fn raise(self: Box<Self>) -> ! {
        match *self {
            Self::Panic(payload) => panic::resume_unwind(payload),
            Self::Cancel { .. } => unwind_cancelled(),
        }
    }
}

/// The reason with which a dropped continuation unwinds.
struct Cancelled;

pub(crate) fn unwind_cancelled() -> ! {
    panic::resume_unwind(Interruption::payload(Cancelled))
}

/// # Safety
///
/// `raw` must be what a switch has just delivered.
#[inline(always)]
pub(crate) unsafe fn signal_from_raw(raw: *mut ()) -> Signal {
    // SAFETY: `enter` made it from a box, and it is delivered once.
    (!raw.is_null()).then(|| unsafe { Box::from_raw(raw.cast()) })
}

#[inline(always)]
pub(crate) fn assert_may_run(outer: Fiber) {
    #[cold]
    fn refuse(outer: Fiber) -> ! {
        let when = if outer.orphaned.get() {
            "after its scope has ended"
        } else {
            "while its thread's locals are being destroyed"
        };
        panic!("cannot resume a continuation {when}; finish or drop it earlier")
    }
    if !thread::may_run(outer) {
        refuse(outer);
    }
}

/// Switches to a chain and back. [`note_if_panicking`](crate::unwinding::note_if_panicking) comes first.
///
/// # Safety
///
/// `chain` must be on the outermost fiber of a suspended chain that may run, and the caller must own
/// its continuation. Without a signal, the reply must be in place.
#[inline(always)]
pub(crate) unsafe fn enter(chain: &mut Hold, signal: Signal) -> Exit {
    let outer = chain.fiber();
    outer.resumes.set(outer.resumes.get() + 1);
    let signal: *mut () = signal.map_or(ptr::null_mut(), |interrupt| Box::into_raw(interrupt).cast());
    // SAFETY: a thread that has made a fiber has a current one; the caller vouches for the rest.
    let (outer, back_on, exit) =
        unsafe { switch::resume(outer, thread::current().unwrap_unchecked(), signal) };
    thread::set_current(back_on);
    // SAFETY: it is the same fiber.
    unsafe { chain.refresh(outer) };
    exit
}

/// Switches out of a chain and back.
///
/// # Safety
///
/// As for [`switch::suspend`].
#[inline(always)]
pub(crate) unsafe fn leave(outer: Fiber, current: Fiber, exit: Exit) -> Signal {
    // SAFETY: as for this function.
    unsafe {
        let (back_on, signal) = switch::suspend(outer, current, exit);
        thread::set_current(back_on);
        signal_from_raw(signal)
    }
}

/// Takes the result of a fiber that has just finished.
///
/// # Safety
///
/// `message` must be that of its [`Exit`], `T` its body's type, and the fiber still be held.
#[inline(always)]
pub(crate) unsafe fn take_outcome<T>(fiber: Fiber, message: *mut ()) -> Outcome<T> {
    // SAFETY: as for this function.
    let outcome = unsafe { message.cast::<Outcome<T>>().read() };
    if fiber.cancelled.get() {
        // It was inside a chain that is being cancelled, and so are we. No clause may stop that.
        outcome.err().map_or_else(|| unwind_cancelled(), |payload| panic::resume_unwind(payload))
    } else {
        outcome
    }
}

/// Unwinds a chain, or leaks it where it cannot be unwound.
///
/// # Safety
///
/// `hold` must be the continuation of a suspended chain, and `replied` say if its reply is in place.
#[cold]
pub(crate) unsafe fn cancel(mut hold: Hold, replied: bool) {
    let outer = hold.fiber();
    if outer.orphaned.replace(false) {
        drop(hold);
    } else if cfg!(panic = "abort") || !thread::may_run(outer) {
        mem::forget(hold);
    } else {
        // SAFETY: as for this function.
        unsafe { unwind(&mut hold, replied) }
    }
}

/// # Safety
///
/// `hold` must be on the outermost fiber of a suspended chain, which nothing else will resume.
pub(crate) unsafe fn unwind(hold: &mut Hold, replied: bool) {
    let outer = hold.fiber();
    for fiber in outer.innermost.get().into_iter().flat_map(|innermost| innermost.and_ancestors()) {
        fiber.cancelled.set(true);
        fiber.clauses.set(None);
        if fiber.is(outer) {
            break;
        }
    }
    // SAFETY: no effect leaves a cancelled fiber, so it comes back only by finishing.
    let panic = unsafe {
        let exit = enter(hold, Some(Box::new(Interrupt::Cancel { replied })));
        (hold.vtable().discard)(exit.message)
    };
    // The body may have caught the unwinding, and then panicked on its own account.
    if let Some(payload) =
        panic.filter(|payload| Interruption::reason_in::<Cancelled>(&**payload).is_none() && !panicking())
    {
        panic::resume_unwind(payload);
    }
}
