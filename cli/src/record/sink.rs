//! Where the profiles of a recording go, and when each period ends.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use fiberscope_unwinder::view::Profile;

use crate::failure;
use crate::output::tell;
use crate::profile::{self, Destination, Style};
use crate::push::Pusher;

/// A recording that goes on for weeks remembers no more than this many warnings, and may then repeat one.
const MAX_TOLD: usize = 10_000;

pub struct Sink {
    /// Without one there is one profile, under the very names given.
    pub period: Option<Duration>,
    pub pusher: Option<Pusher>,
    outputs: Vec<Destination>,
    style: Style,
    start: Instant,
    /// When the last profile ended, and how many periods had passed by then.
    last_end: (Instant, u32),
    /// When the present profile was due to start, which is in its name.
    due_start: SystemTime,
    told: BTreeSet<String>,
    summary: String,
    /// The last failure to write.
    written: Result<()>,
}

impl Sink {
    pub fn new(outputs: Vec<Destination>, style: Style) -> Result<Self> {
        outputs.iter().try_for_each(Destination::check_writable)?;
        let (start, due_start, (period, pusher, told, summary)) =
            (Instant::now(), SystemTime::now(), Default::default());
        Ok(Self {
            period,
            pusher,
            outputs,
            style,
            start,
            last_end: (start, 0),
            due_start,
            told,
            summary,
            written: Ok(()),
        })
    }

    pub fn takes_stdout(&self) -> bool {
        self.outputs.iter().any(Destination::is_stdout)
    }

    /// Call it as sampling starts.
    pub fn start(&mut self) {
        (self.start, self.due_start) = (Instant::now(), SystemTime::now());
        self.last_end = (self.start, 0);
    }

    /// Whether a period is over. One that ends with the recording's `duration` is left to be the last.
    pub fn is_due(&self, duration: Option<Duration>) -> bool {
        let end = self.period.map(|period| period * (self.last_end.1 + 1));
        end.is_some_and(|end| self.start.elapsed() >= end && duration.is_none_or(|duration| end < duration))
    }

    /// A profile that cannot be written is told of, and the recording goes on.
    pub fn end_period(&mut self, profile: Profile) {
        if let Err(error) = self.deliver(profile, Instant::now()) {
            tell(format_args!("warning: {}", failure::describe(&error)));
            self.written = Err(error);
        }
        // glibc would keep for good what a burst of samples or one large table has once needed.
        #[cfg(target_env = "gnu")]
        // SAFETY: it only gives free memory back.
        unsafe {
            nix::libc::malloc_trim(0);
        }
    }

    /// `summary` is of the whole recording.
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
        for warning in profile.warnings.iter().filter(|&warning| self.told.insert(warning.clone())) {
            tell(format_args!("warning: {warning}"));
        }
        self.pusher.iter().for_each(|pusher| pusher.push(&profile));
        let mut outputs = self.outputs.clone();
        if let Some(period) = self.period {
            outputs.iter_mut().for_each(|output| *output = output.at(self.due_start));
            // One that is late, as after a stop, takes in the periods that it has missed.
            let periods = ((end - self.start).as_nanos() / period.as_nanos()) as u32;
            self.due_start += period * (periods - self.last_end.1);
            self.last_end = (end, periods);
        }
        profile::write_all(&outputs, |output| output.write(&profile, self.style))
    }

    /// Waits a little for what is still to be pushed, and gives the totals.
    pub fn finish(self) -> Result<()> {
        let pushed = self.pusher.map_or(Ok(()), Pusher::finish);
        tell(&self.summary);
        self.written.and(pushed)
    }
}
