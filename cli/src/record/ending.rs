//! What ends a recording, and what then becomes of the command that it started.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::libc::{SI_KERNEL, SIGHUP, SIGINT, SIGTERM, SIGTSTP, siginfo_t};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

/// The signals that end a recording.
pub struct Interrupts(SignalsInfo<WithRawSiginfo>);

impl Interrupts {
    /// A tracer that is stopped stops its target at the next sample. So unless the target is our own
    /// command, which the terminal stops with us, Ctrl-Z ends the recording too.
    pub fn catch(attaching: bool) -> Result<Self> {
        const FAILED: &str = "cannot handle Ctrl-C";
        let signals = SignalsInfo::new([SIGINT, SIGTERM, SIGHUP]).context(FAILED)?;
        if attaching {
            signals.add_signal(SIGTSTP).context(FAILED)?;
            SigSet::from(Signal::SIGTTOU).thread_block().context(FAILED)?;
        }
        Ok(Self(signals))
    }

    pub fn pending(&mut self) -> Option<Ending> {
        self.0.pending().next().map(Ending::Signal)
    }
}

/// Why a recording ended.
pub enum Ending {
    TargetExited,
    TimeUp,
    Signal(siginfo_t),
}

/// Waits for the command that we started, and gives its status as ours.
pub fn see_off(mut child: Child, ending: Ending, interrupts: &mut Interrupts) -> Result<ExitCode> {
    let pid = Pid::from_raw(child.id().cast_signed());
    // The terminal sends its signals to the command too. Any other came to us in its place.
    let pass_on = |signal: siginfo_t| {
        if signal.si_code != SI_KERNEL {
            let _ = kill(pid, Signal::try_from(signal.si_signo).ok());
        }
    };
    let mut ended_by_us = false;
    match ending {
        Ending::TargetExited => {}
        Ending::Signal(signal) => pass_on(signal),
        Ending::TimeUp => ended_by_us = kill(pid, Signal::SIGTERM).is_ok(),
    }
    let status = loop {
        if let Some(status) = child.try_wait().context("cannot wait for the command")? {
            break status;
        }
        interrupts.0.pending().for_each(pass_on);
        std::thread::sleep(Duration::from_millis(10));
    };
    Ok(ExitCode::from(match status.signal() {
        Some(SIGTERM) if ended_by_us => 0,
        Some(signal) => 128 + signal as u8,
        None => status.code().unwrap_or_default() as u8,
    }))
}
