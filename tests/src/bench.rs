//! What the benchmarks share.

use std::io::IoSliceMut;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use crate::Running;

const BUFFER: usize = 4 << 20;

/// Whether the command line has no names, or one that is part of `name`.
pub fn is_picked(name: &str) -> bool {
    let mut wanted = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).peekable();
    wanted.peek().is_none() || wanted.any(|part| name.contains(&part))
}

/// A program that `tests/bench` has built.
pub fn peer(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("PEERS").expect("run this through `tests/bench`")).join(name)
}

/// Keeps this thread, and the processes that it starts, on one processor.
pub fn pin_to(processor: usize) {
    let mut set = CpuSet::new();
    set.set(processor)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .expect("the benchmarks need processors 0 and 1");
}

/// The middle one of an odd number.
pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The writable memory of a process, in pieces of at most 4 KiB.
pub fn writable_memory(target: &Running) -> Vec<RemoteIoVec> {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", target.pid())).expect("it is alive");
    let range = |line: &str| {
        let (start, end) = line.split_once(" rw")?.0.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    maps.lines()
        .filter_map(range)
        .flat_map(|range| range.step_by(4096))
        .map(|base| RemoteIoVec { base, len: 4096 })
        .collect()
}

/// Those of them that are in memory, joined where they touch.
pub fn resident_memory(target: &Running) -> Vec<RemoteIoVec> {
    let pagemap = std::fs::File::open(format!("/proc/{}/pagemap", target.pid())).expect("it is our child");
    let is_present = |page: &RemoteIoVec| {
        let mut entry = [0; 8];
        pagemap.read_exact_at(&mut entry, page.base as u64 / 4096 * 8).is_ok() && entry[7] & 0x80 != 0
    };
    let mut runs: Vec<RemoteIoVec> = Vec::new();
    for page in writable_memory(target).into_iter().filter(is_present) {
        match runs.last_mut() {
            Some(run) if run.base + run.len == page.base && run.len < BUFFER => run.len += page.len,
            _ => runs.push(page),
        }
    }
    runs
}

/// How long it takes just to copy these out of a process, up to 1,024 to a call.
pub fn time_to_read(target: &Running, ranges: &[RemoteIoVec]) -> Duration {
    let pid = Pid::from_raw(target.pid().parse().expect("it is a number"));
    let (mut buffer, start, mut left) = (vec![1; BUFFER], Instant::now(), ranges);
    while !left.is_empty() {
        let sizes = left.iter().take(1024).scan(0, |size, range| {
            *size += range.len;
            Some(*size)
        });
        let (batch, rest) = left.split_at(sizes.take_while(|&size| size <= BUFFER).count());
        process_vm_readv(pid, &mut [IoSliceMut::new(&mut buffer)], batch).expect("it is our child");
        left = rest;
    }
    start.elapsed()
}
