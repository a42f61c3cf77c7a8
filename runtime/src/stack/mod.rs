//! Stacks: a cache per thread, in front of the process's slabs.

mod cache;
mod error;
mod pool;

use std::ops::Range;
use std::ptr;

pub use error::StackError;

use self::cache::Cache;
use crate::fiber::Fiber;

pub(crate) const DEFAULT_SIZE: usize = 256 << 10;
const PAGE: usize = 4096;
/// Sizes are the powers of two from `MIN_SIZE` to `MAX_SIZE`; a size's class is its place in that
/// list. A panic that prints its backtrace needs a good part of the smallest.
pub(crate) const MIN_SIZE: usize = 64 << 10;
const MAX_SIZE: usize = 1 << 32;
const CLASSES: usize = (MAX_SIZE / MIN_SIZE).ilog2() as usize + 1;

thread_local! {
    static CACHES: [Cache; CLASSES] = const { [const { Cache::new() }; CLASSES] };
}

#[inline(always)]
fn cache(class: usize) -> &'static Cache {
    // SAFETY: `CACHES` is never destroyed while its thread runs, and is not `Sync`, so the
    // reference cannot reach another.
    unsafe { &(*CACHES.with(ptr::from_ref))[class] }
}

/// Takes a guarded stack of at least `size` bytes, its header included.
#[inline(always)]
pub(crate) fn take(size: usize) -> Result<Fiber, StackError> {
    if size > MAX_SIZE {
        return Err(StackError::too_large(size));
    }
    let class = (size.max(MIN_SIZE).next_power_of_two() / MIN_SIZE).ilog2() as usize;
    cache(class).take(class)
}

/// # Safety
///
/// Nothing may use the stack any more.
#[inline(always)]
pub(crate) unsafe fn give_back(fiber: Fiber) {
    // SAFETY: as for this function. The cache has set that pointer, and is of this thread, which no fiber in use leaves.
    unsafe { (*fiber.cache.get().cast::<Cache>()).give_back(fiber, fiber.resumes.get() > 1) }
}

/// Gives this thread's free stacks to the process, and any that are freed from now on.
pub(crate) fn close_cache() {
    (0..CLASSES).for_each(|class| cache(class).close());
}

/// The addresses of a stack, from above its guard to above its header.
pub(crate) fn bounds(fiber: Fiber) -> Range<usize> {
    let top = (fiber.address() + 1).next_multiple_of(PAGE);
    top - (MIN_SIZE << fiber.size_class.get())..top
}
