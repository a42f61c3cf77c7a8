//! Iterators that run on a fiber.

use std::any::type_name;
use std::borrow::Cow;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::{fmt, panic, ptr};

use crate::effect::{self, Reason};
use crate::fiber::{Fiber, Header, Text};
use crate::handler::{handle, or_panic};
use crate::hold::Hold;
use crate::interruption::Interruption;
use crate::members::Members;
use crate::scope::Scope;
use crate::switch::{Exit, FINISHED};
use crate::{chain, thread, unwinding};

/// Turns a function that visits every item into an iterator that gives one at a time.
///
/// The body starts at the first `next`, and runs only as far as each item. Effects that it performs
/// go to the handlers around whoever calls `next`. For a body that borrows, see [`Scope::generate`].
///
/// ```
/// let mut squares = fiberscope_runtime::generate(|out| (1..).for_each(|n: u64| out.give(n * n)));
/// assert_eq!(squares.nth(3), Some(16));
/// ```
///
/// # Panics
///
/// If no stack can be allocated. A panic in the body comes out of `next`.
#[inline]
#[track_caller]
pub fn generate<T: 'static>(body: impl FnOnce(&Yielder<T>) + 'static) -> Generator<'static, T> {
    // SAFETY: it borrows nothing.
    unsafe { Generator::new(body, GeneratorBuilder::new(), None) }
}

/// Makes a generator with a name or a stack size.
///
/// ```
/// let builder = fiberscope_runtime::GeneratorBuilder::new().name("parser").stack_size(8 << 20);
/// assert_eq!(builder.generate(|out| out.give(1)).next(), Some(1));
/// ```
#[derive(Debug, Default)]
pub struct GeneratorBuilder {
    name: Option<Cow<'static, str>>,
    stack_size: Option<usize>,
}

impl GeneratorBuilder {
    /// For a generator like those of [`generate`].
    #[inline(always)]
    pub fn new() -> Self {
        Self::default()
    }

    /// As [`Handler::name`](crate::Handler::name).
    pub fn name(self, name: impl Into<Cow<'static, str>>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// As [`Handler::stack_size`](crate::Handler::stack_size).
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack_size: Some(bytes), ..self }
    }

    /// As [`generate`].
    #[track_caller]
    pub fn generate<T: 'static>(self, body: impl FnOnce(&Yielder<T>) + 'static) -> Generator<'static, T> {
        // SAFETY: it borrows nothing.
        unsafe { Generator::new(body, self, None) }
    }

    /// As [`Scope::generate`].
    #[track_caller]
    pub fn generate_in<'scope, T: 'scope>(
        self,
        scope: &'scope Scope<'scope, '_>,
        body: impl FnOnce(&Yielder<T>) + 'scope,
    ) -> Generator<'scope, T> {
        // SAFETY: the body outlives the scope.
        unsafe { Generator::new(body, self, Some(&scope.members)) }
    }
}

impl<'scope> Scope<'scope, '_> {
    /// Like [`generate`], for a body and items that borrow.
    ///
    /// ```
    /// let words = vec![String::from("to"), String::from("be")];
    /// let longest = fiberscope_runtime::scope(|s| {
    ///     s.generate(|out| words.iter().for_each(|word| out.give(word.as_str()))).max()
    /// });
    /// assert_eq!(longest, Some("to"));
    /// ```
    ///
    /// It cannot leave the scope:
    ///
    /// ```compile_fail
    /// let mut escaped = fiberscope_runtime::scope(|s| s.generate(|out| out.give(1)));
    /// escaped.next();
    /// ```
    #[inline]
    #[track_caller]
    pub fn generate<T: 'scope>(
        &'scope self,
        body: impl FnOnce(&Yielder<T>) + 'scope,
    ) -> Generator<'scope, T> {
        // SAFETY: the body outlives the scope.
        unsafe { Generator::new(body, GeneratorBuilder::new(), Some(&self.members)) }
    }
}

/// An iterator from [`generate`]. Dropping it unwinds the body.
///
/// Once an [`Interruption`] has come out of `next`, the rest of the items are lost, and `next` panics.
pub struct Generator<'scope, T> {
    /// `None` once the body has finished.
    chain: Option<ManuallyDrop<Hold>>,
    was_interrupted: bool,
    items: PhantomData<&'scope fn() -> T>,
}

/// How a generator's body hands out its items.
#[repr(transparent)]
pub struct Yielder<T>(Header, PhantomData<fn(T) -> T>);

const INTERRUPTED: &str = "cannot go on with a generator that a timeout or a cancellation has unwound; \
    put the timeout inside its body, or run it as a task that sends to a channel";

