//! What ends a recording, and what then becomes of the command that it started.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitCode};
use std::sync::MutexGuard;

use anyhow::{Context, Result};
use nix::libc::{SIGHUP, SIGINT, SIGTERM, SIGTSTP};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::job::{self, Job};

/// Catches the signals that end a recording: directly or, if we run a command, through the [`Job`] that relays them.
pub enum Interrupts {
    OfProcess(SignalsInfo<WithRawSiginfo>),
    OfCommand(Job),
}

impl Interrupts {
    /// Starts to catch the signals. Without a `command`, Ctrl-Z ends the recording too, since suspending us would freeze a
    /// traced target at its next sample. With one, Ctrl-Z suspends both the command and us, as usual.
    pub fn catch(command: Option<&mut Command>) -> Result<Self> {
        const FAILED: &str = "cannot handle Ctrl-C";
        if let Some(command) = command {
            return Job::new(command).map(Self::OfCommand);
        }
        SigSet::from(Signal::SIGTTOU).thread_block().context(FAILED)?;
        SignalsInfo::new([SIGINT, SIGTERM, SIGHUP, SIGTSTP]).map(Self::OfProcess).context(FAILED)
    }

    pub fn any_has_come(&mut self) -> bool {
        match self {
            Self::OfProcess(signals) => signals.pending().any(|info| {
                Signal::try_from(info.si_signo).is_ok_and(|signal| !job::is_unheeded(signal, info.si_code))
            }),
            Self::OfCommand(job) => job.is_interrupted(),
        }
    }

    /// Returns a guard that keeps Ctrl-Z from stopping us while it is held. `None` if there is no command.
    pub fn stay_running(&self) -> Option<MutexGuard<'_, ()>> {
        if let Self::OfCommand(job) = self { Some(job.stay_running()) } else { None }
    }
}

/// Why a recording ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    TargetExited,
    TimeUp,
    Signal,
}

/// Waits for the command that we started, first sending `SIGTERM` if the time is up. Returns the status to exit with.
pub fn wait_for_child(mut child: Child, ending: Ending, interrupts: &Interrupts) -> Result<ExitCode> {
    let ended_by_us =
        ending == Ending::TimeUp && kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM).is_ok();
    let status = child.wait().context("cannot wait for the command")?;
    Ok(match interrupts {
        Interrupts::OfCommand(job) if !(ended_by_us && status.signal() == Some(SIGTERM)) => {
            job.exit_code(status)
        }
        _ => ExitCode::SUCCESS,
    })
}
