//! Whether suspending would capture a panic in flight.
//!
//! The thread counts its panics, so other fibers would take a suspended one for their own. `std` says only whether
//! there is any. That settles it, unless the fibers are themselves run from a destructor during a panic. Then their
//! frames are searched for a call that the compiler forbids to unwind, as it does every call of a destructor that a
//! panic makes.

use std::ffi::{c_int, c_void};
use std::thread::panicking;

use crate::fiber::Fiber;

// A call that is known not to unwind would have no entry in its caller's table, so these are not declared so.
unsafe extern "C-unwind" {
    fn _Unwind_Backtrace(
        visit: unsafe extern "C" fn(*mut c_void, *mut Search) -> c_int,
        search: *mut Search,
    ) -> c_int;
    fn _Unwind_GetCFA(frame: *mut c_void) -> usize;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
    fn _Unwind_GetLanguageSpecificData(frame: *mut c_void) -> *const u8;
}

const URC_NO_REASON: c_int = 0;
const URC_NORMAL_STOP: c_int = 4;
const DW_EH_PE_ULEB128: u8 = 0x01;
const DW_EH_PE_OMIT: u8 = 0xff;

/// Call it before a chain is entered, unless nothing can have changed since the last time.
#[inline(always)]
pub(crate) fn note_if_panicking(outer: Fiber) {
    if panicking() {
        outer.entered_in_panic.set(true);
    }
}

/// Whether the running fibers out to `outer` have a panic of their own in flight.
#[inline(always)]
pub(crate) fn is_unwinding_within(outer: Fiber) -> bool {
    panicking() && began_within(outer)
}

#[repr(C)]
struct Search {
    last_sp: usize,
    found: bool,
}

#[cold]
fn began_within(outer: Fiber) -> bool {
    if !outer.and_ancestors().any(|fiber| fiber.entered_in_panic.get()) {
        return true;
    }
    let mut search = Search { last_sp: outer.stack_base.get(), found: false };
    // SAFETY: `visit` takes a `Search`.
    unsafe { _Unwind_Backtrace(visit, &raw mut search) };
    search.found
}

unsafe extern "C" fn visit(frame: *mut c_void, search: *mut Search) -> c_int {
    // SAFETY: the unwinder passes its frame and our `Search`. The table is that of the frame's function.
    unsafe {
        let table = _Unwind_GetLanguageSpecificData(frame);
        let call = _Unwind_GetIP(frame).wrapping_sub(1).wrapping_sub(_Unwind_GetRegionStart(frame));
        (*search).found = !table.is_null() && Table(table).forbids_unwinding_from(call);
        if (*search).found || _Unwind_GetCFA(frame) == (*search).last_sp {
            URC_NORMAL_STOP
        } else {
            URC_NO_REASON
        }
    }
}

/// A place in a function's part of `.gcc_except_table`.
struct Table(*const u8);

impl Table {
    /// Whether the call at this offset in the function has a filter among its actions.
    ///
    /// # Safety
    ///
    /// It must be at the start of the function's part.
    unsafe fn forbids_unwinding_from(mut self, call: usize) -> bool {
        // SAFETY: this follows the table's own lengths and links, and gives up on a form that rustc does not write.
        unsafe {
            // Without a list of types there is no filter.
            if self.byte() != DW_EH_PE_OMIT || self.byte() == DW_EH_PE_OMIT {
                return false;
            }
            let _end_of_types = self.unsigned();
            if self.byte() != DW_EH_PE_ULEB128 {
                return false;
            }
            let size_of_calls = self.unsigned();
            let actions = self.0.add(size_of_calls);
            while self.0 < actions {
                let [start, len, _landing_pad, action] = [(); 4].map(|()| self.unsigned());
                if (start..start + len).contains(&call) {
                    return action != 0 && Self(actions.add(action - 1)).has_filter();
                }
            }
            false
        }
    }

    /// # Safety
    ///
    /// It must be at an action.
    unsafe fn has_filter(mut self) -> bool {
        // SAFETY: an action is a type, which is negative for a filter, and the distance to the next, or zero.
        unsafe {
            while self.signed() >= 0 {
                match Self(self.0).signed() {
                    0 => return false,
                    distance => self.0 = self.0.offset(distance),
                }
            }
        }
        true
    }

    unsafe fn byte(&mut self) -> u8 {
        // SAFETY: the caller knows that one is there.
        let byte = unsafe { self.0.read() };
        self.0 = self.0.wrapping_add(1);
        byte
    }

    /// A LEB128.
    unsafe fn unsigned(&mut self) -> usize {
        // SAFETY: the caller knows that one is there.
        unsafe {
            match usize::from(self.byte()) {
                last @ ..0x80 => last,
                low => low & 0x7f | self.unsigned() << 7,
            }
        }
    }

    unsafe fn signed(&mut self) -> isize {
        // SAFETY: the caller knows that one is there.
        unsafe {
            match self.byte() {
                last @ ..0x80 => isize::from((last << 1).cast_signed() >> 1),
                low => isize::from(low & 0x7f) | self.signed() << 7,
            }
        }
    }
}
