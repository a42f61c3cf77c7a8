//! Keeps a process still while it is read, taking care not to change what it does.
//!
//! Threads that a stop cannot harm are stopped, and the others are read where they sleep. A sleeper
//! may wake. The read is then inconsistent, so that thread is looked at afresh and the read
//! starts again. A thread that keeps waking and cannot be stopped is *restless*: its stack is read and checked
//! separately, and a warning names the thread.
//!
//! The caller's thread reads, while the tracer's thread watches both the sleepers and the reader. A read
//! can block on the target itself, for a page that a stopped thread must supply. The tracer then detaches.

mod caution;
mod mishaps;
mod threads;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use nix::unistd::gettid;

pub(crate) use self::caution::Caution;
pub(crate) use self::mishaps::about_threads;
use self::threads::Threads;
use super::core::format::UserRegisters;
use super::error::MAX_STALL;
use super::procfs::Status;
use super::sleep::{Call, Sleep};
use super::{Error, Process, ptrace};
use crate::cfi::derive::Postponement;
use crate::walk::Registers;

/// For this long, a read starts again when a sleeping thread wakes. After that, one last read is kept even if one wakes.
const MAX_RETRYING: Duration = Duration::from_millis(500);
/// The least time between two checks of the sleepers during a read.
const MIN_INTERVAL: Duration = Duration::from_millis(4);

#[derive(Clone)]
pub(crate) struct PausedThread {
    pub tid: u32,
    pub state: ThreadState,
}

#[derive(Clone)]
pub(crate) enum ThreadState {
    /// In a ptrace stop. Holds the general registers, and the x87 and SSE registers as `fxsave` writes them.
    Stopped(Box<(UserRegisters, Option<[u8; 512]>)>),
    Asleep(Sleep),
    Restless(Sleep),
    /// A kernel worker in the process, as for io_uring. A worker has no user stack.
    Worker,
    /// The thread could be neither stopped nor seen asleep.
    Unknown,
}

impl PausedThread {
    /// The system call that the thread stays in throughout the [`Moment`].
    pub fn call(&self) -> Option<Call> {
        match &self.state {
            ThreadState::Stopped(all) => Some(Call::of(&all.0)),
            ThreadState::Asleep(sleep) => Some(sleep.call),
            _ => None,
        }
    }

    pub fn is_still_asleep(&self) -> bool {
        matches!(self.state, ThreadState::Asleep(sleep) if sleep.has_lasted(self.tid))
    }

    /// Calls `walk` with the thread's registers. `walk` may be called again, and must then read memory afresh.
    /// `None` if there are no registers, or the thread never kept still for long enough.
    pub fn with_stack<T>(&self, mut walk: impl FnMut(Registers) -> T) -> Option<T> {
        const PATIENCE: Duration = Duration::from_millis(50);
        match &self.state {
            ThreadState::Stopped(all) => all.0.for_walk().map(walk),
            ThreadState::Asleep(sleep) => Some(walk(sleep.call.registers(self.tid))),
            ThreadState::Worker => Some(walk(Registers::interrupted(0, 0))),
            ThreadState::Unknown => None,
            ThreadState::Restless(_) => {
                let start = Instant::now();
                let attempts = std::iter::repeat_with(|| Sleep::of(self.tid));
                attempts.take_while(|_| start.elapsed() < PATIENCE).flatten().find_map(|sleep| {
                    Some(walk(sleep.call.registers(self.tid))).filter(|_| sleep.has_lasted(self.tid))
                })
            }
        }
    }
}

/// The threads of a process while none of them runs.
pub(crate) struct Moment {
    /// The threads, sorted by id.
    pub threads: Vec<PausedThread>,
    pub expiry: Expiry,
}

/// A flag that tells a long read to end early, because the result will be thrown away.
#[derive(Clone, Default)]
pub(crate) struct Expiry(Arc<AtomicBool>);

