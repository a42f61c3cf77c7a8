//! Effects, and performing them.

use std::any::{TypeId, type_name};
use std::mem::ManuallyDrop;
use std::{error, fmt, ptr};

use crate::chain::{self, Interrupt};
use crate::fiber::{ClauseEntry, Fiber, Header, Text};
use crate::switch::{self, Exit};
use crate::thread;
use crate::unwinding::is_unwinding_within;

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
/// and with an [`Interruption`](crate::Interruption) if it is dropped.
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
/// If no handler inside the nearest [`callback`](crate::callback) or external call has a clause for
/// it, or if the fiber is unwinding. The thread counts its panics,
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
    let mut exchange = Exchange { effect: ManuallyDrop::new(effect) };
    let message: *mut () = (&raw mut exchange).cast();
    if let Some(answer) = clause.answer {
        out_of_line();
        let _outside_the_handler = current.detour_past(outer);
        // SAFETY: `outer` is running, so its handler is there, just above its frames. The clause leaves a reply.
        return unsafe {
            answer(ptr::with_exposed_provenance(switch::top_of(outer)), message);
            Ok(ManuallyDrop::into_inner(exchange.reply))
        };
    }
    if is_unwinding_within(outer) {
        // SAFETY: the effect has not been taken.
        let effect = ManuallyDrop::into_inner(unsafe { exchange.effect });
        return Err(Unhandled { effect, reason: Reason::Unwinding });
    }
    outer.effect.set(Text::of(type_name::<E>()));
    // SAFETY: `outer` is a running fiber with a clause for `E`, which takes the effect. The signal
    // says whether a reply has been put in its place.
    unsafe {
        match chain::leave(outer, current, Exit { clause: clause.index, message }) {
            None => Ok(ManuallyDrop::into_inner(exchange.reply)),
            Some(interrupt) => {
                if let Interrupt::Cancel { replied: true } = *interrupt {
                    ManuallyDrop::drop(&mut exchange.reply);
                }
                interrupt.raise()
            }
        }
    }
}

/// Returns the current fiber, the nearest one that handles `effect`, and its clause.
#[inline(always)]
fn find_clause(effect: TypeId) -> Result<(Fiber, Fiber, &'static ClauseEntry), Reason> {
    let current = thread::current().ok_or(Reason::NoHandler)?;
    if let Some(clause) = own_clause(current, effect) {
        return Ok((current, current, clause));
    }
    search_outwards(current, effect).map(|(outer, clause)| (current, outer, clause))
}

/// Out of line, to keep each `perform` short and straight.
#[cold]
fn search_outwards(mut fiber: Fiber, effect: TypeId) -> Result<(Fiber, &'static ClauseEntry), Reason> {
    loop {
        fiber = next_outwards(fiber)?;
        if let Some(clause) = own_clause(fiber, effect) {
            return Ok((fiber, clause));
        }
    }
}

#[inline(always)]
fn own_clause(fiber: Fiber, effect: TypeId) -> Option<&'static ClauseEntry> {
    let mut clause = fiber.clauses.get().filter(|_| fiber.detour.get().is_none())?;
    if clause.effect == effect {
        return Some(clause);
    }
    out_of_line();
    loop {
        clause = clause.next?;
        if clause.effect == effect {
            return Some(clause);
        }
    }
}

/// Has the code after it laid out apart, so that a `perform` that switches takes no branch.
#[cold]
#[inline]
fn out_of_line() {}

/// Where an effect goes that `fiber` does not handle.
#[inline(always)]
pub(crate) fn next_outwards(fiber: Fiber) -> Result<Fiber, Reason> {
    match (fiber.detour.get().unwrap_or(fiber).parent_fiber.get(), fiber.cancelled.get()) {
        (Some(next), false) => Ok(next),
        _ => Err(dead_end(fiber)),
    }
}

#[cold]
fn dead_end(fiber: Fiber) -> Reason {
    match (fiber.detour.get().is_some_and(|detour| detour.is(Header::barrier())), fiber.cancelled.get()) {
        (true, _) => Reason::Barrier,
        (false, true) => cancel_again(),
        (false, false) => Reason::NoHandler,
    }
}

#[cold]
fn cancel_again() -> Reason {
    if std::thread::panicking() { Reason::Unwinding } else { chain::unwind_cancelled() }
}

/// An effect that no handler received.
pub struct Unhandled<E> {
    effect: E,
    reason: Reason,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Reason {
    NoHandler,
    Barrier,
    Unwinding,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoHandler => "run this code under a handler with a clause for it",
            Self::Barrier => "effects do not leave a callback or an external call; handle it inside",
            Self::Unwinding => "a fiber cannot suspend while it unwinds; use `try_perform` in destructors",
        })
    }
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
        write!(f, "unhandled effect `{}`: {}", type_name::<E>(), self.reason)
    }
}

impl<E> fmt::Debug for Unhandled<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unhandled").field("effect", &type_name::<E>()).field("reason", &self.reason).finish()
    }
}

impl<E> error::Error for Unhandled<E> {}
