//! Holds a new process between `fork` and `exec`, until it is traced.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use super::Error;

/// A command whose process will wait at a [`Gate`].
pub(crate) struct Held(Command);

pub(crate) struct Gate {
    pid: PipeReader,
    open: PipeWriter,
}

pub(crate) enum Failure {
    /// The [`Gate`] was dropped without being opened, so the child did not try to run the program.
    Refused(Error),
    NotRunnable(Error),
}

pub(crate) fn hold(mut command: Command) -> Result<(Held, Gate), Error> {
    let (pid, mut tell_pid) = io::pipe().map_err(Error::system("make a pipe"))?;
    let (mut opened, open) = io::pipe().map_err(Error::system("make a pipe"))?;
    let inherited_open = open.as_raw_fd();
    // SAFETY: the child makes only system calls, with no lock and no allocation. `inherited_open` is valid in the
    // child, because the gate keeps that descriptor open until it has read the child's id, which is after the fork.
    unsafe {
        command.pre_exec(move || {
            // Close the child's write end, so that the read below ends if the gate is dropped or the parent dies.
            libc::close(inherited_open);
            tell_pid.write_all(&std::process::id().to_ne_bytes())?;
            opened.read_exact(&mut [0]).map_err(|_| io::Error::from_raw_os_error(libc::ECANCELED))
        });
    }
    Ok((Held(command), Gate { pid, open }))
}

impl Held {
    /// Spawns the command. Blocks until another thread has opened the [`Gate`] and the program has started.
    pub fn spawn(mut self) -> Result<Child, Failure> {
        self.0.spawn().map_err(|cause| {
            let refused = cause.raw_os_error() == Some(libc::ECANCELED);
            let error = Error::Launch { program: self.0.get_program().to_string_lossy().into(), cause };
            if refused { Failure::Refused(error) } else { Failure::NotRunnable(error) }
        })
    }
}

impl Gate {
    /// Waits until the child is forked, and calls `attach` with its id. The child goes on to `exec` only if that succeeds.
    pub fn open_after<T>(mut self, attach: impl FnOnce(u32) -> Result<T, Error>) -> Result<T, Error> {
        let mut pid = [0; 4];
        self.pid.read_exact(&mut pid).map_err(Error::system("start the command"))?;
        let attached = attach(u32::from_ne_bytes(pid))?;
        self.open.write_all(&[0]).map_err(Error::system("start the command"))?;
        Ok(attached)
    }
}
