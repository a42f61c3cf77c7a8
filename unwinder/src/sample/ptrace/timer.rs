//! Interrupts a thread that has no [`Clock`](super::clock::Clock), at each timer tick that finds it running.
//!
//! A running thread may be in a system call. If the call is a wait, it has only just begun, and is restarted.
//! A blocking write cannot be restarted, but a thread that makes such writes is soon seen asleep in one. The thread
//! is then spared (not interrupted) for a while, and the profile warns of the missing samples.

use std::time::{Duration, Instant};

use crate::target::procfs::{self, Status};
use crate::target::ptrace::{self, Event};
use crate::target::sleep::{self, Activity, Call, Cut, StopEffect};

/// How long a thread is left alone after it was last seen in a call that a stop could cut short.
const SPARED_FOR: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Timer {
    is_interrupted: bool,
    spared_until: Option<Instant>,
    /// The system call that the thread last slept in, and whether a stop would harm that call.
    last_call: Option<(Call, bool)>,
}

/// What one tick of the timer did with a thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tick {
    Asleep,
    Interrupted,
    /// The thread has not stopped for the last tick yet.
    Behind,
    Spared,
}

/// What a thread's stop means to its timer.
#[derive(Default)]
pub(super) struct Stop {
    /// Whether to take a sample at this stop. True if we had interrupted the thread, whatever then made it stop.
    pub is_for_sample: bool,
    pub has_cut_short: bool,
}

impl Timer {
    pub fn tick(&mut self, tid: u32) -> Tick {
        if !self.look(tid) {
            Tick::Asleep
        } else if self.spared_until.is_some_and(|end| Instant::now() < end) {
            Tick::Spared
        } else if std::mem::replace(&mut self.is_interrupted, true) {
            Tick::Behind
        } else {
            ptrace::interrupt(tid);
            Tick::Interrupted
        }
    }

    /// Returns true if the thread is running. If it sleeps in a call that a stop would harm, exempts it from
    /// interrupts for `SPARED_FOR`.
    pub fn look(&mut self, tid: u32) -> bool {
        let status = || Status::read(tid).ok().filter(|status| !status.is_stopped());
        let is_harmful = match sleep::look(tid) {
            Ok(Activity::Running) => return true,
            Ok(Activity::Asleep(call)) => {
                let known = self.last_call.filter(|&(last, _)| last == call);
                let judge = || Some((call, call.stop_effect(tid, &status()?) == StopEffect::Harmful));
                self.last_call = known.or_else(judge);
                self.last_call.is_some_and(|(_, is_harmful)| is_harmful)
            }
            Err(_) if procfs::thread_state(tid, tid) == Some(b'R') => return true,
            Err(_) => {
                status().is_some_and(|status| sleep::likely_stop_effect(tid, &status) == StopEffect::Harmful)
            }
        };
        if is_harmful {
            self.spare();
        }
        false
    }

    fn spare(&mut self) {
        self.spared_until = Some(Instant::now() + SPARED_FOR);
    }

    /// Handles a stop of the thread, and restarts any wait that failed because of our interrupt.
    pub fn on_stop(&mut self, tid: u32, event: Event) -> Stop {
        if !std::mem::take(&mut self.is_interrupted) {
            return Stop::default();
        }
        let cut = ptrace::undo_interrupt(tid, event);
        match cut {
            Some(Cut::Short) => self.spare(),
            Some(repeated) => self.spared_until = repeated.repeat_ends(),
            None => {}
        }
        Stop { is_for_sample: true, has_cut_short: cut == Some(Cut::Short) }
    }
}
