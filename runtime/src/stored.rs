//! Where a handler is kept: on its fiber's own stack, below the header.

use std::borrow::Cow;
use std::ptr;

use crate::clauses::Layer;
use crate::fiber::Fiber;
use crate::members::Membership;

/// What lies between a fiber's header and its frames.
#[repr(C)]
pub(crate) struct Stored<L> {
    pub layers: L,
    pub name: Option<Cow<'static, str>>,
    /// Dropped last: until then the scope must not end.
    pub membership: Option<Membership>,
}

impl<L: Layer> Stored<L> {
    /// A handler that would take a noticeable part of the stack gets room of its own.
    pub const EXTRA_STACK: usize = match size_of::<Self>() + align_of::<Self>() {
        0..=2048 => 0,
        large => large,
    };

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
