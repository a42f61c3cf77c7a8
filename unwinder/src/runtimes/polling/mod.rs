//! Reads Rust's futures with no debug information, by polling them in the emulator. docs/tokio.md has the method.
//!
//! Nothing here knows an executor. A runtime's module starts a poll, and says what each *slot* is: a place where a
//! future has left its waker, and so waits.

mod frames;
mod panics;
mod resume_points;
#[cfg(test)]
mod tests;
mod trace;
mod wakers;

pub(super) use self::frames::{async_frame, machine_frame};
pub(super) use self::panics::{site_of_panic, sites_near};
pub(super) use self::resume_points::ResumePoints;
pub(super) use self::trace::{Failure, Node, Poll, Slot, Trace, What};
pub(super) use self::wakers::{Sieve, WakerVtables, Wakers};
