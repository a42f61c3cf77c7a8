//! A handler as a type: its body and state, wrapped in one layer for each clause.
//!
//! The layers let the compiler inline every clause into the loop that resumes the fiber. Each
//! starts with the one inside it, so they all have one address.

use std::cell::Cell;
use std::marker::PhantomData;
use std::panic;

use crate::Payload;
use crate::continuation::{Continuation, Next, done};
use crate::effect::Effect;
use crate::fiber::ClauseEntry;
use crate::hold::Hold;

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
    /// There is no clause of any kind.
    const BARE: bool = false;

    fn state(&self) -> &Self::State;
    /// Called at most once.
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
    const BARE: bool = true;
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

/// What an effect clause hands on to `self.inner`, of type `L`.
macro_rules! same_ending {
    () => {
        same_body!();
        type Result = L::Result;

        #[inline(always)]
        fn on_return(&self, value: L::Value) -> Next<L::Result> {
            self.inner.on_return(value)
        }

        fn on_panic(&self, payload: Payload) -> Next<L::Result> {
            self.inner.on_panic(payload)
        }
    };
}

/// Changes the result's type, so it hides any clause of `inner`.
#[repr(C)]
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

#[repr(C)]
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

#[repr(C)]
pub(crate) struct OnEffect<L, E, F> {
    pub inner: L,
    pub clause: F,
    pub effect: PhantomData<fn(E)>,
}

impl<L, E, F> Layer for OnEffect<L, E, F>
where
    L: Layer,
    E: Effect,
    F: Fn(&L::State, E, Continuation<E::Reply, L::Result>) -> Next<L::Result>,
{
    same_ending!();
    const EFFECTS: Option<&'static ClauseEntry> = Some(&ClauseEntry::before::<E>(L::EFFECTS, None));

    #[inline(always)]
    unsafe fn on_effect(&self, index: usize, message: *mut (), chain: Hold) -> Next<L::Result> {
        // SAFETY: our index stands for `E`, so the exchange holds one and has room for its reply.
        // Any other index is in the list of `inner`.
        unsafe {
            if index == const { ClauseEntry::index_after(L::EFFECTS) } {
                let effect = message.cast::<E>().read();
                (self.clause)(self.state(), effect, Continuation::new(chain, message.cast()))
            } else {
                self.inner.on_effect(index, message, chain)
            }
        }
    }
}

#[repr(C)]
pub(crate) struct Answer<L, E, F> {
    pub inner: L,
    pub clause: F,
    pub effect: PhantomData<fn(E)>,
}

impl<L: Layer, E: Effect, F: Fn(&L::State, E) -> E::Reply> Answer<L, E, F> {
    /// # Safety
    ///
    /// `layers` must point to a handler with this layer, and `exchange` to one that holds an `E`.
    unsafe fn answer(layers: *const (), exchange: *mut ()) {
        // SAFETY: as for this function.
        unsafe {
            let this = &*layers.cast::<Self>();
            exchange.cast::<E::Reply>().write((this.clause)(this.inner.state(), exchange.cast::<E>().read()));
        }
    }
}

impl<L: Layer, E: Effect, F: Fn(&L::State, E) -> E::Reply> Layer for Answer<L, E, F> {
    same_ending!();
    const EFFECTS: Option<&'static ClauseEntry> =
        Some(&ClauseEntry::before::<E>(L::EFFECTS, Some(Self::answer)));

    #[inline(always)]
    unsafe fn on_effect(&self, index: usize, message: *mut (), chain: Hold) -> Next<L::Result> {
        // SAFETY: nothing suspends for our index, so this one is in the list of `inner`.
        unsafe { self.inner.on_effect(index, message, chain) }
    }
}
