//! What the benchmarks share.

use std::io::IoSliceMut;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use crate::{Running, fiberscope_optimised, stderr, succeed};

const BUFFER: usize = 4 << 20;

/// Whether the command line has no names, or one that is part of `name`. Each such one leaves a file for `tests/bench`.
pub fn is_picked(name: &str) -> bool {
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|argument| !argument.starts_with("--")));
    let fitting = Vec::from_iter(wanted.iter().filter(|part| name.contains(*part)));
    fitting.iter().for_each(|part| _ = std::fs::write(peer(&format!("picked {part}")), ""));
    wanted.is_empty() || !fitting.is_empty()
}

/// Runs the benchmarks whose names are picked.
pub fn run_picked(benchmarks: &[(&str, fn())]) {
    benchmarks.iter().filter(|(name, _)| is_picked(name)).for_each(|(_, run)| run());
}

/// What a command has taken.
pub struct Cost {
    /// From its start to its end.
    pub seconds: f64,
    /// On all processors.
    pub processor_seconds: f64,
    /// The most that was resident.
    pub mebibytes: f64,
}

/// Runs a command, which must succeed. `time` starts it, since a child of ours would count our own memory among its peak.
pub fn measure(command: &Command) -> Cost {
    let (mut timed, start) = (Command::new("/usr/bin/time"), Instant::now());
    timed.args(["-f", "%U %S %M"]).arg(command.get_program()).args(command.get_args());
    let output = timed.stdout(Stdio::null()).output().expect("`tests/bench` installs it");
    let (seconds, messages) = (start.elapsed().as_secs_f64(), stderr(&output));
    let figures = messages.lines().last().unwrap_or_default().split(' ').filter_map(|it| it.parse().ok());
    let ([user, system, kibibytes], true) = (&Vec::<f64>::from_iter(figures)[..], output.status.success())
    else {
        panic!("{messages}")
    };
    Cost { seconds, processor_seconds: user + system, mebibytes: kibibytes / 1024.0 }
}

/// The milliseconds for which a dump with these options stops the target.
pub fn pause_with(target: &Running, options: &[&str]) -> f64 {
    let dump = succeed(fiberscope_optimised().args(["dump", "--json", &target.pid()]).args(options));
    let dump: serde_json::Value = serde_json::from_str(&dump).expect("it is JSON");
    dump["pause_ms"].as_f64().expect("a dump has it")
}

/// The median of each figure over this many rounds.
pub fn medians<const N: usize>(rounds: usize, round: impl FnMut() -> [f64; N]) -> [f64; N] {
    let rounds = Vec::from_iter(std::iter::repeat_with(round).take(rounds));
    std::array::from_fn(|index| median(rounds.iter().map(|round| round[index])))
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
    // Some processors copy slowly to a buffer that is not aligned.
    let mut room = vec![1; BUFFER + 64];
    let aligned = room.as_ptr().align_offset(64);
    let (buffer, start, mut left) = (&mut room[aligned..], Instant::now(), ranges);
    while !left.is_empty() {
        let sizes = left.iter().take(1024).scan(0, |size, range| {
            *size += range.len;
            Some(*size)
        });
        let (batch, rest) = left.split_at(sizes.take_while(|&size| size <= BUFFER).count());
        process_vm_readv(pid, &mut [IoSliceMut::new(buffer)], batch).expect("it is our child");
        left = rest;
    }
    start.elapsed()
}
