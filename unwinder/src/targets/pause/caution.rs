//! Decides whether a thread may be stopped now.
//!
//! For a sleeping thread, that depends on its system call. A running thread may be in its own code, or in the middle
//! of a long write, and the kernel does not tell which. But a write that a stop can cut short sleeps often.
//! So a running thread is watched until it sleeps, or has run for long enough without being seen in such a write.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::target::procfs::{self, Status};
use crate::target::sleep::{self, Activity, Call, Cut, StopEffect};

/// How long a watched thread must run before we stop it, if it has not slept. If it has, `RUN_WITH_SLEEPS` applies.
const RUN_WITHOUT_SLEEP: Duration = Duration::from_millis(2);
const RUN_WITH_SLEEPS: Duration = Duration::from_millis(12);
/// A thread once seen in a call that a stop could cut short must run this long, with no sleep, before we stop it.
const RUN_AFTER_HARMFUL_CALL: Duration = Duration::from_millis(20);
/// On a crowded machine a thread may not get enough run time, so watching ends after this much real time.
const MAX_WATCH: Duration = Duration::from_millis(250);
/// After this many pauses, a running thread that was never seen in a call that a stop could cut short is stopped
/// without being watched first. Watching would make a profile miss the thread's short bursts of work.
const ROUNDS_TO_TRUST: u32 = 5;

/// What to do with a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Stop,
    /// Leave the thread asleep in this call, and read its stack without a stop.
    Leave(Call),
    /// Look again in a moment.
    Watch,
    /// Do not read the thread: a stop might harm its call, and we cannot get its registers without one.
    GiveUp,
}

/// What has been seen of the threads of one process. A round is one pause.
#[derive(Default)]
pub(crate) struct Caution {
    rounds: u32,
    any_made_harmful_call: bool,
    threads: HashMap<u32, History>,
}

#[derive(Default)]
struct History {
    first_round: u32,
    made_harmful_call: bool,
    /// Until this time the thread may be redoing a call that we restarted, and is not stopped. See [`Cut::repeat_ends`].
    repeat_ends: Option<Instant>,
    /// The thread's count of voluntary switches at the first look of this round.
    sleeps_at_start: Option<u64>,
    was_seen_running: bool,
    watch: Option<Watch>,
}

#[derive(Clone, Copy)]
struct Watch {
    since: Instant,
    run_time: Duration,
    /// The thread's latest count of voluntary switches, and its run time when we first saw that count.
    last_sleep: (u64, Duration),
}

impl Caution {
    /// Begins a pause: resets what was seen of each thread's running and sleeping, and drops threads that are not `alive`.
    pub fn start_round(&mut self, alive: impl Fn(u32) -> bool) {
        self.rounds = self.rounds.saturating_add(1);
        self.threads.retain(|&tid, _| alive(tid));
        for history in self.threads.values_mut() {
            (history.sleeps_at_start, history.was_seen_running, history.watch) = (None, false, None);
        }
    }

    pub fn note_cut(&mut self, tid: u32, cut: Cut) {
        self.history(tid).repeat_ends = cut.repeat_ends();
        if cut == Cut::Short {
            self.note_harmful_call(tid);
        }
    }

    fn note_harmful_call(&mut self, tid: u32) {
        self.any_made_harmful_call = true;
        self.history(tid).made_harmful_call = true;
    }

    fn history(&mut self, tid: u32) -> &mut History {
        self.threads.entry(tid).or_insert(History { first_round: self.rounds, ..History::default() })
    }

    /// Decides what to do with a thread. `activity` is `None` if we may not read the thread's `syscall` file.
    pub fn judge(&mut self, tid: u32, status: &Status, activity: Option<Activity>) -> Verdict {
        let history = self.history(tid);
        let has_slept = *history.sleeps_at_start.get_or_insert(status.sleeps) != status.sleeps;
        let call = match activity {
            _ if status.is_stopped() => return Verdict::Stop,
            Some(Activity::Asleep(call)) => call,
            Some(Activity::Running) => return self.judge_running(tid, status),
            None if status.state == 'R' => return self.judge_running(tid, status),
            None if sleep::likely_stop_effect(tid, status) == StopEffect::Harmless => return Verdict::Stop,
            None => return Verdict::GiveUp,
        };
        // A call that began during this pause can be restarted: that is no different from stopping the thread just before it.
        let is_recent = has_slept || history.was_seen_running;
        match call.stop_effect(tid, status) {
            // A thread that once made a harmful call is left in a long sleep: it might wake and begin another as we stop it.
            StopEffect::Harmless if is_recent || !history.made_harmful_call => Verdict::Stop,
            StopEffect::Restartable if is_recent => Verdict::Stop,
            StopEffect::Harmless | StopEffect::Restartable => Verdict::Leave(call),
            StopEffect::Harmful => {
                self.note_harmful_call(tid);
                Verdict::Leave(call)
            }
        }
    }

    fn judge_running(&mut self, tid: u32, status: &Status) -> Verdict {
        let (rounds, all_are_harmless) = (self.rounds, !self.any_made_harmful_call);
        let history = self.history(tid);
        history.was_seen_running = true;
        match history.repeat_ends.and_then(|end| end.checked_duration_since(Instant::now())) {
            Some(left) if left > MAX_WATCH => return Verdict::GiveUp,
            Some(_) => return Verdict::Watch,
            None => {}
        }
        let known_for = if all_are_harmless { rounds } else { rounds - history.first_round };
        if known_for > ROUNDS_TO_TRUST && !history.made_harmful_call {
            return Verdict::Stop;
        }
        let run_time = procfs::run_time(tid);
        let last_sleep = (status.sleeps, run_time);
        let watch = history.watch.get_or_insert(Watch { since: Instant::now(), run_time, last_sleep });
        if watch.last_sleep.0 != status.sleeps {
            watch.last_sleep = last_sleep;
        }
        // Cap run times at the time watched: the kernel adds run time at its ticks, so some may predate the watch.
        let watched = watch.since.elapsed();
        let [in_all, since_sleep] =
            [watch.run_time, watch.last_sleep.1].map(|start| run_time.saturating_sub(start).min(watched));
        match history.made_harmful_call {
            true if since_sleep >= RUN_AFTER_HARMFUL_CALL => Verdict::Stop,
            true if watched >= MAX_WATCH => Verdict::GiveUp,
            false if since_sleep == in_all && in_all >= RUN_WITHOUT_SLEEP => Verdict::Stop,
            false if in_all >= RUN_WITH_SLEEPS || watched >= MAX_WATCH => Verdict::Stop,
            _ => Verdict::Watch,
        }
    }
}
