//! What the counts of a recording stand for, and the perf events that can be sampled.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use perf_event::Builder;
use perf_event::events::Software;

/// What the counts of a recording stand for. This is for the `fiberscope` command, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub enum Measure {
    /// Samples of threads that run.
    #[default]
    Processor,
    /// Occurrences of a perf event, as estimated from samples.
    Event(Event),
    /// Microseconds for which threads were blocked.
    Blocked,
    /// Microseconds in stretches in which one task kept its thread for at least this long.
    Stalls(Duration),
}

/// A perf event. This is for the `fiberscope` command, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Event {
    pub name: Arc<str>,
    /// The `type` and `config` of a `perf_event_attr`.
    code: (u32, u64),
    in_user_code: bool,
    in_kernel: bool,
}

const HARDWARE: u32 = 0;
const SOFTWARE: u32 = 1;
const CACHE: u32 = 3;
const RAW: u32 = 4;

/// perf's names, in the order of the kernel's numbers.
const HARDWARE_EVENTS: [&[&str]; 10] = [
    &["cycles", "cpu-cycles"],
    &["instructions"],
    &["cache-references"],
    &["cache-misses"],
    &["branches", "branch-instructions"],
    &["branch-misses"],
    &["bus-cycles"],
    &["stalled-cycles-frontend", "idle-cycles-frontend"],
    &["stalled-cycles-backend", "idle-cycles-backend"],
    &["ref-cycles"],
];
const SOFTWARE_EVENTS: [&[&str]; 9] = [
    &["cpu-clock"],
    &["task-clock"],
    &["page-faults", "faults"],
    &["context-switches", "cs"],
    &["cpu-migrations", "migrations"],
    &["minor-faults"],
    &["major-faults"],
    &["alignment-faults"],
    &["emulation-faults"],
];
const CACHES: [&str; 7] = ["L1-dcache", "L1-icache", "LLC", "dTLB", "iTLB", "branch", "node"];
/// The names for all accesses of a kind, and for those that miss.
const ACCESSES: [[&str; 2]; 3] =
    [["loads", "load-misses"], ["stores", "store-misses"], ["prefetches", "prefetch-misses"]];

impl FromStr for Event {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, modifier) = text.split_once(':').unwrap_or((text, "uk"));
        let code = code(name).filter(|_| ["u", "k", "uk", "ku"].contains(&modifier)).ok_or(
            "give one hardware, software or cache event of `perf list`, such as page-faults or cache-misses, or a raw one \
             such as r01c2, with :u or :k if you wish; tracepoints and groups are not sampled",
        )?;
        Ok(Self {
            name: text.into(),
            code,
            in_user_code: modifier.contains('u'),
            in_kernel: modifier.contains('k'),
        })
    }
}

fn code(name: &str) -> Option<(u32, u64)> {
    let number_in = |events: &[&[&str]]| Some(events.iter().position(|names| names.contains(&name))? as u64);
    let of_cache = |(cache, prefix): (u64, &str)| {
        let access = name.strip_prefix(prefix)?.strip_prefix('-')?;
        let index = ACCESSES.as_flattened().iter().position(|&other| other == access)? as u64;
        Some((CACHE, cache | (index / 2) << 8 | (index % 2) << 16))
    };
    (number_in(&HARDWARE_EVENTS).map(|number| (HARDWARE, number)))
        .or_else(|| number_in(&SOFTWARE_EVENTS).map(|number| (SOFTWARE, number)))
        .or_else(|| (0..).zip(CACHES).find_map(of_cache))
        .or_else(|| Some((RAW, u64::from_str_radix(name.strip_prefix('r')?, 16).ok()?)))
}

impl Event {
    /// An event that another tool has sampled, of which only the name matters.
    pub(super) fn of_file(name: Arc<str>) -> Self {
        Self { name, code: (RAW, 0), in_user_code: true, in_kernel: true }
    }

    fn builder(&self) -> Builder<'static> {
        let mut event = Builder::new(Software::DUMMY);
        (event.attrs_mut().type_, event.attrs_mut().config) = self.code;
        event.exclude_user(!self.in_user_code).exclude_kernel(!self.in_kernel).exclude_hv(false);
        event
    }

    /// Whether the kernel has said that this machine cannot sample the event.
    pub(super) fn is_missing(&self) -> bool {
        let failure =
            self.builder().exclude_user(false).exclude_kernel(true).sample_period(1 << 20).build().err();
        failure.is_some_and(|it| {
            matches!(it.raw_os_error(), Some(libc::ENOENT | libc::EOPNOTSUPP | libc::ENODEV | libc::EINVAL))
        })
    }
}

impl Measure {
    pub(super) fn follows_switches(&self) -> bool {
        matches!(self, Self::Blocked | Self::Stalls(_))
    }

    /// The event at which the bpf engine samples running threads.
    pub(super) fn trigger(&self, frequency: u32) -> Option<Builder<'static>> {
        let mut timer = Builder::new(Software::CPU_CLOCK);
        timer.include_kernel().sample_period((Duration::from_secs(1) / frequency).as_nanos() as u64);
        match self {
            Self::Processor | Self::Stalls(_) => Some(timer),
            Self::Event(event) => Some(event.builder().sample_frequency(frequency.into()).clone()),
            Self::Blocked => None,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_have_the_numbers_of_perf_event_open() {
        for (name, expected) in [
            ("cache-misses", Some((0, 3))),
            ("faults", Some((1, 2))),
            ("dTLB-store-misses", Some((3, 0x10103))),
            ("branch-loads", Some((3, 5))),
            ("r01c2", Some((4, 0x1c2))),
            ("reads", None),
        ] {
            assert_eq!(super::code(name), expected);
        }
    }
}
