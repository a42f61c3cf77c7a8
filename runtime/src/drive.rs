//! The life of a fiber: it is created, run under its handler, perhaps cancelled, and freed.

use std::borrow::Cow;
use std::mem::{self, ManuallyDrop};
use std::panic::{self, AssertUnwindSafe, Location};
use std::sync::atomic::{Ordering, compiler_fence};
use std::{ptr, thread as std_thread};

use crate::clauses::Layer;
use crate::continuation::Next;
use crate::fiber::{Fiber, HandlerVtable, Text};
use crate::stack::{self, StackError};
use crate::switch::{self, Exit, FINISHED};
use crate::{Payload, thread};

/// Resumes a chain under its handler, until a clause asks for something other than that.
pub(crate) type Driver<R> = unsafe fn(Hold, Signal) -> Next<R>;

/// What a chain is resumed with. `None` says that its reply is in place, or that it may start.
pub(crate) type Signal = Option<Box<Interrupt>>;

pub(crate) enum Interrupt {
    Panic(Payload),
    /// The continuation was dropped, perhaps after its reply was put in place.
    Cancel {
        replied: bool,
    },
}

/// The payload with which a dropped continuation unwinds.
struct Cancelled;

pub(crate) fn unwind_cancelled() -> ! {
    panic::resume_unwind(Box::new(Cancelled))
}

#[inline(always)]
fn signal_into_raw(signal: Signal) -> *mut () {
    signal.map_or(ptr::null_mut(), |interrupt| Box::into_raw(interrupt).cast())
}

/// # Safety
///
/// `raw` must be what a switch has just delivered.
#[inline(always)]
pub(crate) unsafe fn signal_from_raw(raw: *mut ()) -> Signal {
    // SAFETY: `enter` made it from a box, and it is delivered once.
    (!raw.is_null()).then(|| unsafe { Box::from_raw(raw.cast()) })
}

/// A counted reference to a fiber's stack and the handler stored on it.
///
/// A clause borrows its closure from there and may outlast the body, by resuming it to its end. So
/// each active driver has a hold, as has a continuation. A fiber that has not finished always has
/// one: only a finished fiber's last hold is ever dropped.
pub struct Hold(Fiber);

impl Hold {
    #[inline(always)]
    pub(crate) fn fiber(&self) -> Fiber {
        self.0
    }

    #[inline(always)]
    fn share(&self) -> Self {
        self.0.holds.set(self.0.holds.get() + 1);
        Self(self.0)
    }

    /// Gives up a hold that is known not to be the last.
    #[inline(always)]
    fn unshare(self) {
        self.0.holds.set(self.0.holds.get() - 1);
        mem::forget(self);
    }

    #[inline(always)]
    pub(crate) fn vtable(&self) -> &'static HandlerVtable {
        // SAFETY: `create` sets it before it makes the first hold.
        unsafe { self.0.handler.get().unwrap_unchecked() }
    }
}

impl Drop for Hold {
    #[inline(always)]
    fn drop(&mut self) {
        let holds = self.0.holds.get() - 1;
        self.0.holds.set(holds);
        if holds == 0 {
            // SAFETY: the fiber has finished, and no clause is running.
            unsafe { (self.vtable().free)(self.0) }
        }
    }
}

/// How a fiber is to be made.
pub(crate) struct Options {
    pub name: Option<Cow<'static, str>>,
    pub stack_size: usize,
    pub site: &'static Location<'static>,
}

/// What lies between a fiber's header and its frames.
struct Stored<L> {
    name: Option<Cow<'static, str>>,
    layers: L,
}

impl<L: Layer> Stored<L> {
    const VTABLE: HandlerVtable = HandlerVtable {
        drive: drive::<L> as Driver<L::Result> as *const (),
        discard: discard::<L::Value>,
        free: free::<L>,
    };
    /// A handler that would take a noticeable part of the stack gets room of its own.
    const EXTRA_STACK: usize = match size_of::<Self>() + align_of::<Self>() {
        0..=2048 => 0,
        large => large,
    };

    #[inline(always)]
    fn of(fiber: Fiber) -> *mut Self {
        let align = const { if align_of::<Self>() > 16 { align_of::<Self>() } else { 16 } };
        ptr::with_exposed_provenance_mut((fiber.address() - size_of::<Self>()) & !(align - 1))
    }
}

/// Makes a suspended fiber that will run the body of `layers`.
#[inline(always)]
pub(crate) fn create<L: Layer + 'static>(layers: L, options: Options) -> Result<Hold, StackError> {
    let Options { name, stack_size, site } = options;
    let id = thread::next_id()?;
    let fiber = stack::take(stack_size.max(stack::MIN_SIZE).saturating_add(Stored::<L>::EXTRA_STACK))?;
    let stored = Stored::<L>::of(fiber);
    // SAFETY: the stack is ours, and large enough for `stored` and the first words below it.
    unsafe {
        stored.write(Stored { name, layers });
        fiber.name.set((*stored).name.as_deref().map_or(Text::NONE, Text::of));
        switch::prepare(fiber, stored.addr(), entry::<L>);
    }
    fiber.id.set(id);
    fiber.handler.set(Some(const { &Stored::<L>::VTABLE }));
    fiber.clauses.set(L::EFFECTS);
    fiber.holds.set(1);
    fiber.cancelled.set(false);
    fiber.resumes.set(0);
    fiber.effect.set(Text::NONE);
    fiber.file.set(Text::of(site.file()));
    fiber.line.set(site.line());
    fiber.column.set(site.column());
    // The next store shows the fiber to a tool that has stopped us, so it must come last.
    compiler_fence(Ordering::Release);
    fiber.innermost.set(Some(fiber));
    Ok(Hold(fiber))
}

