//! Decides when each thread stops for a sample, and passes all else on.
//!
//! A thread with a [`Clock`] stops by itself, for a signal that we swallow. The signal is one that
//! is ignored by default, so it does nothing if we die. Any other thread is interrupted on a timer
//! of ours, whenever it is running.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::os::fd::{AsFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use libc::c_int;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::ptrace::Options;
use nix::sys::signal::{SigSet, Signal};

use super::clock::Clock;
use super::collect::Collector;
use crate::sample::{Shared, spare_files};
use crate::target::modules::Modules;
use crate::target::procfs::{self, Status};
use crate::target::ptrace::{self, Event};
use crate::target::{Error, Process};

const SIGNALS: [c_int; 2] = [libc::SIGURG, libc::SIGWINCH];
/// How often to look for threads that have blocked their signal.
const REVIEW: Duration = Duration::from_millis(100);
/// How long to wait at the end for signals that are on their way.
const DRAIN: Duration = Duration::from_millis(5);

enum Trigger {
    Clock {
        clock: Clock,
        /// Ticks for which the thread has not stopped yet.
        owed: u64,
    },
    Timer {
        interrupted: bool,
    },
}

pub(in crate::sample) struct Tracer {
    shared: Arc<Shared>,
    pid: u32,
    period: Duration,
    /// `None` until the program starts, or if it handles all of [`SIGNALS`] itself.
    signal: Option<c_int>,
    threads: HashMap<u32, Trigger>,
    /// The descriptors of all the clocks there have been: a signal can outlive its clock.
    clock_files: HashSet<RawFd>,
    /// The threads that have been let go in this round.
    served: HashSet<u32>,
    collector: Collector,
    /// A thread is not traced from birth if its maker was seized while making it, so look once more.
    seize_again: Option<Process>,
    ending: bool,
    _wake_on_sigchld: SigchldHandler,
}

impl Tracer {
    pub fn attach(process: Process, shared: Arc<Shared>) -> Result<Self, Error> {
        let mut tracer = Self::new(process.pid, shared)?;
        tracer.begin_program(&process)?;
        tracer.seize_threads(&process)?;
        tracer.seize_again = Some(process);
        Ok(tracer)
    }

    fn seize_threads(&mut self, process: &Process) -> Result<(), Error> {
        let mut seized: Vec<u32> = Vec::new();
        ptrace::despite_exec(self.pid, || {
            ptrace::seize_all(process, Self::options(), |tid| seized.push(tid))
        })??;
        for tid in seized {
            if !self.threads.contains_key(&tid) {
                self.add_thread(tid, procfs::signals_held(tid));
            }
        }
        Ok(())
    }

    /// Attaches to a child of ours that has yet to run its program.
    pub fn before_exec(pid: u32, shared: Arc<Shared>) -> Result<Self, Error> {
        let tracer = Self::new(pid, shared)?;
        ptrace::seize_all(&Process::open(pid)?, Self::options(), |_| ())?;
        Ok(tracer)
    }

    /// Follows that child up to its program. One that cannot be sampled is ended before it has run.
    pub fn await_exec(mut self) -> Result<Self, Error> {
        let pid = self.pid;
        loop {
            match ptrace::peek(Some(pid)) {
                Ok(None) => self.sleep_until(Instant::now() + REVIEW),
                Ok(Some((_, Event::Exited))) | Err(_) => return Ok(self),
                Ok(Some((_, Event::Exec))) => {
                    return Process::open(pid).map(|_| self).inspect_err(|_| ptrace::kill(pid));
                }
                Ok(Some((tid, event))) => self.handle(tid, event),
            }
        }
    }

    fn options() -> Options {
        Options::PTRACE_O_TRACECLONE | Options::PTRACE_O_TRACEEXEC
    }

    fn new(pid: u32, shared: Arc<Shared>) -> Result<Self, Error> {
        let period = Duration::from_secs(1) / shared.tally().progress.frequency;
        Ok(Self {
            _wake_on_sigchld: SigchldHandler::install(&shared).map_err(Error::system("handle SIGCHLD"))?,
            shared,
            pid,
            period: period.max(Duration::from_micros(10)),
            signal: None,
            threads: HashMap::default(),
            clock_files: HashSet::default(),
            served: HashSet::default(),
            collector: Collector::default(),
            seize_again: None,
            ending: false,
        })
    }

