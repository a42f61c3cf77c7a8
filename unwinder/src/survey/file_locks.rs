//! Finds the processes that hold the file lock that a thread waits for.
//!
//! Holders are found by the `lock:` lines of their `fdinfo`. `/proc/locks` would name only the process that took a lock,
//! which may have exited and left the lock to its relatives; and reading that file holds up every lock on the machine.

use std::fs;
use std::ops::RangeInclusive;

use super::open_files::{self, Links, OpenFiles};
use crate::model::survey::Others;
use crate::target::memory::Cache;
use crate::target::procfs;
use crate::target::sleep::Call;
use crate::target::source::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    Flock,
    /// An `fcntl` lock that belongs to a process.
    Posix,
    /// An `fcntl` lock that belongs to an open file.
    OpenFile,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Lock {
    class: Class,
    is_exclusive: bool,
    bytes: RangeInclusive<i64>,
    /// The process that took the lock, where the kernel says.
    taker: Option<u32>,
}

impl Lock {
    /// Parses such as `lock:\t1: FLOCK  ADVISORY  WRITE 4021 fe:00:1234 0 EOF`.
    fn parse(line: &str) -> Option<Self> {
        let fields = Vec::from_iter(line.strip_prefix("lock:")?.split_ascii_whitespace());
        let [_, class, _, access, taker, _, first, last] = fields[..] else { return None };
        let class = match class {
            "FLOCK" => Class::Flock,
            "POSIX" => Class::Posix,
            "OFDLCK" => Class::OpenFile,
            _ => return None,
        };
        let bytes = first.parse().ok()?..=last.parse().unwrap_or(i64::MAX);
        Some(Self {
            class,
            is_exclusive: access == "WRITE",
            bytes,
            taker: taker.parse().ok().filter(|&pid| pid > 0),
        })
    }

    /// The lock that a call of `flock` or `fcntl` asks for.
    fn wanted(tid: u32, call: &Call) -> Option<Self> {
        let [descriptor, operation, argument, ..] = call.arguments;
        if call.number == libc::SYS_flock {
            let is_exclusive = operation as i32 & libc::LOCK_EX != 0;
            return Some(Self { class: Class::Flock, is_exclusive, bytes: 0..=i64::MAX, taker: None });
        }
        let [type_and_whence, start, len] = Cache::new(Source::Live(tid)).read_words(argument)?;
        let origin: i64 = match i32::from((type_and_whence >> 16) as u16) {
            libc::SEEK_SET => 0,
            libc::SEEK_CUR => procfs::file_info(tid, descriptor, "pos:")?.parse().ok()?,
            _ => open_files::cached_status(tid, descriptor as u32)?.stx_size.cast_signed(),
        };
        let start = origin.checked_add(start.cast_signed())?;
        let bytes = match len.cast_signed() {
            0 => start..=i64::MAX,
            len @ 1.. => start..=start.checked_add(len - 1)?,
            len => start.checked_add(len)?..=start.checked_sub(1)?,
        };
        let class = if operation as i32 == libc::F_SETLKW { Class::Posix } else { Class::OpenFile };
        Some(Self {
            class,
            is_exclusive: i32::from(type_and_whence as u16) == libc::F_WRLCK,
            bytes,
            taker: None,
        })
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        (self.class == Class::Flock) == (other.class == Class::Flock)
            && (self.is_exclusive || other.is_exclusive)
            && self.bytes.start() <= other.bytes.end()
            && other.bytes.start() <= self.bytes.end()
    }
}

fn locks_of(tid: u32, number: u32) -> Vec<Lock> {
    let text = fs::read_to_string(format!("/proc/{tid}/fdinfo/{number}")).unwrap_or_default();
    text.lines().filter_map(Lock::parse).collect()
}

fn identity(tid: u32, number: u32) -> Option<(u32, u32, u64)> {
    open_files::cached_status(tid, number).map(|file| (file.stx_dev_major, file.stx_dev_minor, file.stx_ino))
}

/// The holders of the locks that stand in the way of `call`, which a thread of `pid` is in.
pub(super) fn holders(files: &mut OpenFiles, (pid, tid): (u32, u32), call: &Call) -> Option<Others> {
    let number = call.arguments[0] as u32;
    let (wanted, file, own_locks) = (Lock::wanted(tid, call)?, identity(tid, number)?, locks_of(tid, number));
    let mut takers: Vec<u32> = Vec::new();
    let (mut processes, is_complete) = files.search(pid, |(other, thread), links: &Links| {
        // A lock does not block its own owner: for a POSIX lock that is the process, and for the others the open file.
        let is_own = |lock: &Lock| {
            lock.class == wanted.class
                && if lock.class == Class::Posix { other == pid } else { own_locks.contains(lock) }
        };
        let mut numbers =
            links.iter().filter(|(link, _)| link.starts_with('/')).flat_map(|(_, numbers)| numbers);
        let in_the_way = numbers.find_map(|&number| {
            let mut locks = locks_of(thread, number).into_iter();
            let lock = locks.find(|lock| lock.conflicts_with(&wanted) && !is_own(lock))?;
            (identity(thread, number)? == file).then_some(lock)
        });
        takers.extend(in_the_way.as_ref().and_then(|lock| lock.taker));
        in_the_way.is_some()
    });
    processes.sort_by_key(|process| !takers.contains(process));
    let exited_taker = takers.into_iter().find(|&taker| !procfs::is_alive(taker));
    Some(Others { processes, is_complete, exited_taker })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locks_conflict_by_class_access_and_range() {
        let lock = |text: &str| Lock::parse(&format!("lock:\t1: {}", text.replace('#', "ADVISORY"))).unwrap();
        let held = lock("POSIX # READ 7 fe:00:9 10 19");
        assert_eq!((held.taker, lock("OFDLCK # READ -1 fe:00:9 0 EOF").taker), (Some(7), None));
        for (other, conflicts) in [
            ("OFDLCK # WRITE -1 fe:00:9 19 EOF", true),
            ("POSIX # WRITE 8 fe:00:9 0 10", true),
            ("POSIX # WRITE 8 fe:00:9 20 EOF", false),
            ("POSIX # READ 8 fe:00:9 0 EOF", false),
            ("FLOCK # WRITE 8 fe:00:9 0 EOF", false),
        ] {
            assert_eq!(held.conflicts_with(&lock(other)), conflicts, "{other}");
        }
        assert_eq!(Lock::parse("lock:\t1: LEASE ACTIVE READ 7 fe:00:9 0 EOF"), None);
    }
}
