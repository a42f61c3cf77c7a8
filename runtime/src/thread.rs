//! What each thread keeps: its current fiber, its root header and its fiber ids.

use std::cell::Cell;
use std::io::{self, Write};
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::fiber::{Detour, Fiber, Header};
use crate::overflow::SignalStack;
use crate::stack::{self, StackError};

/// A thread takes ids from the process in blocks of this many.
const ID_BLOCK: u64 = 1 << 20;

struct State {
    /// Stands for the system stack.
    root: Header,
    /// `None` until the thread creates its first fiber.
    current: Cell<Option<Fiber>>,
    /// The header of the newest part of the system stack: the root, or that of an external call.
    system: Cell<Option<Fiber>>,
    /// A multiple of `ID_BLOCK` means that the block is used up. Ids only grow.
    next_id: Cell<u64>,
    /// Fibers with a lower id may never run again.
    lowest_live_id: Cell<u64>,
}

/// Notices that the thread's locals are being destroyed.
struct Teardown(Cell<Option<SignalStack>>);

thread_local! {
    // It has no destructor, so it costs no check and outlasts the locals that have one.
    static STATE: State = const {
        State {
            root: Header::zeroed(),
            current: Cell::new(None),
            system: Cell::new(None),
            next_id: Cell::new(0),
            lowest_live_id: Cell::new(1),
        }
    };
    static TEARDOWN: Teardown = const { Teardown(Cell::new(None)) };
}

impl Drop for Teardown {
    fn drop(&mut self) {
        STATE.with(|state| state.lowest_live_id.set(state.next_id.get()));
        // `exit` destroys the locals on whatever fiber calls it. No effect may get back out of that.
        current().into_iter().flat_map(Header::and_ancestors).for_each(|fiber| fiber.clauses.set(None));
        stack::close_cache();
    }
}

#[inline(always)]
fn state() -> &'static State {
    // SAFETY: `STATE` is never destroyed while its thread runs, and is not `Sync`, so the
    // reference cannot reach another.
    unsafe { &*STATE.with(ptr::from_ref) }
}

#[inline(always)]
pub(crate) fn current() -> Option<Fiber> {
    state().current.get()
}

#[inline(always)]
pub(crate) fn set_current(fiber: Fiber) {
    state().current.set(Some(fiber));
}

#[inline(always)]
pub(crate) fn system() -> &'static Cell<Option<Fiber>> {
    &state().system
}

/// Aborts unless `fiber`, which is about to end, is the current one and has the detour that it began with.
///
/// Another stackful library can switch away from a fiber without our knowing, and code that runs then takes that fiber for
/// its own. This does no harm as long as fibers still end innermost first.
#[inline(always)]
pub(crate) fn assert_is_innermost(fiber: Fiber, detour: Detour) {
    #[cold]
    fn abort() -> ! {
        let _ = writeln!(
            io::stderr(),
            "a fiber of fiberscope-runtime has ended before one that was started on top of it, because another stackful library, \
             or another version of this crate, has switched across it; let that suspend only outside such fibers"
        );
        std::process::abort()
    }
    let address = |fiber: Option<Fiber>| fiber.map(Header::address);
    if address(current()) != Some(fiber.address()) || address(fiber.detour.get()) != address(detour) {
        abort();
    }
}

/// False if the fiber's frames may refer to something that is gone.
#[inline(always)]
pub(crate) fn may_run(fiber: Fiber) -> bool {
    fiber.id.get() >= state().lowest_live_id.get()
}

/// Gives the id for a new fiber. From then on the thread has a [`current`] one.
#[inline(always)]
pub(crate) fn next_id() -> Result<u64, StackError> {
    let mut id = state().next_id.get();
    if id.is_multiple_of(ID_BLOCK) {
        id = take_id_block()?;
    }
    state().next_id.set(id + 1);
    Ok(id)
}

#[cold]
fn take_id_block() -> Result<u64, StackError> {
    static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
    if current().is_none() {
        let signal_stack = SignalStack::install(current)?;
        TEARDOWN.with(|teardown| teardown.0.set(signal_stack));
        set_current(&state().root);
        system().set(current());
    }
    Ok(NEXT_BLOCK.fetch_add(ID_BLOCK, Ordering::Relaxed) + 1)
}
