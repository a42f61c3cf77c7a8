//! Why a target cannot be looked at, and what to do about it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::unistd::{Uid, User};

use super::procfs::Status;

/// We detach from a paused process once our thread that reads its memory has been blocked for this long.
pub(super) const MAX_STALL: std::time::Duration = std::time::Duration::from_secs(3);

/// Why a target cannot be looked at. The message gives the cause and the remedy.
///
/// An underlying error, if there is one, is also given by [`source`](std::error::Error::source).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum Error {
    #[error(
        "there is no process {pid}; find its id with `pgrep`, and for a process in a container \
         use the id that it has where this command runs"
    )]
    NoSuchProcess { pid: u32 },

    #[error("process {pid} has exited; start it again and use its new id")]
    Exited { pid: u32 },

    #[error("process {pid} is a kernel thread, which has no user stack; use `perf` for the kernel")]
    KernelThread { pid: u32 },

    #[error("process {pid} is this process, which cannot trace itself; look at it from another")]
    OwnProcess { pid: u32 },

    #[error("no permission to trace process {pid}: {reason}")]
    #[non_exhaustive]
    Permission { pid: u32, reason: String },

    #[error(
        "process {pid} is already traced by {tracer_name} (process {tracer}), and can have only \
         one tracer; detach that one first"
    )]
    #[non_exhaustive]
    AlreadyTraced { pid: u32, tracer: u32, tracer_name: String },

    #[error(
        "process {pid} is not an x86-64 program, the only kind supported; use an x86-64 build of it, or gdb"
    )]
    NotX86_64 { pid: u32 },

    #[error("cannot run `{program}`: {cause}; check its name, your PATH, its permissions and any `#!` line")]
    #[non_exhaustive]
    Launch {
        program: String,
        #[source]
        cause: io::Error,
    },

    #[error("cannot read {}: {cause}; give the path of an x86-64 executable, library or object file", path.display())]
    #[non_exhaustive]
    File {
        path: PathBuf,
        #[source]
        cause: crate::elf::Error,
    },

    #[error("{} has no code to check, only data or debug information; give the executable or library that it belongs to", path.display())]
    #[non_exhaustive]
    NoCode { path: PathBuf },

    #[error("cannot read {} as a core file: {cause}; give the id of a process, or a core of an x86-64 program that you may read", path.display())]
    #[non_exhaustive]
    Core { path: PathBuf, cause: String },

    #[error("{problem}; give the executable that the process ran, or the folder that was its root")]
    #[non_exhaustive]
    Executable { problem: String },

    #[error("cannot sample with bpf, because {reason}; {}use the ptrace engine", way_to_bpf(reason))]
    #[non_exhaustive]
    Engine { reason: String },

    #[error("cannot sample all processes, because {reason}; {}sample one process", way_to_bpf(reason))]
    #[non_exhaustive]
    AllProcesses { reason: String },

    #[doc(hidden)]
    #[error("{problem}")]
    #[non_exhaustive]
    Refused { problem: String },

    #[error("cannot write the core: {cause}; choose a file on a disk with room for the process's memory")]
    #[non_exhaustive]
    Write {
        #[source]
        cause: io::Error,
    },

    #[error("cannot {action}: {cause}; check `ulimit -a` and that /proc is mounted")]
    #[non_exhaustive]
    System {
        action: &'static str,
        #[source]
        cause: io::Error,
    },

    #[error(
        "/proc belongs to another PID namespace than this command, so its ids name other processes; \
         mount a new one, as `unshare --mount-proc` does, or run this outside the namespace"
    )]
    ForeignProc,

    #[error(
        "reading process {pid} was blocked for {} s, so the process was let go; it may supply its own memory or files, \
         by userfaultfd or FUSE, or a disk may be stuck. Try again, and write any core to another disk",
        MAX_STALL.as_secs()
    )]
    #[non_exhaustive]
    Stalled { pid: u32 },
}

/// The advice on gaining privilege for a message that BPF cannot be used. Empty if `reason` blames the kernel.
fn way_to_bpf(reason: &str) -> &'static str {
    if reason.starts_with("the kernel") {
        ""
    } else if Uid::effective().is_root() {
        "run on the host or in a privileged container, or "
    } else {
        "run as root on the host, or "
    }
}

