//! The process state that we inherited, and that a command which we run must inherit too.
//!
//! That state changes as we run: Rust's start-up code ignores `SIGPIPE` and opens closed standard streams, we block and
//! handle signals, and we raise our score for the kernel's out-of-memory killer.
//! So the original state is saved before we change it, and restored in the child between `fork` and `exec`.

use std::ffi::CStr;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;
use std::{fs, mem, ptr};

use nix::libc;
use nix::sys::signal::{SigSet, Signal};

struct Inherited {
    ignored: SigSet,
    blocked: SigSet,
    /// Whether each of standard input, output and error was closed.
    is_closed: [bool; 3],
}

static INHERITED: OnceLock<Inherited> = OnceLock::new();

const OOM_SCORE: &CStr = c"/proc/self/oom_score_adj";
/// The original contents of [`OOM_SCORE`]. Set only if we have changed the score.
static INHERITED_OOM_SCORE: OnceLock<Vec<u8>> = OnceLock::new();

// SAFETY: the C library calls each function in this section before `main`, and `note` needs nothing of Rust's set-up.
#[unsafe(link_section = ".init_array")]
#[used]
static NOTE_AT_START: extern "C" fn() = note;

extern "C" fn note() {
    // SAFETY: zeroes are a valid `sigaction`, and with a null new action the call only fills in `action`.
    let is_ignored = |&signal: &Signal| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal as i32, ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    };
    let _ = INHERITED.set(Inherited {
        ignored: Signal::iterator().filter(is_ignored).collect(),
        blocked: SigSet::thread_get_mask().unwrap_or(SigSet::empty()),
        // SAFETY: this only asks for a descriptor's flags.
        is_closed: [0, 1, 2].map(|stream| unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0),
    });
}

/// Makes us the process that the kernel kills if memory runs out, to spare a target in the same container.
pub fn volunteer_for_oom_killer() {
    let path = &*OOM_SCORE.to_string_lossy();
    if let Ok(score) = fs::read(path)
        && fs::write(path, "1000").is_ok()
    {
        let _ = INHERITED_OOM_SCORE.set(score);
    }
}

pub fn was_ignored(signal: Signal) -> bool {
    INHERITED.get().is_some_and(|inherited| inherited.ignored.contains(signal))
}

pub fn pass_on(command: &mut Command) {
    let Some(Inherited { ignored, blocked, is_closed }) = INHERITED.get() else { return };
    // SAFETY: the child makes only system calls, with no lock and no allocation, and sets no handler.
    unsafe {
        command.pre_exec(move || {
            if let Some(score) = INHERITED_OOM_SCORE.get() {
                let file = libc::open(OOM_SCORE.as_ptr(), libc::O_WRONLY);
                libc::write(file, score.as_ptr().cast(), score.len());
                libc::close(file);
            }
            ignored.iter().for_each(|signal| _ = libc::signal(signal as i32, libc::SIG_IGN));
            (0..)
                .zip(is_closed)
                .filter(|&(_, &is_closed)| is_closed)
                .for_each(|(stream, _)| _ = libc::close(stream));
            Ok(blocked.thread_set_mask()?)
        });
    }
}
