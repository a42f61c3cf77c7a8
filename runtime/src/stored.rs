//! Where a handler is kept: on its fiber's own stack, below the header.

use std::borrow::Cow;
use std::ptr;
use std::rc::Rc;

use crate::clauses::Layer;
use crate::fiber::{Fiber, Text};
use crate::members::{Members, Membership};

/// What lies between a fiber's header and its frames.
#[repr(C)]
pub(crate) struct Stored<L> {
    pub layers: L,
    /// Dropped last: until then the scope must not end.
    pub extras: Option<Extras>,
}

/// What most fibers do without.
pub(crate) struct Extras {
    _name: Option<Cow<'static, str>>,
    _membership: Option<Membership>,
}

impl Extras {
    /// Also puts the name in the header.
    #[inline(always)]
    pub fn new(fiber: Fiber, name: Option<Cow<'static, str>>, scope: Option<&Rc<Members>>) -> Option<Self> {
        if name.is_none() && scope.is_none() {
            return None;
        }
        fiber.name.set(name.as_deref().map_or(Text::NONE, Text::of));
        Some(Self { _name: name, _membership: scope.map(|scope| Membership::new(scope, fiber)) })
    }
}

impl<L: Layer> Stored<L> {
    /// A handler that would take a noticeable part of the stack gets room of its own.
    pub const EXTRA_STACK: usize = match size_of::<Self>() + align_of::<Self>() {
        0..=2048 => 0,
        large => large,
    };

    /// # Safety
    ///
    /// `create::<L>` must have made `fiber`, and nothing may use its handler any more.
    #[inline(always)]
    pub unsafe fn drop_from(fiber: Fiber) {
        #[cold]
        unsafe fn with_extras<L: Layer>(fiber: Fiber) {
            fiber.name.set(Text::NONE);
            // SAFETY: as for `drop_from`.
            unsafe { Stored::<L>::of(fiber).drop_in_place() }
        }
        // SAFETY: as for this function.
        unsafe {
            match (*Self::of(fiber)).extras {
                None => (&raw mut (*Self::of(fiber)).layers).drop_in_place(),
                Some(_) => with_extras::<L>(fiber),
            }
        }
    }

    #[inline(always)]
    pub fn of(fiber: Fiber) -> *mut Self {
        let align = const { if align_of::<Self>() > 16 { align_of::<Self>() } else { 16 } };
        ptr::with_exposed_provenance_mut((fiber.address() - size_of::<Self>()) & !(align - 1))
    }
}

/// The handler of a fiber that `create::<L>` made.
#[inline(always)]
pub(crate) fn layers_of<L: Layer>(fiber: Fiber) -> *const L {
    Stored::<L>::of(fiber).cast()
}
