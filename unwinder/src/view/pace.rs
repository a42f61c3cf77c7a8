//! How often a process may be stopped.

use std::time::Duration;

/// The least time from one snapshot to the next, for the process to be stopped under 2% of the time.
pub fn time_between_snapshots(pause: Duration) -> Duration {
    pause * 55
}
