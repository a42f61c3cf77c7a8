//! Handlers that last for one effect.

use std::marker::PhantomData;
use std::panic;

use crate::continuation::{Continuation, Next};
use crate::effect::Effect;
use crate::fiber::ClauseEntry;
use crate::handler::handle;
use crate::hold::Hold;
use crate::switch::{Exit, FINISHED};
use crate::{chain, thread, unwinding};

/// Starts building a handler that runs `computation` only up to its next effect.
///
/// The continuation that a clause gets does not include this handler, so the effect after that can
/// be handled differently. A protocol becomes plain control flow, and the clauses may borrow.
///
/// ```
/// use fiberscope_runtime::{Effect, handle, handle_shallow, perform};
///
/// struct Ask;
/// impl Effect for Ask {
///     type Reply = u32;
/// }
///
/// let mut rest = handle(|| perform(Ask) * perform(Ask)).tail_run();
/// for reply in [6, 7] {
///     rest = handle_shallow(rest).on(|Ask, k| k.tail_resume(reply)).run(|_| panic!("it ended early"));
/// }
/// assert_eq!(rest.run(), 42);
/// ```
pub fn handle_shallow<V: 'static, R>(computation: Next<V>) -> ShallowHandler<V, R, NoClauses> {
    ShallowHandler { computation, clauses: NoClauses, result: PhantomData }
}

/// A computation that gives a `V`, and clauses that give an `R`. It comes from [`handle_shallow`].
#[must_use = "the computation does not go on until `run` is called"]
pub struct ShallowHandler<V, R, C> {
    computation: Next<V>,
    clauses: C,
    result: PhantomData<fn() -> R>,
}

impl<V: 'static, R, C: ShallowClauses<V, R>> ShallowHandler<V, R, C> {
    /// Adds the clause for the effect `E`.
    #[inline(always)]
    pub fn on<E: Effect>(
        self,
        clause: impl FnOnce(E, Continuation<E::Reply, V>) -> R,
    ) -> ShallowHandler<V, R, impl ShallowClauses<V, R>> {
        let clauses = On { inner: self.clauses, clause, effect: PhantomData };
        ShallowHandler { computation: self.computation, clauses, result: PhantomData }
    }

    /// Runs the computation until it performs an effect that has a clause here, or gives its value
    /// to `on_return`. Other effects, and panics, go on outwards.
    ///
    /// # Panics
    ///
    /// As [`Continuation::resume`] does, or if a stack is needed and cannot be allocated.
    #[inline]
    #[track_caller]
    pub fn run(self, on_return: impl FnOnce(V) -> R) -> R {
        // The clauses go on the outermost fiber. If that has a handler of its own, one is added.
        // It stays for the handlers that follow, so the chain grows only once.
        let mut computation = self.computation;
        let (mut hold, signal) = loop {
            match computation
                .into_resumption_if(|chain| chain.vtable().bare && thread::may_run(chain.fiber()))
            {
                Ok(parts) => break parts,
                Err(finished) if finished.fiber_id().is_none() => return on_return(finished.run()),
                Err(other) => computation = handle(|| other.run()).tail_run(),
            }
        };
        let fiber = hold.fiber();
        unwinding::note_if_panicking(fiber);
        fiber.clauses.set(C::EFFECTS);
        // SAFETY: we own the chain, and `Next` has put its reply in place.
        let Exit { clause, message } = unsafe { chain::enter(&mut hold, signal) };
        fiber.clauses.set(None);
        if clause != FINISHED {
            // SAFETY: `perform` found the index in `C::EFFECTS`.
            return unsafe { self.clauses.on_effect(clause, message, hold) };
        }
        // SAFETY: with no clauses, the handler's output is its body's.
        let outcome = unsafe { chain::take_outcome::<V>(fiber, message) };
        drop(hold);
        on_return(outcome.unwrap_or_else(|payload| panic::resume_unwind(payload)))
    }
}

/// The clauses of a shallow handler.
pub trait ShallowClauses<V, R> {
    const EFFECTS: Option<&'static ClauseEntry>;

    /// # Safety
    ///
    /// As for [`Layer::on_effect`](crate::clauses::Layer::on_effect), with a handler whose output is `V`.
    unsafe fn on_effect(self, index: usize, message: *mut (), chain: Hold) -> R;
}

pub struct NoClauses;

impl<V, R> ShallowClauses<V, R> for NoClauses {
    const EFFECTS: Option<&'static ClauseEntry> = None;

    unsafe fn on_effect(self, _: usize, _: *mut (), _: Hold) -> R {
        // SAFETY: no index comes from an empty list.
        unsafe { std::hint::unreachable_unchecked() }
    }
}

struct On<C, E, F> {
    inner: C,
    clause: F,
    effect: PhantomData<fn(E)>,
}

impl<V, R, C, E, F> ShallowClauses<V, R> for On<C, E, F>
where
    C: ShallowClauses<V, R>,
    E: Effect,
    F: FnOnce(E, Continuation<E::Reply, V>) -> R,
{
    const EFFECTS: Option<&'static ClauseEntry> = Some(&ClauseEntry::before::<E>(C::EFFECTS, None));

    #[inline(always)]
    unsafe fn on_effect(self, index: usize, message: *mut (), chain: Hold) -> R {
        // SAFETY: our index stands for `E`, and any other is in the list of `inner`.
        unsafe {
            if index == const { ClauseEntry::index_after(C::EFFECTS) } {
                (self.clause)(message.cast::<E>().read(), Continuation::new(chain, message.cast()))
            } else {
                self.inner.on_effect(index, message, chain)
            }
        }
    }
}
