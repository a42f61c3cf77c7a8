//! The process's stacks: maps slabs, guards their slots and takes free stacks back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{io, ptr};

use super::{CLASSES, MIN_SIZE, StackError, bounds};
use crate::fiber::Fiber;
use crate::registry::Slab;
use crate::switch;

/// Rust probes every page of a large frame. C may not, so the guard is more than one page.
const GUARD_SIZE: usize = 16 << 10;
/// Slabs double from the first size to the second.
const FIRST_SLAB: usize = 4 << 20;
const LARGEST_SLAB: usize = 64 << 20;

/// An `mprotect` guard costs two of the 65,530 mappings that a process may have, and one made by
/// `madvise` costs none. But gdb's `gcore` drops a mapping at its first `madvise` guard, so a slab
/// gets the costly kind if it is mapped before there are this many stacks.
const MPROTECT_GUARDS: usize = 2048;
/// Since Linux 6.13.
const MADV_GUARD_INSTALL: libc::c_int = 102;
const MADV_GUARD_REMOVE: libc::c_int = 103;

struct PooledSlab {
    slab: &'static Slab,
    guard_by_madvise: bool,
    /// Used slots that have come back. Their memory is gone, so they cannot be linked in place.
    free: Vec<u16>,
}

struct Class {
    /// By base address.
    slabs: BTreeMap<usize, PooledSlab>,
    /// Those with a slot that is free or unused. The highest is the oldest, and is filled first.
    with_room: BTreeSet<usize>,
}

struct Pool {
    classes: [Class; CLASSES],
    slots: usize,
}

fn pool() -> MutexGuard<'static, Pool> {
    const EMPTY: Class = Class { slabs: BTreeMap::new(), with_room: BTreeSet::new() };
    static POOL: Mutex<Pool> = Mutex::new(Pool { classes: [EMPTY; CLASSES], slots: 0 });
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cold]
pub(super) fn take(class: usize) -> Result<Fiber, StackError> {
    let fiber = pool().take(class)?;
    fiber.size_class.set(class as u8);
    switch::prepare_once(fiber);
    Ok(fiber)
}

/// # Safety
///
/// Nothing may use the stack any more.
pub(super) unsafe fn give_back(fiber: Fiber) {
    let (class, stack) = (usize::from(fiber.size_class.get()), bounds(fiber));
    // SAFETY: as for this function. The header consists of cells, for which zero is valid.
    unsafe { discard(stack.clone()) };
    let Class { slabs, with_room } = &mut pool().classes[class];
    if let Some((&base, pooled)) = slabs.range_mut(..stack.start).next_back() {
        pooled.free.push(((stack.start - base) / pooled.slab.slot_size) as u16);
        with_room.insert(base);
        if pooled.guard_by_madvise && pooled.free.len() == pooled.slab.slots {
            pooled.start_afresh();
        }
    }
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
    fn take(&mut self, class: usize) -> Result<Fiber, StackError> {
        let Class { slabs, with_room } = &mut self.classes[class];
        let pooled = match with_room.last().and_then(|base| slabs.get_mut(base)) {
            Some(pooled) => pooled,
            None => {
                let size = (FIRST_SLAB << slabs.len().min(16)).min(LARGEST_SLAB);
                let slab = map_slab(size, (MIN_SIZE << class) + GUARD_SIZE)?;
                let new = PooledSlab {
                    slab,
                    guard_by_madvise: self.slots >= MPROTECT_GUARDS,
                    free: Vec::with_capacity(slab.slots),
                };
                self.slots += slab.slots;
                with_room.insert(slab.base);
                slabs.entry(slab.base).or_insert(new)
            }
        };
        let slot = pooled.free.pop().map_or_else(|| pooled.guard_next_slot(), |slot| Ok(slot.into()))?;
        if pooled.free.is_empty() && pooled.slab.used.load(Ordering::Relaxed) == pooled.slab.slots {
            with_room.remove(&pooled.slab.base);
        }
        Ok(pooled.slab.header(slot))
    }
}

impl PooledSlab {
    fn guard_next_slot(&self) -> Result<usize, StackError> {
        let slot = self.slab.used.load(Ordering::Relaxed);
        let guard = pointer(self.slab.base + slot * self.slab.slot_size);
        // SAFETY: the guard is in a slot that is not in use.
        let guarded = unsafe {
            (self.guard_by_madvise
                && libc::madvise(guard, GUARD_SIZE, MADV_GUARD_INSTALL) == 0
                && such_guards_hold(guard))
                || libc::mprotect(guard, GUARD_SIZE, libc::PROT_NONE) == 0
        };
        if !guarded {
            return Err(StackError::refused(io::Error::last_os_error()));
        }
        self.slab.used.store(slot + 1, Ordering::Release);
        Ok(slot)
    }

    /// Gives back the page tables of a slab whose slots are all free, which its guards would keep.
    fn start_afresh(&mut self) {
        let &Slab { base, slots, slot_size, .. } = self.slab;
        self.slab.used.store(0, Ordering::Release);
        self.free.clear();
        // SAFETY: no stack in it is in use, and each gets a guard again before it is.
        unsafe {
            libc::madvise(pointer(base), slots * slot_size, MADV_GUARD_REMOVE);
            discard(base..base + slots * slot_size);
        }
    }
}

/// An emulator may accept the advice and do nothing, so the first `guard` is tried.
fn such_guards_hold(guard: *const libc::c_void) -> bool {
    static HOLDS: OnceLock<bool> = OnceLock::new();
    // SAFETY: the kernel checks the address. If it can read there, it finds an empty path.
    let is_refused = || unsafe { libc::syscall(libc::SYS_access, guard, libc::F_OK) } < 0;
    *HOLDS.get_or_init(|| is_refused() && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT))
}

/// Maps about `size` bytes of slots, or fewer if the kernel will not give that much.
fn map_slab(size: usize, slot_size: usize) -> Result<&'static Slab, StackError> {
    let mut slots = (size / slot_size).max(1);
    loop {
        if let Some(base) = map(slots * slot_size) {
            // SAFETY: it is never unmapped.
            return Ok(unsafe { Slab::register(base.expose_provenance(), slot_size, GUARD_SIZE, slots) });
        }
        if slots == 1 {
            return Err(StackError::refused(io::Error::last_os_error()));
        }
        slots /= 2;
    }
}

/// Maps zeroes, which take memory only once they are touched.
pub(super) fn map(len: usize) -> Option<*mut libc::c_void> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
    // SAFETY: a new private mapping aliases nothing.
    unsafe {
        let base = libc::mmap(ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0);
        // A huge page would commit eight stacks in full at the first touch of one.
        (base != libc::MAP_FAILED)
            .then_some(base)
            .inspect(|&base| _ = libc::madvise(base, len, libc::MADV_NOHUGEPAGE))
    }
}

fn pointer(address: usize) -> *mut libc::c_void {
    ptr::with_exposed_provenance_mut(address)
}
