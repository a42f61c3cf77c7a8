//! Puts a handler and its body on a new stack.

use std::borrow::Cow;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe, Location};
use std::ptr;
use std::rc::Rc;
use std::sync::atomic::{Ordering, compiler_fence};
use std::thread::Result as Outcome;

use crate::clauses::Layer;
use crate::drive::{self, Driver};
use crate::fiber::{Fiber, HandlerVtable, Site, Text};
use crate::hold::Hold;
use crate::scope::{Members, Membership};
use crate::stack::{self, StackError};
use crate::{switch, thread};

/// How a fiber is to be made.
pub(crate) struct Options {
    pub name: Option<Cow<'static, str>>,
    pub stack_size: usize,
    pub site: &'static Location<'static>,
}

/// What lies between a fiber's header and its frames.
#[repr(C)]
struct Stored<L> {
    layers: L,
    name: Option<Cow<'static, str>>,
    /// Dropped last: until then the scope must not end.
    membership: Option<Membership>,
}

impl<L: Layer> Stored<L> {
    const VTABLE: HandlerVtable = HandlerVtable {
        drive: drive::drive::<L> as Driver<L::Result> as *const (),
        // SAFETY: the caller passes what `entry` left.
        discard: |result| unsafe { result.cast::<Outcome<L::Value>>().read() }.err(),
        // SAFETY: the caller does this once, when nothing uses the handler any more.
        drop_handler: |fiber| unsafe { Self::of(fiber).drop_in_place() },
        bare: L::BARE,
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

/// The handler of a fiber that `create::<L>` made.
#[inline(always)]
pub(crate) fn layers_of<L: Layer>(fiber: Fiber) -> *const L {
    Stored::<L>::of(fiber).cast()
}

/// The same, where its type is not known.
#[inline(always)]
pub(crate) fn layers(fiber: Fiber) -> *const () {
    ptr::with_exposed_provenance(switch::top_of(fiber))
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
    let stored = Stored::<L>::of(fiber);
    // SAFETY: the stack is ours, and large enough for `stored` and the first words below it.
    unsafe {
        stored.write(Stored { layers, name, membership: scope.map(|scope| Membership::new(scope, fiber)) });
        fiber.name.set((*stored).name.as_deref().map_or(Text::NONE, Text::of));
        switch::prepare(fiber, stored.addr(), entry::<L>);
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
    Ok(unsafe { Hold::new(fiber) })
}

/// # Safety
///
/// Only for the first resumption of a fiber that `create::<L>` made.
unsafe extern "sysv64" fn entry<L: Layer>(fiber: Fiber, signal: *mut ()) -> ! {
    thread::set_current(fiber);
    // SAFETY: whoever resumed us has a hold, which keeps the handler.
    let (layers, signal) = unsafe { (&*layers_of::<L>(fiber), drive::signal_from_raw(signal)) };
    let mut result: ManuallyDrop<Outcome<L::Value>> =
        ManuallyDrop::new(panic::catch_unwind(AssertUnwindSafe(|| match signal {
            None => layers.take_body()(),
            Some(interrupt) => interrupt.raise(),
        })));
    fiber.finished.set(true);
    // SAFETY: the parent takes `result`, the only value left on this stack.
    unsafe { switch::finish(fiber, (&raw mut result).cast()) }
}
