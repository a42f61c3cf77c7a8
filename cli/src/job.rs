//! Stands in for a command that we run, so that its signals and job control are as they would be without us.
//!
//! The shell knows our pid, not the command's. So a signal that is sent to us alone is passed on, and when the
//! command stops for Ctrl-Z, we stop too. We must not stop first, since a traced command cannot run
//! its signal handler while its tracer is stopped.
//!
//! A signal that is sent to the whole process group reaches the command directly, and must not be passed on as well.
//! A signal does not say whether it was sent to a process or a group. So we add a *witness* to the group: an idle
//! child that blocks the relayed signals, and so has a signal pending only if the whole group got that signal.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use nix::libc::{SI_KERNEL, signalfd_siginfo};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigSet, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpgid, getpgrp};

use crate::inherited;

const INTERRUPTS: [Signal; 3] = [SIGINT, SIGTERM, SIGHUP];
const STOPS: [Signal; 3] = [SIGTSTP, SIGTTIN, SIGTTOU];
const OTHERS: [Signal; 6] = [SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH, SIGCONT];
/// How long to wait for a signal to reach the rest of the group, and how often to poll a command that should stop.
const MOMENT_MS: u8 = 20;

/// Relays signals to a command. Create the job before any other thread, so that all threads inherit its signal mask.
pub struct Job(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_interrupted: AtomicBool,
    /// Whether the whole process group has got `SIGINT`, as from Ctrl-C.
    had_ctrl_c: AtomicBool,
    /// Locked while we must not stop for Ctrl-Z: see [`Job::stay_running`].
    busy: Mutex<()>,
    witness: Mutex<Witness>,
}

#[derive(Default)]
struct Witness {
    /// An idle process in our group, which blocks the relayed signals: any that is pending there went to the whole group.
    child: Option<Child>,
    /// A bit for each signal that an earlier `child` had pending, so the whole group got, and that we have yet to read.
    seen: u64,
    /// Whether the job is over, so that no new `child` is started and no more signals are passed on.
    is_dismissed: bool,
}

impl Job {
    /// Starts the thread that relays signals. Must be called before `command` is spawned.
    pub fn new(command: &mut Command) -> Result<Self> {
        Self::try_new(command).context("cannot pass signals on to the command; check `ulimit -a`")
    }

    fn try_new(command: &mut Command) -> io::Result<Self> {
        let set: SigSet = INTERRUPTS.into_iter().chain(STOPS).chain(OTHERS).collect();
        set.thread_block()?;
        // If `SIGCHLD` stayed ignored, the kernel would throw the command's exit status away.
        signal_hook::flag::register(SIGCHLD as i32, Arc::default())?;
        let (signals, (pid, mut tell_pid)) =
            (SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC)?, io::pipe()?);
        inherited::pass_on(command);
        // SAFETY: the child makes only system calls, with no lock and no allocation.
        unsafe { command.pre_exec(move || tell_pid.write_all(&std::process::id().to_ne_bytes())) };
        let job = Self(Arc::default());
        let shared = job.0.clone();
        thread::Builder::new().spawn(move || shared.relay(pid, &signals))?;
        Ok(job)
    }

    /// Whether we have received `SIGINT` (Ctrl-C), `SIGTERM` or `SIGHUP`, other than one that `is_unheeded` disregards.
    pub fn is_interrupted(&self) -> bool {
        self.0.is_interrupted.load(Ordering::Relaxed)
    }

    /// The status to exit with, for a command that has ended with `status`.
    pub fn exit_code(&self, status: ExitStatus) -> ExitCode {
        self.share_ctrl_c(status);
        ExitCode::from(
            status.signal().map_or(status.code().unwrap_or_default() as u8, |signal| 128 + signal as u8),
        )
    }

    /// The id of the idle child that we keep beside the command.
    pub fn helper(&self) -> Option<u32> {
        lock(&self.0.witness).child.as_ref().map(Child::id)
    }

    /// If Ctrl-C has killed the command, kills us with `SIGINT` too, since after a normal exit a shell's script would go on.
    pub fn share_ctrl_c(&self, status: ExitStatus) {
        if status.signal() != Some(SIGINT as i32) {
            return;
        }
        // The relay thread may not have set `had_ctrl_c` yet, so also check directly whether the whole group got `SIGINT`.
        let is_pending = lock(&self.0.witness).has(SIGINT);
        if is_pending || self.0.had_ctrl_c.load(Ordering::Relaxed) {
            lock(&self.0.witness).dismiss();
            let _ = signal_hook::low_level::emulate_default_handler(SIGINT as i32);
        }
    }

    /// Returns a guard. While the guard is held, Ctrl-Z does not stop us.
    pub fn stay_running(&self) -> MutexGuard<'_, ()> {
        lock(&self.0.busy)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        lock(&self.0.witness).dismiss();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    fn relay(&self, mut pid: PipeReader, signals: &SignalFd) -> io::Result<()> {
        let mut bytes = [0; 4];
        pid.read_exact(&mut bytes)?;
        let command = Pid::from_raw(i32::from_ne_bytes(bytes));
        lock(&self.witness).renew();
        let (mut is_stopping, mut last_look) = (false, None::<String>);
        loop {
            let timeout = if is_stopping { MOMENT_MS.into() } else { PollTimeout::NONE };
            if poll(&mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1) {
                match signals.read_signal()?.and_then(|info| self.pass_on(&info, command)) {
                    Some(signal) if STOPS.contains(&signal) => (is_stopping, last_look) = (true, None),
                    Some(SIGCONT) => is_stopping = false,
                    _ => {}
                }
            } else if is_stopping {
                // Stop ourselves once the command has stayed stopped between two polls while our other threads sleep.
                // If one of them is awake, the command may be stopped merely for a ptrace sample or step.
                let before = std::mem::replace(&mut last_look, count_of_sleeps_if_stopped(command));
                // Check the command again last: our tracer may resume it and fall asleep between the other checks.
                if before.is_some()
                    && before == last_look
                    && our_other_threads_sleep()
                    && before == count_of_sleeps_if_stopped(command)
                {
                    is_stopping = false;
                    self.stop()?;
                }
            }
        }
    }

    fn pass_on(&self, info: &signalfd_siginfo, command: Pid) -> Option<Signal> {
        let (signal, is_from_terminal) =
            (Signal::try_from(info.ssi_signo.cast_signed()).ok()?, info.ssi_code == SI_KERNEL);
        if INTERRUPTS.contains(&signal) && !is_unheeded(signal, info.ssi_code) {
            self.is_interrupted.store(true, Ordering::Relaxed);
        }
        thread::sleep(Duration::from_millis(MOMENT_MS.into()));
        let mut witness = lock(&self.witness);
        let was_for_group = witness.take(signal).unwrap_or(is_from_terminal);
        self.had_ctrl_c.fetch_or(signal == SIGINT && was_for_group, Ordering::Relaxed);
        let has_it = was_for_group && getpgid(Some(command)) == Ok(getpgrp());
        // Once the job is over, another process may have reused the command's pid.
        if !has_it && !witness.is_dismissed && info.ssi_pid.cast_signed() != command.as_raw() {
            let _ = kill(command, signal);
        }
        Some(signal)
    }

    /// Stops this process until `SIGCONT`. Uses `SIGSTOP`, since `SIGTSTP` would have to be unblocked, and a
    /// `SIGTSTP` from outside could then stop us without being passed on.
    fn stop(&self) -> nix::Result<()> {
        let _busy = lock(&self.busy);
        raise(SIGSTOP)
    }
}

