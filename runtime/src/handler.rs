//! Building a handler, clause by clause.

use std::any::Any;
use std::borrow::Cow;
use std::marker::PhantomData;
use std::panic::Location;
use std::rc::Rc;

use crate::clauses::{Answer, Body, Clauses, OnEffect, OnPanic, OnReturn, Once};
use crate::continuation::{Continuation, Next};
use crate::create::{self, Options};
use crate::drive;
use crate::effect::Effect;
use crate::hold::Hold;
use crate::members::Members;
use crate::stack::{self, StackError};

/// Starts building a handler around `body`, which will run on a fiber of its own.
///
/// Dumps and overflow messages give the place of this call as the fiber's creation site. Put
/// `#[track_caller]` on a function that wraps it to name that function's caller instead.
///
/// A continuation can outlive this call, so the body and the clauses can borrow only in a
/// [`scope`](crate::scope):
///
/// ```compile_fail,E0373
/// let local = String::from("gone too soon");
/// fiberscope_runtime::handle(|| local.len()).run();
/// ```
#[inline(always)]
#[track_caller]
pub fn handle<T, B: FnOnce() -> T>(body: B) -> Handler<Body<B, ()>> {
    let options = Options { name: None, stack_size: stack::DEFAULT_SIZE, site: Location::caller() };
    Handler { clauses: Body { body: Once::new(body), state: () }, options }
}

/// A body and its clauses, ready to [`run`](Self::run). It comes from [`handle`].
///
/// Give [`with`](Self::with) first, then `on_return`, then `on`, `answer` and `on_panic` in any order. Each is
/// optional, and a second clause for the same thing replaces the first. `SHARED` says whether `with`
/// was called, and so whether the clauses take the shared state as their first argument.
///
/// Clauses run outside the handler, on the stack of whoever started or resumed the body. The
/// handler is deep: it is part of each continuation, and handles the effects that follow too.
///
/// ```
/// use fiberscope_runtime::{Effect, done, handle, perform};
/// use std::cell::RefCell;
///
/// struct Log(&'static str);
/// impl Effect for Log {
///     type Reply = ();
/// }
///
/// let body = || {
///     perform(Log("adding"));
///     2 + 2
/// };
/// let outcome = handle(body)
///     .with(RefCell::new(Vec::new()))
///     .on_return(|log, sum| done(Ok((sum, log.take()))))
///     .on_panic(|log, _payload| done(Err(log.take())))
///     .on(|log, Log(line), k| {
///         log.borrow_mut().push(line);
///         k.tail_resume(())
///     })
///     .run();
/// assert_eq!(outcome, Ok((4, vec!["adding"])));
/// ```
#[must_use = "the body does not start until `run` is called"]
pub struct Handler<C, const SHARED: bool = false> {
    clauses: C,
    options: Options,
}

impl<T, B: FnOnce() -> T> Handler<Body<B, ()>> {
    /// Gives the handler a value that all of its clauses share.
    ///
    /// They get it by shared reference, since a clause that resumes a continuation is still running
    /// when the next effect arrives. Use a `Cell` or a `RefCell` for what changes.
    #[inline(always)]
    pub fn with<S>(self, state: S) -> Handler<Body<B, S>, true> {
        Handler { clauses: Body { body: self.clauses.body, state }, options: self.options }
    }

    /// Sets the clause for when the body returns. Without one, its value is the handler's result.
    #[inline(always)]
    pub fn on_return<R>(
        self,
        clause: impl FnOnce(T) -> Next<R>,
    ) -> Handler<impl Clauses<Shared = (), Output = R>> {
        self.wrap(|inner| OnReturn { inner, clause: Once::new(move |_: &(), value: T| clause(value)) })
    }
}

impl<C: Clauses<Shared = ()>> Handler<C> {
    /// Adds the clause for the effect `E`, which the closure's first pattern usually names.
    #[inline(always)]
    pub fn on<E: Effect>(
        self,
        clause: impl Fn(E, Continuation<E::Reply, C::Output>) -> Next<C::Output>,
    ) -> Handler<impl Clauses<Shared = (), Output = C::Output>> {
        let clause = move |_: &(), effect: E, k: Continuation<E::Reply, C::Output>| clause(effect, k);
        self.wrap(|inner| OnEffect { inner, clause, effect: PhantomData })
    }

    /// Adds a clause that only computes the reply to `E`. It is a plain call, with no switch.
    ///
    /// It runs on the stack of the `perform`, and a panic in it comes out there. Effects that it
    /// performs go to the handlers outside this one, as from any clause.
    #[inline(always)]
    pub fn answer<E: Effect>(
        self,
        clause: impl Fn(E) -> E::Reply,
    ) -> Handler<impl Clauses<Shared = (), Output = C::Output>> {
        let clause = move |_: &(), effect: E| clause(effect);
        self.wrap(|inner| Answer { inner, clause, effect: PhantomData })
    }

    /// Sets the clause for when the body panics. Without one, the panic goes on in the parent.
    #[inline(always)]
    pub fn on_panic(
        self,
        clause: impl FnOnce(Box<dyn Any + Send>) -> Next<C::Output>,
    ) -> Handler<impl Clauses<Shared = (), Output = C::Output>> {
        let clause = Once::new(move |_: &(), payload: Box<dyn Any + Send>| clause(payload));
        self.wrap(|inner| OnPanic { inner, clause })
    }
}

