//! What a thread's system call is, and what it is on.

#![allow(non_upper_case_globals, reason = "libc's names for the calls")]

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use libc::*;

use super::open_files;
use super::socket_tables::unix_path;
use crate::model::survey::{Object, ThreadView};
use crate::runtimes::pthreads;
use crate::target::memory::Cache;
use crate::target::procfs::{self, Status};
use crate::target::sleep::{Call, Sleep};
use crate::target::source::Source;
use crate::walk::Memory;

/// The most descriptors that are listed for a thread that polls. The kernel holds an epoll set's lock while it lists
/// the set, which delays the target's events, so a set is not listed if its process has more files than this.
const MAX_POLLED: u64 = 16_384;

pub(super) fn name(number: i64) -> String {
    let known = usize::try_from(number).ok().and_then(syscalls::Sysno::new);
    known.map_or_else(|| format!("number {number}"), |call| call.name().into())
}

/// What can be said of a thread in a core that has no survey.
pub(crate) fn without_kernel(call: Option<Call>) -> ThreadView {
    let call = call.filter(|call| call.number >= 0);
    let object = call.map_or(Object::Unknown, |call| by_arguments(&call));
    ThreadView { call: call.map(|call| name(call.number)), object, ..ThreadView::default() }
}

/// What a call is on, as far as its registers alone can tell.
fn by_arguments(call: &Call) -> Object {
    let [first, second, ..] = call.arguments;
    let descriptor = first as u32;
    match call.number {
        SYS_read | SYS_readv | SYS_pread64 | SYS_preadv | SYS_preadv2 | SYS_recvfrom | SYS_recvmsg
        | SYS_recvmmsg => Object::Reading(descriptor),
        SYS_write | SYS_writev | SYS_pwrite64 | SYS_pwritev | SYS_pwritev2 | SYS_sendto | SYS_sendmsg
        | SYS_sendmmsg => Object::Writing(descriptor),
        SYS_flock if second as i32 & (LOCK_NB | LOCK_UN) == 0 => Object::FileLock(descriptor),
        SYS_fcntl if matches!(second as i32, F_SETLKW | F_OFD_SETLKW) => Object::FileLock(descriptor),
        SYS_accept | SYS_accept4 | SYS_connect | SYS_sendfile | SYS_splice | SYS_ioctl | SYS_fsync
        | SYS_fdatasync | SYS_syncfs | SYS_sync_file_range | SYS_fallocate | SYS_ftruncate
        | SYS_getdents64 | SYS_fstat | SYS_close | SYS_copy_file_range | SYS_io_uring_enter => {
            Object::Descriptor(descriptor)
        }
        SYS_poll | SYS_ppoll | SYS_select | SYS_pselect6 | SYS_epoll_wait | SYS_epoll_pwait
        | SYS_epoll_pwait2 => Object::Polling(Vec::new()),
        SYS_futex => Object::Futex(first),
        SYS_pause => Object::Time(Duration::MAX),
        _ => Object::Unknown,
    }
}

/// Reads the arguments of one live process's calls.
pub(super) struct Reader {
    pid: u32,
    live_thread: u32,
    memory: Cache,
    lists_polls: bool,
    /// Until when a thread is given time to go back to sleep.
    deadline: Instant,
    /// The members of each epoll set that has been listed.
    epoll_sets: HashMap<u64, Vec<u32>>,
}

impl Reader {
    pub fn new(pid: u32, live_thread: u32, lists_polls: bool, deadline: Instant) -> Self {
        let memory = Cache::new(Source::Live(live_thread));
        Self { pid, live_thread, memory, lists_polls, deadline, epoll_sets: HashMap::default() }
    }

    /// The call that a `restart_syscall` carries on, going by where the thread sleeps. Other calls are returned as they are.
    pub fn before_restart(&self, tid: u32, call: Call) -> Call {
        if call.number != SYS_restart_syscall || !self.is_still_in(tid, &call) {
            return call;
        }
        let starts_with_clock = call.arguments[0] as u32 <= CLOCK_TAI as u32;
        let number = match procfs::wait_channel(tid) {
            function if function.contains("futex") => SYS_futex,
            function if function.contains("poll") => SYS_poll,
            _ if starts_with_clock => SYS_clock_nanosleep,
            function if function.contains("nanosleep") => SYS_nanosleep,
            _ => call.number,
        };
        Call { number, ..call }
    }

