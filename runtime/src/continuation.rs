//! Suspended computations, and what a clause does in tail position.

use std::any::Any;
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::{fmt, hint, ptr};

use crate::chain::{self, Interrupt, Signal};
use crate::fiber::Fiber;
use crate::hold::Hold;
use crate::switch::Exit;
use crate::{thread, unwinding};

/// Handles the exit of a chain, and resumes it until a clause asks for something other than that.
pub(crate) type Driver<R> = unsafe fn(Hold, Exit) -> Next<R>;

/// The rest of a computation, from a [`perform`](crate::perform) out to its handler.
///
/// It waits for a `T`, and runs on under the same handler to give that handler's result, an `R`.
/// Dropping it unwinds its fibers, so that their destructors run; no value or panic clause does.
///
/// It can be used once:
///
/// ```compile_fail,E0382
/// fn twice(k: fiberscope_runtime::Continuation<(), ()>) {
///     k.resume(());
///     k.resume(());
/// }
/// ```
///
/// It stays on its thread, because its frames may hold anything:
///
/// ```compile_fail,E0277
/// fn elsewhere(k: fiberscope_runtime::Continuation<(), ()>) {
///     std::thread::spawn(move || k.resume(()));
/// }
/// ```
pub struct Continuation<T, R> {
    chain: ManuallyDrop<Hold>,
    /// In the frame of the `perform` that waits.
    reply: *mut T,
    result: PhantomData<fn(R) -> R>,
}

impl<T, R> Continuation<T, R> {
    /// # Safety
    ///
    /// `chain` must be suspended with no other owner, wait for a value at `reply`, and have a
    /// handler whose output is `R`.
    #[inline(always)]
    pub(crate) unsafe fn new(chain: Hold, reply: *mut T) -> Self {
        Self { chain: ManuallyDrop::new(chain), reply, result: PhantomData }
    }

    /// Makes the `perform` return `reply`, and returns what the handler then does.
    ///
    /// # Panics
    ///
    /// If the computation panics and the handler has no panic clause, or if a clause panics. Also if
    /// its [`scope`](crate::scope) has ended, or the thread's locals are being destroyed.
    #[inline(always)]
    pub fn resume(self, reply: T) -> R {
        self.tail_resume(reply).run()
    }

    /// Makes the `perform` panic with `payload`, and returns what the handler then does.
    ///
    /// As with [`resume_unwind`](std::panic::resume_unwind), the panic hook does not run.
    ///
    /// # Panics
    ///
    /// As [`resume`](Self::resume) does.
    pub fn discontinue(self, payload: Box<dyn Any + Send>) -> R {
        self.tail_discontinue(payload).run()
    }

    /// [`resume`](Self::resume) in tail position: it happens once the clause has returned.
    #[inline(always)]
    pub fn tail_resume(self, reply: T) -> Next<R> {
        chain::assert_may_run(self.chain.fiber());
        // SAFETY: the chain has not been unwound, so the frame that waits is there. Writing to it changes no header,
        // and saying so spares the driver a second look.
        unsafe {
            self.reply.write(reply);
            hint::assert_unchecked(thread::may_run(self.chain.fiber()));
        }
        self.into_next(None)
    }

    /// [`discontinue`](Self::discontinue) in tail position: it happens once the clause has returned.
    pub fn tail_discontinue(self, payload: Box<dyn Any + Send>) -> Next<R> {
        self.into_next(Some(Box::new(Interrupt::Panic(payload))))
    }

    /// The id by which dumps know its outermost fiber.
    pub fn fiber_id(&self) -> u64 {
        self.fiber().id.get()
    }

    #[inline(always)]
    pub(crate) fn fiber(&self) -> Fiber {
        self.chain.fiber()
    }

    #[inline(always)]
    fn into_next(self, signal: Signal) -> Next<R> {
        let mut this = ManuallyDrop::new(self);
        // SAFETY: `this` is not dropped, and the callers have given a reply or a signal.
        unsafe { Next::resumption(ManuallyDrop::take(&mut this.chain), signal) }
    }
}

impl<T, R> Drop for Continuation<T, R> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the chain, and have not replied.
        unsafe { chain::cancel(ManuallyDrop::take(&mut self.chain), false) }
    }
}

