//! Turns a fault in a guard into a message, and passes every other fault on.

use std::fmt::{self, Write};
use std::sync::atomic::Ordering;
use std::sync::{Once, OnceLock};
use std::{mem, process, ptr};

use libc::{c_int, c_void, siginfo_t};

use crate::fiber::Fiber;
use crate::registry::Slab;
use crate::stack::{self, StackError};

const SIGNAL_STACK_SIZE: usize = 64 << 10;

static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();
/// Gives the fiber that the calling thread runs.
static CURRENT_FIBER: OnceLock<fn() -> Option<Fiber>> = OnceLock::new();

/// The stack that the handler runs on, in a thread that had none.
pub(crate) struct SignalStack(Fiber);

impl SignalStack {
    /// Makes sure that an overflow on this thread is reported.
    pub fn install(current_fiber: fn() -> Option<Fiber>) -> Result<Option<Self>, StackError> {
        static HANDLER: Once = Once::new();
        CURRENT_FIBER.get_or_init(|| current_fiber);
        HANDLER.call_once(install_handler);
        if current_signal_stack().ss_flags & libc::SS_DISABLE == 0 {
            return Ok(None);
        }
        let fiber = stack::take(SIGNAL_STACK_SIZE)?;
        let start = stack::bounds(fiber).start;
        let ss_sp = ptr::with_exposed_provenance_mut(start);
        let new = libc::stack_t { ss_sp, ss_flags: 0, ss_size: fiber.address() - start };
        // SAFETY: the memory is ours until `drop`.
        unsafe { libc::sigaltstack(&new, ptr::null_mut()) };
        Ok(Some(Self(fiber)))
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        let off = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
        let still_ours = current_signal_stack().ss_sp.addr() == stack::bounds(self.0).start;
        // SAFETY: the stack is freed only once the kernel has let go of it, which it refuses to do
        // while a handler runs there. If someone replaced it they may put it back, so it is leaked.
        unsafe {
            if still_ours && libc::sigaltstack(&off, ptr::null_mut()) == 0 {
                stack::give_back(self.0);
            }
        }
    }
}

fn current_signal_stack() -> libc::stack_t {
    let mut current = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: it writes one `stack_t`.
    unsafe { libc::sigaltstack(ptr::null(), &mut current) };
    current
}

fn install_handler() {
    // SAFETY: zeroes are a valid `sigaction`, and `on_fault` has the signature for `SA_SIGINFO`.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGSEGV, ptr::null(), &mut action);
        PREVIOUS.get_or_init(|| action);
        // The mask and the other flags stay, so the previous handler runs as it asked to.
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = action.sa_flags & !libc::SA_RESETHAND | libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
    }
}

extern "C" fn on_fault(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let (was_sent, address) = unsafe { ((*info).si_code <= 0, (*info).si_addr().addr()) };
    if !was_sent && let Some(fiber) = fiber_guarded_by(address) {
        let _ = report(fiber);
        process::abort();
    }
    let Some(previous) = PREVIOUS.get() else { process::abort() };
    // SAFETY: the previous handler is called with the signature that its flags declare.
    unsafe {
        match previous.sa_sigaction {
            libc::SIG_IGN if was_sent => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                // A fault repeats when we return. A signal that was sent must be sent again.
                libc::signal(signal, libc::SIG_DFL);
                if was_sent {
                    libc::raise(signal);
                }
            }
            handler => {
                if previous.sa_flags & libc::SA_RESETHAND != 0 {
                    libc::signal(signal, libc::SIG_DFL);
                }
                if previous.sa_flags & libc::SA_SIGINFO != 0 {
                    mem::transmute::<usize, extern "C" fn(c_int, *mut siginfo_t, *mut c_void)>(handler)(
                        signal, info, context,
                    );
                } else {
                    mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal);
                }
            }
        }
    }
}

/// The running fiber whose guard holds `address`. A wild pointer into another guard is no overflow.
fn fiber_guarded_by(address: usize) -> Option<Fiber> {
    let fiber = Slab::all().find_map(|slab| {
        let offset = address.checked_sub(slab.base)?;
        let slot = offset / slab.slot_size;
        let in_guard = slot < slab.used.load(Ordering::Acquire) && offset % slab.slot_size < slab.guard_size;
        in_guard.then(|| slab.header(slot))
    })?;
    // In a switch, and in a fiber's first prologue, rsp is ahead of the thread's current fiber.
    let current = CURRENT_FIBER.get()?()?;
    let is_child = fiber.holds.get() > 0 && fiber.parent_fiber.get().is_some_and(|parent| parent.is(current));
    (fiber.is(current) || is_child).then_some(fiber)
}

fn report(fiber: Fiber) -> fmt::Result {
    let site = fiber.site.get();
    // SAFETY: the fiber is running, so its name has not been dropped. The file is static.
    let (name, file) = unsafe { (fiber.name.get().get(), site.file.get()) };
    writeln!(
        RawStderr,
        "\nfiber '{}' has overflowed its stack of {} KiB\n  created at {}:{}:{}\n  \
         look for runaway recursion, or give it more with `stack_size`",
        name.unwrap_or("<unnamed>"),
        stack::bounds(fiber).len() >> 10,
        file.unwrap_or("?"),
        site.line,
        site.column,
    )
}

/// Standard error, with no lock and no allocation.
struct RawStderr;

impl Write for RawStderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: it reads the bytes of `text`.
        let written = unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
        if written < 0 { Err(fmt::Error) } else { Ok(()) }
    }
}
