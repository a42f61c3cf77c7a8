//! Puts the terminal back when a fault or an abort ends the process, since no destructor runs then.

use std::io;
use std::sync::OnceLock;

use nix::libc;
use nix::sys::signal::Signal::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, sigaction};
use nix::sys::termios::tcgetattr;

/// Ends each kind of mouse report, leaves the alternate screen, and shows the cursor.
const RESET: &[u8] = b"\x1b[?1006l\x1b[?1015l\x1b[?1003l\x1b[?1002l\x1b[?1000l\x1b[?1049l\x1b[?25h";

static SETTINGS: OnceLock<libc::termios> = OnceLock::new();

/// Call it while the terminal is as the user had it, and before a target is opened: that handles `SIGBUS` too.
pub fn restore_terminal_first() {
    let Ok(settings) = tcgetattr(io::stdin()) else { return };
    let _ = SETTINGS.set(settings.into());
    let flags = SaFlags::SA_RESETHAND | SaFlags::SA_ONSTACK;
    let action = SigAction::new(SigHandler::Handler(restore_and_die), flags, SigSet::empty());
    for signal in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS] {
        // SAFETY: the handler makes only calls that are safe in one.
        let _ = unsafe { sigaction(signal, &action) };
    }
}

extern "C" fn restore_and_die(signal: libc::c_int) {
    // SAFETY: plain system calls, which read what they are given. The signal has its default action again.
    unsafe {
        libc::write(libc::STDOUT_FILENO, RESET.as_ptr().cast(), RESET.len());
        if let Some(settings) = SETTINGS.get() {
            libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, settings);
        }
        libc::raise(signal);
    }
}
