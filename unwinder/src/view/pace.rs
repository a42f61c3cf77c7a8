//! How often a process may be looked at.

use std::time::Duration;

use nix::time::ClockId;

use crate::snapshot::{Inquiry, Snapshot, Target};
use crate::target::Error;

/// A round of snapshots lasts at least `PER_PAUSE` times its longest stop, and `PER_WORK` times our processor time. So the
/// process is stopped for under 2% of the time, and we take at most a third of a processor.
const PER_PAUSE: u32 = 55;
const PER_WORK: u32 = 3;

/// Takes snapshots one after another, and says how far apart they must be.
pub struct Pace {
    /// Whether each snapshot stops the process.
    pub is_blocking: bool,
    /// Whether the snapshots are for a profile, which needs no findings and no look at other processes.
    pub is_for_profile: bool,
    /// Our processor time when this round began. `None` if its work is not counted, as in the first, which reads symbols.
    start: Option<Duration>,
    longest_pause: Duration,
}

impl Pace {
    /// A pace that has had no round yet.
    pub fn new(is_blocking: bool) -> Self {
        Self { is_blocking, is_for_profile: false, start: None, longest_pause: Duration::ZERO }
    }

    /// Takes a snapshot in the current round. A round can have a snapshot of each of several processes.
    pub fn snapshot(&mut self, target: &mut Target) -> Result<Snapshot, Error> {
        target.inquiry = if self.is_for_profile { Inquiry::Addresses } else { Inquiry::Findings };
        let snapshot = if self.is_blocking { target.snapshot() } else { target.snapshot_nonblocking() }?;
        self.longest_pause = self.longest_pause.max(snapshot.longest_stop());
        Ok(snapshot)
    }

    /// Ends the round. Returns the least time from the start of this round to the start of the next.
    pub fn end_round(&mut self) -> Duration {
        let now = ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from);
        let work = self.start.replace(now).map_or(Duration::ZERO, |start| now.saturating_sub(start));
        (std::mem::take(&mut self.longest_pause) * PER_PAUSE).max(work * PER_WORK)
    }

    /// Keeps our processor time in this round, such as for sampling, from delaying the next round.
    pub fn forget_work(&mut self) {
        self.start = None;
    }
}
