//! Whether a process is stopped or frozen, and where in the kernel a thread is.

use std::fs;

use crate::model::survey::Halt;
use crate::target::procfs::{self, Status};

/// Why the process cannot run, if it cannot. `status` is that of one of its threads, from when we were not tracing it.
pub(super) fn of(pid: u32, status: &Status) -> Option<Halt> {
    let all_are_traced = || {
        let states =
            procfs::threads(pid).unwrap_or_default().into_iter().map(|tid| procfs::thread_state(pid, tid));
        states.into_iter().all(|state| matches!(state, Some(b't' | b'Z')))
    };
    match status.state {
        'T' => Some(Halt::Signal),
        't' if all_are_traced() => Some(Halt::Tracer(status.tracer)),
        _ => is_frozen(pid).then_some(Halt::Frozen),
    }
}

fn is_frozen(pid: u32) -> bool {
    let groups = fs::read(format!("/proc/{pid}/cgroup")).unwrap_or_default();
    let is_frozen = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mounts, file, sign): (&[&str], _, _) = match controllers {
            "" => (&["", "/unified"], "cgroup.events", "frozen 1"),
            "freezer" => (&["/freezer"], "freezer.state", "FROZEN"),
            _ => return None,
        };
        let read = |mount: &&str| fs::read_to_string(format!("/sys/fs/cgroup{mount}{group}/{file}")).ok();
        Some(mounts.iter().find_map(read)?.contains(sign))
    };
    // The cgroup's files may be out of our sight, so go by where the main thread sleeps as well.
    String::from_utf8_lossy(&groups).lines().filter_map(is_frozen).any(|is_frozen| is_frozen)
        || matches!(&*procfs::wait_channel(pid), "do_freezer_trap" | "__refrigerator")
}

/// A thread's functions in the kernel, innermost first. Only root may read them all; others get the innermost.
pub(super) fn kernel_frames(tid: u32) -> Vec<String> {
    let stack =
        fs::read_to_string(format!("/proc/{tid}/stack")).unwrap_or_else(|_| procfs::wait_channel(tid));
    let function = |line: &str| {
        let place = line.split_once("] ").map_or(line, |(_address, place)| place);
        place.split('+').next().unwrap_or_default().to_owned()
    };
    stack.lines().map(function).collect()
}