    fn is_still_in(&self, tid: u32, call: &Call) -> bool {
        Sleep::once_settled(tid, self.deadline).is_some_and(|sleep| call.goes_on_as(&sleep.call))
    }

    /// What the `call` of thread `tid` is on.
    pub fn object(&mut self, tid: u32, call: &Call, gaps: &mut BTreeSet<String>) -> Object {
        let [first, second, third, fourth, ..] = call.arguments;
        let in_memory = match call.number {
            SYS_epoll_wait | SYS_epoll_pwait | SYS_epoll_pwait2 if self.lists_polls => {
                return Object::Polling(self.epoll_set(first, gaps));
            }
            SYS_wait4 => return Object::Children(self.children(first as i32)),
            SYS_waitid => return Object::Children(self.children_for_waitid(first as u32, second)),
            SYS_futex => {
                let mutex = |(address, _): (u64, u32)| Object::Mutex { address, has_timeout: fourth != 0 };
                return pthreads::owned_mutex(&mut self.memory, call).map_or(Object::Futex(first), mutex);
            }
            SYS_poll | SYS_ppoll if self.lists_polls || second == 1 => self.polled(first, second),
            SYS_select | SYS_pselect6 if self.lists_polls => self.selected(first, [second, third, fourth]),
            SYS_connect => self.unix_address(second, third),
            SYS_nanosleep => self.time(first),
            SYS_clock_nanosleep => {
                self.time(third).map(|time| self.time_left(time, first as i32, second as i32))
            }
            SYS_open | SYS_stat | SYS_lstat | SYS_statfs | SYS_access | SYS_execve | SYS_unlink
            | SYS_rename | SYS_mkdir | SYS_chdir | SYS_readlink | SYS_truncate | SYS_umount2 => {
                self.path(first)
            }
            SYS_openat | SYS_openat2 | SYS_newfstatat | SYS_statx | SYS_faccessat | SYS_faccessat2
            | SYS_unlinkat | SYS_renameat | SYS_renameat2 | SYS_mkdirat | SYS_readlinkat | SYS_mount => {
                self.path(second)
            }
            _ => None,
        };
        // The thread has run since its registers were read, so its memory counts only if it is in that call still.
        in_memory.filter(|_| self.is_still_in(tid, call)).unwrap_or_else(|| by_arguments(call))
    }

    fn epoll_set(&mut self, descriptor: u64, gaps: &mut BTreeSet<String>) -> Vec<u32> {
        let tid = self.live_thread;
        let list = || {
            if open_files::count(tid) > MAX_POLLED {
                gaps.insert(format!("what epoll watches, as there are over {MAX_POLLED} descriptors"));
                return Vec::new();
            }
            let text = fs::read_to_string(format!("/proc/{tid}/fdinfo/{descriptor}")).unwrap_or_default();
            let member =
                |line: &str| line.strip_prefix("tfd:")?.split_ascii_whitespace().next()?.parse().ok();
            let mut members: Vec<u32> = text.lines().filter_map(member).collect();
            members.sort_unstable();
            members
        };
        self.epoll_sets.entry(descriptor).or_insert_with(list).clone()
    }

    fn polled(&mut self, array: u64, len: u64) -> Option<Object> {
        let entries =
            (0..len.min(MAX_POLLED)).map(|index| self.memory.read_word(array.wrapping_add(8 * index)));
        let entries: Vec<u64> = entries.collect::<Option<_>>()?;
        Some(Object::Polling(
            entries.into_iter().filter_map(|entry| u32::try_from(entry as i32).ok()).collect(),
        ))
    }

    fn selected(&mut self, limit: u64, sets: [u64; 3]) -> Option<Object> {
        let mut numbers: BTreeSet<u32> = BTreeSet::new();
        for set in sets.into_iter().filter(|&set| set != 0) {
            for number in 0..(limit as u32).min(MAX_POLLED as u32) {
                let [byte] = self.memory.read_array(set.wrapping_add((number / 8).into()))?;
                if byte >> (number % 8) & 1 == 1 {
                    numbers.insert(number);
                }
            }
        }
        Some(Object::Polling(numbers.into_iter().collect()))
    }

    fn time(&mut self, timespec: u64) -> Option<Object> {
        let [seconds, nanoseconds] = self.memory.read_words(timespec)?;
        Some(Object::Time(Duration::from_secs(seconds).saturating_add(Duration::from_nanos(nanoseconds))))
    }

