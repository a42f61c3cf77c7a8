//! What can go wrong with a thread during a pause, and the warnings about each case.

use crate::target::sleep::Probe;

/// The ids of the threads that each mishap has affected.
#[derive(Default)]
pub(super) struct Mishaps {
    /// Threads that were left asleep rather than stopped, but ran during the final read.
    pub woken: Vec<u32>,
    /// The threads of `woken` that are no longer in the same call.
    pub moved: Vec<u32>,
    /// Threads that could be neither stopped nor seen asleep.
    pub unknown: Vec<u32>,
    pub cut_short: Vec<u32>,
}

impl Mishaps {
    pub fn warnings(&self) -> Vec<String> {
        let (hidden, unknown): (Vec<u32>, Vec<u32>) =
            self.unknown.iter().partition(|&&tid| Probe::open(tid).is_err());
        let warnings = [
            (
                &self.woken,
                "ran during the read, because a stop could have cut a call short; fibers that were switched meanwhile may be missing or wrong, so look again",
            ),
            (&unknown, "could not be stopped safely, and did not sleep; look again for the frames"),
            (
                &hidden,
                "went unread, because a stop could fail a call and /proc/TID/syscall, which says where a thread sleeps, cannot be opened; run as the user of the process, or as root",
            ),
            (
                &self.cut_short,
                "began a blocking transfer just as the stop came, and it may have returned a short count; see that the program's output is whole",
            ),
        ];
        warnings.into_iter().filter_map(|(tids, what)| about_threads(tids, what)).collect()
    }
}

/// A warning that names `tids` and then says `what`. `None` if `tids` is empty.
pub(crate) fn about_threads(tids: &[u32], what: &str) -> Option<String> {
    let ids: Vec<String> = tids.iter().map(u32::to_string).collect();
    let plural = if ids.len() > 1 { "s" } else { "" };
    (!ids.is_empty()).then(|| format!("thread{plural} {} {what}", ids.join(", ")))
}
