//! Where the profiles of a recording go, and when each period ends.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use fiberscope_unwinder::view::Profile;

use super::stalls;
use crate::failure;
use crate::output::{tell, to_stdout, warn};
use crate::profile::{self, Destination, Style};
use crate::push::Pusher;

/// How many printed warnings are remembered so as not to repeat them. At this many, all are forgotten, to bound memory.
const MAX_TOLD: usize = 10_000;

pub struct Sink {
    /// The time that each profile covers. With `None` there is one profile, and no time is put in the files' names.
    pub period: Option<Duration>,
    pub pusher: Option<Pusher>,
    outputs: Vec<Destination>,
    style: Style,
    start: Instant,
    /// `start` by the wall clock, from which the time in each file's name is counted.
    wall_start: SystemTime,
    /// When the last profile ended, and how many periods had passed by then.
    last_end: (Instant, u32),
    told: BTreeSet<String>,
    summary: String,
    /// `Ok` if every profile so far was written, or else the latest error.
    written: Result<()>,
}

impl Sink {
    pub fn new(outputs: Vec<Destination>, style: Style) -> Result<Self> {
        outputs.iter().try_for_each(Destination::check_writable)?;
        let start = Instant::now();
        Ok(Self {
            period: None,
            pusher: None,
            outputs,
            style,
            start,
            wall_start: SystemTime::now(),
            last_end: (start, 0),
            told: BTreeSet::new(),
            summary: String::new(),
            written: Ok(()),
        })
    }

    pub fn takes_stdout(&self) -> bool {
        self.outputs.iter().any(Destination::is_stdout)
    }

    /// Starts the first period. Call this as sampling starts.
    pub fn start(&mut self) {
        (self.start, self.wall_start) = (Instant::now(), SystemTime::now());
        self.last_end = (self.start, 0);
    }

    /// Whether a period is over. A period that reaches the recording's `duration` is left to `end_last_period`.
    pub fn is_due(&self, duration: Option<Duration>) -> bool {
        let end = self.period.map(|period| period * (self.last_end.1 + 1));
        end.is_some_and(|end| self.start.elapsed() >= end && duration.is_none_or(|duration| end < duration))
    }

    /// Delivers a period's profile. If it cannot be written, this warns, and the recording goes on.
    pub fn end_period(&mut self, profile: Profile) {
        if let Err(error) = self.deliver(profile, Instant::now()) {
            warn(&[failure::describe(&error)]);
            self.written = Err(error);
        }
        // Return freed memory to the system. glibc would otherwise keep what a burst of samples or a large table once took.
        #[cfg(target_env = "gnu")]
        // SAFETY: `malloc_trim` only gives free memory back.
        unsafe {
            nix::libc::malloc_trim(0);
        }
    }

    /// Delivers the last profile. `summary` describes the whole recording, and `finish` prints it.
    pub fn end_last_period(&mut self, profile: Profile, end: Instant, summary: String) {
        let written = self.deliver(profile, end);
        self.written = written.and(std::mem::replace(&mut self.written, Ok(())));
        self.summary = summary;
    }

    fn deliver(&mut self, mut profile: Profile, end: Instant) -> Result<()> {
        profile.duration = end - self.last_end.0;
        if self.told.len() >= MAX_TOLD {
            self.told.clear();
        }
        let untold = profile.warnings.iter().filter(|&warning| self.told.insert(warning.clone()));
        warn(&Vec::from_iter(untold.cloned()));
        let printed = match &profile.stalls {
            Some(found) if self.takes_stdout() => stalls::write(&mut std::io::stderr(), found).or(Ok(())),
            Some(found) => to_stdout(|out| stalls::write(out, found)),
            None => Ok(()),
        };
        if let Some(pusher) = &self.pusher {
            pusher.push(&profile);
        }
        let mut outputs = self.outputs.clone();
        if let Some(period) = self.period {
            let due_start = self.wall_start + period * self.last_end.1;
            outputs.iter_mut().for_each(|output| *output = output.at(due_start));
            // A profile that ends late, as after we were stopped, covers all the periods that have passed.
            let periods = ((end - self.start).as_nanos() / period.as_nanos()) as u32;
            self.last_end = (end, periods);
        }
        profile::write_all(&outputs, |output| output.write(&profile, self.style)).and(printed)
    }

    /// Waits a little for the profiles that are still to be pushed, and prints the summary.
    pub fn finish(self) -> Result<()> {
        let pushed = self.pusher.map_or(Ok(()), Pusher::finish);
        tell(&self.summary);
        self.written.and(pushed)
    }
}
