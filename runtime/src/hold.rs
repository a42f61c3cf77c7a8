//! Counted references to a fiber.

use std::mem;

use crate::fiber::{Fiber, HandlerVtable};
use crate::stack;

/// Keeps a fiber's stack, and the handler that is stored on it.
///
/// A clause borrows its closure from there and may outlast the body, by resuming it to its end. So
/// each active driver has a hold, as has a continuation. A fiber that has not finished always has
/// one: only a finished fiber's last hold is ever dropped.
pub struct Hold(Fiber);

impl Hold {
    /// # Safety
    ///
    /// The fiber must be new, and have its handler.
    #[inline(always)]
    pub(crate) unsafe fn first(fiber: Fiber) -> Self {
        fiber.holds.set(1);
        Self(fiber)
    }

    /// # Safety
    ///
    /// The fiber must have another hold.
    #[inline(always)]
    pub(crate) unsafe fn new(fiber: Fiber) -> Self {
        fiber.holds.set(fiber.holds.get() + 1);
        Self(fiber)
    }

    #[inline(always)]
    pub(crate) fn fiber(&self) -> Fiber {
        self.0
    }

    /// Takes the fiber's address from where a switch has left it. The copy that we had is on the stack, which
    /// can be read only after three other loads, and the next switch would wait for them all.
    ///
    /// # Safety
    ///
    /// It must be the same fiber.
    #[inline(always)]
    pub(crate) unsafe fn refresh(&mut self, fiber: Fiber) {
        self.0 = fiber;
    }

    #[inline(always)]
    pub(crate) fn share(&self) -> Self {
        // SAFETY: we are that other hold.
        unsafe { Self::new(self.0) }
    }

    /// Gives up a hold that is known not to be the last.
    #[inline(always)]
    pub(crate) fn unshare(self) {
        self.0.holds.set(self.0.holds.get() - 1);
        mem::forget(self);
    }

    #[inline(always)]
    pub(crate) fn vtable(&self) -> &'static HandlerVtable {
        // SAFETY: this was a condition of `new`.
        unsafe { self.0.handler.get().unwrap_unchecked() }
    }

    /// Drops the handler now, and leaves only the stack to the last hold.
    ///
    /// # Safety
    ///
    /// The fiber must have finished, and none of its clauses be running.
    pub(crate) unsafe fn drop_handler(&self) {
        const GONE: HandlerVtable =
            HandlerVtable { drive: std::ptr::null(), discard: |_| None, drop_handler: |_| (), bare: false };
        let drop_handler = self.vtable().drop_handler;
        self.0.handler.set(Some(&GONE));
        // SAFETY: as for this function.
        unsafe { drop_handler(self.0) }
    }
}

impl Drop for Hold {
    #[inline(always)]
    fn drop(&mut self) {
        let holds = self.0.holds.get() - 1;
        self.0.holds.set(holds);
        if holds == 0 {
            // SAFETY: this was the last.
            unsafe { free(self.0, self.vtable()) }
        }
    }
}

/// # Safety
///
/// The fiber must have no hold left.
#[inline]
unsafe fn free(fiber: Fiber, vtable: &HandlerVtable) {
    // SAFETY: so it has finished, and no clause is running. If a destructor panics, the stack leaks.
    unsafe {
        (vtable.drop_handler)(fiber);
        stack::give_back(fiber);
    }
}
