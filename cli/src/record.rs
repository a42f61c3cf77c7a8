//! `fiberscope record`.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fiberscope_tui::count_of;
use fiberscope_unwinder::sample::{Options, Progress, Recording};
use indicatif::{ProgressBar, ProgressStyle};
use nix::libc::{SI_KERNEL, SIGHUP, SIGINT, SIGTERM, SIGTSTP, siginfo_t};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::output::tell;
use crate::profile::{DEFAULT_PATH, Destination};

const REFRESH: Duration = Duration::from_millis(50);

/// Sample a process across its fibers, and write a flamegraph
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("target").required(true),
    after_help = "Examples:\n  fiberscope record -p 4021 -d 10\n  fiberscope record -o app.svg -o app.folded -- ./app --port 8080"
)]
pub struct Arguments {
    /// The process to sample
    #[arg(short, long, group = "target")]
    pid: Option<u32>,
    /// Samples for each second that a thread runs [default: 99]
    #[arg(short = 'F', long, value_name = "HZ", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    frequency: Option<u32>,
    /// Stop after this long, and end a COMMAND that still runs [default: at its exit or Ctrl-C]
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_seconds)]
    duration: Option<Duration>,
    /// Where to write the profile: .svg or .folded. May be repeated
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_PATH, value_parser = Destination::parser())]
    output: Vec<Destination>,
    /// How to take the samples
    #[arg(long, value_enum, default_value = "auto")]
    engine: Engine,
    /// Sample on a timer, not on perf events: for a program that takes every signal with sigwait
    #[arg(long)]
    timer: bool,
    /// Keep the frames that start threads and fibers in the flamegraph
    #[arg(long)]
    full: bool,
    /// The program to run and sample, with its arguments
    #[arg(last = true, group = "target")]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Engine {
    /// The best one that is allowed
    Auto,
    /// Stop a thread for each sample; needs no privilege
    Ptrace,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds: f64| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .filter(|seconds| !seconds.is_zero())
        .ok_or("give a number of seconds above zero, such as 10 or 0.5")
}

/// The signals that end a recording.
pub struct Interrupts(SignalsInfo<WithRawSiginfo>);

impl Interrupts {
    /// A tracer that is stopped stops its target at the next sample. So unless the target is our own
    /// command, which the terminal stops with us, Ctrl-Z ends the recording too.
    pub fn catch(attaching: bool) -> Result<Self> {
        const FAILED: &str = "cannot handle Ctrl-C";
        let signals = SignalsInfo::new([SIGINT, SIGTERM, SIGHUP]).context(FAILED)?;
        if attaching {
            signals.add_signal(SIGTSTP).context(FAILED)?;
            SigSet::from(Signal::SIGTTOU).thread_block().context(FAILED)?;
        }
        Ok(Self(signals))
    }
}

/// Why a recording ended.
pub enum Ending {
    TargetExited,
    TimeUp,
    Signal(siginfo_t),
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    arguments.output.iter().try_for_each(Destination::check_writable)?;
    let mut options = Options::default();
    options.frequency = arguments.frequency.and_then(NonZeroU32::new);
    options.timer_only = arguments.timer;
    let mut interrupts = Interrupts::catch(arguments.command.is_empty())?;
    let (recording, child) = match (arguments.engine, arguments.command.split_first()) {
        (Engine::Auto | Engine::Ptrace, None) => {
            (Recording::attach(arguments.pid.unwrap_or_default(), &options)?, None)
        }
        (Engine::Auto | Engine::Ptrace, Some((program, program_arguments))) => {
            let mut command = Command::new(program);
            command.args(program_arguments);
            Recording::launch(command, &options).map(|(recording, child)| (recording, Some(child)))?
        }
    };
    let pid = child.as_ref().map(Child::id).or(arguments.pid).unwrap_or_default();
    let ending = watch(&recording, pid, arguments.duration, &mut interrupts);
    let saved = save(recording, &arguments.output, arguments.full);
    let status = child.map_or(Ok(ExitCode::SUCCESS), |child| see_off(child, ending, &mut interrupts));
    saved.and(status)
}

/// Shows progress until the recording should end.
pub fn watch(
    recording: &Recording,
    pid: u32,
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
) -> Ending {
    let until =
        duration.map_or("until it exits or Ctrl-C".into(), |time| format!("for {} s", time.as_secs_f64()));
    tell(format_args!(
        "sampling process {pid} with ptrace at {} Hz, {until}",
        recording.progress().frequency
    ));
    let bar = ProgressBar::new_spinner();
    if let Ok(style) = ProgressStyle::with_template("{spinner} {elapsed} {msg}") {
        bar.set_style(style);
    }
    let (start, mut timer_announced) = (Instant::now(), false);
    let ending = loop {
        let left = duration.map_or(REFRESH, |time| time.saturating_sub(start.elapsed()));
        let exited = recording.wait(left.min(REFRESH));
        let progress = recording.progress();
        if let Some(reason) = progress.timer_reason.as_ref().filter(|_| !timer_announced) {
            bar.suspend(|| tell(format_args!("a timer decides when to sample, because {reason}")));
            timer_announced = true;
        }
        bar.set_message(counts(&progress));
        bar.tick();
        match interrupts.0.pending().next() {
            Some(signal) => break Ending::Signal(signal),
            None if exited => break Ending::TargetExited,
            None if left <= REFRESH && duration.is_some() => break Ending::TimeUp,
            None => {}
        }
    };
    bar.finish_and_clear();
    ending
}

/// Ends the recording and writes every file that can be written.
pub fn save(recording: Recording, destinations: &[Destination], full: bool) -> Result<()> {
    let profile = recording.finish();
    if profile.totals.samples == 0 {
        tell(
            "warning: the process hardly ran; `dump` shows where it waits, and its child processes need `record -p`",
        );
    }
    let mut result: Result<()> = Ok(());
    for destination in destinations {
        result =
            result.and(destination.write(&profile, full).map(|()| tell(format_args!("wrote {destination}"))));
    }
    tell(counts(&profile.totals));
    result
}

fn counts(progress: &Progress) -> String {
    format!(
        "{} taken, {} lost, {} truncated",
        count_of(progress.samples, "sample"),
        progress.lost,
        progress.truncated
    )
}

/// Waits for the command that we started, and gives its status as ours.
fn see_off(mut child: Child, ending: Ending, interrupts: &mut Interrupts) -> Result<ExitCode> {
    let pid = Pid::from_raw(child.id().cast_signed());
    // The terminal sends its signals to the command too. Any other came to us in its place.
    let pass_on = |signal: siginfo_t| {
        if signal.si_code != SI_KERNEL {
            let _ = kill(pid, Signal::try_from(signal.si_signo).ok());
        }
    };
    let mut ended_by_us = false;
    match ending {
        Ending::TargetExited => {}
        Ending::Signal(signal) => pass_on(signal),
        Ending::TimeUp => ended_by_us = kill(pid, Signal::SIGTERM).is_ok(),
    }
    let status = loop {
        if let Some(status) = child.try_wait().context("cannot wait for the command")? {
            break status;
        }
        interrupts.0.pending().for_each(pass_on);
        std::thread::sleep(REFRESH / 5);
    };
    Ok(ExitCode::from(match status.signal() {
        Some(SIGTERM) if ended_by_us => 0,
        Some(signal) => 128 + signal as u8,
        None => status.code().unwrap_or_default() as u8,
    }))
}
