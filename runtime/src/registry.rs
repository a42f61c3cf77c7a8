//! How a tool outside the process finds every fiber: an ELF note, a descriptor, a list of slabs.
//!
//! These layouts are a stored format: see "The runtime's descriptor" in `docs/formats.md`.

use std::arch::naked_asm;
use std::mem::offset_of;
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use crate::fiber::{Fiber, Header};

/// Headers at one page offset would compete for the same cache sets, so slot `i` has its header
/// `(i % STAGGER_COUNT) * STAGGER_STEP` bytes lower.
const STAGGER_STEP: usize = 64;
const STAGGER_COUNT: usize = 16;

#[repr(C)]
struct Descriptor {
    magic: [u8; 8],
    version: u32,
    header_size: u32,
    slabs: AtomicPtr<Slab>,
    stagger_step: u32,
    stagger_count: u32,
    field_offsets: [u32; 11],
}

static DESCRIPTOR: Descriptor = Descriptor {
    magic: *b"FIBSCOPE",
    version: 1,
    header_size: size_of::<Header>() as u32,
    slabs: AtomicPtr::new(ptr::null_mut()),
    stagger_step: STAGGER_STEP as u32,
    stagger_count: STAGGER_COUNT as u32,
    field_offsets: [
        offset_of!(Header, parent_fiber) as u32,
        offset_of!(Header, saved_sp) as u32,
        offset_of!(Header, innermost) as u32,
        offset_of!(Header, stack_base) as u32,
        offset_of!(Header, id) as u32,
        offset_of!(Header, resumes) as u32,
        offset_of!(Header, effect) as u32,
        offset_of!(Header, name) as u32,
        offset_of!(Header, site) as u32,
        offset_of!(Header, wait_resumes) as u32,
        offset_of!(Header, wait) as u32,
    ],
};

/// Returns the descriptor, and carries the note that points to it.
///
/// A linker takes an object from a library only if something in it is used. With the note in a
/// function that every user of the descriptor calls, it is there whenever a fiber can be.
#[unsafe(naked)]
extern "sysv64" fn descriptor() -> &'static Descriptor {
    naked_asm!(
        ".hidden {descriptor}",
        ".pushsection .note.fiberscope, \"aR\", @note",
        ".balign 4",
        ".long 11, 8, 1", // Size of the name, size of the value, type.
        ".asciz \"fiberscope\"",
        ".balign 4",
        ".quad {descriptor} - .", // Relative, so that it needs no relocation at load time.
        ".popsection",
        ".cfi_startproc",
        "lea rax, [rip + {descriptor}]",
        "ret",
        ".cfi_endproc",
        descriptor = sym DESCRIPTOR,
    )
}

/// One mapping cut into equal slots. From its low end a slot holds a guard, a stack and a header.
#[repr(C)]
pub(crate) struct Slab {
    next: AtomicPtr<Slab>,
    pub base: usize,
    pub slot_size: usize,
    pub guard_size: usize,
    pub slots: usize,
    /// The slots below this index have a guard and have been handed out at least once.
    pub used: AtomicUsize,
}

impl Slab {
    /// Adds a slab to the list, for good.
    ///
    /// # Safety
    ///
    /// `slots * slot_size` zeroed bytes at `base` must be exposed and stay mapped for ever.
    pub unsafe fn register(base: usize, slot_size: usize, guard_size: usize, slots: usize) -> &'static Slab {
        let (next, used) = (AtomicPtr::default(), AtomicUsize::new(0));
        let slab: &Slab = Box::leak(Box::new(Slab { next, base, slot_size, guard_size, slots, used }));
        let push = |head: *mut Slab| {
            slab.next.store(head, Ordering::Relaxed);
            Some(ptr::from_ref(slab).cast_mut())
        };
        // It cannot fail: `push` always gives a new head.
        let _ = descriptor().slabs.fetch_update(Ordering::AcqRel, Ordering::Acquire, push);
        slab
    }

    /// Every slab. Takes no lock, so a signal handler may call it.
    pub fn all() -> impl Iterator<Item = &'static Slab> {
        // SAFETY: the list holds only leaked slabs.
        let follow = |link: &AtomicPtr<Slab>| unsafe { link.load(Ordering::Acquire).as_ref() };
        std::iter::successors(follow(&descriptor().slabs), move |slab| follow(&slab.next))
    }

    pub fn header(&self, slot: usize) -> Fiber {
        assert!(slot < self.slots);
        let top = self.base + (slot + 1) * self.slot_size;
        let address = top - size_of::<Header>() - slot % STAGGER_COUNT * STAGGER_STEP;
        // SAFETY: the address is aligned and inside the slab, and zeroes are a valid header.
        unsafe { &*ptr::with_exposed_provenance(address) }
    }
}
