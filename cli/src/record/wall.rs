//! `record --wall`: a snapshot now and then, so that waiting counts too.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fiberscope_unwinder::sample::Options;
use fiberscope_unwinder::snapshot::{Snapshot, Target};
use fiberscope_unwinder::target::{Error, Files};
use fiberscope_unwinder::view::{Pace, Profile, Unit, View, count_of, printable};

use super::Sink;
use super::ending::{Ending, Interrupts};

const FREQUENCY: u32 = 10;
/// Without --subprocesses, how often to look for descendants, to warn that they are left out. Each look reads all of /proc.
const CHILD_CHECK: Duration = Duration::from_secs(1);

struct Snapshots<'a> {
    target: Option<Target>,
    options: &'a Options,
    pace: Pace,
    /// With --subprocesses, the descendants by id. `None` for a descendant that cannot be read.
    descendants: BTreeMap<u32, Option<Target>>,
    next_child_check: Instant,
    profile: Profile,
    period: Duration,
    start: Instant,
    next: Instant,
    taken: u64,
    /// How many sampling periods the snapshots so far stand for.
    periods: u64,
    paused: Duration,
    /// The elapsed time, `taken` and `paused` as they were when the last profile ended.
    spent: Spent,
    warnings: BTreeSet<String>,
}

#[derive(Clone, Copy, Default)]
struct Spent {
    time: Duration,
    taken: u64,
    paused: Duration,
}

pub(super) fn record(
    pid: Option<u32>,
    command: Option<Command>,
    (options, mut pace): (&Options, Pace),
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
    sink: &mut Sink,
) -> Result<(Ending, Option<Child>)> {
    let spawn = |mut command: Command| {
        let program = command.get_program().to_string_lossy().into_owned();
        command
            .spawn()
            .with_context(|| format!("cannot run `{program}`; check its name, your PATH and its permissions"))
    };
    let mut child = command.map(spawn).transpose()?;
    let pid = child.as_ref().map(Child::id).or(pid).unwrap_or_default();
    let target = match Target::process(pid, &Files::default()) {
        Err(error) if child.is_some() && is_gone(&error) => None,
        Err(error) => {
            if let Some(child) = &mut child {
                let _ = child.kill();
            }
            return Err(error.into());
        }
        Ok(target) => Some(target),
    };
    pace.is_for_profile = true;
    let frequency = options.frequency.map_or(FREQUENCY, NonZeroU32::get);
    let (period, start) = (Duration::from_secs(1) / frequency, Instant::now());
    let mut snapshots = Snapshots {
        target,
        options,
        pace,
        descendants: BTreeMap::new(),
        next_child_check: start,
        profile: Profile::default(),
        period,
        start,
        next: start + if child.is_some() { period / 2 } else { Duration::ZERO },
        taken: 0,
        periods: 0,
        paused: Duration::ZERO,
        spent: Spent::default(),
        warnings: BTreeSet::new(),
    };
    let mut failure: Option<Error> = None;
    let engine = format!("snapshots at up to {frequency} Hz");
    sink.start();
    let ending = super::show_progress(Some(pid), &engine, duration, interrupts, |bar, time, interrupts| {
        std::thread::sleep(time.min(snapshots.next.saturating_duration_since(Instant::now())));
        let _running = interrupts.stay_running();
        failure = snapshots.take_if_due().err();
        if sink.is_due(duration) {
            bar.suspend(|| sink.end_period(snapshots.take_profile(None)));
        }
        bar.set_message(snapshots.summary(Spent::default()));
        failure.is_some() || snapshots.target.as_ref().is_none_or(Target::has_exited)
    });
    let early_end = match failure {
        Some(error) if snapshots.taken == 0 && child.is_none() => return Err(error.into()),
        Some(error) if !is_gone(&error) => Some(format!("the recording ended early: {error}")),
        _ => (snapshots.taken == 0).then(|| "the recording ended before its first snapshot; raise -F".into()),
    };
    let profile = snapshots.take_profile(early_end);
    sink.end_last_period(profile, Instant::now(), snapshots.summary(Spent::default()));
    Ok((ending, child))
}

fn is_gone(error: &Error) -> bool {
    matches!(error, Error::Exited { .. } | Error::NoSuchProcess { .. })
}