/// The one clause of a generator.
const ITEM: usize = 1;

impl<T> Generator<'_, T> {
    /// # Safety
    ///
    /// What `body` borrows must outlive `scope`. Without a scope it must borrow nothing.
    #[inline(always)]
    #[track_caller]
    unsafe fn new(
        body: impl FnOnce(&Yielder<T>),
        builder: GeneratorBuilder,
        scope: Option<&Rc<Members>>,
    ) -> Self {
        // SAFETY: the body's own fiber is the current one, and a yielder is only its header.
        let body =
            || body(unsafe { &*ptr::from_ref(thread::current().unwrap_unchecked()).cast::<Yielder<T>>() });
        let handler = handle(body).with_options(builder.name, builder.stack_size);
        // SAFETY: as for this function.
        let chain = or_panic(unsafe { handler.create(scope) });
        // It has no clauses, so no other effect is ever written here.
        chain.fiber().effect.set(Text::of(type_name::<Yielder<T>>()));
        Self { chain: Some(ManuallyDrop::new(chain)), was_interrupted: false, items: PhantomData }
    }

    /// # Safety
    ///
    /// The body must have just finished, with this message.
    #[cold]
    unsafe fn finish(&mut self, message: *mut ()) {
        let Some(hold) = self.chain.take().map(ManuallyDrop::into_inner) else { return };
        // SAFETY: the body returns `()`.
        if let Err(payload) = unsafe { chain::take_outcome::<()>(hold.fiber(), message) } {
            self.was_interrupted = payload.is::<Interruption>();
            panic::resume_unwind(payload);
        }
    }
}

impl<T> Iterator for Generator<'_, T> {
    type Item = T;

    #[inline(always)]
    fn next(&mut self) -> Option<T> {
        let Some(hold) = &mut self.chain else {
            assert!(!self.was_interrupted, "{INTERRUPTED}");
            return None;
        };
        chain::assert_may_run(hold.fiber());
        unwinding::note_if_panicking(hold.fiber());
        // SAFETY: we own the chain, which needs no reply. Only `give` suspends it, with an item.
        unsafe {
            let Exit { clause, message } = chain::enter(hold, None);
            if clause == FINISHED {
                self.finish(message);
                return None;
            }
            Some(message.cast::<T>().read())
        }
    }
}

impl<T> FusedIterator for Generator<'_, T> {}

impl<T> Drop for Generator<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(chain) = self.chain.take() {
            // SAFETY: we own the chain, and it is suspended.
            unsafe { chain::cancel(ManuallyDrop::into_inner(chain), false) }
        }
    }
}

impl<T> Yielder<T> {
    /// Makes `next` return `item`, and returns when `next` is called again.
    ///
    /// # Panics
    ///
    /// Where [`perform`](crate::perform) does: in a callback, while unwinding, or if the generator
    /// is dropped.
    #[inline(always)]
    #[track_caller]
    pub fn give(&self, item: T) {
        // SAFETY: a header is never freed, and a thread that has one has a current fiber.
        let (outer, current): (Fiber, Fiber) =
            unsafe { (&*ptr::from_ref(&self.0), thread::current().unwrap_unchecked()) };
        if !current.is(outer)
            || outer.detour.get().is_some()
            || outer.cancelled.get()
            || std::thread::panicking()
        {
            assert_reachable(current, outer);
        }
        let mut item = ManuallyDrop::new(item);
        let exit = Exit { clause: ITEM, message: (&raw mut item).cast() };
        // SAFETY: `outer` is running, so `next` is waiting for it, and takes the item.
        if let Some(interrupt) = unsafe { chain::leave(outer, current, exit) } {
            interrupt.raise();
        }
    }
}

/// Follows the path that an effect would take.
#[cold]
#[track_caller]
fn assert_reachable(mut fiber: Fiber, outer: Fiber) {
    let mut follow = || -> Result<(), Reason> {
        while !fiber.is(outer) || fiber.detour.get().is_some() || fiber.cancelled.get() {
            fiber = effect::next_outwards(fiber)?;
        }
        if unwinding::is_unwinding_within(outer) { Err(Reason::Unwinding) } else { Ok(()) }
    };
    match follow() {
        Ok(()) => {}
        Err(Reason::NoHandler) => panic!("cannot give an item from outside its generator's body"),
        Err(reason) => panic!("cannot give an item: {reason}"),
    }
}

impl<T> fmt::Debug for Generator<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Generator").field("finished", &self.chain.is_none()).finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Yielder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Yielder").finish_non_exhaustive()
    }
}
