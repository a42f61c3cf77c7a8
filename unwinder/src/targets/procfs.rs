//! Parses the files in `/proc`. The `procfs` crate is not used, because it assumes that names and paths are UTF-8.

use std::io::{BufRead, Read};
use std::time::Duration;
use std::{fs, io};

use foldhash::HashMap;
use nix::time::ClockId;

use super::pages::Mapping;

/// The fields that we use from `/proc/TID/status`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Status {
    pub name: String,
    pub state: char,
    pub pid: u32,
    pub parent: u32,
    pub tracer: u32,
    /// The real, effective, saved and file-system user ids.
    pub uids: Vec<u32>,
    pub has_memory: bool,
    /// The blocked signals. Here and in `caught`, bit `n - 1` stands for signal `n`.
    pub blocked: u64,
    pub caught: u64,
    pub capabilities: u64,
    /// The thread is under a seccomp filter.
    pub filtered: bool,
    /// The process's id in each PID namespace, from the namespace of `/proc` inwards.
    pub nested_pids: Vec<u32>,
    /// The thread's id in its own PID namespace.
    pub inner_tid: u32,
    threads: u32,
    /// The size of the table of file descriptors.
    pub descriptor_slots: u64,
    /// How often the thread has left a processor to sleep. `preemptions` counts the involuntary switches.
    pub sleeps: u64,
    preemptions: u64,
}

