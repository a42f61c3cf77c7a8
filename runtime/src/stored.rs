//! Where a handler is kept: on its fiber's own stack, below the header.

use std::borrow::Cow;
use std::mem::MaybeUninit;
use std::ptr;
use std::rc::Rc;

use crate::clauses::Layer;
use crate::fiber::{Fiber, Header, Text};
use crate::members::{Members, Membership};

/// What lies between a fiber's header and its frames.
#[repr(C)]
pub(crate) struct Stored<L> {
    pub layers: L,
    /// Set if the header says so. Dropped last: until then the scope must not end.
    extras: MaybeUninit<Extras>,
}

/// What most fibers do without.
struct Extras {
    _name: Option<Cow<'static, str>>,
    _membership: Option<Membership>,
}

impl<L: Layer> Stored<L> {
    /// A handler that would take a noticeable part of the stack gets room of its own.
    pub const EXTRA_STACK: usize = match size_of::<Self>() + align_of::<Self>() {
        0..=2048 => 0,
        large => large,
    };

    /// Stores a handler, and puts the fiber's name in its header.
    ///
    /// # Safety
    ///
    /// The stack must be free, and large enough.
    #[inline(always)]
    pub unsafe fn write_to(
        fiber: Fiber,
        layers: L,
        name: Option<Cow<'static, str>>,
        scope: Option<&Rc<Members>>,
    ) {
        let extras = (name.is_some() || scope.is_some()).then(|| {
            fiber.name.set(name.as_deref().map_or(Text::NONE, Text::of));
            fiber.has_extras.set(true);
            Extras { _name: name, _membership: scope.map(|scope| Membership::new(scope, fiber)) }
        });
        let extras = extras.map_or(MaybeUninit::uninit(), MaybeUninit::new);
        // SAFETY: as for this function.
        unsafe { Self::of(fiber).write(Self { layers, extras }) }
    }

    /// # Safety
    ///
    /// `create::<L>` must have made `fiber`, and nothing may use its handler any more.
    #[inline(always)]
    pub unsafe fn drop_from(fiber: Fiber) {
        #[cold]
        unsafe fn with_extras<L: Layer>(fiber: Fiber) {
            fiber.name.set(Text::NONE);
            fiber.has_extras.set(false);
            // SAFETY: as for `drop_from`. The extras are set, and are dropped after the layers even if those panic.
            unsafe {
                let _extras = (*Stored::<L>::of(fiber)).extras.assume_init_read();
                Stored::<L>::of(fiber).drop_in_place()
            }
        }
        // SAFETY: as for this function.
        unsafe {
            if fiber.has_extras.get() { with_extras::<L>(fiber) } else { Self::of(fiber).drop_in_place() }
        }
    }

    #[inline(always)]
    pub fn of(fiber: Fiber) -> *mut Self {
        let align = const { if align_of::<Self>() > 16 { align_of::<Self>() } else { 16 } };
        let address = fiber.address() - size_of::<Self>().next_multiple_of(align);
        ptr::with_exposed_provenance_mut(if align > align_of::<Header>() {
            address & !(align - 1)
        } else {
            address
        })
    }
}

/// The handler of a fiber that `create::<L>` made.
#[inline(always)]
pub(crate) fn layers_of<L: Layer>(fiber: Fiber) -> *const L {
    Stored::<L>::of(fiber).cast()
}