    fn begin_program(&mut self, process: &Process) -> Result<(), Error> {
        self.shared.tally().name.clone_from(&process.name);
        self.collector.set_modules(
            self.pid,
            process.name.clone(),
            process.modules(&Modules::default())?,
            &self.shared,
        );
        let status = Status::read(process.live_thread).unwrap_or_default();
        self.signal = SIGNALS.into_iter().find(|&signal| status.caught & bit(signal) == 0);
        Ok(())
    }

    /// `blocked` has the signals that would not stop the thread.
    fn add_thread(&mut self, tid: u32, blocked: u64) {
        let clock = match self.signal {
            _ if self.ending || self.shared.options.timer_only => Err(None),
            None => Err(Some("the target handles both SIGURG and SIGWINCH".into())),
            Some(signal) if blocked & bit(signal) != 0 => Err(Some(BLOCKED.into())),
            Some(_) if self.threads.len() >= spare_files() => {
                Err(Some("`ulimit -n` allows no more perf events".into()))
            }
            Some(signal) => Clock::start(tid, self.period, signal).map_err(no_clock_reason),
        };
        match clock {
            Ok(clock) => {
                self.clock_files.insert(clock.file());
                self.threads.insert(tid, Trigger::Clock { clock, owed: 0 });
            }
            Err(reason) => self.use_timer(tid, reason),
        }
    }

    fn use_timer(&mut self, tid: u32, reason: Option<String>) {
        self.threads.insert(tid, Trigger::Timer { interrupted: false });
        let progress = &mut self.shared.tally().progress;
        progress.timer_reason = progress.timer_reason.take().or(reason);
    }

    /// Samples until the process exits or we are told to stop.
    ///
    /// No thread is stopped to detach it: that happens when the tracer's thread ends, and wakes none.
    pub fn run(mut self) {
        let (mut next_tick, mut next_review) = (Instant::now() + self.period, Instant::now() + REVIEW);
        while !self.shared.stop.load(Ordering::Relaxed) {
            if !self.handle_events() {
                return;
            }
            let now = Instant::now();
            if now >= next_review {
                self.review_clocks();
                if let Some(process) = self.seize_again.take() {
                    let _ = self.seize_threads(&process);
                }
                next_review = now + REVIEW;
            }
            if !self.threads.values().any(|trigger| matches!(trigger, Trigger::Timer { .. })) {
                self.sleep_until(next_review);
                next_tick = Instant::now();
                continue;
            }
            if now >= next_tick {
                let missed = ((now - next_tick).as_nanos() / self.period.as_nanos()) as u32;
                self.tick(missed.into());
                // Uneven steps, so as not to keep time with a loop in the target.
                let jitter = (RandomState::new().hash_one(()) % 1000) as u32;
                next_tick += self.period * missed + self.period * (750 + jitter / 2) / 1000;
            }
            self.sleep_until(next_tick.min(next_review));
        }
        self.drain();
    }

    fn drain(&mut self) {
        self.ending = true;
        for trigger in self.threads.values_mut() {
            if let Trigger::Clock { clock, .. } = trigger {
                clock.stop();
            }
        }
        let end = Instant::now() + DRAIN;
        while self.handle_events() && Instant::now() < end {
            self.sleep_until(end);
        }
    }

    /// Returns early when a tracee has something to report.
    fn sleep_until(&self, time: Instant) {
        let mut woken = &self.shared.woken;
        let timeout = time.saturating_duration_since(Instant::now());
        let _ = ppoll(&mut [PollFd::new(woken.as_fd(), PollFlags::POLLIN)], Some(timeout.into()), None);
        let _ = woken.read(&mut [0; 256]);
    }

    /// Returns false once the process has exited.
    fn handle_events(&mut self) -> bool {
        self.served.clear();
        loop {
            match ptrace::peek(None) {
                Ok(None) => return true,
                Ok(Some((tid, Event::Exited))) if tid == self.pid => return false,
                Ok(Some((tid, event))) if self.served.insert(tid) => self.handle(tid, event),
                Ok(Some(_)) => break,
                Err(_) => return false,
            }
        }
        // A thread has stopped again already. The kernel would name it first for ever, so ask for each
        // of the others, and then give the timer its turn.
        let waiting: Vec<u32> =
            self.threads.keys().copied().filter(|tid| !self.served.contains(tid)).collect();
        for tid in waiting {
            match ptrace::peek(Some(tid)) {
                Ok(Some((_, Event::Exited))) if tid == self.pid => return false,
                Ok(Some((_, event))) => self.handle(tid, event),
                _ => {}
            }
        }
        let _ = io::Write::write(&mut &self.shared.wake, &[0]);
        true
    }