/// Whether to disregard a signal that we inherited as ignored: a hang-up under `nohup`, or Ctrl-C in a script's
/// background job. An explicit `kill -INT` of such a job is still heeded.
pub fn is_unheeded(signal: Signal, code: i32) -> bool {
    inherited::was_ignored(signal) && (signal == SIGHUP || code == SI_KERNEL)
}

impl Witness {
    /// Kills `child` and, unless the job is over, replaces it with a new `cat`, which has no signals pending. That process
    /// inherits the calling thread's signal mask. If we are killed, its input closes and so it exits.
    fn renew(&mut self) {
        let start = || {
            Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()
        };
        if let Some(mut old) = std::mem::replace(&mut self.child, (!self.is_dismissed).then(start).flatten())
        {
            let _ = old.kill().and_then(|()| old.wait());
        }
    }

    fn dismiss(&mut self) {
        self.is_dismissed = true;
        self.renew();
    }

    fn has(&self, signal: Signal) -> bool {
        let pending = self.child.as_ref().and_then(|child| pending_signals(child.id()));
        (self.seen | pending.unwrap_or(0)) & bit(signal) != 0
    }

    /// Whether the whole process group got `signal`; each arrival is reported once. `None` if there is no `child` to check.
    fn take(&mut self, signal: Signal) -> Option<bool> {
        let (pending, bit) = (pending_signals(self.child.as_ref()?.id())?, bit(signal));
        if pending != 0 {
            self.renew();
        }
        let seen = self.seen | pending;
        // Keep the other signals for later calls, but only those still pending for us too: the kernel discards a pending
        // stop signal when `SIGCONT` arrives, and the reverse, so we might never read them.
        self.seen = seen & !bit & pending_signals(std::process::id()).unwrap_or(0);
        Some(seen & bit != 0)
    }
}

fn bit(signal: Signal) -> u64 {
    1 << (signal as i32 - 1)
}

fn pending_signals(pid: u32) -> Option<u64> {
    u64::from_str_radix(field(&status_of(pid), "ShdPnd")?, 16).ok()
}

fn count_of_sleeps_if_stopped(command: Pid) -> Option<String> {
    let status = status_of(command);
    let is_stopped = field(&status, "State")?.starts_with(['T', 't']);
    field(&status, "voluntary_ctxt_switches").filter(|_| is_stopped).map(String::from)
}

fn our_other_threads_sleep() -> bool {
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let statuses = threads.map(|thread| status_of(thread.file_name().display()));
    statuses.filter(|status| field(status, "State").is_some_and(|state| !state.starts_with('S'))).count() <= 1
}

fn status_of(pid: impl std::fmt::Display) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/status")).unwrap_or_default()).into()
}

fn field<'a>(status: &'a str, key: &str) -> Option<&'a str> {
    status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(":\t"))
}