/// # Safety
///
/// Only for the first resumption of a fiber that `create::<L>` made.
unsafe extern "sysv64" fn entry<L: Layer>(fiber: Fiber, signal: *mut ()) -> ! {
    thread::set_current(fiber);
    // SAFETY: whoever resumed us has a hold, which keeps the handler.
    let (layers, signal) = unsafe { (&(*Stored::<L>::of(fiber)).layers, signal_from_raw(signal)) };
    let mut result: ManuallyDrop<std_thread::Result<L::Value>> =
        ManuallyDrop::new(panic::catch_unwind(AssertUnwindSafe(|| match signal {
            None => layers.take_body()(),
            Some(_) => unwind_cancelled(),
        })));
    // SAFETY: the parent takes `result`, the only value left on this stack.
    unsafe { switch::finish(fiber, (&raw mut result).cast()) }
}

/// Switches to a chain and back.
///
/// # Safety
///
/// `outer` must be the outermost fiber of a suspended chain that may run, and the caller must own
/// its continuation. Without a signal, the reply must be in place.
#[inline(always)]
unsafe fn enter(outer: Fiber, signal: Signal) -> Exit {
    outer.resumes.set(outer.resumes.get() + 1);
    // SAFETY: a thread that has made a fiber has a current one; the caller vouches for the rest.
    let (back_on, exit) =
        unsafe { switch::resume(outer, thread::current().unwrap_unchecked(), signal_into_raw(signal)) };
    thread::set_current(back_on);
    exit
}

/// The [`Driver`] of a fiber that `create::<L>` made.
///
/// # Safety
///
/// As for [`enter`].
#[inline]
pub(crate) unsafe fn drive<L: Layer>(hold: Hold, mut signal: Signal) -> Next<L::Result> {
    let fiber = hold.fiber();
    fiber.entered_in_panic.set(std_thread::panicking());
    // SAFETY: `hold` keeps the handler until we return.
    let layers = unsafe { &(*Stored::<L>::of(fiber)).layers };
    loop {
        // SAFETY: the caller vouches for the first round, and `Next` for the others.
        let Exit { clause, message } = unsafe { enter(fiber, signal) };
        if clause == FINISHED {
            // SAFETY: `entry::<L>` left it there, and the stack is still held.
            let result = unsafe { message.cast::<std_thread::Result<L::Value>>().read() };
            return match result {
                // The fiber that we are on is being cancelled too, and no clause may stop that.
                Ok(value) if fiber.cancelled.get() => {
                    drop(value);
                    unwind_cancelled()
                }
                Err(payload) if fiber.cancelled.get() => panic::resume_unwind(payload),
                Ok(value) => layers.on_return(value),
                Err(payload) => layers.on_panic(payload),
            };
        }
        // SAFETY: `perform` found the index in `L::EFFECTS`, and has suspended the chain.
        let next = unsafe { layers.on_effect(clause, message, hold.share()) };
        match next.into_resumption_of(fiber) {
            Ok((again, with)) => {
                again.unshare();
                signal = with;
            }
            Err(other) => return other,
        }
    }
}

/// Unwinds a chain, or leaks it where it cannot be unwound.
///
/// # Safety
///
/// `hold` must be the continuation of a suspended chain, and `replied` say if its reply is in place.
#[cold]
pub(crate) unsafe fn cancel(hold: Hold, replied: bool) {
    let outer = hold.fiber();
    if cfg!(panic = "abort") || !thread::may_run(outer) {
        return mem::forget(hold);
    }
    let mut next = outer.innermost.get();
    while let Some(fiber) = next {
        fiber.cancelled.set(true);
        fiber.clauses.set(None);
        next = if fiber.is(outer) { None } else { fiber.parent_fiber.get() };
    }
    // SAFETY: no effect leaves a cancelled fiber, so it comes back only by finishing.
    let panic = unsafe {
        let exit = enter(outer, Some(Box::new(Interrupt::Cancel { replied })));
        (hold.vtable().discard)(exit.message)
    };
    // The body may have caught the unwinding, and then panicked on its own account.
    if let Some(payload) = panic.filter(|payload| !payload.is::<Cancelled>() && !std_thread::panicking()) {
        panic::resume_unwind(payload);
    }
}

unsafe fn discard<T>(result: *mut ()) -> Option<Payload> {
    // SAFETY: the caller passes what `entry` left.
    unsafe { result.cast::<std_thread::Result<T>>().read() }.err()
}

unsafe fn free<L: Layer>(fiber: Fiber) {
    // SAFETY: the last hold is gone. If a destructor panics, the stack is only leaked.
    unsafe {
        Stored::<L>::of(fiber).drop_in_place();
        stack::give_back(fiber);
    }
}
