//! The arguments that name a process, a core, a saved dump or a command.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::target::{Error, Files};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use crate::{input, output, processes, saved};

#[derive(clap::Args, Clone, Default)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
pub struct Subject {
    /// The id or the name of a process, a core file, or the JSON of a dump. Write ./123 for a file whose name is a number
    #[arg(value_name = "PID|NAME|CORE|SAVED.json", group = "subject")]
    name: Option<PathBuf>,
    /// The id or the name of a process
    #[arg(short, long, group = "subject")]
    pid: Option<PathBuf>,
    /// The executable, if it has moved or if this copy has not been stripped. For a saved dump, its debug file will do
    #[arg(long, value_name = "FILE")]
    exe: Option<PathBuf>,
    /// A folder that has the process's files, under the paths that it knew them by
    #[arg(long, value_name = "FOLDER")]
    sysroot: Option<PathBuf>,
}

impl Subject {
    pub fn process(pid: u32) -> Self {
        Self { pid: Some(pid.to_string().into()), ..Self::default() }
    }

    fn files(&self) -> Files {
        let mut files = Files::default();
        (files.executable, files.sysroot) = (self.exe.clone(), self.sysroot.clone());
        files
    }

    /// A number is a process, any other name of a file is that file, and the rest are names of processes.
    pub fn open(&self) -> Result<Target> {
        if let Some(sysroot) = self.sysroot.as_ref().filter(|sysroot| !sysroot.is_dir()) {
            output::warn(&[format!("{} is not a folder, so --sysroot has no effect", sysroot.display())]);
        }
        let Some(name) = &self.name else {
            return Ok(Target::process(
                processes::require(&self.pid.clone().unwrap_or_default())?,
                &self.files(),
            )?);
        };
        let is_number = name.to_str().is_some_and(|text| text.parse::<u32>().is_ok());
        if !is_number
            && (input::or_stdin(name).symlink_metadata().is_ok()
                || name.as_os_str().as_bytes().contains(&b'/'))
        {
            return open_file(name, &self.files()).map_err(|error| match processes::find(name) {
                Ok(None) => error,
                _ => error.context(format!("{0} is a file; for the process, write -p {0}", name.display())),
            });
        }
        match processes::find(name)? {
            Some(pid) => Ok(Target::process(pid, &self.files())?),
            None => Target::core(name, &self.files())
                .with_context(|| format!("no process is named {}", name.display())),
        }
    }

    /// Opens an earlier dump or core of this subject. It may be of another build, for which `--exe` is then not used.
    pub fn open_base(&self, path: &Path) -> Result<Target> {
        let mut files = self.files();
        open_file(path, &files).or_else(|error| match (error.downcast_ref(), files.executable.take()) {
            (Some(Error::Executable { .. }), Some(_)) => open_file(path, &files),
            _ => Err(error),
        })
    }
}

fn open_file(path: &Path, files: &Files) -> Result<Target> {
    match saved::read(path).with_context(|| format!("cannot read {}", path.display()))? {
        Some(dump) => Ok(Target::saved(dump, files)?),
        None => Ok(Target::core(path, files)?),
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
