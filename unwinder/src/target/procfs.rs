//! The files in `/proc`. Names and paths in them are bytes, which the `procfs` crate takes for UTF-8.

use std::ffi::OsStr;
use std::io::BufRead;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;
use std::{fs, io};

use nix::time::ClockId;

use super::source::Mapping;

/// From `/proc/TID/status`.
#[derive(Default)]
pub(crate) struct Status {
    pub name: String,
    pub state: char,
    pub pid: u32,
    pub tracer: u32,
    /// Real, effective, saved and file-system.
    pub uids: Vec<u32>,
    pub has_memory: bool,
    /// Bit `n - 1` stands for signal `n`.
    pub blocked: u64,
    pub caught: u64,
    pub capabilities: u64,
    /// It is under a seccomp filter.
    pub filtered: bool,
}

impl Status {
    pub fn read(tid: u32) -> io::Result<Self> {
        let mut status = Self::default();
        for line in String::from_utf8_lossy(&fs::read(format!("/proc/{tid}/status"))?).lines() {
            let Some((key, value)) = line.split_once(":\t") else { continue };
            let mask = || u64::from_str_radix(value, 16).unwrap_or(0);
            match key {
                "Name" => status.name = value.into(),
                "State" => status.state = value.chars().next().unwrap_or_default(),
                "Tgid" => status.pid = value.parse().unwrap_or(tid),
                "TracerPid" => status.tracer = value.parse().unwrap_or(0),
                "Uid" => status.uids = value.split('\t').filter_map(|uid| uid.parse().ok()).collect(),
                "VmSize" => status.has_memory = true,
                "SigBlk" => status.blocked = mask(),
                "SigCgt" => status.caught = mask(),
                "CapEff" => status.capabilities = mask(),
                "Seccomp" => status.filtered = value != "0",
                _ => {}
            }
        }
        Ok(status)
    }

    pub fn has_exited(&self) -> bool {
        matches!(self.state, 'Z' | 'X')
    }
}

/// A main thread that has exited stays listed while other threads run, and until it is collected.
pub(crate) fn is_alive(pid: u32) -> bool {
    let runs = |tid: u32| thread_state(pid, tid).is_some_and(|state| !matches!(state, b'Z' | b'X'));
    runs(pid) || threads(pid).is_ok_and(|all| all.into_iter().any(runs))
}

/// Whether a new tracee is a process of its own, and no thread of `pid`.
pub(crate) fn is_another_process(pid: u32, tid: u32) -> bool {
    Status::read(tid).is_ok_and(|status| status.pid != pid)
}

/// The signals that a thread blocks or may be waiting for, as a mask.
pub(crate) fn signals_held(tid: u32) -> u64 {
    // During `sigwait` the kernel shows the signals that it waits for as not blocked.
    let call = fs::read_to_string(format!("/proc/{tid}/syscall")).unwrap_or_default();
    match call.split(' ').next().and_then(|number| number.parse().ok()) {
        Some(libc::SYS_rt_sigtimedwait) => u64::MAX,
        _ => Status::read(tid).map_or(0, |status| status.blocked),
    }
}

pub(crate) fn threads(pid: u32) -> io::Result<Vec<u32>> {
    let entries = fs::read_dir(format!("/proc/{pid}/task"))?;
    Ok(entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect())
}

pub(crate) fn thread_name(pid: u32, tid: u32) -> Option<String> {
    let name = fs::read(format!("/proc/{pid}/task/{tid}/comm")).ok()?;
    Some(String::from_utf8_lossy(name.strip_suffix(b"\n")?).into_owned())
}

/// The letter for what a thread is doing: `R` if it runs or could, `D` if nothing can wake it.
pub(crate) fn thread_state(pid: u32, tid: u32) -> Option<u8> {
    stat_field(pid, tid, 3)?.bytes().next()
}

/// What `CLOCK_MONOTONIC` reads for a thread, which may be in another time namespace.
pub(crate) fn monotonic_clock(tid: u32) -> Option<Duration> {
    let offset = |process: &str| -> Option<i128> {
        let text = fs::read_to_string(format!("/proc/{process}/timens_offsets")).ok()?;
        let mut numbers = text.strip_prefix("monotonic")?.split_whitespace().map(str::parse::<i64>);
        Some(i128::from(numbers.next()?.ok()?) * 1_000_000_000 + i128::from(numbers.next()?.ok()?))
    };
    let ours = Duration::from(ClockId::CLOCK_MONOTONIC.now().ok()?).as_nanos().cast_signed();
    let theirs = ours - offset("self").unwrap_or(0) + offset(&tid.to_string()).unwrap_or(0);
    theirs.try_into().ok().map(Duration::from_nanos)
}

pub(crate) fn initial_sp(tid: u32) -> Option<u64> {
    stat_field(tid, tid, 28)?.parse().ok()
}

/// Fields are numbered as in proc(5). The second is a name, which may hold anything.
fn stat_field(pid: u32, tid: u32, number: usize) -> Option<String> {
    let stat = fs::read(format!("/proc/{pid}/task/{tid}/stat")).ok()?;
    let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    after_name.split(' ').nth(number - 2).map(String::from)
}

pub(crate) fn mappings(tid: u32) -> io::Result<Vec<Mapping>> {
    let text = fs::read(format!("/proc/{tid}/maps"))?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse_mapping).collect())
}

/// A mapping, with what decides whether it belongs in a core.
pub(crate) struct Usage {
    pub mapping: Mapping,
    /// It has pages that no file has.
    pub has_own_pages: bool,
    /// It is a device's, or the program has asked to keep it out of cores.
    pub excluded: bool,
}

pub(crate) fn usage(tid: u32) -> io::Result<Vec<Usage>> {
    let mut all: Vec<Usage> = Vec::new();
    for line in io::BufReader::new(fs::File::open(format!("/proc/{tid}/smaps"))?).split(b'\n') {
        let line = line?;
        if !line.first().is_some_and(u8::is_ascii_uppercase) {
            all.extend(parse_mapping(&line).map(|mapping| Usage {
                mapping,
                has_own_pages: false,
                excluded: false,
            }));
        } else if let Some(usage) = all.last_mut() {
            if let Some(size) = line.strip_prefix(b"Anonymous:").or(line.strip_prefix(b"Swap:")) {
                usage.has_own_pages |= size.trim_ascii() != b"0 kB";
            } else if let Some(flags) = line.strip_prefix(b"VmFlags:") {
                usage.excluded =
                    flags.split(|&byte| byte == b' ').any(|flag| matches!(flag, b"dd" | b"io" | b"pf"));
            }
        }
    }
    Ok(all)
}

fn parse_mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut text = || str::from_utf8(fields.next()?).ok();
    let (range, permissions, offset, _device, inode) = (text()?, text()?, text()?, text()?, text()?);
    let hex = |digits: &str| u64::from_str_radix(digits, 16).ok();
    let (start, end) = range.split_once('-')?;
    let path = fields.next().unwrap_or_default().trim_ascii_start();
    Some(Mapping {
        range: hex(start)?..hex(end)?,
        readable: permissions.contains('r'),
        writable: permissions.contains('w'),
        executable: permissions.contains('x'),
        shared: permissions.contains('s'),
        offset: hex(offset)?,
        inode: inode.parse().ok()?,
        path: OsStr::from_bytes(path.strip_suffix(b" (deleted)").unwrap_or(path)).into(),
    })
}