impl<T, R> fmt::Debug for Continuation<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Continuation").field("fiber", &self.fiber_id()).finish_non_exhaustive()
    }
}

/// What happens in place of a clause once it has returned: a result, or a tail call that gives one.
///
/// It comes from [`done`], [`Continuation::tail_resume`], [`Continuation::tail_discontinue`] or
/// [`Handler::tail_run`](crate::Handler::tail_run). Dropping it drops the computation inside.
#[must_use = "nothing happens until this is returned from a clause, or `run` is called"]
pub struct Next<R>(Step<R>, PhantomData<fn(R) -> R>);

enum Step<R> {
    Done(R),
    Resume(Resumption),
}

/// A suspended chain, with all that it needs to go on.
struct Resumption {
    chain: ManuallyDrop<Hold>,
    signal: Signal,
}

/// Ends a clause with `result` as the result of its handler.
#[inline(always)]
pub fn done<R>(result: R) -> Next<R> {
    Next(Step::Done(result), PhantomData)
}

impl<R> Next<R> {
    /// # Safety
    ///
    /// `chain` must be suspended with no other owner, have a handler whose output is `R`, and
    /// need no reply unless there is a signal.
    #[inline(always)]
    pub(crate) unsafe fn resumption(chain: Hold, signal: Signal) -> Self {
        Self(Step::Resume(Resumption { chain: ManuallyDrop::new(chain), signal }), PhantomData)
    }

    /// Makes the tail call here, and any that follow it, and returns the result.
    ///
    /// # Panics
    ///
    /// As [`Continuation::resume`] does.
    #[inline(always)]
    pub fn run(mut self) -> R {
        loop {
            match self.0 {
                Step::Done(result) => return result,
                Step::Resume(resumption) => {
                    chain::assert_may_run(resumption.chain.fiber());
                    let (mut chain, signal) = resumption.into_parts();
                    unwinding::note_if_panicking(chain.fiber());
                    // SAFETY: this is what the caller of `resumption` promised.
                    self = unsafe {
                        // A call that spanned the switch would have its return mispredicted.
                        let exit = chain::enter(&mut chain, signal);
                        mem::transmute::<*const (), Driver<R>>(chain.vtable().drive)(chain, exit)
                    };
                }
            }
        }
    }

    /// The id by which dumps know the outermost fiber that this would run, if any.
    pub fn fiber_id(&self) -> Option<u64> {
        match &self.0 {
            Step::Done(_) => None,
            Step::Resume(resumption) => Some(resumption.chain.fiber().id.get()),
        }
    }

    /// Tells dumps that this fiber, which has not started, is in a scheduler's queue. No count of resumptions is this high.
    /// This is for our own scheduler, and may change in any release.
    #[doc(hidden)]
    #[inline]
    pub fn show_as_queued(&self) {
        if let Step::Resume(resumption) = &self.0 {
            resumption.chain.fiber().wait_resumes.set(u64::MAX);
        }
    }

    /// Takes the chain out, if there is one and `wanted` accepts its outermost fiber.
    #[inline(always)]
    pub(crate) fn into_resumption_if(
        self,
        wanted: impl FnOnce(&Hold) -> bool,
    ) -> Result<(Hold, Signal), Self> {
        match self.0 {
            Step::Resume(resumption) if wanted(&resumption.chain) => Ok(resumption.into_parts()),
            other => Err(Self(other, PhantomData)),
        }
    }
}

impl<R: fmt::Debug> fmt::Debug for Next<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Step::Done(result) => f.debug_tuple("Done").field(result).finish(),
            Step::Resume(next) => {
                f.debug_struct("Resume").field("fiber", &next.chain.fiber().id.get()).finish()
            }
        }
    }
}

impl Resumption {
    #[inline(always)]
    fn into_parts(self) -> (Hold, Signal) {
        let this = ManuallyDrop::new(self);
        // SAFETY: each field is moved out once, and `this` is not dropped.
        unsafe { (ptr::read(&*this.chain), ptr::read(&this.signal)) }
    }
}

impl Drop for Resumption {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the chain. With no signal, it has its reply or has not started.
        unsafe { chain::cancel(ManuallyDrop::take(&mut self.chain), self.signal.is_none()) }
    }
}
