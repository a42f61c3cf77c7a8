//! `fiberscope record`.

mod arguments;
mod ending;
mod leftovers;
mod sink;
mod stalls;
mod wall;

use std::process::{Child, ExitCode};
use std::time::{Duration, Instant};

use anyhow::Result;
use fiberscope_unwinder::sample::{self, Measure, Progress, Recording};
use fiberscope_unwinder::view::{Pace, Profile, sample_counts};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{getpgrp, tcgetpgrp};

pub use self::arguments::Arguments;
use self::ending::Ending;
pub use self::ending::Interrupts;
pub use self::sink::Sink;
use crate::output::{tell, warn};
use crate::push::Pusher;
use crate::subject;

/// How often the samples are moved into the profile, where they take less memory.
const GATHER: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_millis(50);

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    arguments.check()?;
    let pid = arguments.pid()?;
    let mut sink = Sink::new(arguments.outputs(), arguments.style())?;
    let (options, mut command) = (arguments.options(), subject::command(&arguments.command));
    if let Some(command) = command.as_mut().filter(|_| sink.takes_stdout()) {
        command.stdout(std::io::stderr());
    }
    let mark = command.as_mut().and_then(leftovers::Mark::put_on);
    let mut interrupts = Interrupts::catch(command.as_mut())?;
    (sink.period, sink.pusher) =
        (arguments.period(), Pusher::start(&arguments.push, arguments.style().view)?);
    let (ending, child) = if arguments.wall {
        let how = (&options, Pace::new(arguments.blocking));
        wall::record(pid, command, how, arguments.duration, &mut interrupts, &mut sink)?
    } else {
        if command.is_none() {
            allow_many_files();
        }
        let (recording, child) = match (command, pid) {
            (Some(command), _) => {
                Recording::launch(command, &options).map(|(recording, child)| (recording, Some(child)))?
            }
            (None, Some(pid)) => (Recording::attach(pid, &options)?, None),
            (None, None) => (Recording::all(&options)?, None),
        };
        let pid = child.as_ref().map(Child::id).or(pid);
        stalls::announce(&options.measure, &recording.progress());
        (watch(recording, pid, arguments.duration, &mut interrupts, &mut sink), child)
    };
    if let Some(warning) = mark.filter(|_| ending == Ending::TargetExited).and_then(|mark| mark.warning()) {
        warn(&[warning]);
    }
    let saved = sink.finish();
    let status =
        child.map_or(Ok(ExitCode::SUCCESS), |child| ending::wait_for_child(child, ending, &interrupts));
    saved.and(status)
}

/// Raises the limit on open files, since each sampled thread takes a file. Do not call this before starting a
/// command, which would inherit the limit.
pub fn allow_many_files() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}

/// Shows progress until the recording should end, and ends it.
pub fn watch(
    mut recording: Recording,
    pid: Option<u32>,
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
    sink: &mut Sink,
) -> Ending {
    let Progress { engine, engine_reason, frequency, .. } = recording.progress();
    let is_off_cpu = matches!(recording.measure(), Measure::Blocked);
    let engine = match (engine, engine_reason) {
        (sample::Engine::Bpf, _) => "bpf, which is allowed here and stops nothing,".into(),
        (_, Some(reason)) => format!("ptrace, because {reason},"),
        (_, None) => "ptrace".into(),
    };
    let (mut profile, mut gathered, mut timer_announced) = (Profile::default(), Instant::now(), false);
    // The totals of the whole recording. Those in `profile` start again with each period.
    let mut totals = Progress::default();
    sink.start();
    let pace = if is_off_cpu { "at each context switch".into() } else { format!("at {frequency} Hz") };
    let ending = show_progress(pid, &format!("{engine} {pace}"), duration, interrupts, |bar, time, _| {
        let exited = recording.wait(time);
        let progress = recording.progress();
        if let Some(reason) = progress.timer_reason.as_ref().filter(|_| !timer_announced) {
            bar.suspend(|| tell(format_args!("a timer decides when to sample, because {reason}")));
            timer_announced = true;
        }
        let is_due = sink.is_due(duration);
        if is_due || gathered.elapsed() >= GATHER {
            gathered = Instant::now();
            let part = recording.take();
            totals.add(&part.totals);
            profile.add_samples(&part);
        }
        if is_due {
            bar.suspend(|| sink.end_period(profile.take()));
        }
        bar.set_message(sample_counts(&progress));
        exited
    });
    let (ended, rest) = (Instant::now(), recording.finish());
    totals.add(&rest.totals);
    profile.add_samples(&rest);
    sink.end_last_period(profile, ended, sample_counts(&totals));
    ending
}

/// Shows a spinner and calls `step` until the recording should end. `step` takes about the time that it is given,
/// and returns true if the target has exited.
fn show_progress(
    pid: Option<u32>,
    engine: &str,
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
    mut step: impl FnMut(&ProgressBar, Duration, &Interrupts) -> bool,
) -> Ending {
    let (what, end) =
        pid.map_or(("all processes".into(), ""), |pid| (format!("process {pid}"), "it exits or "));
    let until = duration.map_or(format!("until {end}Ctrl-C"), |time| format!("for {} s", time.as_secs_f64()));
    tell(format_args!("sampling {what} with {engine}, {until}"));
    let (bar, start) = (ProgressBar::new_spinner(), Instant::now());
    if let Ok(style) = ProgressStyle::with_template("{spinner} {elapsed} {msg}") {
        bar.set_style(style);
    }
    let ending = loop {
        if !owns_terminal(interrupts) {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        let time = duration.map_or(REFRESH, |time| time.saturating_sub(start.elapsed()).min(REFRESH));
        let exited = step(&bar, time, interrupts);
        bar.tick();
        if interrupts.any_has_come() {
            break Ending::Signal;
        } else if exited {
            break Ending::TargetExited;
        } else if duration.is_some_and(|time| start.elapsed() >= time) {
            break Ending::TimeUp;
        }
    };
    bar.finish_and_clear();
    ending
}

/// Whether progress may be drawn: not if we run a command or are in the background, where it could erase a prompt.
fn owns_terminal(interrupts: &Interrupts) -> bool {
    matches!(interrupts, Interrupts::OfProcess(_))
        && tcgetpgrp(std::io::stderr()).ok().is_none_or(|foreground| foreground == getpgrp())
}
