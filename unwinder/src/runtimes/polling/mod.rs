//! Reads Rust's futures with no debug information, by polling them in the emulator. docs/tokio.md has the method.
//!
//! A runtime's module gives a [`Reader`] its tasks, and says by [`Slots`] what each *slot* is: a place where a future has left
//! its waker, and so waits.

mod frames;
pub(super) mod libraries;
mod memo;
mod panics;
mod reader;
mod resume_points;
mod slots;
mod spans;
#[cfg(test)]
mod tests;
mod trace;
mod tree;
mod wakers;
mod watch;

pub(super) use self::frames::{machine_frame, name_async};
pub(super) use self::memo::Memo;
pub(super) use self::reader::{Emulation, MAX_STEPS, Pollable, Reader, Reading, State};
pub(super) use self::resume_points::ResumePoints;
pub(super) use self::slots::{Awaited, Leaf, Slots, Surroundings};
pub(super) use self::spans::Spans;
pub(super) use self::trace::Failure;
pub(super) use self::wakers::{Sieve, WakerVtables, Wakers};
use crate::fibers::Observations;
use crate::model::Cause;

/// Warns of what the polls of the tasks of `runtime` in `module` have not shown. `remedy` is how to get the rest.
pub(super) fn warn_of_failures(
    seen: &mut Observations,
    (runtime, module): (&str, &str),
    failures: &[Failure],
    remedy: &str,
) {
    if let Some(first) = failures.first() {
        seen.warn(Cause::NoTypes, format!(
            "{} {runtime} tasks of {module} have partial await backtraces, as emulating a poll ended early ({first}); {remedy}",
            failures.len()
        ));
    }
}

/// Warns that the future of `block_on` in thread `tid` could not be read.
pub(super) fn warn_of_block_on(seen: &mut Observations, (tid, failure): (u32, Failure), remedy: &str) {
    let text = format!(
        "the future of `block_on` in thread {tid} is missing, as emulating the thread ended early ({failure}); {remedy}"
    );
    seen.warn(Cause::MayBeMissing, text);
}

/// The warning for [`Emulation::lacks_wakers`].
pub(super) fn too_many_futures(module: &str) -> String {
    format!("not all futures in the `FuturesUnordered`s of {module} are shown, for their number")
}
