//! The process's stacks: maps slabs, guards their slots and takes free stacks back.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, ptr};

use super::{CLASSES, MIN_SIZE, StackError, bounds};
use crate::fiber::Fiber;
use crate::registry::Slab;

/// Rust probes every page of a large frame. C may not, so the guard is more than one page.
const GUARD_SIZE: usize = 16 << 10;
/// Slabs double from the first size to the second.
const FIRST_SLAB: usize = 4 << 20;
const LARGEST_SLAB: usize = 1 << 30;

/// An `mprotect` guard costs two of the 65,530 mappings that a process may have, and one made by
/// `madvise` costs none. But gdb's `gcore` drops a mapping at its first `madvise` guard, so a slab
/// gets the costly kind if it is mapped before there are this many stacks.
const MPROTECT_GUARDS: usize = 2048;
/// Since Linux 6.13.
const MADV_GUARD_INSTALL: libc::c_int = 102;

struct Class {
    /// The slab that new stacks are cut from, and whether its guards may use `madvise`.
    slab: Option<(&'static Slab, bool)>,
    /// Header addresses. The memory around them has been given back, so they cannot be linked.
    free: Vec<usize>,
}

struct Pool {
    classes: [Class; CLASSES],
    stacks: usize,
}

fn pool() -> MutexGuard<'static, Pool> {
    static POOL: Mutex<Pool> =
        Mutex::new(Pool { classes: [const { Class { slab: None, free: Vec::new() } }; CLASSES], stacks: 0 });
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cold]
pub(super) fn take(class: usize) -> Result<Fiber, StackError> {
    let mut pool = pool();
    let fiber: Fiber = match pool.classes[class].free.pop() {
        // SAFETY: `give_back` put the address of a header there.
        Some(address) => unsafe { &*ptr::with_exposed_provenance(address) },
        None => pool.cut(class)?,
    };
    drop(pool);
    fiber.size_class.set(class as u8);
    Ok(fiber)
}

/// # Safety
///
/// Nothing may use the stack any more.
pub(super) unsafe fn give_back(fiber: Fiber) {
    let class = usize::from(fiber.size_class.get());
    // SAFETY: as for this function. The header consists of cells, for which zero is valid.
    unsafe { discard(bounds(fiber)) };
    pool().classes[class].free.push(fiber.address());
}

/// Gives pages back to the kernel.
///
/// # Safety
///
/// They must be pages of a stack that may become zeroes.
pub(super) unsafe fn discard(pages: Range<usize>) {
    // SAFETY: as for this function. It fails only for locked memory, which then stays as it is.
    unsafe { libc::madvise(pointer(pages.start), pages.len(), libc::MADV_DONTNEED) };
}

impl Pool {
    fn cut(&mut self, class: usize) -> Result<Fiber, StackError> {
        let current = &mut self.classes[class].slab;
        let (slab, use_madvise) = match *current {
            Some((slab, use_madvise)) if slab.used.load(Ordering::Relaxed) < slab.slots => {
                (slab, use_madvise)
            }
            full => {
                let size = full.map_or(FIRST_SLAB, |(slab, _)| 2 * slab.slots * slab.slot_size);
                let slab = map_slab(size.min(LARGEST_SLAB), (MIN_SIZE << class) + GUARD_SIZE)?;
                *current.insert((slab, self.stacks >= MPROTECT_GUARDS))
            }
        };
        let slot = slab.used.load(Ordering::Relaxed);
        let guard = pointer(slab.base + slot * slab.slot_size);
        // SAFETY: the guard is in a slot that has never been handed out.
        let guarded = unsafe {
            (use_madvise && libc::madvise(guard, GUARD_SIZE, MADV_GUARD_INSTALL) == 0)
                || libc::mprotect(guard, GUARD_SIZE, libc::PROT_NONE) == 0
        };
        if !guarded {
            return Err(StackError::refused(io::Error::last_os_error()));
        }
        slab.used.store(slot + 1, Ordering::Release);
        self.stacks += 1;
        Ok(slab.header(slot))
    }
}

/// Maps about `size` bytes of slots, or fewer if the kernel will not give that much.
fn map_slab(size: usize, slot_size: usize) -> Result<&'static Slab, StackError> {
    let mut slots = (size / slot_size).max(1);
    loop {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        let len = slots * slot_size;
        // SAFETY: a new private mapping aliases nothing, and is never unmapped.
        unsafe {
            let base = libc::mmap(ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0);
            if base != libc::MAP_FAILED {
                // A huge page would commit eight stacks in full at the first touch of one.
                libc::madvise(base, len, libc::MADV_NOHUGEPAGE);
                return Ok(Slab::register(base.expose_provenance(), slot_size, GUARD_SIZE, slots));
            }
        }
        if slots == 1 {
            return Err(StackError::refused(io::Error::last_os_error()));
        }
        slots /= 2;
    }
}

fn pointer(address: usize) -> *mut libc::c_void {
    ptr::with_exposed_provenance_mut(address)
}