impl Status {
    pub fn read(tid: u32) -> io::Result<Self> {
        let mut status = Self::default();
        for line in String::from_utf8_lossy(&fs::read(format!("/proc/{tid}/status"))?).lines() {
            let Some((key, value)) = line.split_once(":\t") else { continue };
            let mask = || u64::from_str_radix(value, 16).unwrap_or(0);
            let ids = || value.split('\t').filter_map(|id| id.parse().ok()).collect();
            match key {
                "Name" => status.name = value.into(),
                "State" => status.state = value.chars().next().unwrap_or_default(),
                "Tgid" => status.pid = value.parse().unwrap_or(tid),
                "TracerPid" => status.tracer = value.parse().unwrap_or(0),
                "Uid" => status.uids = ids(),
                "PPid" => status.parent = value.parse().unwrap_or(0),
                "NSpid" => {
                    status.inner_tid = value.rsplit('\t').next().and_then(|id| id.parse().ok()).unwrap_or(tid)
                }
                "NStgid" => status.nested_pids = ids(),
                "FDSize" => status.descriptor_slots = value.parse().unwrap_or(0),
                "Threads" => status.threads = value.parse().unwrap_or(0),
                "voluntary_ctxt_switches" => status.sleeps = value.parse().unwrap_or(0),
                "nonvoluntary_ctxt_switches" => status.preemptions = value.parse().unwrap_or(0),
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

    /// Whether the thread is stopped, by job control or by a tracer.
    pub fn is_stopped(&self) -> bool {
        matches!(self.state, 'T' | 't')
    }

    pub fn switches(&self) -> u64 {
        self.sleeps.wrapping_add(self.preemptions)
    }
}

/// Whether any thread of the process lives. An exited main thread stays listed while others run, and until reaped.
pub(crate) fn is_alive(pid: u32) -> bool {
    let look = || Status::read(pid).is_ok_and(|status| !status.has_exited() || status.threads > 1);
    // Look twice: while another thread calls `exec`, the first look may still find the old main thread, which is dead.
    look() || look()
}

/// Whether the ids in `/proc` are the ids that our system calls take.
pub(crate) fn is_of_our_namespace() -> bool {
    let status = fs::read("/proc/self/status");
    let is_nested = |line: &str| line.starts_with("NStgid:") && line.split('\t').count() > 2;
    match status {
        Ok(status) => !String::from_utf8_lossy(&status).lines().any(is_nested),
        // In the `/proc` of a namespace that we are not in, the link `/proc/self` exists but leads nowhere.
        Err(_) => fs::symlink_metadata("/proc/self").is_err(),
    }
}

/// Whether the kernel has made this thread for its own work, as io_uring and vhost do.
pub(crate) fn is_kernel_worker(tid: u32) -> bool {
    const PF_IO_WORKER: u64 = 0x10;
    const PF_USER_WORKER: u64 = 0x4000;
    let flags = Stat::of_thread(tid, tid).map_or(0, |stat| stat.number(9));
    // Before Linux 6.4 the bit of `PF_USER_WORKER` had another meaning, so the thread's name is checked too.
    flags & PF_IO_WORKER != 0
        || (flags & PF_USER_WORKER != 0
            && thread_name(tid, tid).is_some_and(|name| name.starts_with("vhost-")))
}

/// The time that a thread has spent on a processor, up to the kernel's last tick.
pub(crate) fn run_time(tid: u32) -> Duration {
    let coarse = || Stat::of_thread(tid, tid).map_or(Duration::ZERO, |stat| stat.time(14) + stat.time(15));
    scheduler_time(tid, 0).unwrap_or_else(coarse)
}

/// How long a thread has waited for a processor, or zero if the kernel does not say.
pub(crate) fn run_delay(tid: u32) -> Duration {
    scheduler_time(tid, 1).unwrap_or_default()
}

fn scheduler_time(tid: u32, field: usize) -> Option<Duration> {
    let text = fs::read_to_string(format!("/proc/{tid}/task/{tid}/schedstat")).ok()?;
    text.split(' ').nth(field)?.parse().ok().filter(|&time| time != 0).map(Duration::from_nanos)
}

/// How many calls of `write` and `writev` a thread has returned from.
pub(crate) fn finished_writes(tid: u32) -> Option<u64> {
    value_in(&format!("/proc/{tid}/task/{tid}/io"), "syscw:")?.parse().ok()
}

/// The flags of an open file, such as `O_NONBLOCK`.
pub(crate) fn file_flags(tid: u32, descriptor: u64) -> Option<i32> {
    i32::from_str_radix(&file_info(tid, descriptor, "flags:")?, 8).ok()
}

/// One field of an open file's `fdinfo`.
pub(crate) fn file_info(tid: u32, descriptor: u64, key: &str) -> Option<String> {
    value_in(&format!("/proc/{tid}/fdinfo/{descriptor}"), key)
}

/// The kernel's function in which a thread sleeps. Empty if the thread runs, or we may not know.
pub(crate) fn wait_channel(tid: u32) -> String {
    fs::read_to_string(format!("/proc/{tid}/wchan")).ok().filter(|name| name != "0").unwrap_or_default()
}

/// The bytes of anonymous memory that a process has, resident or in swap.
pub(crate) fn own_memory(tid: u32) -> Option<u64> {
    let path = format!("/proc/{tid}/status");
    Some(bytes_in(&path, "RssAnon:")? + bytes_in(&path, "VmSwap:").unwrap_or(0))
}

fn bytes_in(path: &str, key: &str) -> Option<u64> {
    value_in(path, key)?.strip_suffix(" kB")?.parse::<u64>().ok()?.checked_mul(1024)
}

fn value_in(path: &str, key: &str) -> Option<String> {
    let text = fs::read(path).ok()?;
    String::from_utf8_lossy(&text).lines().find_map(|line| Some(line.strip_prefix(key)?.trim().into()))
}

/// The first `N` bytes of the executable that a thread runs.
pub(super) fn start_of_exe<const N: usize>(tid: u32) -> Option<[u8; N]> {
    let mut start = [0; N];
    fs::File::open(format!("/proc/{tid}/exe")).ok()?.read_exact(&mut start).ok().map(|()| start)
}

/// Whether the new tracee `tid` is a separate process, rather than a thread of `pid`.
pub(crate) fn is_another_process(pid: u32, tid: u32) -> bool {
    Status::read(tid).is_ok_and(|status| status.pid != pid)
}

pub(crate) fn threads(pid: u32) -> io::Result<Vec<u32>> {
    numbers_in(&format!("/proc/{pid}/task"))
}

/// The children of all of a process's threads, except for ourselves.
pub(crate) fn children(pid: u32) -> Vec<u32> {
    let of_thread = |tid: u32| fs::read_to_string(format!("/proc/{pid}/task/{tid}/children")).ok();
    let lists = Vec::from_iter(threads(pid).unwrap_or_default().into_iter().filter_map(of_thread));
    let mut all: Vec<u32> =
        lists.iter().flat_map(|list| list.split(' ')).filter_map(|id| id.parse().ok()).collect();
    // Those files need `CONFIG_PROC_CHILDREN`.
    if lists.is_empty() {
        all = numbers_in("/proc").unwrap_or_default();
        all.retain(|&other| {
            Stat::of_process(other).is_some_and(|stat| stat.number(Stat::PARENT) == pid.into())
        });
    }
    all.retain(|&child| child != std::process::id());
    all.sort_unstable();
    all
}

/// The names in a folder that are numbers.
pub(crate) fn numbers_in(folder: &str) -> io::Result<Vec<u32>> {
    let entries = fs::read_dir(folder)?;
    Ok(entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect())
}

pub(crate) fn thread_name(pid: u32, tid: u32) -> Option<String> {
    let name = fs::read(format!("/proc/{pid}/task/{tid}/comm")).ok()?;
    Some(String::from_utf8_lossy(name.strip_suffix(b"\n")?).into_owned())
}

/// A thread's state letter, as in proc(5): for example `R` for running or runnable, and `D` for uninterruptible sleep.
pub(crate) fn thread_state(pid: u32, tid: u32) -> Option<u8> {
    Stat::of_thread(pid, tid)?.field(3)?.bytes().next()
}

/// Whether a thread has exited, whether or not it is still listed.
pub(crate) fn thread_has_exited(pid: u32, tid: u32) -> bool {
    matches!(thread_state(pid, tid), None | Some(b'Z' | b'X'))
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
    Stat::of_thread(tid, tid).map(|stat| stat.number(28))
}

/// A `stat` file from its third field on. The second field is skipped because it is a name, which may hold any bytes.
pub(crate) struct Stat(String);

impl Stat {
    const PARENT: usize = 4;
    pub const SESSION: usize = 6;

    fn of_thread(pid: u32, tid: u32) -> Option<Self> {
        Self::read(&format!("/proc/{pid}/task/{tid}/stat"))
    }

    /// The `stat` of a whole process, whose times are summed over all threads.
    pub fn of_process(pid: u32) -> Option<Self> {
        Self::read(&format!("/proc/{pid}/stat"))
    }

    fn read(path: &str) -> Option<Self> {
        Some(Self(str::from_utf8(fs::read(path).ok()?.rsplit(|&byte| byte == b')').next()?).ok()?.into()))
    }

    /// The text of the field with this number, as proc(5) numbers them.
    fn field(&self, number: usize) -> Option<&str> {
        self.0.split(' ').nth(number - 2)
    }

    pub fn number(&self, number: usize) -> u64 {
        self.field(number).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    /// A field that holds a time in clock ticks, which on x86-64 are always hundredths of a second.
    pub fn time(&self, number: usize) -> Duration {
        Duration::from_millis(self.number(number).saturating_mul(10))
    }
}

/// A process and all that descend from it, each before its children.
pub(crate) fn family(pid: u32) -> Vec<(u32, Stat)> {
    let mut children: HashMap<u64, Vec<u32>> = HashMap::default();
    for other in numbers_in("/proc").unwrap_or_default() {
        if let Some(stat) = Stat::of_process(other) {
            children.entry(stat.number(Stat::PARENT)).or_default().push(other);
        }
    }
    // Each `stat` is read again, parents first, so that the time of a child reaped meanwhile is not counted twice.
    let (mut found, mut next) = (Vec::<(u32, Stat)>::new(), vec![pid]);
    while let Some(member) = next.pop() {
        found.extend(Stat::of_process(member).map(|stat| (member, stat)));
        let own_children = children.remove(&member.into()).unwrap_or_default();
        next.extend(own_children.into_iter().filter(|&child| child != std::process::id()));
    }
    found
}

pub(crate) fn mappings(tid: u32) -> io::Result<Vec<Mapping>> {
    let text = fs::read(format!("/proc/{tid}/maps"))?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse_mapping).collect())
}

/// A mapping, with what decides whether it belongs in a core.
#[derive(Default)]
pub(crate) struct Usage {
    pub mapping: Mapping,
    /// The mapping has anonymous pages, resident or in swap.
    pub has_own_pages: bool,
    /// The mapping is a device's, or the program has asked to keep the mapping out of cores.
    pub excluded: bool,
    /// The mapping consists of hugetlb pages.
    pub is_huge: bool,
    /// A read of a page that is not in memory would wait for a userfaultfd.
    pub is_supplied: bool,
}

pub(crate) fn usage(tid: u32) -> io::Result<Vec<Usage>> {
    let mut all: Vec<Usage> = Vec::new();
    for line in io::BufReader::new(fs::File::open(format!("/proc/{tid}/smaps"))?).split(b'\n') {
        let line = line?;
        if !line.first().is_some_and(u8::is_ascii_uppercase) {
            all.extend(parse_mapping(&line).map(|mapping| Usage { mapping, ..Usage::default() }));
        } else if let Some(usage) = all.last_mut() {
            if let Some(size) = line.strip_prefix(b"Anonymous:").or(line.strip_prefix(b"Swap:")) {
                usage.has_own_pages |= size.trim_ascii() != b"0 kB";
            } else if let Some(flags) = line.strip_prefix(b"VmFlags:") {
                let has =
                    |wanted: &[&[u8]]| flags.split(|&byte| byte == b' ').any(|flag| wanted.contains(&flag));
                (usage.excluded, usage.is_huge) = (has(&[b"dd", b"io", b"pf"]), has(&[b"ht"]));
                usage.is_supplied = has(&[b"um", b"ui"]);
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
    let mapping = Mapping {
        range: hex(start)?..hex(end)?,
        readable: permissions.contains('r'),
        writable: permissions.contains('w'),
        executable: permissions.contains('x'),
        shared: permissions.contains('s'),
        offset: hex(offset)?,
        inode: inode.parse().ok()?,
        ..Mapping::default()
    };
    // Private huge pages, and a private mapping of /dev/zero, are anonymous memory in all but name.
    let is_anonymous = !mapping.shared && matches!(path, b"/anon_hugepage (deleted)" | b"/dev/zero");
    Some(if is_anonymous { Mapping { inode: 0, offset: 0, ..mapping } } else { mapping.with_path(path) })
}