impl<T, B: FnOnce() -> T, S> Handler<Body<B, S>, true> {
    /// Sets the clause for when the body returns, with the shared state.
    #[inline(always)]
    pub fn on_return<R>(
        self,
        clause: impl FnOnce(&S, T) -> Next<R>,
    ) -> Handler<impl Clauses<Shared = S, Output = R>, true> {
        self.wrap(|inner| OnReturn { inner, clause: Once::new(clause) })
    }
}

impl<C: Clauses> Handler<C, true> {
    /// Adds the clause for the effect `E`, with the shared state.
    #[inline(always)]
    pub fn on<E: Effect>(
        self,
        clause: impl Fn(&C::Shared, E, Continuation<E::Reply, C::Output>) -> Next<C::Output>,
    ) -> Handler<impl Clauses<Shared = C::Shared, Output = C::Output>, true> {
        self.wrap(|inner| OnEffect { inner, clause, effect: PhantomData })
    }

    /// Adds a clause that only computes the reply to `E`, with the shared state.
    #[inline(always)]
    pub fn answer<E: Effect>(
        self,
        clause: impl Fn(&C::Shared, E) -> E::Reply,
    ) -> Handler<impl Clauses<Shared = C::Shared, Output = C::Output>, true> {
        self.wrap(|inner| Answer { inner, clause, effect: PhantomData })
    }

    /// Sets the clause for when the body panics, with the shared state.
    #[inline(always)]
    pub fn on_panic(
        self,
        clause: impl FnOnce(&C::Shared, Box<dyn Any + Send>) -> Next<C::Output>,
    ) -> Handler<impl Clauses<Shared = C::Shared, Output = C::Output>, true> {
        self.wrap(|inner| OnPanic { inner, clause: Once::new(clause) })
    }
}

impl<C: Clauses, const SHARED: bool> Handler<C, SHARED> {
    /// Names the fiber, for dumps and overflow messages.
    #[inline(always)]
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.options.name = Some(name.into());
        self
    }

    /// Sets the size of the fiber's stack, which is 256 KiB otherwise.
    ///
    /// It is rounded up to a power of two, from 64 KiB to 4 GiB. Only touched pages take memory.
    #[inline(always)]
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.options.stack_size = bytes;
        self
    }

    /// Runs the body until a clause is [`done`](crate::done), and returns that result.
    ///
    /// # Panics
    ///
    /// If the body panics and there is no panic clause, if a clause panics, or if no stack can be
    /// allocated.
    #[inline(always)]
    #[track_caller]
    pub fn run(self) -> C::Output
    where
        C: 'static,
    {
        or_panic(self.try_run())
    }

    /// Like [`run`](Self::run), but fails if no stack can be allocated.
    #[inline(always)]
    pub fn try_run(self) -> Result<C::Output, StackError>
    where
        C: 'static,
    {
        // SAFETY: it borrows nothing.
        unsafe { self.run_as_member_of(None) }
    }

    /// [`run`](Self::run) in tail position: the body starts once the clause has returned.
    ///
    /// # Panics
    ///
    /// If no stack can be allocated.
    #[inline]
    #[track_caller]
    pub fn tail_run(self) -> Next<C::Output>
    where
        C: 'static,
    {
        or_panic(self.try_tail_run())
    }

    /// Like [`tail_run`](Self::tail_run), but fails if no stack can be allocated.
    #[inline]
    pub fn try_tail_run(self) -> Result<Next<C::Output>, StackError>
    where
        C: 'static,
    {
        // SAFETY: it borrows nothing.
        unsafe { self.tail_run_as_member_of(None) }
    }

    #[inline(always)]
    pub(crate) fn with_options(mut self, name: Option<Cow<'static, str>>, stack_size: Option<usize>) -> Self {
        (self.options.name, self.options.stack_size) = (name, stack_size.unwrap_or(stack::DEFAULT_SIZE));
        self
    }

    /// # Safety
    ///
    /// As for [`create::create`].
    #[inline(always)]
    pub(crate) unsafe fn run_as_member_of(
        self,
        scope: Option<&Rc<Members>>,
    ) -> Result<C::Output, StackError> {
        // SAFETY: the fiber is new, was made from a `C`, and needs no reply to start.
        Ok(unsafe { drive::start::<C>(self.create(scope)?) })
    }

    /// # Safety
    ///
    /// As for [`create::create`].
    #[inline(always)]
    pub(crate) unsafe fn tail_run_as_member_of(
        self,
        scope: Option<&Rc<Members>>,
    ) -> Result<Next<C::Output>, StackError> {
        // SAFETY: as in `run_as_member_of`.
        Ok(unsafe { Next::resumption(self.create(scope)?, None) })
    }

    /// # Safety
    ///
    /// As for [`create::create`].
    #[inline(always)]
    pub(crate) unsafe fn create(self, scope: Option<&Rc<Members>>) -> Result<Hold, StackError> {
        // SAFETY: as for this function.
        unsafe { create::create(self.clauses, self.options, scope) }
    }

    #[inline(always)]
    fn wrap<L>(self, layer: impl FnOnce(C) -> L) -> Handler<L, SHARED> {
        Handler { clauses: layer(self.clauses), options: self.options }
    }
}

#[inline(always)]
#[track_caller]
pub(crate) fn or_panic<T>(result: Result<T, StackError>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}
