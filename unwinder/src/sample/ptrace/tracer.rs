//! Decides when each thread stops for a sample, and passes all other signals and stops on to the target.
//!
//! A thread with a [`Clock`] stops by itself, for a signal that we swallow. The signal is
//! ignored by default, so it does nothing if we die. Any other thread is interrupted by a [`Timer`].

use std::io::{self, Read};
use std::os::fd::{AsFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::ptrace::Options;
use nix::sys::signal::{SigSet, Signal};

use super::clock::Clock;
use super::process::{NOT_DELIVERED, SIGNALS, Traced, bit, lost_privilege_warning};
use super::random_fraction;
use super::timer::{Tick, Timer};
use super::watch::Watch;
use crate::cfi::derive::Postponement;
use crate::sample::{Shared, monotonic_now, spare_files};
use crate::target::procfs::{self, Status};
use crate::target::ptrace::{self, Event};
use crate::target::sleep::signals_held;
use crate::target::{Error, Process};

/// How often to check for threads whose [`Clock`] ticks without stopping them, as when they block its signal.
const REVIEW: Duration = Duration::from_millis(100);
/// How long to wait, at the end of a recording, for clock signals that are still pending.
const DRAIN: Duration = Duration::from_millis(5);

struct Thread {
    pid: u32,
    trigger: Trigger,
}

enum Trigger {
    Clock {
        clock: Clock,
        /// Ticks for which the thread has not stopped yet.
        owed: u64,
    },
    Timer(Timer),
}

pub(in crate::sample) struct Tracer {
    shared: Arc<Shared>,
    /// The first process. The recording ends when it exits.
    pid: u32,
    period: Duration,
    processes: HashMap<u32, Traced>,
    threads: HashMap<u32, Thread>,
    /// By thread. Empty unless stalls are looked for.
    watches: HashMap<u32, Watch>,
    /// The descriptors of all clocks, even closed ones: a signal can outlive its clock.
    clock_files: HashSet<RawFd>,
    /// The threads that the current call of `handle_events` has already resumed.
    served: HashSet<u32>,
    /// Processes to scan once more for threads: a new thread is not traced if its creator was seized during `clone`.
    seize_again: Vec<Process>,
    ending: bool,
    _wake_on_sigchld: SigchldHandler,
}

impl Tracer {
    pub fn attach(process: Process, shared: Arc<Shared>) -> Result<Self, Error> {
        let mut tracer = Self::new(process.pid, shared)?;
        tracer.shared.tally().name.clone_from(&process.name);
        let traced = Traced::attached(&process, &tracer.shared)?;
        tracer.processes.insert(process.pid, traced);
        tracer.seize_threads(&process)?;
        tracer.seize_again.push(process);
        tracer.seize_descendants();
        tracer.watch_before_timing();
        Ok(tracer)
    }

    fn seize_descendants(&mut self) {
        let family = if self.shared.options.subprocesses { procfs::family(self.pid) } else { Vec::new() };
        for (pid, _) in family {
            if !self.processes.contains_key(&pid) {
                let seized =
                    Process::open(pid).and_then(|process| self.seize_threads(&process).map(|()| process));
                self.seize_again.extend(self.shared.unless_left_out(seized));
            }
        }
    }

    fn seize_threads(&mut self, process: &Process) -> Result<(), Error> {
        let (mut seized, options) = (Vec::<u32>::new(), self.options());
        let result =
            ptrace::despite_exec(process.pid, || ptrace::seize_all(process, options, |tid| seized.push(tid)));
        for tid in seized {
            if !self.threads.contains_key(&tid) {
                self.add_thread(process.pid, tid, signals_held(tid));
            }
        }
        result?
    }

    /// Polls the threads that have a [`Timer`] before its first tick, so that one in a blocking write is not interrupted.
    fn watch_before_timing(&mut self) {
        const WATCH: Duration = Duration::from_millis(20);
        let start = Instant::now();
        while self.has_timers() && start.elapsed() < WATCH {
            for (&tid, thread) in &mut self.threads {
                if let Trigger::Timer(timer) = &mut thread.trigger {
                    timer.look(tid);
                }
            }
            std::thread::sleep(WATCH / 200);
        }
    }

    fn has_timers(&self) -> bool {
        self.threads.values().any(|thread| matches!(thread.trigger, Trigger::Timer(_)))
    }

    /// Attaches to a child of ours that has not called `exec` yet.
    pub fn before_exec(pid: u32, shared: Arc<Shared>) -> Result<Self, Error> {
        let tracer = Self::new(pid, shared)?;
        ptrace::seize_all(&Process::open(pid)?, tracer.options(), |_| ())?;
        Ok(tracer)
    }

    /// Waits for the child's `exec`. If the new program cannot be sampled, kills the child before the program runs.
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

    fn options(&self) -> Options {
        let mut options = Options::PTRACE_O_TRACECLONE | Options::PTRACE_O_TRACEEXEC;
        let forks = Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORK;
        options.set(forks, self.shared.options.subprocesses);
        options
    }

    fn new(pid: u32, shared: Arc<Shared>) -> Result<Self, Error> {
        let period = Duration::from_secs(1) / shared.tally().progress.frequency;
        Ok(Self {
            _wake_on_sigchld: SigchldHandler::install(&shared).map_err(Error::system("handle SIGCHLD"))?,
            shared,
            pid,
            period: period.max(Duration::from_micros(10)),
            processes: HashMap::default(),
            threads: HashMap::default(),
            watches: HashMap::default(),
            clock_files: HashSet::default(),
            served: HashSet::default(),
            seize_again: Vec::new(),
            ending: false,
        })
    }

    /// Starts sampling a thread, by a [`Clock`] or else a [`Timer`]. `blocked` is the set of signals that would not stop it.
    fn add_thread(&mut self, pid: u32, tid: u32, blocked: u64) {
        let clock = match self.processes.entry(pid).or_insert_with(|| Traced::new(pid, &self.shared)).signal {
            _ if self.ending || self.shared.options.timer_only => Err(None),
            Err(reason) => Err(Some(reason.into())),
            Ok(signal) if blocked & bit(signal) != 0 => Err(Some(BLOCKED.into())),
            Ok(_) if self.threads.len() >= spare_files() => {
                Err(Some("`ulimit -n` allows no more perf events".into()))
            }
            Ok(signal) => Clock::start(tid, self.period, signal).map_err(no_clock_reason),
        };
        match clock {
            Ok(clock) => {
                self.clock_files.insert(clock.file());
                self.threads.insert(tid, Thread { pid, trigger: Trigger::Clock { clock, owed: 0 } });
            }
            Err(reason) => self.use_timer(pid, tid, reason),
        }
    }

    fn use_timer(&mut self, pid: u32, tid: u32, reason: Option<String>) {
        self.threads.insert(tid, Thread { pid, trigger: Trigger::Timer(Timer::default()) });
        let progress = &mut self.shared.tally().progress;
        progress.timer_reason = progress.timer_reason.take().or(reason);
    }

    /// Samples until the process exits or we are told to stop.
    ///
    /// There is no explicit detach: when the tracer's thread ends, the kernel detaches the tracees without waking any.
    pub fn run(mut self) {
        // A thread that gets a signal is stopped until this thread serves it.
        let _postponement = Postponement::begin();
        self.sample_to_the_end();
        self.shared.tally().finish(monotonic_now());
    }

    fn sample_to_the_end(&mut self) {
        let watches_sleepers = self.shared.options.measure.follows_switches();
        let (mut next_tick, mut next_review) = (Instant::now() + self.period, Instant::now() + REVIEW);
        while !self.shared.stop.load(Ordering::Relaxed) {
            if !self.handle_events() {
                return;
            }
            let now = Instant::now();
            if now >= next_review {
                self.review_clocks();
                if !self.seize_again.is_empty() {
                    for process in std::mem::take(&mut self.seize_again) {
                        let _ = self.seize_threads(&process);
                    }
                    self.seize_descendants();
                }
                next_review = now + REVIEW;
            }
            if !self.has_timers() && !watches_sleepers {
                self.sleep_until(next_review);
                next_tick = Instant::now() + self.period.mul_f64(random_fraction());
                continue;
            }
            if now >= next_tick {
                let missed = ((now - next_tick).as_nanos() / self.period.as_nanos()) as u32;
                self.tick(missed.into());
                if watches_sleepers {
                    self.look_at_sleepers();
                }
                // Uneven steps, so that samples do not fall in step with a loop in the target.
                next_tick += self.period * missed + self.period.mul_f64(0.75 + random_fraction() / 2.0);
            }
            self.sleep_until(next_tick.min(next_review));
        }
        self.drain();
    }

    fn look_at_sleepers(&mut self) {
        for (&tid, thread) in &self.threads {
            if let Some(traced) = self.processes.get_mut(&thread.pid) {
                self.watches.entry(tid).or_default().look(tid, &mut traced.collector, &self.shared);
            }
        }
    }

    fn drain(&mut self) {
        self.ending = true;
        for thread in self.threads.values_mut() {
            if let Trigger::Clock { clock, .. } = &mut thread.trigger {
                clock.stop();
            }
        }
        let end = Instant::now() + DRAIN;
        while self.handle_events() && Instant::now() < end {
            self.sleep_until(end);
        }
    }

    /// Sleeps until `time`, or until a tracee has something to report.
    fn sleep_until(&self, time: Instant) {
        let mut woken = &self.shared.woken;
        let timeout = time.saturating_duration_since(Instant::now());
        let _ = ppoll(&mut [PollFd::new(woken.as_fd(), PollFlags::POLLIN)], Some(timeout.into()), None);
        let _ = woken.read(&mut [0; 256]);
    }

    /// Handles the tracees' pending events. Returns false once the first process has exited.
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
        // A thread has stopped again already. The kernel could report that thread first for ever, so ask about each
        // other thread, and then return to give the timer its turn.
        let waiting = Vec::from_iter(self.threads.keys().copied().filter(|tid| !self.served.contains(tid)));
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
                if let Some(mut watch) = self.watches.remove(&tid) {
                    watch.leave_task(tid, &self.shared);
                }
                self.processes.remove(&tid);
                return ptrace::reap(tid);
            }
            Event::Exec => self.begin_program(tid),
            Event::Interrupted | Event::GroupStop if !self.threads.contains_key(&tid) => {
                let pid = Status::read(tid).map_or(self.pid, |status| status.pid);
                if pid != self.pid && !self.shared.options.subprocesses {
                    return ptrace::detach(tid, 0);
                }
                // Assume that no signal is blocked. A new thread blocks them all at first, so its real mask says nothing.
                self.add_thread(pid, tid, 0);
            }
            _ => {}
        }
        let is_ours = SIGNALS.contains(&event.signal())
            && ptrace::signalling_file(tid).is_some_and(|file| self.clock_files.contains(&file));
        let (pid, due) = self.threads.get_mut(&tid).map_or((0, 0), |Thread { pid, trigger }| match trigger {
            Trigger::Clock { clock, owed } if is_ours => (*pid, std::mem::take(owed) + clock.take_ticks()),
            Trigger::Clock { .. } => (*pid, 0),
            Trigger::Timer(timer) => {
                let stop = timer.on_stop(tid, event);
                if stop.has_cut_short {
                    self.shared.warn(format!(
                        "thread {tid} began a blocking transfer just as the timer stopped it, and that may have returned a short count; \
                         see that the program's output is whole, and use perf events or `--engine bpf`"
                    ));
                }
                (*pid, stop.is_for_sample.into())
            }
        });
        let mut collector =
            self.processes.get_mut(&pid).filter(|_| due > 0).map(|traced| &mut traced.collector);
        let walked =
            collector.as_mut().and_then(|it| Some(it.walk(tid, ptrace::registers(tid)?, &self.shared)));
        if !is_ours {
            ptrace::restart_endless_wait(tid, event);
        }
        match event {
            Event::GroupStop => ptrace::listen(tid),
            _ => ptrace::resume(tid, if is_ours { 0 } else { event.signal() }),
        }
        self.shared.tally().progress.lost += due - u64::from(walked.is_some());
        if let Some((collector, walked)) = collector.zip(walked) {
            let is_watched = self.shared.options.measure.follows_switches();
            let gap = is_watched.then(|| self.watches.entry(tid).or_default().gap_to(tid, walked.time));
            collector.count(tid, walked, gap.unwrap_or_default(), &self.shared);
        }
    }

    /// Starts afresh on a process after its `exec`, which leaves one thread, whose id is `pid`.
    fn begin_program(&mut self, pid: u32) {
        // A thread that has taken over the main thread's id accepts no ptrace request until its event is reaped.
        ptrace::reap(pid);
        self.threads.retain(|_, thread| thread.pid != pid);
        self.processes.remove(&pid);
        if pid == self.pid {
            self.shared.tally().name = procfs::thread_name(pid, pid).unwrap_or_default();
        } else {
            self.shared.unless_left_out(Process::open(pid));
        }
        if let Some(warning) = lost_privilege_warning(pid) {
            self.shared.warn(warning);
        }
        self.add_thread(pid, pid, signals_held(pid));
    }

    /// Interrupts the running threads that have no clock. `missed` is the number of ticks that we were too late for.
    fn tick(&mut self, missed: u64) {
        let (mut lost, mut spared) = (0, 0);
        for (&tid, thread) in &mut self.threads {
            let Trigger::Timer(timer) = &mut thread.trigger else { continue };
            match timer.tick(tid) {
                Tick::Asleep => {}
                Tick::Interrupted => lost += missed,
                Tick::Behind => lost += missed + 1,
                Tick::Spared => spared += missed + 1,
            }
        }
        let mut tally = self.shared.tally();
        tally.progress.lost += lost + spared;
        tally.spared += spared;
    }

    /// Switches a thread from its [`Clock`] to a [`Timer`] if the clock's signal is blocked or does not reach the thread.
    fn review_clocks(&mut self) {
        let mut unreached: Vec<(u32, u32, u64, &str)> = Vec::new();
        for (&tid, Thread { pid, trigger }) in &mut self.threads {
            let Trigger::Clock { clock, owed } = trigger else { continue };
            let owed_before = *owed;
            *owed += clock.take_ticks();
            let signal = self.processes.get(pid).and_then(|traced| traced.signal.ok());
            if *owed > 1 && signal.is_some_and(|signal| signals_held(tid) & bit(signal) != 0) {
                unreached.push((*pid, tid, *owed, BLOCKED));
            } else if owed_before > 0 && *owed > owed_before {
                // The thread has gone on running user code, though a signal was already due at the last review.
                unreached.push((*pid, tid, *owed, NOT_DELIVERED));
            }
        }
        for (pid, tid, owed, reason) in unreached {
            self.shared.tally().progress.lost += owed;
            self.use_timer(pid, tid, Some(reason.into()));
        }
    }
}

const BLOCKED: &str = "a thread blocks the sampling signal";

fn no_clock_reason(error: io::Error) -> Option<String> {
    match error.raw_os_error() {
        _ if error.kind() == io::ErrorKind::QuotaExceeded => {
            Some("`ulimit -l` allows no more locked memory for the buffers of perf events".into())
        }
        // The thread has exited.
        Some(libc::ESRCH) => None,
        Some(libc::EACCES | libc::EPERM) => Some(
            "perf events are forbidden here (see kernel.perf_event_paranoid, or the container's profile)"
                .into(),
        ),
        _ => Some(format!("no perf event could be opened: {error}")),
    }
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
