//! Waiting for time, and the two handlers that need no scheduler.

use std::cell::Cell;
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use super::failure::TimedOut;
use super::launch::{SMALL_CLOSURE, as_large_as_task};
use super::suspend::{Suspend, Until, Woke, new_wait};
use fiberscope_runtime::{Interruption, done, handle, scope};

/// Lets other tasks run for at least `duration`. Timers have a resolution of a millisecond.
///
/// # Panics
///
/// Outside [`run`](super::task::run) and [`blocking`], and in a destructor during unwinding.
#[track_caller]
pub fn sleep(duration: Duration) {
    // Longer than any process lives, and short enough to add to any `Instant`.
    const FOR_EVER: Duration = Duration::from_secs(1 << 40);
    sleep_until(Instant::now() + duration.min(FOR_EVER));
}

/// Like [`sleep`], up to a time. Adding a period to that each round gives ticks that do not drift.
#[track_caller]
pub fn sleep_until(deadline: Instant) {
    Suspend::new(Until::Deadline, Some(deadline), new_wait("timer")).perform_or_panic();
}

/// Runs `f`, and unwinds it from the first wait that is not over after `duration`.
///
/// Code that never waits is not interrupted. `f` runs on a fiber of its own, as large as the task's, and may borrow.
#[track_caller]
pub fn timeout<T>(duration: Duration, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    let Some(deadline) = Instant::now().checked_add(duration) else { return Ok(f()) };
    if size_of_val(&f) > SMALL_CLOSURE { until(deadline, Box::new(f)) } else { until(deadline, f) }
}

#[track_caller]
fn until<T>(deadline: Instant, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    struct Expired(Instant);
    let (has_expired, was_panicking) = (Cell::new(false), thread::panicking());
    let handler = handle(f)
        .name("timeout")
        .on_return(|value| done(Ok(value)))
        .answer(move |mut request: Suspend| {
            let ours_is_first =
                !request.is_protected && request.deadline.is_none_or(|theirs| deadline <= theirs);
            request.deadline = if ours_is_first { Some(deadline) } else { request.deadline };
            match request.perform() {
                Ok(Woke::DeadlinePassed) if ours_is_first && thread::panicking() && !was_panicking => {
                    Err(TimedOut.into())
                }
                Ok(Woke::DeadlinePassed) if ours_is_first => {
                    // A body that keeps catching this must not keep the others from running.
                    if has_expired.replace(true) {
                        Suspend::next_turn().perform()?;
                    }
                    panic::resume_unwind(Interruption::payload(Expired(deadline)))
                }
                other => other,
            }
        })
        .on_panic(move |payload| match Interruption::reason_in(&*payload) {
            Some(&Expired(which)) if which == deadline => done(Err(TimedOut)),
            _ => panic::resume_unwind(payload),
        });
    scope(|s| s.run(as_large_as_task(handler)))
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
    let handler = handle(f).name("blocking").answer(|Suspend { until, deadline, wait, .. }| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        match (until, left) {
            (_, Some(Duration::ZERO)) => return Ok(Woke::DeadlinePassed),
            (Until::NextTurn, _) => {}
            (Until::Ready(source, direction), _) => source.block(direction, left)?,
            (Until::Deadline | Until::Woken(..), Some(left)) => {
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
    scope(|s| s.run(as_large_as_task(handler)))
}
