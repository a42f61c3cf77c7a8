//! A handler as a type: its body and state, wrapped in one layer for each clause.
//!
//! The layers let the compiler inline every clause into the loop that resumes the fiber.

use std::any::TypeId;
use std::cell::Cell;
use std::marker::PhantomData;
use std::panic;

use crate::Payload;
use crate::continuation::{Continuation, Next, done};
use crate::drive::Hold;
use crate::effect::Effect;
use crate::fiber::ClauseEntry;

/// The body and clauses that a [`Handler`](crate::Handler) has been given so far.
///
/// Only this crate implements it. Name it to return a handler that is not running yet.
pub trait Clauses: Layer<State = <Self as Clauses>::Shared, Result = <Self as Clauses>::Output> {
    /// What [`Handler::with`](crate::Handler::with) was given, or `()`.
    type Shared;
    /// What the handler returns.
    type Output;
}

impl<L: Layer> Clauses for L {
    type Shared = L::State;
    type Output = L::Result;
}

/// The private side of [`Clauses`].
pub trait Layer {
    type State;
    /// What the body returns.
    type Value;
    type Result;
    const EFFECTS: Option<&'static ClauseEntry>;

    fn state(&self) -> &Self::State;
    /// Runs the body, or only drops it. Called once.
    fn take_body(&self) -> impl FnOnce() -> Self::Value;
    fn on_return(&self, value: Self::Value) -> Next<Self::Result>;
    fn on_panic(&self, payload: Payload) -> Next<Self::Result>;

    /// # Safety
    ///
    /// `index` must come from `EFFECTS`, and `chain` be this handler's continuation, suspended in
    /// a `perform` of that effect whose exchange is at `message`.
    unsafe fn on_effect(&self, index: usize, message: *mut (), chain: Hold) -> Next<Self::Result>;
}

/// A closure that is called at most once, through a shared reference.
pub(crate) struct Once<F>(Cell<Option<F>>);

impl<F> Once<F> {
    pub fn new(closure: F) -> Self {
        Self(Cell::new(Some(closure)))
    }

    #[inline(always)]
    fn take(&self) -> F {
        self.0.take().expect("a fiber starts once and finishes once")
    }
}

/// A body with no clauses: its value is the result, and its panic goes on.
pub struct Body<B, S> {
    pub(crate) body: Once<B>,
    pub(crate) state: S,
}

impl<B: FnOnce() -> T, T, S> Layer for Body<B, S> {
    type State = S;
    type Value = T;
    type Result = T;
    const EFFECTS: Option<&'static ClauseEntry> = None;

    #[inline(always)]
    fn state(&self) -> &S {
        &self.state
    }

    #[inline(always)]
    fn take_body(&self) -> impl FnOnce() -> T {
        self.body.take()
    }

    #[inline(always)]
    fn on_return(&self, value: T) -> Next<T> {
        done(value)
    }

    fn on_panic(&self, payload: Payload) -> Next<T> {
        panic::resume_unwind(payload)
    }

    unsafe fn on_effect(&self, _: usize, _: *mut (), _: Hold) -> Next<T> {
        // SAFETY: no index comes from an empty list.
        unsafe { std::hint::unreachable_unchecked() }
    }
}

/// The items that every layer hands on to `self.inner`, of type `L`.
macro_rules! same_body {
    () => {
        type State = L::State;
        type Value = L::Value;

        #[inline(always)]
        fn state(&self) -> &L::State {
            self.inner.state()
        }

        #[inline(always)]
        fn take_body(&self) -> impl FnOnce() -> L::Value {
            self.inner.take_body()
        }
    };
}

/// Changes the result's type, so it hides any clause of `inner`.
pub(crate) struct OnReturn<L, F> {
    pub inner: L,
    pub clause: Once<F>,
}

impl<L: Layer, F: FnOnce(&L::State, L::Value) -> Next<R>, R> Layer for OnReturn<L, F> {
    same_body!();
    type Result = R;
    const EFFECTS: Option<&'static ClauseEntry> = None;

    #[inline(always)]
    fn on_return(&self, value: L::Value) -> Next<R> {
        self.clause.take()(self.state(), value)
    }

    fn on_panic(&self, payload: Payload) -> Next<R> {
        panic::resume_unwind(payload)
    }

    unsafe fn on_effect(&self, _: usize, _: *mut (), _: Hold) -> Next<R> {
        // SAFETY: no index comes from an empty list.
        unsafe { std::hint::unreachable_unchecked() }
    }
}

pub(crate) struct OnPanic<L, F> {
    pub inner: L,
    pub clause: Once<F>,
}

impl<L: Layer, F: FnOnce(&L::State, Payload) -> Next<L::Result>> Layer for OnPanic<L, F> {
    same_body!();
    type Result = L::Result;
    const EFFECTS: Option<&'static ClauseEntry> = L::EFFECTS;

    #[inline(always)]
    fn on_return(&self, value: L::Value) -> Next<L::Result> {
        self.inner.on_return(value)
    }

    fn on_panic(&self, payload: Payload) -> Next<L::Result> {
        self.clause.take()(self.state(), payload)
    }

    #[inline(always)]
    unsafe fn on_effect(&self, index: usize, message: *mut (), chain: Hold) -> Next<L::Result> {
        // SAFETY: our list is that of `inner`.
        unsafe { self.inner.on_effect(index, message, chain) }
    }
}

pub(crate) struct OnEffect<L, E, F> {
    pub inner: L,
    pub clause: F,
    pub effect: PhantomData<fn(E)>,
}

impl<L: Layer, E, F> OnEffect<L, E, F> {
    const INDEX: usize = match L::EFFECTS {
        Some(entry) => entry.index + 1,
        None => 1,
    };
}

impl<L, E, F> Layer for OnEffect<L, E, F>
where
    L: Layer,
    E: Effect,
    F: Fn(&L::State, E, Continuation<E::Reply, L::Result>) -> Next<L::Result>,
{
    same_body!();
    type Result = L::Result;
    const EFFECTS: Option<&'static ClauseEntry> =
        Some(&ClauseEntry { effect: TypeId::of::<E>(), index: Self::INDEX, next: L::EFFECTS });

    #[inline(always)]
    fn on_return(&self, value: L::Value) -> Next<L::Result> {
        self.inner.on_return(value)
    }

    fn on_panic(&self, payload: Payload) -> Next<L::Result> {
        self.inner.on_panic(payload)
    }

    #[inline(always)]
    unsafe fn on_effect(&self, index: usize, message: *mut (), chain: Hold) -> Next<L::Result> {
        // SAFETY: our index stands for `E`, so the exchange holds one and has room for its reply.
        // Any other index is in the list of `inner`.
        unsafe {
            if index == Self::INDEX {
                let effect = message.cast::<E>().read();
                (self.clause)(self.state(), effect, Continuation::new(chain, message.cast()))
            } else {
                self.inner.on_effect(index, message, chain)
            }
        }
    }
}
