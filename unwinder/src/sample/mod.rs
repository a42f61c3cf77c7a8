//! Samples the running stacks of a process, through all of their fibers.
//!
//! A fiber's parents change within nanoseconds, so a sample is walked while its thread is stopped.
//!
//! ```no_run
//! use fiberscope_unwinder::sample::{Options, Recording};
//!
//! let recording = Recording::attach(4021, &Options::default())?;
//! recording.wait(std::time::Duration::from_secs(10));
//! for (stack, count) in recording.finish().stacks {
//!     println!("{count} {:?}", stack.frames.first());
//! }
//! # Ok::<(), fiberscope_unwinder::target::Error>(())
//! ```
//!
//! While a recording lasts this process has a handler for `SIGCHLD`, which calls any earlier one.

mod clock;
mod collect;
mod tracer;

use std::io::Write;
use std::num::NonZeroU32;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use self::collect::Collector;
use self::tracer::Tracer;
use crate::symbols::Stack;
use crate::target::{Error, Process, launch, ptrace};

/// How to sample.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Samples for each second that a thread runs. The default is 99.
    pub frequency: Option<NonZeroU32>,
    /// Use the timer even where perf events are allowed, so that no thread is ever sent a signal.
    pub timer_only: bool,
}

/// How a recording has gone so far.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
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

/// A finished recording.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// The name of the process's main thread.
    pub name: String,
    /// Each stack with its number of samples, in no order.
    pub stacks: Vec<(Stack, u64)>,
    /// The totals.
    pub totals: Progress,
}

/// What a recording and its tracer share.
struct Shared {
    progress: Mutex<Progress>,
    timer_only: bool,
    stop: AtomicBool,
    /// Wakes the tracer. `SIGCHLD` writes here too.
    wake: UnixStream,
    woken: UnixStream,
}

impl Shared {
    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A process being sampled. Dropping it lets the process go.
pub struct Recording {
    shared: Arc<Shared>,
    /// Gets one message when the tracer has attached, and closes when it has ended.
    attached: mpsc::Receiver<()>,
    tracer: Option<JoinHandle<Result<Collector, Error>>>,
}

impl Recording {
    /// Starts sampling a running process, and the threads that it makes from now on.
    pub fn attach(pid: u32, options: &Options) -> Result<Self, Error> {
        let process = Process::open(pid)?;
        Self::start(options, move |shared| Tracer::attach(process, shared))?.once_attached()
    }

    /// Runs a command and samples it from its first instruction. If it cannot be traced, it does
    /// not run.
    ///
    /// Do not wait for the child until the recording has been finished or dropped.
    pub fn launch(command: Command, options: &Options) -> Result<(Self, Child), Error> {
        let (held, gate) = launch::hold(command)?;
        let recording = Self::start(options, move |shared| {
            gate.open_after(|pid| Tracer::before_exec(pid, shared))?.await_exec()
        })?;
        match held.spawn() {
            Ok(mut child) => match recording.once_attached() {
                Ok(recording) => Ok((recording, child)),
                Err(error) => {
                    let _ = child.wait();
                    Err(error)
                }
            },
            Err(launch::Failure::NotRunnable(error)) => Err(error),
            Err(launch::Failure::Refused(error)) => Err(recording.once_attached().err().unwrap_or(error)),
        }
    }

    fn start(
        options: &Options,
        attach: impl FnOnce(Arc<Shared>) -> Result<Tracer, Error> + Send + 'static,
    ) -> Result<Self, Error> {
        let (wake, woken) = UnixStream::pair().map_err(Error::system("make a socket"))?;
        let progress =
            Progress { frequency: options.frequency.map_or(99, NonZeroU32::get), ..Progress::default() };
        let shared = Arc::new(Shared {
            progress: Mutex::new(progress),
            timer_only: options.timer_only,
            stop: AtomicBool::new(false),
            wake,
            woken,
        });
        let (tell, attached) = mpsc::channel();
        let for_tracer = shared.clone();
        let tracer = thread::Builder::new().spawn(move || {
            ptrace::as_tracer(|| {
                let tracer = attach(for_tracer)?;
                let _ = tell.send(());
                Ok(tracer.run())
            })
        });
        Ok(Self { shared, attached, tracer: Some(tracer.map_err(Error::system("start a thread"))?) })
    }

    fn once_attached(mut self) -> Result<Self, Error> {
        if self.attached.recv().is_err() {
            self.stop().transpose()?;
        }
        Ok(self)
    }

    /// The counts so far.
    pub fn progress(&self) -> Progress {
        self.shared.progress().clone()
    }

    /// Waits for at most about `timeout`. Returns true if there is nothing more to record.
    pub fn wait(&self, timeout: Duration) -> bool {
        self.attached.recv_timeout(timeout) == Err(mpsc::RecvTimeoutError::Disconnected)
    }

    /// Lets the process go, and then looks up the names.
    pub fn finish(mut self) -> Profile {
        // The tracer fails only before it has attached.
        let collector = self.stop().and_then(Result::ok).unwrap_or_default();
        collector.into_profile(self.progress())
    }

    fn stop(&mut self) -> Option<Result<Collector, Error>> {
        let tracer = self.tracer.take()?;
        self.shared.stop.store(true, Ordering::Relaxed);
        // If the socket is full, the tracer is about to wake anyway.
        let _ = self.shared.wake.set_nonblocking(true).and_then(|()| (&self.shared.wake).write(&[0]));
        Some(tracer.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.stop();
    }
}
