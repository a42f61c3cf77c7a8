//! Effects, and performing them.

use std::any::{TypeId, type_name};
use std::mem::ManuallyDrop;
use std::{error, fmt, panic};

use crate::drive::{self, Interrupt};
use crate::fiber::{ClauseEntry, Fiber, Text};
use crate::switch::{self, Exit};
use crate::thread;

/// A request that a computation makes of its handler. Any type can be one.
///
/// ```
/// struct ReadLine;
/// impl fiberscope_runtime::Effect for ReadLine {
///     type Reply = String;
/// }
/// ```
pub trait Effect: 'static {
    /// What [`perform`] returns for it.
    type Reply: 'static;
}

/// The one place, in the performer's frame, through which an effect goes out and its reply comes in.
#[repr(C)]
union Exchange<E: Effect> {
    effect: ManuallyDrop<E>,
    reply: ManuallyDrop<E::Reply>,
}

/// Hands `effect` to the nearest handler that has a clause for it, and returns the reply.
///
/// # Panics
///
/// Where [`try_perform`] gives an error; with the payload, if the continuation is discontinued;
/// and with a private payload if it is dropped.
#[inline(always)]
#[track_caller]
pub fn perform<E: Effect>(effect: E) -> E::Reply {
    match try_perform(effect) {
        Ok(reply) => reply,
        Err(unhandled) => unhandled.raise(),
    }
}

/// Like [`perform`], but gives the effect back if nothing can handle it.
///
/// # Errors
///
/// If no handler has a clause for it, or if the fiber is unwinding. The thread counts its panics,
/// so other fibers would take a suspended one for their own.
///
/// # Panics
///
/// If the continuation is discontinued or dropped. Code that catches the unwinding of a dropped
/// continuation meets it again at its next effect.
#[inline(always)]
pub fn try_perform<E: Effect>(effect: E) -> Result<E::Reply, Unhandled<E>> {
    let (current, outer, clause) = match find_clause(TypeId::of::<E>()) {
        Ok(found) => found,
        Err(reason) => return Err(Unhandled { effect, reason }),
    };
    if std::thread::panicking() && !outer.and_ancestors().any(|fiber| fiber.entered_in_panic.get()) {
        return Err(Unhandled { effect, reason: Reason::Unwinding });
    }
    outer.effect.set(Text::of(type_name::<E>()));
    let mut exchange = Exchange { effect: ManuallyDrop::new(effect) };
    let exit = Exit { clause: clause.index, message: (&raw mut exchange).cast() };
    // SAFETY: `outer` is a running fiber with a clause for `E`, which takes the effect. The signal
    // says whether a reply has been put in its place.
    unsafe {
        let (back_on, signal) = switch::suspend(outer, current, exit);
        thread::set_current(back_on);
        match drive::signal_from_raw(signal) {
            None => Ok(ManuallyDrop::into_inner(exchange.reply)),
            Some(interrupt) => {
                if let Interrupt::Cancel { replied: true } = *interrupt {
                    ManuallyDrop::drop(&mut exchange.reply);
                }
                raise(*interrupt)
            }
        }
    }
}

/// Returns the current fiber, the nearest one that handles `effect`, and its clause.
#[inline(always)]
fn find_clause(effect: TypeId) -> Result<(Fiber, Fiber, &'static ClauseEntry), Reason> {
    let current = thread::current().ok_or(Reason::NoHandler)?;
    let mut fiber = current;
    loop {
        let mut next = fiber.clauses.get();
        while let Some(clause) = next {
            if clause.effect == effect {
                return Ok((current, fiber, clause));
            }
            next = clause.next;
        }
        if fiber.cancelled.get() {
            return Err(cancel_again());
        }
        fiber = fiber.parent_fiber.get().ok_or(Reason::NoHandler)?;
    }
}

#[cold]
fn cancel_again() -> Reason {
    if std::thread::panicking() { Reason::Unwinding } else { drive::unwind_cancelled() }
}

#[cold]
fn raise(interrupt: Interrupt) -> ! {
    match interrupt {
        Interrupt::Panic(payload) => panic::resume_unwind(payload),
        Interrupt::Cancel { .. } => drive::unwind_cancelled(),
    }
}

/// An effect that no handler received.
pub struct Unhandled<E> {
    effect: E,
    reason: Reason,
}

#[derive(Clone, Copy, Debug)]
enum Reason {
    NoHandler,
    Unwinding,
}

impl<E> Unhandled<E> {
    /// Gives the effect back.
    pub fn into_effect(self) -> E {
        self.effect
    }

    #[cold]
    #[track_caller]
    fn raise(self) -> ! {
        panic!("{self}")
    }
}

impl<E> fmt::Display for Unhandled<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let why = match self.reason {
            Reason::NoHandler => "run this code under a handler with a clause for it",
            Reason::Unwinding => "a fiber cannot suspend while it unwinds; use `try_perform` in destructors",
        };
        write!(f, "unhandled effect `{}`: {why}", type_name::<E>())
    }
}

impl<E> fmt::Debug for Unhandled<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unhandled").field("effect", &type_name::<E>()).field("reason", &self.reason).finish()
    }
}

impl<E> error::Error for Unhandled<E> {}
