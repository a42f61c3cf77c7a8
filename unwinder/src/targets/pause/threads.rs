//! Brings each thread of a process to rest: stops it, or finds it asleep. This runs on the tracer's thread.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nix::sys::ptrace::Options;

use super::caution::{Caution, Verdict};
use super::mishaps::Mishaps;
use super::{PausedThread, Stop, ThreadState};
use crate::target::procfs::{self, Status};
use crate::target::ptrace::{self, Event};
use crate::target::sleep::{Activity, Cut, Probe, Sleep};
use crate::target::{Error, Process};

/// How long we wait for an interrupted thread to stop if it is in an uninterruptible sleep; otherwise `PATIENCE` applies.
/// The other threads stay stopped meanwhile. Giving up is safe, since the thread runs no user code before it stops.
const PATIENCE_IF_BLOCKED: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);
const BETWEEN_LOOKS: Duration = Duration::from_micros(50);
/// Once a sleeping thread has woken during this many reads, it is *restless*: its waking no longer restarts the read.
const MAX_WAKES: u32 = 2;

/// The threads of a process during one pause. Dropping this value detaches from the stopped threads, so that they run on.
pub(super) struct Threads<'a> {
    process: &'a Process,
    caution: &'a mut Caution,
    at_rest: BTreeMap<u32, ThreadState>,
    /// The ptrace event that each stopped thread has reported.
    events: HashMap<u32, Event>,
    /// The threads that were found safe to stop before the pause began. Judging them early keeps the pause short.
    cleared: HashMap<u32, Status>,
    wakes: HashMap<u32, u32>,
    stop: Stop,
    /// If set, only this thread is paused, and the others keep running.
    alone: Option<u32>,
    pub mishaps: Mishaps,
}

/// What came of one look at a thread.
enum Outcome {
    AtRest(ThreadState),
    /// The thread is safe to stop. Holds the status by which the thread was judged.
    MayStop(Status),
    Undecided,
    Gone,
}

impl<'a> Threads<'a> {
    /// Begins a pause: watches the `undecided` threads until we know whether each is safe to stop. No thread is stopped yet.
    pub fn watch(
        process: &'a Process,
        caution: &'a mut Caution,
        mut undecided: Vec<u32>,
        stop: Stop,
    ) -> Result<Self, Error> {
        let alive: BTreeSet<u32> = process.threads()?.into_iter().collect();
        caution.start_round(|tid| alive.contains(&tid));
        let mut threads = Self {
            process,
            caution,
            at_rest: BTreeMap::new(),
            events: HashMap::default(),
            cleared: HashMap::default(),
            wakes: HashMap::default(),
            stop,
            alone: None,
            mishaps: Mishaps::default(),
        };
        loop {
            undecided.retain(|&tid| {
                match threads.look(tid, None, Probe::open(tid).ok().as_ref()) {
                    Outcome::AtRest(ThreadState::Unknown) | Outcome::Gone => {}
                    Outcome::AtRest(state) => drop(threads.at_rest.insert(tid, state)),
                    Outcome::MayStop(status) => drop(threads.cleared.insert(tid, status)),
                    Outcome::Undecided => return true,
                }
                false
            });
            if undecided.is_empty() {
                break;
            }
            thread::sleep(BETWEEN_LOOKS);
        }
        threads.forget_woken();
        threads.wakes.clear();
        Ok(threads)
    }

    /// From now on `settle` pauses only `tid`. Call this method, and then `settle`, inside [`ptrace::despite_exec`].
    pub fn turn_to(&mut self, tid: u32) {
        self.at_rest.clear();
        self.alone = Some(tid);
    }