    /// Turns the deadline of an absolute sleep into the time that is left.
    fn time_left(&self, time: Object, clock: i32, flags: i32) -> Object {
        let (Object::Time(deadline), TIMER_ABSTIME) = (&time, flags) else { return time };
        let now = procfs::monotonic_clock(self.live_thread).filter(|_| clock == CLOCK_MONOTONIC);
        now.map_or(Object::Unknown, |now| Object::Time(deadline.saturating_sub(now)))
    }

    fn path(&mut self, text: u64) -> Option<Object> {
        let bytes = (0..PATH_MAX as u64).map_while(|index| self.memory.read_array(text.wrapping_add(index)));
        let path = Vec::from_iter(bytes.map(|[byte]| byte).take_while(|&byte| byte != 0));
        (!path.is_empty()).then(|| Object::Path(String::from_utf8_lossy(&path).into()))
    }

    /// The path in a `sockaddr_un`. The socket itself says nothing of that until it is connected.
    fn unix_address(&mut self, address: u64, len: u64) -> Option<Object> {
        let mut bytes = vec![0; (len as u32 as usize).min(size_of::<sockaddr_un>())];
        self.memory.read(address, &mut bytes)?;
        bytes.strip_prefix(&(AF_UNIX as u16).to_le_bytes()).map(|name| Object::Path(unix_path(name)))
    }

    /// The children that `wait4` waits for. `wanted` is an id in the process's own PID namespace. A wait for a process
    /// group is taken to be for any child.
    fn children(&self, wanted: i32) -> Vec<u32> {
        let mut children = procfs::children(self.pid);
        if wanted > 0 {
            let nested_pids = |pid: u32| Status::read(pid).map_or(Vec::new(), |status| status.nested_pids);
            let depth = nested_pids(self.pid).len().saturating_sub(1);
            children.retain(|&child| nested_pids(child).get(depth) == Some(&wanted.cast_unsigned()));
        }
        children
    }

    fn children_for_waitid(&self, kind: u32, id: u64) -> Vec<u32> {
        match kind {
            P_PID => self.children(id as i32),
            P_PIDFD => Vec::from_iter(
                procfs::file_info(self.live_thread, id, "Pid:").and_then(|pid| pid.parse().ok()),
            ),
            _ => self.children(-1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::Pages;

    #[test]
    fn the_arrays_of_poll_and_select_give_their_descriptors() {
        let mut pages = Pages::default();
        pages
            .put(0x1000, &[1 << 32 | 7, u64::MAX, 3])
            .put(0x1100, &[0b1010, 1])
            .put(0x1200, &[0b0010, 0b100]);
        let mut reader =
            Reader { memory: Cache::new(pages.source()), ..Reader::new(0, 0, true, Instant::now()) };
        assert_eq!(reader.polled(0x1000, 3), Some(Object::Polling(vec![7, 3])));
        assert_eq!(reader.selected(66, [0x1100, 0x1200, 0]), Some(Object::Polling(vec![1, 3, 64])));
        assert_eq!(reader.polled(0x9000, 1), None);
    }

    #[test]
    fn a_connect_gives_the_path_only_of_a_unix_socket() {
        let mut pages = Pages::default();
        pages.put(
            0x1000,
            &[*b"\x01\0/run/a", *b"\x01\0\0name\0", *b"\x02\0\0\x50\x7f\0\0\x01"].map(u64::from_le_bytes),
        );
        let mut reader =
            Reader { memory: Cache::new(pages.source()), ..Reader::new(0, 0, true, Instant::now()) };
        let path = |text: &str| Some(Object::Path(text.into()));
        assert_eq!(
            [0x1000, 0x1008, 0x1010].map(|at| reader.unix_address(at, 8)),
            [path("/run/a"), path("@name"), None]
        );
    }

    #[test]
    fn only_a_lock_that_blocks_is_waited_for() {
        let object = |number, second: i32| {
            by_arguments(&Call { number, arguments: [4, second as u64, 0, 0, 0, 0], sp: 0, pc: 0 })
        };
        assert_eq!(
            [object(SYS_flock, LOCK_EX), object(SYS_fcntl, F_OFD_SETLKW)],
            [Object::FileLock(4), Object::FileLock(4)]
        );
        assert_eq!(
            [object(SYS_flock, LOCK_EX | LOCK_NB), object(SYS_fcntl, F_SETLK)],
            [Object::Unknown, Object::Unknown]
        );
        assert_eq!([name(SYS_epoll_wait), name(9999)], ["epoll_wait", "number 9999"]);
    }
}
