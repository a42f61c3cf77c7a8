//! What the benchmarks share.

use std::path::PathBuf;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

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
