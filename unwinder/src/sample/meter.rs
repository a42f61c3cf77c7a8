//! The processor time that the kernel has charged to a process and its descendants, to compare a profile with.
//!
//! A process that has been waited for adds its time to its parent's, so the sum over the living family
//! includes the dead. The sum falls when a process leaves the family, as an orphan does, so the highest reading is used.

use std::ops::Add;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::target::procfs::{self, Stat};

/// Time in user code, and in the kernel.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Times {
    pub user: Duration,
    pub system: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub own: Times,
    pub descendants: Times,
}

impl Times {
    /// The field numbers in `/proc/<pid>/stat` of `utime` (the process's own time) and `cutime` (its reaped children's).
    const OWN: usize = 14;
    const CHILDREN: usize = 16;

    fn at(stat: &Stat, field: usize) -> Self {
        Self { user: stat.time(field), system: stat.time(field + 1) }
    }

    fn combined(self, other: Self, combine: fn(Duration, Duration) -> Duration) -> Self {
        Self { user: combine(self.user, other.user), system: combine(self.system, other.system) }
    }

    pub fn total(self) -> Duration {
        self.user + self.system
    }
}

impl Add for Times {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combined(other, Duration::saturating_add)
    }
}

impl Usage {
    fn of(pid: u32) -> Self {
        let mut usage = Self::default();
        for (member, stat) in procfs::family(pid) {
            let (own, children) = (Times::at(&stat, Times::OWN), Times::at(&stat, Times::CHILDREN));
            if member == pid {
                usage = Self { own, descendants: children };
            } else {
                usage.descendants = usage.descendants + own + children;
            }
        }
        usage
    }

    fn combined(self, other: Self, combine: fn(Duration, Duration) -> Duration) -> Self {
        Self {
            own: self.own.combined(other.own, combine),
            descendants: self.descendants.combined(other.descendants, combine),
        }
    }
}

/// Polls a process's [`Usage`] on a thread of its own, since a process that is not our child can vanish at any time.
pub(super) struct Meter {
    pub pid: u32,
    /// We have started the process, so all of its time counts and it had no children before.
    pub is_launched: bool,
    start: Usage,
    highest: Arc<Mutex<Usage>>,
    /// Dropping this sender ends the polling thread.
    _stop: Sender<()>,
}

impl Meter {
    pub fn start(pid: u32, is_launched: bool) -> Self {
        const MIN_INTERVAL: Duration = Duration::from_millis(200);
        let start = if is_launched { Usage::default() } else { Usage::of(pid) };
        let ((stop, stopped), highest) = (mpsc::channel::<()>(), Arc::new(Mutex::new(start)));
        let for_thread = highest.clone();
        // If the thread cannot be started, `read_now` still takes a reading at the end.
        let _ = thread::Builder::new().spawn(move || {
            let mut interval = MIN_INTERVAL;
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let before = Instant::now();
                raise(&for_thread, Usage::of(pid));
                // A reading looks at every process of the machine, so spend at most 1% of the time on readings.
                interval = MIN_INTERVAL.max(before.elapsed() * 100);
            }
        });
        Self { pid, is_launched, start, highest, _stop: stop }
    }

    pub fn read_now(&self) {
        raise(&self.highest, Usage::of(self.pid));
    }

    /// The processor time used between the start and the highest reading.
    pub fn usage(&self) -> Usage {
        raise(&self.highest, self.start).combined(self.start, Duration::saturating_sub)
    }
}

fn raise(highest: &Mutex<Usage>, reading: Usage) -> Usage {
    let mut highest = highest.lock().unwrap_or_else(PoisonError::into_inner);
    *highest = highest.combined(reading, Duration::max);
    *highest
}
