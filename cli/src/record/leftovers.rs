//! Finds the processes that a recorded command leaves running, as a server does that turns itself into a daemon.
//!
//! A daemon has another parent and another session, so the command is marked in a way that every descendant inherits and
//! `/proc` shows: we set its limit on file locks, which Linux has ignored since 2.4.25, to a huge random number, the *mark*.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use fiberscope_unwinder::view::printable;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

/// The lowest file-lock limit that we use to mark a command. An inherited limit this high is safe to replace: it is either
/// unlimited, or was set by another `record` that runs us.
const LOWEST_MARK: u64 = 1 << 62;

pub struct Mark(u64);

impl Mark {
    /// Gives the command a random file-lock limit by which to find its descendants. `None` if a real limit is already set.
    pub fn put_on(command: &mut Command) -> Option<Self> {
        getrlimit(Resource::RLIMIT_LOCKS)
            .ok()
            .filter(|&(soft, hard)| soft >= LOWEST_MARK && hard == RLIM_INFINITY)?;
        let mark = LOWEST_MARK + fastrand::u64(..LOWEST_MARK);
        // SAFETY: the child makes one system call, with no lock and no allocation.
        unsafe {
            command.pre_exec(move || {
                let _ = setrlimit(Resource::RLIMIT_LOCKS, mark, RLIM_INFINITY);
                Ok(())
            })
        };
        Some(Self(mark))
    }

    /// A warning that names the command's descendants that still run, if any. Call this once the command has exited.
    pub fn warning(&self) -> Option<String> {
        const NAMED: usize = 3;
        let mark = format!(" {} ", self.0);
        let read =
            |pid: u32, file: &str| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        // Find the processes that have our file-lock limit, except zombies, whose `cmdline` is empty.
        let left: Vec<u32> = crate::processes::all()
            .filter(|&pid| read(pid, "limits").contains(&mark) && !read(pid, "cmdline").is_empty())
            .collect();
        let named = |&pid: &u32| format!("{pid} ({})", printable(read(pid, "comm").trim_end()));
        let names = Vec::from_iter(left.iter().take(NAMED).map(named)).join(", ");
        Some(format!(
            "the recording ended with the command, which has left {names}{} running; keep a server in the foreground, or \
             use `record -p {}`",
            if left.len() > NAMED { " and others" } else { "" },
            left.first()?
        ))
    }
}
