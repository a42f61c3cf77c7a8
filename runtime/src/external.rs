//! Calls to and from foreign code, whose frames must never become part of a continuation.

use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{self, AssertUnwindSafe};
use std::ptr;
use std::thread::Result as Outcome;

use crate::fiber::{Fiber, Header};
use crate::{switch, thread};

/// Runs `f` behind a barrier: an effect that is not handled inside it is unhandled.
///
/// Use it in a function that C calls. C does not expect to be suspended, moved under other callers,
/// or unwound because a continuation was dropped.
///
/// ```
/// use fiberscope_runtime::{Effect, callback, handle, try_perform};
///
/// struct Ask;
/// impl Effect for Ask {
///     type Reply = ();
/// }
///
/// extern "C" fn called_from_c() -> bool {
///     callback(|| try_perform(Ask).is_ok())
/// }
///
/// assert!(!handle(|| called_from_c()).answer(|Ask| ()).run());
/// ```
#[inline]
pub fn callback<R>(f: impl FnOnce() -> R) -> R {
    let _barrier = thread::current().map(|current| current.detour_past(Header::barrier()));
    f()
}

/// Runs `f` on the thread's own stack, behind a barrier as [`callback`] does.
///
/// Use it for code that needs more stack than a fiber should have. A backtrace from inside goes on
/// through the fiber, and a panic comes back to it.
#[inline]
pub fn on_system_stack<R>(f: impl FnOnce() -> R) -> R {
    match (thread::current(), thread::system().get()) {
        (Some(current), Some(system)) if !current.is(system) => {
            // The fibers that `f` starts need a parent, and that of `system` is in use by ours.
            let header = Header::zeroed();
            header.detour.set(Some(Header::barrier()));
            // SAFETY: once `f` is over, only suspended chains name it, as a stale parent.
            let stand_in: Fiber = unsafe { &*ptr::from_ref(&header) };
            thread::set_current(stand_in);
            thread::system().set(Some(stand_in));
            // SAFETY: we are on a fiber, so the system stack is waiting where `system` says.
            let outcome = unsafe { call_below(system, f) };
            thread::assert_is_innermost(stand_in, Some(Header::barrier()));
            thread::system().set(Some(system));
            thread::set_current(current);
            outcome.unwrap_or_else(|payload| panic::resume_unwind(payload))
        }
        _ => callback(f),
    }
}

/// # Safety
///
/// As for [`switch::call_below`].
#[inline(always)]
unsafe fn call_below<F: FnOnce() -> R, R>(owner: Fiber, f: F) -> Outcome<R> {
    type Call<F, R> = (ManuallyDrop<F>, MaybeUninit<Outcome<R>>);
    unsafe extern "sysv64" fn task<F: FnOnce() -> R, R>(call: *mut ()) {
        // SAFETY: it is the `call` below, and this runs once.
        unsafe {
            let (f, outcome) = &mut *call.cast::<Call<F, R>>();
            outcome.write(panic::catch_unwind(AssertUnwindSafe(ManuallyDrop::take(f))));
        }
    }
    let mut call: Call<F, R> = (ManuallyDrop::new(f), MaybeUninit::uninit());
    // SAFETY: `task` fills in the outcome.
    unsafe {
        switch::call_below(owner, task::<F, R>, (&raw mut call).cast());
        call.1.assume_init()
    }
}
