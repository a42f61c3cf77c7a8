//! The options of `record`.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fiberscope_unwinder::sample::{self, Event, Measure, Options};
use fiberscope_unwinder::view::View;

use crate::profile::{DEFAULT_PATH, Destination, Format, Style};
use crate::{duration, processes, push};

/// The period that --push has without --every.
const PUSH_PERIOD: Duration = Duration::from_secs(10);
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

/// Sample a process across its fibers, and write a flamegraph
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("target").required(true),
    after_help = "Examples:\n  fiberscope record -p 4021 -d 10\n  fiberscope record -p 4021 -d 30 --wall --split fiber\n  fiberscope record -p 4021 -d 30 --stalls\n  fiberscope record -o app.svg -o app.folded -- ./app --port 8080\n  fiberscope record --all --push https://pyroscope.example.com --label host=web-1"
)]
pub struct Arguments {
    /// The id or the name of the process to sample
    #[arg(value_name = "PID|NAME", group = "target")]
    process: Option<PathBuf>,
    /// The same
    #[arg(short, long, group = "target")]
    pid: Option<PathBuf>,
    /// Sample every process, labelled by process and cgroup; needs bpf
    #[arg(long, group = "target", conflicts_with_all = ["wall", "timer", "subprocesses"])]
    pub(super) all: bool,
    /// Samples for each second that a thread runs [default: 999 with bpf, 99 with ptrace or --all, about 500 with --stalls, 10 with --wall]
    #[arg(short = 'F', long, value_name = "HZ", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    frequency: Option<u32>,
    /// Stop after this long, and end a COMMAND that still runs [default: at its exit or Ctrl-C]
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_seconds)]
    pub(super) duration: Option<Duration>,
    /// End a profile each period, and write it with its start in the file's name [default with --push: 10]
    #[arg(long, value_name = "SECONDS", value_parser = parse_period)]
    every: Option<Duration>,
    /// Where to write the profile: .svg, .folded, .pb.gz (pprof) or .json.gz (Firefox Profiler); - is folded text on standard output. May be repeated [default without --push: flamegraph.svg]
    #[arg(short, long, value_name = "FILE", value_parser = Destination::parser())]
    output: Vec<Destination>,
    /// How to take the samples
    #[arg(long, value_enum, default_value = "auto")]
    engine: Engine,
    /// Take snapshots that include suspended continuations, to see where time is spent waiting
    #[arg(long, conflicts_with_all = ["engine", "timer"])]
    pub(super) wall: bool,
    /// Find each stretch in which one task kept its thread for this long, and profile only that time
    #[arg(long, value_name = "DURATION", num_args = 0..=1, require_equals = true, default_missing_value = "10ms")]
    #[arg(value_parser = parse_stall_limit, conflicts_with_all = ["wall", "all", "off_cpu", "event"])]
    stalls: Option<Duration>,
    /// Weigh each stack by the microseconds for which its thread was blocked; needs bpf
    #[arg(long, conflicts_with_all = ["wall", "all", "event", "frequency", "timer"])]
    off_cpu: bool,
    /// Sample this perf event in place of processor time, such as page-faults or cache-misses; needs bpf
    #[arg(short, long, conflicts_with_all = ["wall", "timer"])]
    event: Option<Event>,
    /// With --wall, stop the process for each snapshot, so that it is of one moment
    #[arg(long, requires = "wall")]
    pub(super) blocking: bool,
    /// Sample all descendants too [default: with bpf, only those that start during the recording]
    #[arg(long)]
    subprocesses: bool,
    /// Keep apart the stacks of each cgroup, process, thread, kind of task or fiber name. May be repeated [default with --all: cgroup,process]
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
    pub(super) command: Vec<OsString>,
    #[command(flatten)]
    pub(super) push: push::Arguments,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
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
    Cgroup,
    Process,
    Thread,
    Task,
    Fiber,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = duration::parse(text).filter(|seconds| !seconds.is_zero());
    seconds.ok_or("give a number of seconds above zero, such as 10 or 0.5, or a time such as 500ms or 2m")
}

fn parse_stall_limit(text: &str) -> Result<Duration, &'static str> {
    let limit = duration::parse(text).filter(|limit| (Duration::from_micros(500)..=LONGEST).contains(limit));
    limit.ok_or("give a time from 0.5ms up to a year, such as 10ms")
}

fn parse_period(text: &str) -> Result<Duration, &'static str> {
    let period =
        parse_seconds(text).ok().filter(|period| (Duration::from_secs(1)..=LONGEST).contains(period));
    period.ok_or("give a number of seconds from 1 up to a year, such as 10")
}

impl Arguments {
    /// Rejects the combinations of options that clap's attributes cannot express.
    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            !(self.timer && self.engine == Engine::Bpf),
            "--timer is for ptrace; leave out either that or `--engine bpf`"
        );
        ensure!(
            !(self.all && self.engine == Engine::Ptrace),
            "--all needs bpf; leave out `--engine ptrace`, or use -p"
        );
        ensure!(
            self.all || !self.split.contains(&Split::Cgroup),
            "only --all tells cgroups apart; leave out `--split cgroup`"
        );
        Ok(())
    }

    /// The process to attach to.
    pub(super) fn pid(&self) -> Result<Option<u32>> {
        if let Some(path) = self
            .process
            .as_ref()
            .filter(|path| path.is_file() && path.to_string_lossy().parse::<u32>().is_err())
        {
            bail!("{0} is a file; to run it, write `fiberscope record -- {0}`", path.display());
        }
        let attach = |name: &PathBuf| match processes::find(name)? {
            Some(pid) => Ok(pid),
            None => bail!(
                "no process is named {0}; to run a command, write `fiberscope record -- {0}`",
                name.display()
            ),
        };
        self.process.as_ref().or(self.pid.as_ref()).map(attach).transpose()
    }

    pub(super) fn period(&self) -> Option<Duration> {
        self.every.or(self.push.is_given().then_some(PUSH_PERIOD))
    }

    pub(super) fn outputs(&self) -> Vec<Destination> {
        let usual = Destination::new(DEFAULT_PATH.into())
            .ok()
            .filter(|_| self.output.is_empty() && !self.push.is_given());
        self.output.iter().cloned().chain(usual).collect()
    }

    pub(super) fn style(&self) -> Style {
        let asked = if self.all && self.split.is_empty() {
            &[Split::Cgroup, Split::Process]
        } else {
            &self.split[..]
        };
        let splits = |split: Split| asked.contains(&split);
        let view = View {
            full: self.full,
            by_cgroup: splits(Split::Cgroup),
            by_process: splits(Split::Process),
            by_thread: splits(Split::Thread),
            by_fiber: splits(Split::Fiber),
            by_task: splits(Split::Task),
        };
        Style { view, invert: self.invert }
    }

    /// The sampler's options. Labels and times cost memory, so they are kept only if an output needs them.
    pub(super) fn options(&self) -> Options {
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
        options.by_task = view.by_task;
        options.by_labels = writes(Format::Pprof) || self.push.is_given();
        options.measure = match (self.stalls, &self.event) {
            (Some(limit), _) => Measure::Stalls(limit),
            (_, Some(event)) => Measure::Event(event.clone()),
            _ if self.off_cpu => Measure::Blocked,
            _ => Measure::Processor,
        };
        options
    }
}