impl Expiry {
    pub fn has_passed(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn pass(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// How a pause went.
pub(crate) struct Pause {
    /// How long the pause lasted. With [`Stop::Awake`], zero if no thread had to be stopped.
    pub duration: Duration,
    /// The threads that were not stopped and, by the end of the pause, had left the call that the last [`Moment`] records.
    pub moved: Vec<u32>,
    pub warnings: Vec<String>,
}

/// Which threads a pause stops, among the threads that can be stopped without harm.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    All,
    /// Stop the running threads. A sleeping thread is left asleep, and is stopped only if it wakes during the pause.
    Awake,
}

/// Pauses the process, and repeats `read` until no sleeper wakes during the read. Returns the last result of `read`.
pub(crate) fn while_paused<T>(
    process: &Process,
    caution: &mut Caution,
    stop: Stop,
    mut read: impl FnMut(&Moment) -> Result<T, Error>,
) -> Result<(T, Pause), Error> {
    let _postponement = Postponement::begin();
    let mut result = Err(Error::Exited { pid: process.pid });
    let hold_all = move |reader: &Reader| {
        // Check even if no thread will be stopped, so that permission does not depend on what the threads happen to be doing.
        ptrace::check_traceable(process)?;
        let mut threads = Threads::watch(process, caution, process.threads()?, stop)?;
        let start = Instant::now();
        let has_stopped_any = hold(&mut threads, reader)?;
        let duration = if has_stopped_any || stop == Stop::All { start.elapsed() } else { Duration::ZERO };
        Ok(Pause { duration, moved: threads.mishaps.moved.clone(), warnings: threads.mishaps.warnings() })
    };
    let pause = with_tracer(hold_all, |moment| {
        result = read(moment);
        result.is_ok()
    })?;
    Ok((result?, pause))
}

/// Stops each of `tids` in turn (or finds it asleep) while the others run, and passes the thread to `read`. If `read` is
/// called again for a thread, the last call counts. The duration in the result is the longest stop of any one thread.
pub(crate) fn one_by_one(
    process: &Process,
    caution: &mut Caution,
    tids: &[u32],
    mut read: impl FnMut(&PausedThread),
) -> Result<Pause, Error> {
    let _postponement = Postponement::begin();
    let mut hold_each = move |reader: &Reader| {
        let mut threads = Threads::watch(process, caution, tids.to_vec(), Stop::All)?;
        let mut longest = Duration::ZERO;
        for &tid in tids {
            threads.turn_to(tid);
            let start = Instant::now();
            if hold(&mut threads, reader)? {
                longest = longest.max(start.elapsed());
            }
        }
        // Do not warn of threads that woke: each is read on its own, and need not stay asleep afterwards.
        threads.mishaps.woken.clear();
        Ok(Pause { duration: longest, moved: Vec::new(), warnings: threads.mishaps.warnings() })
    };
    // Call `despite_exec` once for all of `tids`, since starting and ending its helper thread takes as long as a stack walk.
    let hold_each = move |reader: &Reader| ptrace::despite_exec(process.pid, || hold_each(reader))?;
    with_tracer(hold_each, |moment| {
        moment.threads.iter().for_each(&mut read);
        true
    })
}

/// Runs `read` on a process whose threads all sleep. Returns `None` if a thread has woken or started meanwhile.
pub(crate) fn while_asleep<T>(
    process: &Process,
    threads: Vec<PausedThread>,
    read: impl FnOnce(&Moment) -> T,
) -> Option<T> {
    let moment = Moment { threads, expiry: Expiry::default() };
    let all_sleep = || moment.threads.iter().all(PausedThread::is_still_asleep);
    let result = thread::scope(|scope| {
        let (_reading, ended) = mpsc::channel::<()>();
        let expiry = &moment.expiry;
        let watch = move || {
            let mut interval = MIN_INTERVAL;
            while ended.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                if !all_sleep() {
                    return expiry.pass();
                }
                interval = interval_after_check(start);
            }
        };
        thread::Builder::new().spawn_scoped(scope, watch).ok().map(|_| read(&moment))
    });
    let has_no_other = || {
        let is_known = |tid: &u32| moment.threads.binary_search_by_key(tid, |it| it.tid).is_ok();
        let has_exited = |tid: u32| Status::read(tid).is_ok_and(|status| status.has_exited());
        process.threads().is_ok_and(|now| now.into_iter().all(|tid| is_known(&tid) || has_exited(tid)))
    };
    result.filter(|_| !moment.expiry.has_passed() && all_sleep() && has_no_other())
}

/// How long to wait before checking again whether a thread has woken: at least ten times the check that began at `start`.
fn interval_after_check(start: Instant) -> Duration {
    MIN_INTERVAL.max(start.elapsed() * 10)
}

/// Runs `trace` on a new tracer thread, and `read` on the calling thread for each moment that `trace` sends.
fn with_tracer<T: Send>(
    trace: impl FnOnce(&Reader) -> Result<T, Error> + Send,
    mut read: impl FnMut(&Moment) -> bool,
) -> Result<T, Error> {
    let ((send_moment, moments), (send_done, done)) = (mpsc::channel(), mpsc::channel());
    let reader = Reader { moments: send_moment, done, clock: clock_of_this_thread() };
    thread::scope(|scope| {
        // Move the sender into this closure, so that a panic in `read` drops it, which ends the tracer's wait.
        let send_done: Sender<bool> = send_done;
        let tracer = ptrace::spawn_tracer(scope, move || trace(&reader))?;
        for moment in moments {
            let _ = send_done.send(read(&moment));
        }
        tracer.join()
    })
}

/// The tracer's handle on the caller's thread, which does the reading.
struct Reader {
    moments: Sender<Moment>,
    /// Receives a message at the end of each read: true if the read succeeded.
    done: Receiver<bool>,
    /// The processor-time clock of the reading thread.
    clock: ClockId,
}

/// The calling thread's processor-time clock. Unlike `CLOCK_THREAD_CPUTIME_ID`, the id means this thread to others too.
fn clock_of_this_thread() -> ClockId {
    const SCHEDULER_TIME_OF_THREAD: i32 = 6;
    ClockId::from_raw(!gettid().as_raw() << 3 | SCHEDULER_TIME_OF_THREAD)
}

/// Pauses the threads and repeats the read until it fails or no sleeper wakes during it. Returns whether any was stopped.
fn hold(threads: &mut Threads<'_>, reader: &Reader) -> Result<bool, Error> {
    let start = Instant::now();
    loop {
        threads.settle(start.elapsed() > MAX_RETRYING)?;
        let expiry = Expiry::default();
        let _ = reader.moments.send(Moment { threads: threads.list(), expiry: expiry.clone() });
        let succeeded = reader.wait(threads, &expiry).ok_or(Error::Stalled { pid: threads.pid() })?;
        let is_current = !threads.forget_woken() && !expiry.has_passed();
        if is_current || !succeeded {
            return threads.finish();
        }
    }
}

impl Reader {
    /// Waits for the read, checking the sleepers meanwhile. Returns whether the read succeeded, or `None` if it stalled.
    fn wait(&self, threads: &mut Threads<'_>, expiry: &Expiry) -> Option<bool> {
        let (mut interval, mut progress) = (MIN_INTERVAL, (self.clock.now(), Instant::now()));
        loop {
            match self.done.recv_timeout(interval) {
                Err(RecvTimeoutError::Timeout) => {}
                done => return Some(done.unwrap_or(false)),
            }
            let (used, now) = (self.clock.now(), Instant::now());
            if used != progress.0 {
                progress = (used, now);
            }
            let has_stalled = now - progress.1 > MAX_STALL;
            if has_stalled || threads.forget_woken() {
                expiry.pass();
            }
            if has_stalled {
                return None;
            }
            interval = interval_after_check(now);
        }
    }
}
