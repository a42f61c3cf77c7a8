//! What the counts of a profile stand for.

use std::sync::Arc;
use std::time::Duration;

use super::label::printable;
use crate::sample::{self, Measure};

/// What a count stands for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Unit {
    /// Not known, as for a profile that was read from folded text.
    #[default]
    Unknown,
    /// This much time on a processor.
    Processor(Duration),
    /// This much time of one thread or continuation, running or not.
    Wall(Duration),
    /// Anything else, in pprof's terms.
    Other {
        /// Such as `off_cpu` or `alloc_space`.
        kind: Arc<str>,
        /// Such as `microseconds`, `bytes` or `count`.
        unit: Arc<str>,
    },
}

impl Unit {
    pub(super) fn of(recorded: &sample::Profile) -> Self {
        match &recorded.measure {
            Measure::Processor => Self::Processor(Duration::from_secs(1) / recorded.totals.frequency.max(1)),
            Measure::Event(event) => Self::other(&event.name, "count"),
            Measure::Blocked => Self::other("off_cpu", "microseconds"),
            Measure::Stalls(_) => Self::other("stalls", "microseconds"),
        }
    }

    /// A unit in pprof's terms, made safe to print.
    pub fn other(kind: &str, unit: &str) -> Self {
        Self::Other { kind: printable(kind).into(), unit: printable(unit).into() }
    }

    /// What is counted, in the plural.
    pub fn noun(&self) -> &str {
        match self {
            Self::Other { kind, unit } => {
                if &**unit == "count" {
                    kind
                } else {
                    unit
                }
            }
            _ => "samples",
        }
    }

    /// The time that one count stands for.
    pub fn time(&self) -> Option<Duration> {
        match (self, self.noun()) {
            (&Self::Processor(period) | &Self::Wall(period), _) => Some(period),
            (_, "nanoseconds") => Some(Duration::from_nanos(1)),
            (_, "microseconds") => Some(Duration::from_micros(1)),
            (_, "milliseconds") => Some(Duration::from_millis(1)),
            _ => None,
        }
    }

    /// `count` as a time if it stands for one, and otherwise as a number.
    pub fn amount(&self, count: u64) -> String {
        self.time().map_or(count.to_string(), |time| seconds_label(time.as_secs_f64() * count as f64))
    }
}

/// "0.3 ms", "61.2 ms", "4.05 s".
pub fn seconds_label(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}
