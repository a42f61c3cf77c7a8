//! `fiberscope record`.

mod ending;
mod wall;

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::process::{Child, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fiberscope_unwinder::sample::{self, Options, Progress, Recording};
use fiberscope_unwinder::view::{Pace, Profile, View, sample_counts};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{getpgrp, tcgetpgrp};

use self::ending::Ending;
pub use self::ending::Interrupts;
use crate::output::{self, tell};
use crate::profile::{self, DEFAULT_PATH, Destination, Format, Style};
use crate::subject;

const REFRESH: Duration = Duration::from_millis(50);

/// Sample a process across its fibers, and write a flamegraph
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("target").required(true),
    after_help = "Examples:\n  fiberscope record -p 4021 -d 10\n  fiberscope record -p 4021 -d 30 --wall --split fiber\n  fiberscope record -o app.svg -o app.folded -- ./app --port 8080"
)]
pub struct Arguments {
    /// The process to sample
    #[arg(short, long, group = "target")]
    pid: Option<u32>,
    /// Samples for each second that a thread runs [default: 999 with bpf, 99 with ptrace; 10 with --wall]
    #[arg(short = 'F', long, value_name = "HZ", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    frequency: Option<u32>,
    /// Stop after this long, and end a COMMAND that still runs [default: at its exit or Ctrl-C]
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_seconds)]
    duration: Option<Duration>,
    /// Where to write the profile: .svg, .folded, .pb.gz (pprof) or .json.gz (Firefox Profiler); - is folded text on standard output. May be repeated
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_PATH, value_parser = Destination::parser())]
    output: Vec<Destination>,
    /// How to take the samples
    #[arg(long, value_enum, default_value = "auto")]
    engine: Engine,
    /// Take snapshots that include suspended continuations, to see where time is spent waiting
    #[arg(long, conflicts_with_all = ["engine", "timer"])]
    wall: bool,
    /// With --wall, stop the process for each snapshot, so that it is of one moment
    #[arg(long, requires = "wall")]
    blocking: bool,
    /// Sample child processes too: those that exist already, and with ptrace any at all
    #[arg(long)]
    subprocesses: bool,
    /// Keep apart the stacks of each process, thread or fiber name. May be repeated
    #[arg(long, value_enum, value_name = "BY", value_delimiter = ',')]
    split: Vec<Split>,
    /// Merge the flamegraph's stacks from their innermost frames
    #[arg(long)]
    invert: bool,
    /// Use ptrace on a timer, not on perf events: for a program that takes every signal with sigwait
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
    /// Walk in the kernel; stops nothing, and needs root or CAP_BPF and CAP_PERFMON
    Bpf,
    /// Stop a thread for each sample; needs no privilege
    Ptrace,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Split {
    Process,
    Thread,
    Fiber,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds: f64| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .filter(|seconds| !seconds.is_zero())
        .ok_or("give a number of seconds above zero, such as 10 or 0.5")
}

impl Arguments {
    fn style(&self) -> Style {
        let splits = |split: Split| self.split.contains(&split);
        let view = View {
            full: self.full,
            by_process: splits(Split::Process),
            by_thread: splits(Split::Thread),
            by_fiber: splits(Split::Fiber),
        };
        Style { view, invert: self.invert }
    }

