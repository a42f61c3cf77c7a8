//! Keeps a stepped thread on the tracer's processor, where stepping is fastest, without the program noticing.
//!
//! The thread gets its own affinity mask back for each system call. So the program reads and sets its own mask,
//! and its children inherit that mask.

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// The processor that the tracer is kept on.
#[derive(Clone, Copy)]
pub(super) struct Home(usize);

/// A thread's own affinity mask, saved while the thread is pinned.
#[derive(Default)]
pub(super) struct Pin(Option<CpuSet>);

impl Home {
    /// Pins the calling thread to its current processor.
    pub fn settle() -> Option<Self> {
        let home = Self(sched_getcpu().ok()?);
        home.keep(Pid::from_raw(0)).map(|()| home)
    }

    fn keep(self, thread: Pid) -> Option<()> {
        let mut only = CpuSet::new();
        only.set(self.0).and_then(|()| sched_setaffinity(thread, &only)).ok()
    }
}

impl Pin {
    pub fn set(&mut self, tid: u32, home: Home, is_pinned: bool) {
        let thread = Pid::from_raw(tid.cast_signed());
        if let Some(own) = self.0.take_if(|_| !is_pinned) {
            let _ = sched_setaffinity(thread, &own);
        } else if is_pinned && self.0.is_none() {
            self.0 = sched_getaffinity(thread).ok();
            if self.0.is_some_and(|own| own.is_set(home.0) == Ok(true)) {
                home.keep(thread);
            }
        }
    }
}
