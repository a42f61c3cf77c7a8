//! Restores the terminal when a fault or an abort ends the process, since no destructor runs then.

use std::io;
use std::sync::OnceLock;

use nix::libc;
use nix::sys::signal::Signal::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, sigaction};
use nix::sys::termios::tcgetattr;

/// Escape codes that turn off each kind of mouse reporting, leave the alternate screen, and show the cursor.
const RESET: &[u8] = b"\x1b[?1006l\x1b[?1015l\x1b[?1003l\x1b[?1002l\x1b[?1000l\x1b[?1049l\x1b[?25h";

static SETTINGS: OnceLock<libc::termios> = OnceLock::new();

/// Installs handlers that restore the terminal on a fatal signal. Call this before changing the terminal's settings,
/// and before opening a target, which installs a `SIGBUS` handler of its own.
pub fn restore_terminal_first() {
    let Ok(settings) = tcgetattr(io::stdin()) else { return };
    let _ = SETTINGS.set(settings.into());
    let flags = SaFlags::SA_RESETHAND | SaFlags::SA_ONSTACK;
    let action = SigAction::new(SigHandler::Handler(restore_and_die), flags, SigSet::empty());
    for signal in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS] {
        // SAFETY: the handler makes only async-signal-safe calls.
        let _ = unsafe { sigaction(signal, &action) };
    }
}

extern "C" fn restore_and_die(signal: libc::c_int) {
    // SAFETY: plain system calls, which only read their arguments. `SA_RESETHAND` has restored the default action.
    unsafe {
        libc::write(libc::STDOUT_FILENO, RESET.as_ptr().cast(), RESET.len());
        if let Some(settings) = SETTINGS.get() {
            libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, settings);
        }
        libc::raise(signal);
    }
}
