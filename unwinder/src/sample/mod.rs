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
mod libraries;
mod mapped;
mod measure;
mod meter;
mod names;
#[doc(hidden)]
pub mod perf_data;
mod ptrace;
mod recording;
mod shortfall;
mod sleepers;
mod stalls;
mod tally;

use std::num::NonZeroU32;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use nix::time::ClockId;

#[doc(hidden)]
pub use self::measure::{Event, Measure};
pub use self::recording::Recording;
#[doc(hidden)]
pub use self::stalls::Stall;
use self::tally::{Epoch, Key, Taken, Tally};
use crate::fibers::interpreter::Interpreted;
use crate::fibers::sampling::Questions;
use crate::model::Labels;
use crate::runtimes::Program;
use crate::runtimes::probing::{self, Answers, Probing};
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
    /// This and the next two fields are for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub measure: Measure,
    /// Count samples separately by their kind of task.
    #[doc(hidden)]
    pub by_task: bool,
    /// Count samples separately by the labels that the program has set.
    #[doc(hidden)]
    pub by_labels: bool,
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
    /// This and the next field are for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub measure: Measure,
    /// The stalls that have ended, each with the index in `stacks` of the stack that it spent the longest in.
    #[doc(hidden)]
    pub stalls: Vec<(Stall, usize)>,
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
    /// The kind of task, and how many of the innermost frames, after the kernel's, are the task's.
    pub(crate) task: Option<Arc<str>>,
    pub(crate) task_frames: usize,
    pub(crate) labels: Option<Labels>,
}

/// When one sample was taken.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Moment {
    /// The time since the start of the recording.
    pub time: Duration,
    /// The index of the sample's stack in [`Profile::stacks`].
    pub stack: usize,
    pub(crate) count: u64,
}

/// What a recording and its engine share.
struct Shared {
    options: Options,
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
        let Options { by_fiber, by_task, by_labels, ref measure, .. } = self.options;
        let finds_stalls = matches!(measure, Measure::Stalls(_));
        let probing = Probing::new(
            &program,
            Questions { fiber_name: by_fiber, turn: by_task || finds_stalls, labels: by_labels },
        );
        let mut tally = self.tally();
        tally.warnings.extend(probing::why_no_stalls(&program).filter(|_| finds_stalls).map(String::from));
        tally.has_runtime_without_stalls |= probing::why_no_stalls(&program).next().is_some();
        if let Some((_, interpreter)) =
            program.interpreters().next().filter(|_| tally.progress.engine == Engine::Bpf)
        {
            let language = interpreter.language();
            tally.warnings.insert(format!(
                "the bpf engine shows the interpreter's frames and not {language}'s; for those, record the process with `--engine ptrace`"
            ));
        }
        tally.epochs += 1;
        Arc::new(Epoch { id: tally.epochs, pid, name: name.into(), program, probing })
    }

    /// Returns true if the sample is in a task that could stall.
    fn count(
        &self,
        epoch: &Arc<Epoch>,
        taken: Taken<'_>,
        thread_name: impl FnOnce() -> Option<String>,
    ) -> bool {
        let Answers { fiber_name, turn, cannot_stall, labels } =
            epoch.probing.answers(&epoch.program, (taken.frames, taken.end), taken.notes);
        // An interpreter's turn goes first, as the scheduler of a native runtime may be what has called the interpreter.
        let turn =
            taken.interpreted.and_then(|it| it.turn.clone()).filter(|_| epoch.probing.wants_turns()).or(turn);
        let thread = self.options.by_thread.then(|| (taken.tid, thread_name().unwrap_or_default().into()));
        let key = || Key {
            epoch: epoch.id,
            pid: taken.pid,
            trace: Interpreted::trace(taken.interpreted, taken.frames, taken.end),
            kernel: taken.kernel.clone(),
            thread,
            fiber: fiber_name,
            task: turn.as_ref().map(|turn| turn.kind.clone()),
            labels,
            cgroup: taken.cgroup.clone(),
        };
        let stalling = turn.as_ref().filter(|_| !cannot_stall);
        self.tally().add(epoch, &taken, stalling, key);
        stalling.is_some()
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