    /// Judges a thread without stopping it. The thread's status is read from `/proc` unless `status` is given.
    fn look(&mut self, tid: u32, status: Option<Status>, probe: Option<&Probe>) -> Outcome {
        let status = status.or_else(|| Status::read(tid).ok());
        let Some(status) = status.filter(|status| !status.has_exited()) else { return Outcome::Gone };
        let activity = probe.and_then(|probe| probe.look().ok());
        let has_user_code = matches!(activity, Some(Activity::Asleep(call)) if call.pc != 0);
        if !has_user_code && procfs::is_kernel_worker(tid) {
            return Outcome::AtRest(ThreadState::Worker);
        }
        let leaves_sleeper = self.stop == Stop::Awake && !self.wakes.contains_key(&tid);
        let verdict = match (self.caution.judge(tid, &status, activity), activity) {
            (_, Some(Activity::Asleep(call))) if leaves_sleeper => Verdict::Leave(call),
            (verdict, _) => verdict,
        };
        match verdict {
            Verdict::Stop => Outcome::MayStop(status),
            Verdict::Leave(call) => Outcome::AtRest(ThreadState::Asleep(Sleep::new(tid, &status, call))),
            Verdict::Watch => Outcome::Undecided,
            Verdict::GiveUp => Outcome::AtRest(ThreadState::Unknown),
        }
    }

    /// Stops each thread or finds it asleep. With `is_last`, sleepers become `Restless`, so their waking restarts no read.
    pub fn settle(&mut self, is_last: bool) -> Result<(), Error> {
        match self.alone {
            Some(_) => self.stop_or_leave_all()?,
            None => ptrace::despite_exec(self.process.pid, || self.stop_or_leave_all())??,
        }
        for (tid, state) in &mut self.at_rest {
            if let ThreadState::Asleep(sleep) = *state
                && (is_last || self.wakes.get(tid).is_some_and(|&wakes| wakes >= MAX_WAKES))
            {
                *state = ThreadState::Restless(sleep);
            }
        }
        Ok(())
    }

    fn stop_or_leave_all(&mut self) -> Result<(), Error> {
        let (pid, start) = (self.process.pid, Instant::now());
        // The loop has a time limit, because a thread that is not stopped can make new threads for ever.
        while start.elapsed() < 2 * PATIENCE {
            let (mut interrupted, mut any_is_new, mut any_undecided) = (Vec::<u32>::new(), false, false);
            let mut listed = self.alone.map_or_else(|| self.process.threads(), |tid| Ok(vec![tid]))?;
            listed.retain(|tid| !self.at_rest.contains_key(tid));
            for tid in listed {
                match self.interrupt_if_safe(tid)? {
                    Outcome::MayStop(_) => interrupted.push(tid),
                    Outcome::AtRest(state) => drop(self.at_rest.insert(tid, state)),
                    Outcome::Undecided => any_undecided = true,
                    Outcome::Gone => continue,
                }
                any_is_new = true;
            }
            let asked = Instant::now();
            interrupted.into_iter().for_each(|tid| self.await_stop(tid, asked));
            // An `exec` in a thread that still runs kills the threads that have stopped.
            let is_done = !any_is_new && !self.forget_killed();
            if is_done && (!self.at_rest.is_empty() || self.alone.is_some()) {
                return Ok(());
            } else if is_done && !procfs::is_alive(pid) {
                break;
            } else if any_undecided || is_done {
                thread::sleep(BETWEEN_LOOKS);
            }
        }
        if self.at_rest.is_empty() && self.alone.is_none() { Err(Error::Exited { pid }) } else { Ok(()) }
    }

    /// Seizes and interrupts a thread, if that is safe. Here [`Outcome::MayStop`] means that the interrupt was sent.
    fn interrupt_if_safe(&mut self, tid: u32) -> Result<Outcome, Error> {
        let (probe, cleared) = (Probe::open(tid).ok(), self.cleared.remove(&tid));
        let status = match self.look(tid, cleared, probe.as_ref()) {
            Outcome::MayStop(status) => status,
            other => return Ok(other),
        };
        let judged = probe.as_ref().and_then(|probe| probe.look().ok());
        let options = if self.alone.is_some() { Options::empty() } else { Options::PTRACE_O_TRACECLONE };
        if !ptrace::seize(self.process.pid, tid, options)? {
            return Ok(Outcome::Gone);
        }
        // Check again, as the thread may be in another call by now. The interrupt follows within a microsecond or two.
        let is_safe = self.caution.judge(tid, &status, judged) == Verdict::Stop
            && probe.as_ref().and_then(|probe| probe.look().ok()) == judged;
        if !is_safe {
            return Ok(Outcome::Undecided);
        }
        ptrace::interrupt(tid);
        Ok(Outcome::MayStop(status))
    }

