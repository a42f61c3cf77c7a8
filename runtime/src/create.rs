//! Puts a handler and its body on a new stack.

use std::borrow::Cow;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe, Location};
use std::rc::Rc;
use std::sync::atomic::{Ordering, compiler_fence};
use std::thread::Result as Outcome;

use crate::clauses::Layer;
use crate::continuation::Driver;
use crate::fiber::{Fiber, HandlerVtable, Site};
use crate::hold::Hold;
use crate::members::Members;
use crate::stack::{self, StackError};
use crate::stored::{Stored, layers_of};
use crate::{chain, drive, switch, thread};

/// How a fiber is to be made.
pub(crate) struct Options {
    pub name: Option<Cow<'static, str>>,
    pub stack_size: usize,
    pub site: &'static Location<'static>,
}

impl<L: Layer> Stored<L> {
    const VTABLE: HandlerVtable = HandlerVtable {
        drive: drive::drive::<L> as Driver<L::Result> as *const (),
        // SAFETY: the caller passes what `entry` left.
        discard: |result| unsafe { result.cast::<Outcome<L::Value>>().read() }.err(),
        drop_handler: Self::drop_from,
        bare: L::BARE,
    };
}

/// Makes a suspended fiber that will run the body of `layers`.
///
/// # Safety
///
/// What `layers` borrows must outlive `scope`. Without a scope it must borrow nothing.
#[inline(always)]
pub(crate) unsafe fn create<L: Layer>(
    layers: L,
    options: Options,
    scope: Option<&Rc<Members>>,
) -> Result<Hold, StackError> {
    let Options { name, stack_size, site } = options;
    let id = thread::next_id()?;
    let fiber = stack::take(stack_size.max(stack::MIN_SIZE).saturating_add(Stored::<L>::EXTRA_STACK))?;
    // SAFETY: the stack is ours, and large enough for the handler and the first words below it.
    unsafe {
        Stored::write_to(fiber, layers, name, scope);
        switch::prepare(fiber, Stored::<L>::of(fiber).addr(), entry::<L>);
    }
    fiber.handler.set(Some(const { &Stored::<L>::VTABLE }));
    fiber.site.set(Site::of(site));
    fiber.id.set(id);
    fiber.clauses.set(L::EFFECTS);
    fiber.cancelled.set(false);
    fiber.entered_in_panic.set(false);
    fiber.finished.set(false);
    fiber.orphaned.set(false);
    fiber.resumes.set(0);
    fiber.wait_resumes.set(0);
    // The next store shows the fiber to a tool that has stopped us, so it must come last.
    compiler_fence(Ordering::Release);
    fiber.innermost.set(Some(fiber));
    // SAFETY: it is new, and has its handler.
    Ok(unsafe { Hold::first(fiber) })
}

/// # Safety
///
/// Only for the first resumption of a fiber that `create::<L>` made.
unsafe extern "sysv64-unwind" fn entry<L: Layer>(fiber: Fiber, signal: *mut ()) -> ! {
    thread::set_current(fiber);
    // SAFETY: whoever resumed us has a hold, which keeps the handler.
    let (layers, signal) = unsafe { (&*layers_of::<L>(fiber), chain::signal_from_raw(signal)) };
    let mut result: ManuallyDrop<Outcome<L::Value>> =
        ManuallyDrop::new(panic::catch_unwind(AssertUnwindSafe(|| match signal {
            None => layers.take_body()(),
            Some(interrupt) => interrupt.raise(),
        })));
    thread::assert_is_innermost(fiber, None);
    fiber.finished.set(true);
    // SAFETY: the parent takes `result`, the only value left on this stack.
    unsafe { switch::finish(fiber, (&raw mut result).cast()) }
}