impl Error {
    /// Explains the failure of an `action` on thread `tid` of process `pid`.
    pub(crate) fn explain(pid: u32, tid: u32, action: &'static str, cause: io::Error) -> Self {
        let status = Status::read(tid);
        match (cause.raw_os_error(), status) {
            (Some(libc::ENOENT | libc::ESRCH), _) if Path::new("/proc/self").exists() => {
                Self::NoSuchProcess { pid }
            }
            (Some(libc::EPERM | libc::EACCES | libc::ENOSYS), status) => {
                let status = status.ok();
                if let Some(Status { tracer: tracer @ 1.., .. }) = status {
                    let process = Status::read(tracer).map_or(tracer, |status| status.pid);
                    let tracer_name = Status::read(process).map_or("another".into(), |status| status.name);
                    return Self::AlreadyTraced { pid, tracer: process, tracer_name };
                }
                Self::Permission { pid, reason: Obstacles::find(tid, status).reason() }
            }
            _ => Self::System { action, cause },
        }
    }

    /// Whether the error is a refusal to let us trace the process. We may still be able to read its memory.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self, Self::AlreadyTraced { .. } | Self::Permission { .. })
    }

    pub(crate) fn system(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self::System { action, cause }
    }
}

/// What could stand between us and a target. The kernel does not say which obstacle caused a refusal.
#[derive(Default)]
struct Obstacles {
    we_are_root: bool,
    we_have_cap_sys_ptrace: bool,
    /// We are root without `CAP_SYS_PTRACE`, or our system calls are filtered.
    we_are_confined: bool,
    other_user: Option<String>,
    not_dumpable: bool,
    yama_scope: u8,
}

impl Obstacles {
    fn find(tid: u32, target: Option<Status>) -> Self {
        const CAP_SYS_PTRACE: u64 = 1 << 19;
        let us = Status::read(std::process::id()).unwrap_or_default();
        let we_have_cap_sys_ptrace = us.capabilities & CAP_SYS_PTRACE != 0;
        let our_uid = Uid::current();
        let other_uid =
            target.and_then(|target| target.uids.into_iter().find(|&uid| uid != our_uid.as_raw()));
        let name =
            |uid: u32| User::from_uid(uid.into()).ok().flatten().map_or(uid.to_string(), |user| user.name);
        // The files in /proc of a process that is not dumpable belong to root.
        let owner = fs::metadata(format!("/proc/{tid}/mem")).map(|file| file.uid());
        let yama = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
        Self {
            we_are_root: our_uid.is_root(),
            we_have_cap_sys_ptrace,
            we_are_confined: us.filtered || (our_uid.is_root() && !we_have_cap_sys_ptrace),
            other_user: other_uid.map(name),
            not_dumpable: owner.is_ok_and(|owner| owner != our_uid.as_raw()),
            yama_scope: yama.trim().parse().unwrap_or(0),
        }
    }

    fn reason(&self) -> String {
        const IN_CONTAINER: &str = "start the container with `--cap-add SYS_PTRACE`, or run this on the host";
        let get_privilege = if self.we_are_confined { IN_CONTAINER } else { "use sudo" };
        let lacks_privilege = !self.we_have_cap_sys_ptrace;
        match (&self.other_user, self.yama_scope) {
            (_, 3..) => "Yama forbids all tracing (kernel.yama.ptrace_scope is 3); lower it in /etc/sysctl.d and reboot".into(),
            (Some(user), _) if lacks_privilege => format!("it belongs to another user, {user}; {get_privilege}"),
            _ if lacks_privilege && self.not_dumpable => {
                format!("it is not dumpable, as after a change of user; {get_privilege}")
            }
            (_, scope @ 1..) if lacks_privilege => format!(
                "Yama restricts tracing (kernel.yama.ptrace_scope is {scope}); {get_privilege}, \
                 or allow it with `sysctl kernel.yama.ptrace_scope=0`"
            ),
            _ if self.we_are_confined => format!("a container or sandbox forbids ptrace here; {IN_CONTAINER}"),
            _ => format!(
                "it has more privilege, is in another user namespace, or a security module forbids it; \
                 run this {}on the host, and see the audit log",
                if self.we_are_root { "" } else { "as root " }
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Obstacles;

    // This test makes up its `Obstacles`, because Yama is a setting of the whole machine, which no test can turn on.
    #[test]
    fn yama_is_blamed_only_where_it_applies() {
        let reason = |yama_scope, we_have_cap_sys_ptrace| {
            Obstacles { yama_scope, we_have_cap_sys_ptrace, ..Obstacles::default() }.reason()
        };
        assert!(reason(1, false).contains("ptrace_scope is 1); use sudo"));
        assert!(!reason(2, true).contains("Yama"));
        assert!(!reason(0, false).contains("Yama"));
        assert!(reason(3, true).contains("reboot"));
    }
}
