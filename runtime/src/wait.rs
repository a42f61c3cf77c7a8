//! What a continuation waits for, as its handler tells the tools.

use std::fmt;
use std::panic::Location;
use std::sync::LazyLock;
use std::sync::atomic::{Ordering, compiler_fence};
use std::time::Instant;

use crate::continuation::Continuation;
use crate::fiber::{Site, Text, WaitRecord};

/// What a continuation waits for, for `fiberscope dump` to show. See [`Continuation::set_wait`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wait {
    /// One word for the sort of thing, such as `socket`.
    pub kind: &'static str,
    /// Which one of that kind.
    pub id: Option<u64>,
    /// Where that thing was created.
    pub created_at: Option<&'static Location<'static>>,
    /// A time at which it was already waiting.
    pub since: Option<Instant>,
}

impl Wait {
    /// With nothing else known.
    pub const fn new(kind: &'static str) -> Self {
        Self { kind, id: None, created_at: None, since: None }
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind)?;
        self.id.map_or(Ok(()), |id| write!(f, " {id}"))?;
        self.created_at.map_or(Ok(()), |site| write!(f, ", created at {site}"))
    }
}

impl<T, R> Continuation<T, R> {
    /// Says what it waits for, until it is resumed. This reads no clock.
    #[inline]
    pub fn set_wait(&self, wait: &Wait) {
        let fiber = self.fiber();
        // A tool that stops us in between must not see half of each record.
        fiber.wait_resumes.set(0);
        compiler_fence(Ordering::SeqCst);
        fiber.wait.set(WaitRecord {
            kind: Text::of(wait.kind),
            id: wait.id.unwrap_or(u64::MAX),
            since: wait.since.map_or(0, monotonic_nanoseconds),
            site: wait.created_at.map_or(Site::NONE, Site::of),
        });
        compiler_fence(Ordering::SeqCst);
        fiber.wait_resumes.set(fiber.resumes.get());
    }
}

/// An `Instant` is a time of `CLOCK_MONOTONIC`, but does not say which.
fn monotonic_nanoseconds(time: Instant) -> u64 {
    static ORIGIN: LazyLock<(Instant, u64)> = LazyLock::new(|| {
        let (instant, mut now) = (Instant::now(), libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: it writes one `timespec`.
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
        (instant, now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
    });
    let (instant, nanoseconds) = *ORIGIN;
    match time.checked_duration_since(instant) {
        Some(later) => nanoseconds.saturating_add(later.as_nanos() as u64),
        None => nanoseconds.saturating_sub((instant - time).as_nanos() as u64),
    }
}
