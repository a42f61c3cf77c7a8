//! Opens a live process, which may be in the middle of an `exec`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::error::Error;
use super::modules::Modules;
use super::procfs::{self, Status};
use super::source::{self, Source};
use crate::elf;

/// A live x86-64 process whose memory we may read.
pub(crate) struct Process {
    pub pid: u32,
    pub name: String,
    /// A thread that was alive when we looked. The main thread need not be.
    pub live_thread: u32,
    /// That thread's status, from before we stopped anything.
    pub status: Status,
    /// The open `/proc/TID/maps`, which reads as empty once the address space is gone.
    maps: File,
}

impl Process {
    /// Opens a process, given its id or that of any of its threads. The process is neither traced nor stopped.
    pub fn open(id: u32) -> Result<Self, Error> {
        check_proc()?;
        retrying_during_exec(id, || Self::try_open(id))
    }

    fn try_open(id: u32) -> Result<Self, Error> {
        let status = Status::read(id).map_err(|cause| Error::explain(id, id, "read /proc", cause))?;
        let pid = status.pid;
        if pid == std::process::id() {
            return Err(Error::OwnProcess { pid });
        }
        let explain =
            |tid: u32, action: &'static str| move |cause: io::Error| Error::explain(pid, tid, action, cause);
        let with_memory = |tid: u32| Some((tid, Status::read(tid).ok().filter(|status| status.has_memory)?));
        let threads = procfs::threads(pid).map_err(explain(pid, "list the threads"))?;
        let (live_thread, status) = match threads.into_iter().find_map(with_memory) {
            Some(live) => live,
            None if status.has_memory || status.has_exited() => return Err(Error::Exited { pid }),
            None => return Err(Error::KernelThread { pid }),
        };
        let maps = File::open(format!("/proc/{live_thread}/maps"))
            .map_err(explain(live_thread, "read the memory map"))?;
        let name = procfs::thread_name(pid, pid).unwrap_or_default();
        let process = Self { pid, name, live_thread, status, maps };
        if procfs::start_of_exe::<20>(live_thread).is_some_and(|start| elf::check_identity(&start).is_err()) {
            return Err(Error::NotX86_64 { pid });
        }
        // Test our permission by reading address 0. The kernel checks permission first, so `EFAULT` means that we have it.
        match source::read_process(process.live_thread, &[0..1], &mut [0]) {
            Err(cause) if cause.raw_os_error() != Some(libc::EFAULT) => {
                Err(process.explain("read the process", cause))
            }
            _ => Ok(process),
        }
    }

    /// Whether the process still runs the program that it ran when opened. False after an `exec`, or if we cannot tell.
    pub fn runs_same_program(&self) -> bool {
        matches!(self.maps.read_at(&mut [0], 0), Ok(1))
    }

    pub fn threads(&self) -> Result<Vec<u32>, Error> {
        let list = || procfs::threads(self.pid).map_err(|cause| self.explain("list the threads", cause));
        retrying_during_exec(self.pid, list)
    }

    /// Loads the process's modules, reusing the modules of `known` that have not moved.
    pub fn modules(&self, known: &Modules) -> Result<Modules, Error> {
        let mut reopened: Option<Self> = None;
        retrying_during_exec(self.pid, || {
            let tid = reopened.as_ref().unwrap_or(self).live_thread;
            known.reload(&Source::Live(tid)).map_err(|cause| {
                reopened = Self::try_open(self.pid).ok();
                self.explain("read the memory map", cause)
            })
        })
    }

    pub(super) fn explain(&self, action: &'static str, cause: io::Error) -> Error {
        Error::explain(self.pid, self.live_thread, action, cause)
    }
}

/// Fails if `/proc` belongs to another PID namespace, so that its ids are not the ones that our system calls take.
pub(crate) fn check_proc() -> Result<(), Error> {
    if procfs::is_of_our_namespace() { Ok(()) } else { Err(Error::ForeignProc) }
}

/// Runs `attempt`, and retries it after the errors that an `exec` in progress can cause: the process can seem to have
/// exited, to have no memory or to be forbidden. Such an error is returned only if it persists.
pub(crate) fn retrying_during_exec<T>(
    pid: u32,
    mut attempt: impl FnMut() -> Result<T, Error>,
) -> Result<T, Error> {
    const RETRIES: u32 = 12;
    for retry in 0..RETRIES {
        match attempt() {
            Err(Error::Exited { .. } | Error::NoSuchProcess { .. }) if procfs::is_alive(pid) => {}
            Err(Error::Permission { .. } | Error::KernelThread { .. }) if retry < RETRIES / 2 => {}
            result => return result,
        }
        std::thread::sleep(Duration::from_micros(50) * (1 << retry));
    }
    attempt()
}