    /// Labels and times cost memory, so they are kept only for the outputs that have them.
    fn options(&self) -> Options {
        let writes = |format: Format| self.output.iter().any(|destination| destination.format == format);
        let (mut options, view) = (Options::default(), self.style().view);
        options.engine = match self.engine {
            Engine::Auto if !self.timer => None,
            Engine::Auto | Engine::Ptrace => Some(sample::Engine::Ptrace),
            Engine::Bpf => Some(sample::Engine::Bpf),
        };
        options.frequency = self.frequency.and_then(NonZeroU32::new);
        (options.timer_only, options.subprocesses) = (self.timer, self.subprocesses);
        options.timeline = writes(Format::Firefox);
        options.by_thread = view.by_thread || writes(Format::Pprof) || writes(Format::Firefox);
        options.by_fiber = view.by_fiber || writes(Format::Pprof);
        options
    }
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    arguments.output.iter().try_for_each(Destination::check_writable)?;
    ensure!(
        !(arguments.timer && matches!(arguments.engine, Engine::Bpf)),
        "--timer is for ptrace; leave out either that or `--engine bpf`"
    );
    let (options, mut command) = (arguments.options(), subject::command(&arguments.command));
    if let Some(command) = command.as_mut().filter(|_| arguments.output.iter().any(Destination::is_stdout)) {
        command.stdout(std::io::stderr());
    }
    let mut interrupts = Interrupts::catch(command.as_mut())?;
    let (profile, ending, child) = if arguments.wall {
        wall::record(
            arguments.pid,
            command,
            (&options, Pace::new(arguments.blocking)),
            arguments.duration,
            &mut interrupts,
        )?
    } else {
        let (recording, child) = match command {
            Some(command) => {
                Recording::launch(command, &options).map(|(recording, child)| (recording, Some(child)))?
            }
            None => {
                allow_many_files();
                (Recording::attach(arguments.pid.unwrap_or_default(), &options)?, None)
            }
        };
        let pid = child.as_ref().map(Child::id).or(arguments.pid).unwrap_or_default();
        let (profile, ending) = watch(recording, pid, arguments.duration, &mut interrupts);
        (profile, ending, child)
    };
    let saved = save(&profile, &arguments.output, arguments.style());
    let status =
        child.map_or(Ok(ExitCode::SUCCESS), |child| ending::wait_for_child(child, ending, &interrupts));
    saved.and(status)
}

/// Raises the limit on open files, since each sampled thread takes one. Do not call it before starting a command.
pub fn allow_many_files() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}

/// Shows progress until the recording should end, and ends it.
pub fn watch(
    mut recording: Recording,
    pid: u32,
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
) -> (Profile, Ending) {
    let Progress { engine, engine_reason, frequency, .. } = recording.progress();
    let engine = match (engine, engine_reason) {
        (sample::Engine::Bpf, _) => "bpf, which is allowed here and stops nothing,".into(),
        (_, Some(reason)) => format!("ptrace, because {reason},"),
        (_, None) => "ptrace".into(),
    };
    let (start, mut timer_announced) = (Instant::now(), false);
    let ending = show_progress(
        &format!("process {pid} with {engine} at {frequency} Hz"),
        duration,
        interrupts,
        |bar, time, _| {
            let exited = recording.wait(time);
            let progress = recording.progress();
            if let Some(reason) = progress.timer_reason.as_ref().filter(|_| !timer_announced) {
                bar.suspend(|| tell(format_args!("a timer decides when to sample, because {reason}")));
                timer_announced = true;
            }
            bar.set_message(sample_counts(&progress));
            exited
        },
    );
    let elapsed = start.elapsed();
    let recorded = recording.finish();
    let mut profile = Profile::of_samples(&recorded);
    profile.duration = elapsed;
    (profile, ending)
}

/// Calls `step`, which takes about the time that it is given, until it says that the target has exited.
fn show_progress(
    what: &str,
    duration: Option<Duration>,
    interrupts: &mut Interrupts,
    mut step: impl FnMut(&ProgressBar, Duration, &Interrupts) -> bool,
) -> Ending {
    let until =
        duration.map_or("until it exits or Ctrl-C".into(), |time| format!("for {} s", time.as_secs_f64()));
    tell(format_args!("sampling {what}, {until}"));
    let (bar, start) = (ProgressBar::new_spinner(), Instant::now());
    if let Ok(style) = ProgressStyle::with_template("{spinner} {elapsed} {msg}") {
        bar.set_style(style);
    }
    let ending = loop {
        if !owns_terminal(interrupts) {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        let exited = step(
            &bar,
            duration.map_or(REFRESH, |time| time.saturating_sub(start.elapsed()).min(REFRESH)),
            interrupts,
        );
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

/// A line of progress would erase the prompt of our command, or in the background that of the shell.
fn owns_terminal(interrupts: &Interrupts) -> bool {
    matches!(interrupts, Interrupts::OfProcess(_))
        && tcgetpgrp(std::io::stderr()).ok().is_none_or(|foreground| foreground == getpgrp())
}

pub fn save(profile: &Profile, destinations: &[Destination], style: Style) -> Result<()> {
    output::warn(&profile.warnings);
    let result = profile::write_all(destinations, |destination| destination.write(profile, style));
    tell(&profile.summary);
    result
}
