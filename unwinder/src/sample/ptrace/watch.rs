//! For stalls: looks at a thread in `/proc` once in each period, since one that sleeps takes no samples.

use std::time::Duration;

use super::collect::Collector;
use crate::sample::stalls::Gap;
use crate::sample::tally::Taken;
use crate::sample::{Shared, monotonic_now};
use crate::target::procfs;
use crate::target::sleep::{self, Activity, Call};

#[derive(Default)]
pub(super) struct Watch {
    /// When the thread was last seen, and how long it had waited for a processor by then, if that was read.
    seen: Duration,
    delay: Option<Duration>,
    /// The call in which the thread last slept outside any task.
    idle_call: Option<Call>,
}

impl Watch {
    /// The gap before a sighting at `time`.
    pub fn gap_to(&mut self, tid: u32, time: Duration) -> Gap {
        let (since, total) = (std::mem::replace(&mut self.seen, time), procfs::run_delay(tid));
        let delay = self.delay.replace(total).map_or(Duration::ZERO, |before| total.saturating_sub(before));
        Gap { since, delay: delay.min(time.saturating_sub(since)) }
    }

    pub fn look(&mut self, tid: u32, collector: &mut Collector, shared: &Shared) {
        let Ok(Activity::Asleep(call)) = sleep::look(tid) else { return };
        if self.idle_call == Some(call) {
            return self.leave_task(tid, shared);
        }
        let Some(sleeper) = collector.read_asleep(tid, shared) else { return };
        let gap = self.gap_to(tid, sleeper.time);
        if !collector.count_taken(Taken { gap, ..sleeper.taken() }, shared) {
            self.idle_call = Some(sleeper.sleep.call);
        }
    }

    pub fn leave_task(&mut self, tid: u32, shared: &Shared) {
        let now = monotonic_now();
        shared.tally().leave_task(tid, now, Gap { since: self.seen, delay: Duration::ZERO });
        (self.seen, self.delay) = (now, None);
    }
}
