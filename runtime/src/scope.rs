//! Handlers that borrow, and the closure that none of them outlives.

use std::fmt;
use std::marker::PhantomData;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use crate::clauses::Clauses;
use crate::continuation::Next;
use crate::handler::{Handler, or_panic};
use crate::members::Members;
use crate::stack::StackError;

/// Runs `f` with a [`Scope`], whose handlers and generators may borrow from outside this call.
///
/// Before it returns, it unwinds every fiber of the scope that is still suspended, even a leaked
/// one, along with the chain that it is part of. Resuming such a continuation later panics.
/// Generators are unwound last, so the destructors of a continuation may still use them.
///
/// ```
/// use fiberscope_runtime::{Effect, handle, perform, scope};
/// use std::cell::Cell;
///
/// struct Add(u32);
/// impl Effect for Add {
///     type Reply = ();
/// }
///
/// let (numbers, sum) = (vec![1, 2, 3], Cell::new(0));
/// let add_all = || numbers.iter().for_each(|&number| perform(Add(number)));
/// scope(|s| s.run(handle(add_all).answer(|Add(number)| sum.set(sum.get() + number))));
/// assert_eq!(sum.get(), 6);
/// ```
///
/// What is borrowed must outlive the whole call:
///
/// ```compile_fail,E0373
/// use fiberscope_runtime::{handle, scope};
/// scope(|s| {
///     let local = String::from("gone before the survivors are unwound");
///     s.run(handle(|| local.len()))
/// });
/// ```
///
/// # Aborts
///
/// If it cannot end every borrow: when a fiber is unfinished under `panic = "abort"`, or when one of
/// the scope's continuations was handed to a fiber outside it, and is still being run from there.
pub fn scope<'env, R>(f: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> R) -> R {
    let scope = Scope { members: Rc::new(Members::new()), scope: PhantomData, env: PhantomData };
    let result = panic::catch_unwind(AssertUnwindSafe(|| f(&scope)));
    match (result, scope.members.close()) {
        (Err(payload), _) | (_, Some(payload)) => panic::resume_unwind(payload),
        (Ok(result), None) => result,
    }
}

/// Runs handlers that borrow. It comes from [`scope`], and its lifetimes are those of
/// [`std::thread::Scope`].
pub struct Scope<'scope, 'env: 'scope> {
    pub(crate) members: Rc<Members>,
    scope: PhantomData<&'scope mut &'scope ()>,
    env: PhantomData<&'env mut &'env ()>,
}

impl<'scope> Scope<'scope, '_> {
    /// Like [`Handler::run`].
    #[inline]
    #[track_caller]
    pub fn run<C: Clauses + 'scope, const SHARED: bool>(
        &'scope self,
        handler: Handler<C, SHARED>,
    ) -> C::Output {
        // SAFETY: the handler outlives the scope.
        or_panic(unsafe { handler.run_as_member_of(Some(&self.members)) })
    }

    /// Like [`Handler::tail_run`].
    #[inline]
    #[track_caller]
    pub fn tail_run<C: Clauses + 'scope, const SHARED: bool>(
        &'scope self,
        handler: Handler<C, SHARED>,
    ) -> Next<C::Output> {
        or_panic(self.try_tail_run(handler))
    }

    /// Like [`Handler::try_tail_run`].
    #[inline]
    pub fn try_tail_run<C: Clauses + 'scope, const SHARED: bool>(
        &'scope self,
        handler: Handler<C, SHARED>,
    ) -> Result<Next<C::Output>, StackError> {
        // SAFETY: the handler outlives the scope.
        unsafe { handler.tail_run_as_member_of(Some(&self.members)) }
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}
