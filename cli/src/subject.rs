//! The arguments that name a process, a core or a command.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::target::{Error, Files};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use crate::output;

#[derive(clap::Args, Clone, Default)]
pub struct Subject {
    /// The id of a process, or a core file. Write ./123 for a file whose name is a number
    #[arg(value_name = "PID|CORE")]
    name: PathBuf,
    /// The executable, if it has moved or if this copy has not been stripped
    #[arg(long, value_name = "FILE")]
    exe: Option<PathBuf>,
    /// A folder that has the process's files, under the paths that it knew them by
    #[arg(long, value_name = "FOLDER")]
    sysroot: Option<PathBuf>,
}

impl Subject {
    pub fn process(pid: u32) -> Self {
        Self { name: pid.to_string().into(), ..Self::default() }
    }

    pub fn pid(&self) -> Option<u32> {
        self.name.to_str()?.parse().ok()
    }

    pub fn open(&self) -> Result<Target, Error> {
        let mut files = Files::default();
        if let Some(sysroot) = self.sysroot.as_ref().filter(|sysroot| !sysroot.is_dir()) {
            output::warn(&[format!("{} is not a folder, so --sysroot has no effect", sysroot.display())]);
        }
        (files.executable, files.sysroot) = (self.exe.clone(), self.sysroot.clone());
        self.pid().map_or_else(|| Target::core(&self.name, &files), |pid| Target::process(pid, &files))
    }
}

/// Builds a command from the words that follow `--`. `None` if there are no words.
pub fn command(words: &[OsString]) -> Option<Command> {
    let (program, arguments) = words.split_first()?;
    let mut command = Command::new(program);
    command.args(arguments);
    Some(command)
}

/// Runs `stop_target` with `SIGTSTP` blocked, so that Ctrl-Z cannot suspend us while the target is stopped.
pub fn holding_ctrl_z<T>(stop_target: impl FnOnce() -> Result<T, Error>) -> Result<T> {
    let mask = SigSet::from(Signal::SIGTSTP).thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let result = stop_target();
    mask.thread_set_mask()?;
    Ok(result?)
}
