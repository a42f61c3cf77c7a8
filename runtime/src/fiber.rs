//! The header at the base of every stack.

use std::any::TypeId;
use std::cell::Cell;
use std::panic::Location;
use std::{ptr, slice, str};

/// A fiber, named by its header.
///
/// Slabs are never unmapped and a root header lives as long as its thread, which no `Fiber` in use
/// leaves, so the reference is always valid. It does not keep the stack from being reused: a
/// [`Hold`](crate::hold::Hold) does.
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
    /// Where an effect that is performed here, or forwarded to here, goes instead of to `clauses`.
    pub detour: Cell<Detour>,
    /// How often this fiber was entered as the outermost of a chain, its start included.
    pub resumes: Cell<u64>,
    /// Zero once a scope has unwound the chain from under its owner.
    pub id: Cell<u64>,
    /// The frame record that joins this stack's rbp chain to the parent's.
    pub link_rbp: Cell<usize>,
    pub link_pc: Cell<usize>,
    /// The type name of the effect that the chain is parked on. Set on its outermost fiber, and
    /// stale while `resumes` is zero.
    pub effect: Cell<Text>,

    pub handler: Cell<Option<&'static HandlerVtable>>,
    pub holds: Cell<usize>,
    /// The fiber's continuation was dropped: it must unwind, and may not suspend again.
    pub cancelled: Cell<bool>,
    /// This fiber has been entered while the thread was unwinding.
    pub entered_in_panic: Cell<bool>,
    pub finished: Cell<bool>,
    /// One of `holds` belongs to a continuation whose chain a scope has unwound.
    pub orphaned: Cell<bool>,
    pub size_class: Cell<u8>,
    /// The fiber has a name or a scope, which are stored with its handler.
    pub has_extras: Cell<bool>,
    /// The rsp of the fiber's base frame. The word there points to this header.
    pub stack_base: Cell<usize>,
    pub site: Cell<Site>,
    /// A free stack has none.
    pub name: Cell<Text>,
    /// `wait` describes the present suspension only while this equals `resumes`.
    pub wait_resumes: Cell<u64>,
    /// The cache of free stacks that this one goes back to.
    pub cache: Cell<*const ()>,
    pub wait: Cell<WaitRecord>,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Site {
    pub file: Text,
    pub line: u32,
    pub column: u32,
}

impl Site {
    pub const NONE: Self = Self { file: Text::NONE, line: 0, column: 0 };

    #[inline(always)]
    pub fn of(site: &'static Location<'static>) -> Self {
        Self { file: Text::of(site.file()), line: site.line(), column: site.column() }
    }
}

/// A [`Wait`](crate::Wait), for the tools.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct WaitRecord {
    pub kind: Text,
    /// `u64::MAX` for none.
    pub id: u64,
    /// Nanoseconds of `CLOCK_MONOTONIC`, or zero.
    pub since: u64,
    pub site: Site,
}

/// `None` for no detour. Otherwise the search goes on at the parent of the fiber named here: the one
/// whose clause is answering in place, or [`Header::barrier`].
pub(crate) type Detour = Option<Fiber>;

/// Sets a fiber's detour until it is dropped.
pub(crate) struct DetourGuard(Fiber, Detour);

impl Drop for DetourGuard {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.detour.set(self.1);
    }
}

impl Header {
    pub const fn zeroed() -> Self {
        // SAFETY: every field is an integer, a bool, a raw pointer or an optional reference.
        unsafe { std::mem::zeroed() }
    }

    /// A header with no parent, and so the end of any search.
    #[inline(always)]
    pub fn barrier() -> Fiber {
        struct Unchanging(Header);
        // SAFETY: it is only ever a detour, of which nothing but `parent_fiber` is used, by reading.
        unsafe impl Sync for Unchanging {}
        static BARRIER: Unchanging = Unchanging(Header::zeroed());
        &BARRIER.0
    }

    #[inline(always)]
    pub fn detour_past(&'static self, fiber: Fiber) -> DetourGuard {
        DetourGuard(self, self.detour.replace(Some(fiber)))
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
    /// For a clause that answers in place: takes the handler's layers and the exchange.
    pub(crate) answer: Option<unsafe fn(*const (), *mut ())>,
    pub(crate) next: Option<&'static ClauseEntry>,
}

impl ClauseEntry {
    pub(crate) const fn before<E: 'static>(
        list: Option<&'static Self>,
        answer: Option<unsafe fn(*const (), *mut ())>,
    ) -> Self {
        Self { effect: TypeId::of::<E>(), index: Self::index_after(list), answer, next: list }
    }

    /// The index for a clause that is put in front of `list`.
    pub(crate) const fn index_after(list: Option<&ClauseEntry>) -> usize {
        match list {
            Some(entry) => entry.index + 1,
            None => 1,
        }
    }
}

/// The operations on a fiber that depend on the type of its handler.
pub(crate) struct HandlerVtable {
    /// A [`Driver<R>`](crate::drive::Driver), where `R` is the handler's output.
    pub drive: *const (),
    /// Takes a pointer to the body's result and returns the panic in it, dropping a value.
    pub discard: unsafe fn(*mut ()) -> Option<crate::Payload>,
    pub drop_handler: unsafe fn(Fiber),
    /// The handler has no clause of any kind.
    pub bare: bool,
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