    fn await_stop(&mut self, tid: u32, asked: Instant) {
        let state = match wait_for_stop(self.process.pid, tid, asked) {
            None => Sleep::of(tid).map_or(ThreadState::Unknown, ThreadState::Asleep),
            Some(Event::Exited) => return,
            Some(event) => {
                let Some(registers) = ptrace::user_registers(tid) else { return };
                if let Some(cut) = ptrace::undo_interrupt(tid, event) {
                    self.caution.note_cut(tid, cut);
                    if cut == Cut::Short {
                        self.mishaps.cut_short.push(tid);
                    }
                }
                self.events.insert(tid, event);
                ThreadState::Stopped(Box::new((registers, ptrace::float_registers(tid))))
            }
        };
        self.at_rest.insert(tid, state);
    }

    /// Forgets the stopped threads that have been killed. Returns true if there were any.
    fn forget_killed(&mut self) -> bool {
        let killed = self.events.extract_if(|&tid, _| ptrace::user_registers(tid).is_none());
        killed.filter_map(|(tid, _)| self.at_rest.remove(&tid)).count() > 0
    }

    /// Forgets the sleepers that have run since they were seen asleep. Returns true if there were any.
    pub fn forget_woken(&mut self) -> bool {
        let has_woken = |&tid: &u32, state: &mut ThreadState| matches!(state, ThreadState::Asleep(sleep) if !sleep.has_lasted(tid));
        let woken = self.at_rest.extract_if(.., has_woken);
        woken.map(|(tid, _)| *self.wakes.entry(tid).or_default() += 1).count() > 0
    }

    pub fn list(&self) -> Vec<PausedThread> {
        self.at_rest.iter().map(|(&tid, state)| PausedThread { tid, state: state.clone() }).collect()
    }

    pub fn pid(&self) -> u32 {
        self.process.pid
    }

    /// Lets the threads go. Returns whether any was stopped.
    pub fn finish(&mut self) -> Result<bool, Error> {
        // A stopped process can still be killed, and its memory then cannot be read.
        if self.forget_killed() {
            return Err(Error::Exited { pid: self.process.pid });
        }
        for (&tid, state) in &self.at_rest {
            match state {
                ThreadState::Restless(sleep) if !sleep.has_lasted(tid) => {
                    self.mishaps.woken.push(tid);
                    if !sleep.is_in_same_call(tid) {
                        self.mishaps.moved.push(tid);
                    }
                }
                ThreadState::Unknown => self.mishaps.unknown.push(tid),
                _ => {}
            }
        }
        let has_stopped_any = !self.events.is_empty();
        self.let_go();
        Ok(has_stopped_any)
    }

    fn let_go(&mut self) {
        self.events.drain().for_each(|(tid, event)| ptrace::detach(tid, event.signal()));
    }
}

impl Drop for Threads<'_> {
    fn drop(&mut self) {
        self.let_go();
    }
}

fn wait_for_stop(pid: u32, tid: u32, asked: Instant) -> Option<Event> {
    const SPIN: Duration = Duration::from_micros(500);
    loop {
        match ptrace::peek(Some(tid)) {
            Ok(Some((_, event))) => return Some(event),
            Ok(None) => {}
            Err(_) => return Some(Event::Exited),
        }
        let waited = asked.elapsed();
        if waited < SPIN {
            thread::yield_now();
            continue;
        }
        match procfs::thread_state(pid, tid) {
            // A main thread that has exited reports nothing while other threads live.
            None | Some(b'Z' | b'X') => return Some(Event::Exited),
            Some(b'D') if waited > PATIENCE_IF_BLOCKED => return None,
            _ if waited > PATIENCE => return None,
            _ => thread::sleep(waited / 16),
        }
    }
}
