//! `record --wall`: a snapshot now and then, so that waiting counts too.

use std::num::NonZeroU32;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fiberscope_tui::{Profile, Unit, View, count_of, printable, time_between_snapshots};
use fiberscope_unwinder::sample::Options;
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::target::{Error, Files};

use super::ending::{Ending, Interrupts};
use crate::output;

const FREQUENCY: u32 = 10;

struct Snapshots {
    target: Option<Target>,
    profile: Profile,
    labels: View,
    keeps_timeline: bool,
    period: Duration,
    start: Instant,
    next: Instant,
    taken: u64,
    /// The periods that have been counted.
    periods: u64,
    paused: Duration,
    warnings: Vec<String>,
}

pub(super) fn record(
    pid: Option<u32>,
    command: Option<Command>,
    options: &Options,
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
) -> Result<(Profile, Ending, Option<Child>)> {
    let spawn = |mut command: Command| {
        let program = command.get_program().to_string_lossy().into_owned();
        command
            .spawn()
            .with_context(|| format!("cannot run `{program}`; check its name, your PATH and its permissions"))
    };
    let mut child = command.map(spawn).transpose()?;
    let pid = child.as_ref().map(Child::id).or(pid).unwrap_or_default();
    let target = match Target::process(pid, &Files::default()) {
        Err(Error::Exited { .. }) if child.is_some() => None,
        opened => Some(opened.inspect_err(|_| child.iter_mut().for_each(|child| _ = child.kill()))?),
    };
    let frequency = options.frequency.map_or(FREQUENCY, NonZeroU32::get);
    let (period, start) = (Duration::from_secs(1) / frequency, Instant::now());
    let mut snapshots = Snapshots {
        target,
        profile: Profile::default(),
        labels: View { by_thread: options.by_thread, by_fiber: options.by_fiber, ..View::default() },
        keeps_timeline: options.timeline,
        period,
        start,
        next: start + if child.is_some() { period / 2 } else { Duration::ZERO },
        taken: 0,
        periods: 0,
        paused: Duration::ZERO,
        warnings: Vec::new(),
    };
    let mut failure: Option<Error> = None;
    let what = format!("process {pid} with snapshots at up to {frequency} Hz");
    let ending = super::show_progress(&what, duration, interrupts, |bar, time| {
        std::thread::sleep(time.min(snapshots.next.saturating_duration_since(Instant::now())));
        failure = snapshots.take_if_due().err();
        bar.set_message(snapshots.summary());
        failure.is_some() || snapshots.target.is_none()
    });
    match failure {
        Some(error) if snapshots.taken == 0 && child.is_none() => return Err(error.into()),
        None | Some(Error::Exited { .. } | Error::NoSuchProcess { .. }) => {}
        Some(error) => snapshots.warnings.push(format!("the recording ended early: {error}")),
    }
    output::warn(&snapshots.warnings);
    let summary = snapshots.summary();
    let mut profile = snapshots.profile;
    (profile.unit, profile.duration, profile.summary) = (Unit::Wall(period), start.elapsed(), summary);
    Ok((profile, ending, child))
}

impl Snapshots {
    fn take_if_due(&mut self) -> Result<(), Error> {
        const MAX_WARNINGS: usize = 10;
        let (Some(target), now) =
            (self.target.as_mut().filter(|_| Instant::now() >= self.next), Instant::now())
        else {
            return Ok(());
        };
        let snapshot = target.snapshot()?;
        // One that had to wait stands for all the periods since the last.
        let (time, pause) = (now - self.start, snapshot.pause.unwrap_or_default());
        let weight =
            ((time.as_nanos() / self.period.as_nanos()) as u64 + 1).saturating_sub(self.periods).max(1);
        self.profile.title = printable(&snapshot.name).into();
        self.profile.add_snapshot(&snapshot, weight, self.labels, self.keeps_timeline.then_some(time));
        (self.taken, self.periods, self.paused) =
            (self.taken + 1, self.periods + weight, self.paused + pause);
        self.next =
            (self.start + self.period.mul_f64(self.periods as f64)).max(now + time_between_snapshots(pause));
        for warning in snapshot.warnings {
            if self.warnings.len() < MAX_WARNINGS && !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
        Ok(())
    }

    fn summary(&self) -> String {
        let (milliseconds, seconds) =
            (self.paused.as_secs_f64() * 1000.0, self.start.elapsed().as_secs_f64());
        format!(
            "{} in {seconds:.1} s, which stopped the process for {milliseconds:.0} ms in all",
            count_of(self.taken, "snapshot")
        )
    }
}
