//! Keeps effects from getting back out of `exit`.
//!
//! glibc's `exit` destroys the thread's locals on whatever fiber calls it, newest first, before any hook runs. If a
//! destructor performed, the handler could go on with a borrow of a local that is gone. So this module's calls of
//! `exit`, which include that of `std::process::exit`, are bound to a function that first sets a barrier. The symbol is
//! hidden, so no other module sees it, and weak, so it gives way to a static C library's.

use std::arch::global_asm;
use std::ffi::{c_int, c_void};
use std::mem;

use crate::fiber::Header;
use crate::thread;

global_asm!(
    // With LTO, a second version of this crate is in the same object.
    ".ifndef .Lfiberscope_has_exit",
    ".Lfiberscope_has_exit:",
    ".weak exit",
    ".hidden exit",
    ".type exit, @function",
    "exit:",
    ".cfi_startproc",
    "jmp {exit_behind_barrier}",
    ".cfi_endproc",
    ".size exit, . - exit",
    ".endif",
    exit_behind_barrier = sym exit_behind_barrier,
);

/// GNU ld has passed this crate by the time that `std` asks for `exit`, and takes this object only for this.
#[used]
static KEPT: extern "C" fn(c_int) -> ! = exit_behind_barrier;

extern "C" fn exit_behind_barrier(status: c_int) -> ! {
    let _barrier = thread::current().map(|current| current.detour_past(Header::barrier()));
    // SAFETY: what the dynamic linker knows by that name is the C library's, or stands in for it.
    unsafe {
        match mem::transmute::<*mut c_void, Option<extern "C" fn(c_int) -> !>>(libc::dlsym(
            libc::RTLD_DEFAULT,
            c"exit".as_ptr(),
        )) {
            Some(exit) => exit(status),
            None => {
                libc::fflush(std::ptr::null_mut());
                libc::_exit(status)
            }
        }
    }
}