    fn handle(&mut self, tid: u32, event: Event) {
        match event {
            Event::Exited => {
                self.threads.remove(&tid);
                ptrace::reap(tid);
                return;
            }
            Event::Exec => {
                // A thread that has taken over the main thread's id cannot be touched until then.
                ptrace::reap(tid);
                self.threads.clear();
                // If the new program cannot be read, its samples count as lost or truncated.
                self.collector.set_modules(self.pid, String::new(), Modules::default(), &self.shared);
                let _ = Process::open(self.pid).and_then(|process| self.begin_program(&process));
                self.add_thread(tid, procfs::signals_held(tid));
            }
            Event::Interrupted | Event::GroupStop if !self.threads.contains_key(&tid) => {
                if procfs::is_another_process(self.pid, tid) {
                    ptrace::detach(tid, 0);
                    return;
                }
                // A thread is born with every signal blocked, so its mask says nothing yet.
                self.add_thread(tid, 0);
            }
            _ => {}
        }
        let is_ours = SIGNALS.contains(&event.signal())
            && ptrace::signalling_file(tid).is_some_and(|file| self.clock_files.contains(&file));
        let due = match self.threads.get_mut(&tid) {
            Some(Trigger::Clock { clock, owed }) if is_ours => std::mem::take(owed) + clock.take_ticks(),
            // Any stop answers an interrupt.
            Some(Trigger::Timer { interrupted }) => std::mem::take(interrupted).into(),
            _ => 0,
        };
        let walked = (due > 0)
            .then(|| ptrace::registers(tid))
            .flatten()
            .map(|at| self.collector.walk(tid, at, &self.shared));
        if !is_ours {
            ptrace::restart_wait(tid, event);
        }
        match event {
            Event::GroupStop => ptrace::listen(tid),
            _ => ptrace::resume(tid, if is_ours { 0 } else { event.signal() }),
        }
        self.shared.tally().progress.lost += due - u64::from(walked.is_some());
        if let Some(walked) = walked {
            self.collector.count(tid, walked, &self.shared);
        }
    }

    /// Interrupts the running threads that have no clock. We were too late for `missed` ticks.
    fn tick(&mut self, missed: u64) {
        let mut lost = 0;
        for (&tid, trigger) in &mut self.threads {
            if let Trigger::Timer { interrupted } = trigger
                && procfs::thread_state(self.pid, tid) == Some(b'R')
            {
                lost += missed + u64::from(*interrupted);
                *interrupted = true;
                ptrace::interrupt(tid);
            }
        }
        self.shared.tally().progress.lost += lost;
    }

    /// Moves to the timer each thread whose clock ticks without stopping it.
    fn review_clocks(&mut self) {
        let mut deaf: Vec<(u32, u64)> = Vec::new();
        for (&tid, trigger) in &mut self.threads {
            if let Trigger::Clock { clock, owed } = trigger {
                *owed += clock.take_ticks();
                if *owed > 1 && self.signal.is_some_and(|signal| procfs::signals_held(tid) & bit(signal) != 0)
                {
                    deaf.push((tid, *owed));
                }
            }
        }
        for (tid, owed) in deaf {
            self.shared.tally().progress.lost += owed;
            self.use_timer(tid, Some(BLOCKED.into()));
        }
    }
}

const BLOCKED: &str = "a thread blocks the sampling signal";

fn no_clock_reason(error: io::Error) -> Option<String> {
    match error.raw_os_error() {
        // The thread has exited.
        Some(libc::ESRCH) => None,
        Some(libc::EACCES | libc::EPERM) => Some(
            "perf events are forbidden here (see kernel.perf_event_paranoid, or the container's profile)"
                .into(),
        ),
        _ => Some(format!("no perf event could be opened: {error}")),
    }
}

fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

struct SigchldHandler(signal_hook::SigId);

impl SigchldHandler {
    fn install(shared: &Shared) -> io::Result<Self> {
        shared.wake.set_nonblocking(true)?;
        shared.woken.set_nonblocking(true)?;
        SigSet::from(Signal::SIGCHLD).thread_unblock()?;
        signal_hook::low_level::pipe::register(libc::SIGCHLD, shared.wake.try_clone()?).map(Self)
    }
}

impl Drop for SigchldHandler {
    fn drop(&mut self) {
        signal_hook::low_level::unregister(self.0);
    }
}
