//! Waiting for time, and the two handlers that need no scheduler.

use std::time::{Duration, Instant};
use std::{io, panic, thread};

use super::failure::TimedOut;
use super::suspend::{Suspend, Until, Woke, new_wait};
use crate::{done, handle, scope};

/// Lets other tasks run for at least `duration`. Timers have a resolution of a millisecond.
///
/// # Panics
///
/// Outside [`run`](super::task::run) and [`blocking`], and in a destructor during unwinding.
#[track_caller]
pub fn sleep(duration: Duration) {
    // Longer than any process lives, and short enough to add to any `Instant`.
    const FOR_EVER: Duration = Duration::from_secs(1 << 40);
    let deadline = Some(Instant::now() + duration.min(FOR_EVER));
    Suspend { until: Until::Deadline, deadline, wait: new_wait("timer") }.perform_or_panic();
}

/// Runs `f`, and unwinds it from the first wait that is not over after `duration`.
///
/// Code that never waits is not interrupted. `f` runs on a fiber of its own, and may borrow.
#[track_caller]
pub fn timeout<T>(duration: Duration, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    struct Expired(Instant);
    let Some(deadline) = Instant::now().checked_add(duration) else { return Ok(f()) };
    let handler = handle(f)
        .name("timeout")
        .on_return(|value| done(Ok(value)))
        .answer(move |mut request: Suspend| {
            let ours_is_first = request.deadline.is_none_or(|theirs| deadline <= theirs);
            request.deadline = if ours_is_first { Some(deadline) } else { request.deadline };
            match request.perform() {
                Ok(Woke::DeadlinePassed) if ours_is_first && thread::panicking() => Err(TimedOut.into()),
                Ok(Woke::DeadlinePassed) if ours_is_first => {
                    panic::resume_unwind(Box::new(Expired(deadline)))
                }
                other => other,
            }
        })
        .on_panic(move |payload| match payload.downcast_ref() {
            Some(&Expired(which)) if which == deadline => done(Err(TimedOut)),
            _ => panic::resume_unwind(payload),
        });
    scope(|s| s.run(handler))
}

/// Runs `f` with no scheduler: each of its waits blocks the thread.
///
/// So code that is written for tasks also works as ordinary blocking code.
///
/// # Panics
///
/// If `f` waits, with no timeout, for what only another task could do.
#[track_caller]
pub fn blocking<T>(f: impl FnOnce() -> T) -> T {
    let handler = handle(f).name("blocking").answer(|Suspend { until, deadline, wait }| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        match (until, left) {
            (_, Some(Duration::ZERO)) => return Ok(Woke::DeadlinePassed),
            (Until::NextTurn, _) => {}
            (Until::Ready(source, direction), _) => source.block(direction, left)?,
            (Until::Deadline | Until::Woken(_), Some(left)) => {
                thread::sleep(left);
                return Ok(Woke::DeadlinePassed);
            }
            (_, None) => {
                return Err(io::Error::other(format!(
                    "deadlock: under `task::blocking`, no task can end a wait for {wait}"
                )));
            }
        }
        Ok(Woke::Signalled)
    });
    scope(|s| s.run(handler))
}
