//! Samples the running stacks of a process, through all of their fibers.
//!
//! A fiber's parents change within nanoseconds, so a sample is walked before its thread goes on.
//!
//! ```
//! use fiberscope_unwinder::sample::{Options, Recording};
//! use std::{process::Command, time::Duration};
//!
//! let mut command = Command::new("sh");
//! command.args(["-c", "while :; do :; done"]);
//! let (mut recording, mut child) = Recording::launch(command, &Options::default())?;
//! while recording.progress().samples < 5 && !recording.wait(Duration::from_millis(10)) {}
//! let profile = recording.finish();
//! child.kill()?;
//! child.wait()?;
//!
//! assert!(profile.totals.samples >= 5);
//! for sampled in profile.stacks {
//!     println!("{} {:?}", sampled.count, sampled.stack.frames.first());
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With [`Engine::Ptrace`] this process has a handler for `SIGCHLD`, which calls any earlier handler.
//! Either engine installs a permanent handler for `SIGBUS`, since a file may be truncated while its names are read.

mod bpf;
mod meter;
mod ptrace;
mod recording;
mod shortfall;
mod tally;

use std::num::NonZeroU32;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use nix::time::ClockId;

pub use self::recording::Recording;
use self::tally::{Epoch, Key, Taken, Tally};
use crate::runtimes::Program;
use crate::symbols::Stack;
use crate::target::Error;
use crate::target::modules::Modules;

/// What takes the samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// A program in the kernel. It stops nothing, follows new child processes and sees the kernel's frames.
    Bpf,
    /// A tracer, which stops a thread for each sample and needs no privilege.
    #[default]
    Ptrace,
}

/// How to sample.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The engine to use. By default, [`Engine::Bpf`] where it is allowed.
    pub engine: Option<Engine>,
    /// Samples for each second that a thread runs. The default is 999 with bpf, and 99 with ptrace or for all processes.
    pub frequency: Option<NonZeroU32>,
    /// With ptrace, use a timer even where perf events are allowed, so that no thread is sent a signal.
    pub timer_only: bool,
    /// Count each thread's samples separately.
    pub by_thread: bool,
    /// Count samples separately by the name of their innermost named fiber.
    pub by_fiber: bool,
    /// Keep the time of each sample. Memory then grows as long as the recording lasts.
    pub timeline: bool,
    /// Sample every descendant of the process too. Without this, bpf samples the descendants that start during the
    /// recording, and ptrace none.
    pub subprocesses: bool,
}

/// How a recording has gone so far.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The engine in use.
    pub engine: Engine,
    /// Why the engine is not [`Engine::Bpf`], if [`Options::engine`] left the choice open.
    pub engine_reason: Option<String>,
    /// Samples for each second that a thread runs.
    pub frequency: u32,
    /// Samples taken.
    pub samples: u64,
    /// Samples that were due and could not be taken.
    pub lost: u64,
    /// Samples taken whose walk did not reach the root.
    pub truncated: u64,
    /// Why a timer, not a perf event, decides when to sample some or all threads.
    pub timer_reason: Option<String>,
}

impl Progress {
    /// Adds the counts of another [part](Recording::take) of the recording.
    pub fn add(&mut self, part: &Self) {
        self.samples += part.samples;
        self.lost += part.lost;
        self.truncated += part.truncated;
    }
}

/// The samples of a recording.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// The name of the process's main thread. Empty for [all processes](Recording::all).
    pub name: String,
    /// The distinct stacks and their counts, in the order in which they were first seen.
    pub stacks: Vec<Sampled>,
    /// The time and stack of each sample, if [`Options::timeline`] is set.
    pub timeline: Vec<Moment>,
    /// The counts of this profile's samples, and how they were taken.
    pub totals: Progress,
    /// What is missing, and why. The samples are compared with the processor time that the target has used.
    pub warnings: Vec<String>,
}

/// Samples that have the same stack and labels.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sampled {
    /// The stack, innermost frame first, so any frames of the kernel come first.
    pub stack: Arc<Stack>,
    /// The number of samples.
    pub count: u64,
    /// The id of the sampled process.
    pub pid: u32,
    /// The name of the sampled process.
    pub process: Arc<str>,
    /// The thread's id and name, if [`Options::by_thread`] is set.
    pub thread: Option<(u32, Arc<str>)>,
    /// Up to 64 bytes of the fiber's name, if [`Options::by_fiber`] is set.
    pub fiber: Option<Arc<str>>,
    /// The path of the process's version 2 cgroup, in a recording of [all processes](Recording::all).
    pub cgroup: Option<Arc<str>>,
}

/// When one sample was taken.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Moment {
    /// The time since the start of the recording.
    pub time: Duration,
    /// The index of the sample's stack in [`Profile::stacks`].
    pub stack: usize,
}

/// What a recording and its engine share.
struct Shared {
    options: Options,
    start: Duration,
    /// An empty `Modules`. Every process's modules are loaded through it, so that all share its cache of parsed files.
    no_modules: Modules,
    tally: Mutex<Tally>,
    stop: AtomicBool,
    /// A write here wakes the engine, which polls `woken`. The handler of `SIGCHLD` writes here too.
    wake: UnixStream,
    woken: UnixStream,
}

impl Shared {
    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn warn(&self, warning: String) {
        self.tally().warnings.insert(warning);
    }

    /// Like `attached.ok()`, but warns that a descendant cannot be sampled, unless the descendant has exited.
    fn unless_left_out<T>(&self, attached: Result<T, Error>) -> Option<T> {
        match &attached {
            Ok(_) | Err(Error::Exited { .. } | Error::NoSuchProcess { .. }) => {}
            Err(error) => self.warn(format!("a child process is left out: {error}")),
        }
        attached.ok()
    }

    fn new_epoch(&self, pid: u32, name: String, program: Program) -> Arc<Epoch> {
        let mut tally = self.tally();
        tally.epochs += 1;
        Arc::new(Epoch { id: tally.epochs, pid, name: name.into(), program })
    }

    fn count(
        &self,
        epoch: &Arc<Epoch>,
        Taken { trace, kernel, pid, tid, time, cgroup }: Taken,
        thread_name: impl FnOnce() -> Option<Arc<str>>,
        fiber_name: impl FnOnce() -> Option<Arc<str>>,
    ) {
        let thread = self.options.by_thread.then(|| (tid, thread_name().unwrap_or_default()));
        let fiber = self.options.by_fiber.then(fiber_name).flatten();
        let mut tally = self.tally();
        let stack = tally.add(epoch, Key { epoch: epoch.id, pid, trace, kernel, thread, fiber, cgroup });
        if self.options.timeline {
            tally.period.timeline.push(Moment { time: time.saturating_sub(self.start), stack });
        }
    }
}

/// How many perf events may be open, with some files left for /proc, modules and the output.
fn spare_files() -> usize {
    const KEPT: u64 = 48;
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(limit, _)| limit.saturating_sub(KEPT) as usize)
}

fn monotonic_now() -> Duration {
    ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from)
}
