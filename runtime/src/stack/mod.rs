//! Stacks: a cache per thread, in front of the process's slabs.

mod error;
mod pool;

use std::cell::Cell;
use std::ops::{Range, RangeInclusive};
use std::ptr;

pub use error::StackError;

use crate::fiber::Fiber;

pub(crate) const DEFAULT_SIZE: usize = 256 << 10;
const PAGE: usize = 4096;
/// Sizes are the powers of two from `MIN_SIZE` to `MAX_SIZE`; a size's class is its place in that
/// list. A panic that prints its backtrace needs a good part of the smallest.
pub(crate) const MIN_SIZE: usize = 64 << 10;
const MAX_SIZE: usize = 1 << 32;
const CLASSES: usize = (MAX_SIZE / MIN_SIZE).ilog2() as usize + 1;

/// A thread keeps this many free stacks of a class as they are.
const KEPT_WHOLE: usize = 16;
/// Any more give back what lies below this depth.
const DEEP: usize = 32 << 10;
/// It keeps this many in all. Taking a stack back from the kernel costs a hundred times as much as
/// from the cache, so a thread that keeps doing that may keep more, until it frees a great many.
const KEPT: RangeInclusive<usize> = 1024..=16_384;

struct FreeList {
    head: Cell<Option<Fiber>>,
    len: Cell<usize>,
    /// Zero once the thread is ending.
    limit: Cell<usize>,
    /// Stacks given to the pool lately, and not taken back.
    spilled: Cell<usize>,
}

thread_local! {
    static CACHE: [FreeList; CLASSES] = const {
        [const { FreeList { head: Cell::new(None), len: Cell::new(0), limit: Cell::new(*KEPT.start()), spilled: Cell::new(0) } }; CLASSES]
    };
}

impl FreeList {
    #[inline(always)]
    fn pop(&self) -> Option<Fiber> {
        let fiber = self.head.get()?;
        self.head.set(fiber.next_free.get());
        self.len.set(self.len.get() - 1);
        Some(fiber)
    }

    #[inline(always)]
    fn push(&self, fiber: Fiber) {
        fiber.next_free.set(self.head.replace(Some(fiber)));
        self.len.set(self.len.get() + 1);
    }

    #[cold]
    fn miss(&self, class: usize) -> Result<Fiber, StackError> {
        if self.spilled.get() > 0 && self.limit.get() > 0 {
            self.spilled.update(|spilled| spilled - 1);
            self.limit.update(|limit| (limit + 1).min(*KEPT.end()));
        }
        pool::take(class)
    }

    fn shrink_to(&self, limit: usize) {
        self.limit.set(limit);
        while self.len.get() > limit
            && let Some(fiber) = self.pop()
        {
            // SAFETY: a cached stack is unused.
            unsafe { pool::give_back(fiber) };
        }
    }
}

/// Takes a guarded stack of at least `size` bytes, its header included.
#[inline(always)]
pub(crate) fn take(size: usize) -> Result<Fiber, StackError> {
    if size > MAX_SIZE {
        return Err(StackError::too_large(size));
    }
    let class = (size.max(MIN_SIZE).next_power_of_two() / MIN_SIZE).ilog2() as usize;
    CACHE.with(|cache| cache[class].pop().map_or_else(|| cache[class].miss(class), Ok))
}

/// # Safety
///
/// Nothing may use the stack any more.
#[inline(always)]
pub(crate) unsafe fn give_back(fiber: Fiber) {
    CACHE.with(|cache| {
        let list = &cache[usize::from(fiber.size_class.get())];
        if list.len.get() < KEPT_WHOLE.min(list.limit.get()) {
            list.push(fiber);
        } else {
            // SAFETY: as for this function.
            unsafe { give_back_surplus(list, fiber) }
        }
    });
}

/// # Safety
///
/// Nothing may use the stack any more.
unsafe fn give_back_surplus(list: &FreeList, fiber: Fiber) {
    if list.len.get() >= list.limit.get() {
        list.spilled.update(|spilled| spilled + 1);
        if list.spilled.get() > *KEPT.end() {
            list.spilled.set(0);
            list.shrink_to(list.limit.get().min(*KEPT.start()));
        }
        // SAFETY: as for this function.
        return unsafe { pool::give_back(fiber) };
    }
    let Range { start, end } = bounds(fiber);
    if end - start > DEEP {
        // SAFETY: the words are inside the stack, which is ours to read and to clear.
        unsafe {
            // A frame need not write all of its bytes, so this can miss a deep stack. That only
            // keeps memory for longer.
            if ptr::with_exposed_provenance::<[u64; 16]>(end - DEEP - 128).read_volatile() != [0; 16] {
                pool::discard(start..end - DEEP);
            }
        }
    }
    list.push(fiber);
}

/// Gives this thread's free stacks to the process, and any that are freed from now on.
pub(crate) fn close_cache() {
    CACHE.with(|cache| {
        for list in cache {
            list.shrink_to(0);
        }
    });
}

/// The addresses of a stack, from above its guard to above its header.
pub(crate) fn bounds(fiber: Fiber) -> Range<usize> {
    let top = (fiber.address() + 1).next_multiple_of(PAGE);
    top - (MIN_SIZE << fiber.size_class.get())..top
}
