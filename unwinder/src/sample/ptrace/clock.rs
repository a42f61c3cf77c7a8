//! A perf event that raises a signal in one thread each time it has run for a period.
//!
//! The event counts the task clock, which every machine has, and fires only in user code. So the signal is
//! never pending during a system call, and cannot cut one short.
//!
//! The first tick comes after a random part of the period. A thread that lives for a tenth of a period then
//! has one chance in ten of a sample, where otherwise it would have none.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use libc::c_int;
use perf_event::data::Record;
use perf_event::events::Software;
use perf_event::{Builder, Sampler};

use super::random_fraction;

const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;

/// The ioctl that enables a perf event for a given number of ticks (overflows), after which the event disables itself.
const PERF_EVENT_IOC_REFRESH: u32 = 0x2402;
const PERF_EVENT_IOC_PERIOD: u32 = 0x4008_2404;

pub(super) struct Clock {
    sampler: Sampler,
    /// The full period, to be set after the first tick. `None` once it is set, or the clock is stopped.
    later_period: Option<Duration>,
}

impl Clock {
    /// Starts a clock on a thread. Fails with [`io::ErrorKind::QuotaExceeded`] if no more memory may be locked.
    pub fn start(tid: u32, period: Duration, signal: c_int) -> io::Result<Self> {
        let counter = Builder::new(Software::TASK_CLOCK)
            .observe_pid(tid.cast_signed())
            .exclude_kernel(true)
            .sample_period((period.mul_f64(random_fraction()).as_nanos() as u64).max(1))
            .build()?;
        // Map the smallest ring buffer, to count ticks by its records. Signals cannot be counted: pending ones merge.
        let sampler = counter.sampled(0).map_err(|cause| match cause.raw_os_error() {
            Some(libc::EPERM) => io::ErrorKind::QuotaExceeded.into(),
            _ => cause,
        })?;
        let (fd, owner) = (sampler.as_raw_fd(), [F_OWNER_TID, tid.cast_signed()]);
        // SAFETY: the descriptor is ours, and `owner` has the layout of `f_owner_ex`. The signal is
        // set first, because the default one would kill the target.
        let failed = unsafe {
            libc::fcntl(fd, F_SETSIG, signal) != 0
                || libc::fcntl(fd, F_SETOWN_EX, owner.as_ptr()) != 0
                || libc::fcntl(fd, libc::F_SETFL, libc::O_ASYNC) != 0
                || libc::ioctl(fd, PERF_EVENT_IOC_REFRESH as _, 1) != 0
        };
        if failed {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { sampler, later_period: Some(period) })
    }

    /// The event's descriptor, which each of the clock's signals carries in its `siginfo`.
    pub fn file(&self) -> RawFd {
        self.sampler.as_raw_fd()
    }

    /// The number of ticks since the last call. After the first tick, this also sets the full period.
    pub fn take_ticks(&mut self) -> u64 {
        let mut ticks = 0;
        while let Some(record) = self.sampler.next_record() {
            ticks += match record.parse_record() {
                Ok(Record::Sample(_)) => 1,
                Ok(Record::Lost(lost)) => lost.lost,
                _ => 0,
            };
        }
        if let Some(period) = self.later_period.take_if(|_| ticks > 0) {
            let nanoseconds = period.as_nanos() as u64;
            // SAFETY: the descriptor is ours, and the request reads one word.
            if unsafe { libc::ioctl(self.file(), PERF_EVENT_IOC_PERIOD as _, &raw const nanoseconds) } == 0 {
                // If this fails, the thread has exited.
                let _ = self.sampler.enable();
            }
        }
        ticks
    }

    pub fn stop(&mut self) {
        // Closing the descriptor stops the event too, so a failure can be ignored.
        let _ = self.sampler.disable();
        self.later_period = None;
    }
}
