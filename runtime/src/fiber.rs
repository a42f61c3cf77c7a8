//! The header at the base of every stack.

use std::any::TypeId;
use std::cell::Cell;
use std::{ptr, slice, str};

/// A fiber, named by its header.
///
/// Slabs are never unmapped and a root header lives as long as its thread, which no `Fiber` in use
/// leaves, so the reference is always valid. It does not keep the stack from being reused: a
/// [`Hold`](crate::drive::Hold) does.
pub(crate) type Fiber = &'static Header;

/// What the switch stubs, the CFI and the tools know about one fiber.
///
/// All zeroes is a valid header, that of a free stack. A fiber in use is in one of these states:
///
/// - *Running*: it is the thread's current fiber, or is reached from it through `parent_fiber`.
/// - *Suspended*: it is part of a continuation. The outermost fiber of the chain has `innermost`
///   set, and `parent_fiber` leads from there back to it. Its own `parent_fiber` is stale.
/// - *Finished*: its body is over, but a clause of its handler has not returned yet.
///
/// `innermost` is set before rsp leaves a chain and cleared after rsp is back. So at every
/// instruction, the suspended chains are exactly the marked ones that no thread is standing on.
#[repr(C, align(64))]
pub(crate) struct Header {
    pub parent_fiber: Cell<Option<Fiber>>,
    /// Where rbx, rbp and the pc lie, in that order, whenever rsp is on another stack.
    pub saved_sp: Cell<usize>,
    pub innermost: Cell<Option<Fiber>>,
    pub clauses: Cell<Option<&'static ClauseEntry>>,
    /// The type name of the effect that the chain is parked on. Set on its outermost fiber.
    pub effect: Cell<Text>,
    /// How often this fiber was entered as the outermost of a chain, its start included.
    pub resumes: Cell<u64>,
    /// The frame record that joins this stack's rbp chain to the parent's.
    pub link_rbp: Cell<usize>,
    pub link_pc: Cell<usize>,

    pub id: Cell<u64>,
    pub handler: Cell<Option<&'static HandlerVtable>>,
    pub holds: Cell<usize>,
    /// The fiber's continuation was dropped: it must unwind, and may not suspend again.
    pub cancelled: Cell<bool>,
    /// The thread was already unwinding when this fiber was last entered.
    pub entered_in_panic: Cell<bool>,
    pub size_class: Cell<u8>,
    /// The rsp of the fiber's base frame. The word there points to this header.
    pub stack_base: Cell<usize>,
    pub next_free: Cell<Option<Fiber>>,
    pub line: Cell<u32>,
    pub column: Cell<u32>,
    pub file: Cell<Text>,
    pub name: Cell<Text>,
}

impl Header {
    pub const fn zeroed() -> Self {
        // SAFETY: every field is an integer, a bool, a raw pointer or an optional reference.
        unsafe { std::mem::zeroed() }
    }

    /// The header's address. The slab around it was exposed when it was mapped.
    #[inline(always)]
    pub fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// This fiber and its parents. Past the outermost fiber of a suspended chain, they are stale.
    pub fn and_ancestors(&'static self) -> impl Iterator<Item = Fiber> {
        std::iter::successors(Some(self), |fiber| fiber.parent_fiber.get())
    }

    #[inline(always)]
    pub fn is(&self, other: &Header) -> bool {
        ptr::eq(self, other)
    }
}

/// One effect clause of a handler, in a constant list.
pub struct ClauseEntry {
    pub(crate) effect: TypeId,
    /// Tells the handler which of its clauses to run. Never zero.
    pub(crate) index: usize,
    pub(crate) next: Option<&'static ClauseEntry>,
}

/// The operations on a fiber that depend on the type of its handler.
pub(crate) struct HandlerVtable {
    /// A [`Driver<R>`](crate::drive::Driver), where `R` is the handler's output.
    pub drive: *const (),
    /// Takes a pointer to the body's result and returns the panic in it, dropping a value.
    pub discard: unsafe fn(*mut ()) -> Option<crate::Payload>,
    /// Drops the handler and frees the stack.
    pub free: unsafe fn(Fiber),
}

/// A string with a layout that another process can read.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Text {
    start: *const u8,
    len: usize,
}

impl Text {
    pub const NONE: Self = Self { start: ptr::null(), len: 0 };

    #[inline(always)]
    pub fn of(text: &str) -> Self {
        Self { start: text.as_ptr(), len: text.len() }
    }

    /// # Safety
    ///
    /// The string that this was made from must live for `'a`.
    pub unsafe fn get<'a>(self) -> Option<&'a str> {
        // SAFETY: the parts came from a `str`, which the caller says is still there.
        let text = || unsafe { str::from_utf8_unchecked(slice::from_raw_parts(self.start, self.len)) };
        (!self.start.is_null()).then(text)
    }
}
