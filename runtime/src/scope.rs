//! Handlers that borrow, and the closure that none of them outlives.

use std::cell::RefCell;
use std::io::{self, Write};
use std::marker::PhantomData;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::{fmt, process};

use crate::clauses::Clauses;
use crate::continuation::Next;
use crate::fiber::Fiber;
use crate::handler::{Handler, or_panic};
use crate::hold::Hold;
use crate::stack::StackError;
use crate::{Payload, drive};

/// Runs `f` with a [`Scope`], whose handlers and generators may borrow from outside this call.
///
/// Before it returns, it unwinds every fiber of the scope that is still suspended, even a leaked
/// one, along with the chain that it is part of. Resuming such a continuation later panics.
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
    let scope = Scope { members: Rc::default(), scope: PhantomData, env: PhantomData };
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

/// The fibers of a scope whose handlers have not been dropped.
#[derive(Default)]
pub(crate) struct Members {
    slots: RefCell<Vec<Option<Fiber>>>,
    vacant: RefCell<Vec<usize>>,
}

/// Lists a fiber in a scope until it is dropped.
pub(crate) struct Membership(Rc<Members>, usize);

impl Membership {
    pub fn new(members: &Rc<Members>, fiber: Fiber) -> Self {
        let mut slots = members.slots.borrow_mut();
        let index = members.vacant.borrow_mut().pop().unwrap_or_else(|| {
            slots.push(None);
            slots.len() - 1
        });
        slots[index] = Some(fiber);
        Self(members.clone(), index)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.slots.borrow_mut()[self.1] = None;
        self.0.vacant.borrow_mut().push(self.1);
    }
}

impl Members {
    /// Ends every member. Returns the first panic that this caused.
    fn close(&self) -> Option<Payload> {
        let mut first_panic: Option<Payload> = None;
        // Ending one member runs destructors, which can free others, or make new ones.
        while self.vacant.borrow().len() < self.slots.borrow().len() {
            let (mut progress, count) = (false, self.slots.borrow().len());
            for index in (0..count).rev() {
                let Some(fiber) = self.slots.borrow()[index] else { continue };
                progress |=
                    panic::catch_unwind(AssertUnwindSafe(|| wind_down(fiber))).unwrap_or_else(|payload| {
                        // Dropping a payload could panic, and get us out of here too early.
                        match first_panic {
                            None => first_panic = Some(payload),
                            Some(_) => std::mem::forget(payload),
                        }
                        true
                    });
            }
            if !progress {
                abort_with_a_live_borrow();
            }
        }
        first_panic
    }
}

/// Takes a member one step towards its end, if that can be done now.
fn wind_down(fiber: Fiber) -> bool {
    if fiber.finished.get() {
        // Any other hold is a driver's, which is using the handler.
        let only_an_orphan_holds_it = fiber.orphaned.get() && fiber.holds.get() == 1;
        if only_an_orphan_holds_it {
            // SAFETY: it has that hold, has finished, and has no driver.
            unsafe { Hold::new(fiber).drop_handler() };
        }
        return only_an_orphan_holds_it;
    }
    let outer = fiber.and_ancestors().find(|fiber| fiber.innermost.get().is_some());
    let Some(outer) = outer.filter(|_| !cfg!(panic = "abort")) else { return false };
    outer.id.set(0);
    outer.orphaned.set(true);
    // SAFETY: a suspended chain has a hold, and with no id its owner cannot resume it.
    unsafe { drive::unwind(&Hold::new(outer), false) };
    true
}

fn abort_with_a_live_borrow() -> ! {
    let cause = if cfg!(panic = "abort") {
        "`panic = \"abort\"` cannot unwind it"
    } else {
        "it is being run from outside"
    };
    let _ = writeln!(
        io::stderr(),
        "a scope has ended while a fiber borrows from it, and {cause}; let the fiber finish first"
    );
    process::abort()
}
