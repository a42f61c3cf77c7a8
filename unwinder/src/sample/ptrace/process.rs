//! What the tracer keeps for each process that it samples.

use std::os::unix::fs::MetadataExt;

use libc::c_int;
use nix::unistd::Uid;

use super::collect::Collector;
use crate::sample::Shared;
use crate::target::modules::Modules;
use crate::target::procfs::{self, Status};
use crate::target::{Error, Process};

/// The signals that a `Clock` may raise to stop its thread. Both are ignored by default, so they are harmless if we die.
pub(super) const SIGNALS: [c_int; 2] = [libc::SIGURG, libc::SIGWINCH];
pub(super) const NOT_DELIVERED: &str =
    "the sampling signal does not reach the process, as when it belongs to another user";

pub(super) struct Traced {
    /// The signal that this process's clocks raise, or the reason why it cannot have clocks.
    pub signal: Result<c_int, &'static str>,
    pub collector: Collector,
}

impl Traced {
    /// Starts with no modules. They are read at the first sample, which most short processes never get.
    pub fn new(pid: u32, shared: &Shared) -> Self {
        Self::with_modules(pid, pid, shared.no_modules.clone(), shared)
    }

    pub fn attached(process: &Process, shared: &Shared) -> Result<Self, Error> {
        Ok(Self::with_modules(process.pid, process.live_thread, process.modules(&shared.no_modules)?, shared))
    }

    fn with_modules(pid: u32, tid: u32, modules: Modules, shared: &Shared) -> Self {
        let (status, us) = (Status::read(tid).unwrap_or_default(), Uid::effective());
        let mut collector = Collector::default();
        collector.set_modules(pid, procfs::thread_name(pid, pid).unwrap_or_default(), modules, shared);
        let signal = SIGNALS.into_iter().find(|&signal| status.caught & bit(signal) == 0);
        let signal = match us.is_root() || status.uids.contains(&us.as_raw()) {
            true => signal.ok_or("the target handles both SIGURG and SIGWINCH"),
            false => Err(NOT_DELIVERED),
        };
        Self { signal, collector }
    }
}

/// A warning if a set-user-id program ran unprivileged: the kernel gives a tracee no more privilege than its tracer.
pub(super) fn lost_privilege_warning(pid: u32) -> Option<String> {
    let link = format!("/proc/{pid}/exe");
    let (file, status) = (std::fs::metadata(&link).ok()?, Status::read(pid).ok()?);
    let is_unprivileged = file.mode() & libc::S_ISUID != 0 && status.uids.get(1) != Some(&file.uid());
    is_unprivileged.then(|| {
        let path = std::fs::read_link(link).unwrap_or_default();
        format!(
            "{} is set-user-id, and ran without that privilege because it was traced; {}",
            path.display(),
            if Uid::effective().is_root() { "give this command CAP_SYS_PTRACE" } else { "record as root" }
        )
    })
}

pub(super) fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}