impl Snapshots<'_> {
    fn take_if_due(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        let Some(target) = self.target.as_mut().filter(|_| now >= self.next) else { return Ok(()) };
        let snapshot = match self.pace.snapshot(target) {
            // Both errors may be temporary, so skip only this snapshot.
            Err(error @ (Error::AlreadyTraced { .. } | Error::Stalled { .. })) if self.taken > 0 => {
                self.warnings.insert(format!("some snapshots are left out: {error}"));
                self.periods = self.periods_begun_by(Instant::now());
                self.next = Instant::now() + self.period.max(self.pace.end_round());
                return Ok(());
            }
            snapshot => snapshot?,
        };
        let is_check_due = self.options.subprocesses || now >= self.next_child_check;
        let descendants = if is_check_due { target.descendants() } else { Vec::new() };
        if is_check_due {
            self.next_child_check = now + CHILD_CHECK;
        }

        // A snapshot that is late counts for all the periods since the last snapshot.
        let time = now - self.start;
        let weight = self.periods_begun_by(now).saturating_sub(self.periods).max(1);
        self.profile.title = printable(&snapshot.name).into();
        let pause = snapshot.longest_stop();
        let Options { by_thread, by_fiber, by_task, .. } = *self.options;
        let labels = View { by_thread, by_fiber, by_task, ..View::default() };
        for snapshot in [snapshot].into_iter().chain(self.snapshots_of(&descendants)) {
            self.profile.add_snapshot(&snapshot, weight, labels, self.options.timeline.then_some(time));
            self.warnings.extend(snapshot.warnings);
        }
        (self.taken, self.periods, self.paused) =
            (self.taken + 1, self.periods + weight, self.paused + pause);
        self.next = (self.start + self.period.mul_f64(self.periods as f64)).max(now + self.pace.end_round());
        Ok(())
    }

    fn periods_begun_by(&self, time: Instant) -> u64 {
        ((time - self.start).as_nanos() / self.period.as_nanos()) as u64 + 1
    }

    fn snapshots_of(&mut self, descendants: &[u32]) -> Vec<Snapshot> {
        if !self.options.subprocesses {
            if !descendants.is_empty() {
                self.warnings
                    .insert("the process has children, which are left out; add --subprocesses".into());
            }
            return Vec::new();
        }
        self.descendants.retain(|pid, _| descendants.contains(pid));
        let mut note = |error: Error| {
            if !is_gone(&error) {
                self.warnings.insert(format!("a child process is left out: {error}"));
            }
        };
        let snapshot = |&pid: &u32| {
            let open = || self.target.as_ref()?.sibling(pid).map_err(&mut note).ok();
            let target = self.descendants.entry(pid).or_insert_with(open).as_mut()?;
            self.pace.snapshot(target).map_err(&mut note).ok()
        };
        descendants.iter().filter_map(snapshot).collect()
    }

    fn summary(&self, since: Spent) -> String {
        let milliseconds = (self.paused - since.paused).as_secs_f64() * 1000.0;
        let seconds = (self.start.elapsed() - since.time).as_secs_f64();
        let what = if self.pace.is_blocking { "the process" } else { "threads" };
        format!(
            "{} in {seconds:.1} s, which stopped {what} for {milliseconds:.0} ms in all",
            count_of(self.taken - since.taken, "snapshot")
        )
    }

    fn take_profile(&mut self, early_end: Option<String>) -> Profile {
        const MAX_WARNINGS: usize = 10;
        let (summary, mut profile) = (self.summary(self.spent), self.profile.take());
        self.spent = Spent { time: self.start.elapsed(), taken: self.taken, paused: self.paused };
        let more = self.warnings.len().checked_sub(MAX_WARNINGS).filter(|&more| more > 0);
        let more = more.map(|more| {
            format!("the snapshots had {}; `dump` shows those of one", count_of(more as u64, "more warning"))
        });
        let first = std::mem::take(&mut self.warnings).into_iter().take(MAX_WARNINGS);
        profile.warnings = first.chain(more).chain(early_end).collect();
        (profile.unit, profile.summary) = (Unit::Wall(self.period), summary);
        profile
    }
}
