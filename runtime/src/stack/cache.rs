//! The free stacks that a thread keeps, of one size.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::cell::Cell;
use std::ops::{Range, RangeInclusive};
use std::{hint, ptr};

use super::{StackError, bounds, pool};
use crate::fiber::{Fiber, Header};

/// A thread keeps this many free stacks of a class as they are.
const KEPT_WHOLE: usize = 16;
/// Any more give back what lies below this depth.
const DEEP: usize = 32 << 10;
/// It keeps this many in all. Taking a stack back from the kernel costs a hundred times as much as
/// from the cache, so a thread that keeps doing that may keep more, until it frees a great many.
const KEPT: RangeInclusive<usize> = 1024..=16_384;
/// Each stack is on a page of its own, so thousands of nested fibers miss the TLB. The one that is this
/// many places on is fetched early.
const AHEAD: usize = 6;

/// Past the free stacks are those that were taken last, which nested fibers give back in that order.
type Slots = [Cell<Option<Fiber>>; *KEPT.end()];

pub(super) struct Cache {
    /// Allocated whenever `limit` is not zero.
    slots: Cell<*mut Slots>,
    len: Cell<usize>,
    limit: Cell<usize>,
    /// The part of `limit` that may be stacks kept as they are.
    whole_limit: Cell<usize>,
    /// Stacks given to the pool lately, and not taken back.
    spilled: Cell<usize>,
    /// Stacks taken from the pool since the slots were sorted.
    unsorted: Cell<usize>,
    /// The thread is ending.
    is_closed: Cell<bool>,
}

impl Cache {
    pub const fn new() -> Self {
        Self {
            slots: Cell::new(ptr::null_mut()),
            len: Cell::new(0),
            limit: Cell::new(0),
            whole_limit: Cell::new(0),
            spilled: Cell::new(0),
            unsorted: Cell::new(0),
            is_closed: Cell::new(false),
        }
    }

    #[inline(always)]
    pub fn take(&self, class: usize) -> Result<Fiber, StackError> {
        self.pop().map_or_else(|| self.miss(class), Ok)
    }

    /// # Safety
    ///
    /// Nothing may use the stack any more.
    #[inline(always)]
    pub unsafe fn give_back(&self, fiber: Fiber, has_suspended: bool) {
        // Many stacks that never suspended come back at once only if they were nested, and then each still has the
        // rsp at which it started the next. So the page at that depth need not be looked at.
        let may_be_deep = has_suspended | (fiber.address().wrapping_sub(fiber.saved_sp.get()) > DEEP);
        let room = hint::select_unpredictable(may_be_deep, self.whole_limit.get(), self.limit.get());
        if self.len.get() < room {
            // SAFETY: there is room.
            unsafe { self.push(fiber) }
        } else {
            // SAFETY: as for this function.
            unsafe { self.give_back_surplus(fiber) }
        }
    }

    /// Gives the stacks to the process, and any that are freed from now on.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.shrink_to(0);
        let slots = self.slots.replace(ptr::null_mut());
        if !slots.is_null() {
            // SAFETY: `miss` mapped it, and with a limit of zero nothing uses it.
            unsafe { libc::munmap(slots.cast(), size_of::<Slots>()) };
        }
    }

    /// # Safety
    ///
    /// The slots must be allocated, and `index` among them.
    #[inline(always)]
    unsafe fn slot(&self, index: usize) -> &Cell<Option<Fiber>> {
        // SAFETY: as for this function.
        unsafe { (*self.slots.get()).get_unchecked(index) }
    }

    #[inline(always)]
    fn pop(&self) -> Option<Fiber> {
        let len = self.len.get().checked_sub(1)?;
        self.len.set(len);
        self.prefetch(len.wrapping_sub(AHEAD));
        // SAFETY: a stack has been pushed there.
        Some(unsafe { self.slot(len).get().unwrap_unchecked() })
    }

    /// # Safety
    ///
    /// `len` must be below `limit`.
    #[inline(always)]
    unsafe fn push(&self, fiber: Fiber) {
        let len = self.len.get();
        // SAFETY: so `limit` is not zero.
        unsafe { self.slot(len) }.set(Some(fiber));
        self.len.set(len + 1);
        self.prefetch(len + AHEAD);
    }

    /// Fetches the header in a slot, and the top of its stack, if this thread uses thousands.
    #[inline(always)]
    fn prefetch(&self, index: usize) {
        // SAFETY: `limit` is not zero. A prefetch never faults, and every x86-64 has it.
        unsafe {
            if self.limit.get() > *KEPT.start()
                && let Some(fiber) = self.slot(index % *KEPT.end()).get()
            {
                let header: *const i8 = ptr::from_ref(fiber).cast();
                _mm_prefetch::<_MM_HINT_T0>(header);
                _mm_prefetch::<_MM_HINT_T0>(header.wrapping_sub(128));
            }
        }
    }

    #[cold]
    fn miss(&self, class: usize) -> Result<Fiber, StackError> {
        // Most threads touch one page of it, where an allocator might clear them all. Zeroes are empty slots.
        if self.slots.get().is_null()
            && !self.is_closed.get()
            && let Some(slots) = pool::map(size_of::<Slots>())
        {
            self.slots.set(slots.cast());
            self.set_limit(*KEPT.start());
        }
        if self.spilled.get() > 0 && self.limit.get() > 0 {
            self.spilled.update(|spilled| spilled - 1);
            self.set_limit((self.limit.get() + 1).min(*KEPT.end()));
        }
        self.unsorted.update(|count| count + 1);
        pool::take(class).inspect(|fiber| fiber.cache.set(ptr::from_ref(self).cast()))
    }

    /// The processor fetches ahead along a chain of fibers only if their addresses rise or fall in step, which
    /// trading with the pool upsets.
    fn sort(&self) {
        self.unsorted.set(0);
        // SAFETY: the slots are allocated unless there are no stacks, and nothing else refers to them meanwhile.
        if let Some(slots) = unsafe { self.slots.get().as_mut() } {
            slots[..self.len.get()].sort_unstable_by_key(|slot| slot.get().map(Header::address));
        }
    }

    fn set_limit(&self, limit: usize) {
        self.limit.set(limit);
        self.whole_limit.set(KEPT_WHOLE.min(limit));
    }

    fn shrink_to(&self, limit: usize) {
        self.set_limit(limit);
        while self.len.get() > limit
            && let Some(fiber) = self.pop()
        {
            // SAFETY: a cached stack is unused.
            unsafe { pool::give_back(fiber) };
        }
    }

    /// # Safety
    ///
    /// Nothing may use the stack any more.
    unsafe fn give_back_surplus(&self, fiber: Fiber) {
        if self.len.get() >= self.limit.get() {
            if self.unsorted.get() > self.len.get() / 64 {
                self.sort();
            }
            self.spilled.update(|spilled| spilled + 1);
            if self.spilled.get() > *KEPT.end() {
                self.spilled.set(0);
                self.shrink_to(self.limit.get().min(*KEPT.start()));
            }
            // SAFETY: as for this function.
            return unsafe { pool::give_back(fiber) };
        }
        let Range { start, end } = bounds(fiber);
        // SAFETY: the words are inside the stack, which is ours to read and to clear. There is room for it.
        unsafe {
            // A frame need not write all of its bytes, so this can miss a deep stack. That only
            // keeps memory for longer.
            if ptr::with_exposed_provenance::<[u64; 16]>(end - DEEP - 128).read_volatile() != [0; 16] {
                pool::discard(start..end - DEEP);
            }
            self.push(fiber);
        }
    }
}
