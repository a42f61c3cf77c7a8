//! Waiting in a task that has been cancelled.

use std::panic::{self, AssertUnwindSafe};

use fiberscope_runtime::{handle, scope};

use super::launch::as_large_as_task;
use super::suspend::Suspend;

/// Runs `f`, whose waits no cancellation ends, nor any timeout around this call. Those take effect at the next wait after it.
///
/// [`run`](super::task::run) waits for it too, so give what may take for ever a timeout inside.
#[track_caller]
pub fn protect<T>(f: impl FnOnce() -> T) -> T {
    let handler = handle(f)
        .name("protect")
        .answer(|request: Suspend| Suspend { is_protected: true, ..request }.perform());
    scope(|s| s.run(as_large_as_task(handler)))
}

/// Runs `body` and then `cleanup`, even if `body` panics, is cancelled or times out.
///
/// Unlike a destructor, `cleanup` may wait. It runs under [`protect`]. But in a generator or a continuation that has been
/// dropped nothing can wait, so there it ends at its first wait.
///
/// ```
/// use fiberscope_runtime::task::{self, TimedOut, finally, sleep, timeout};
/// use std::time::Duration;
///
/// task::run(|| {
///     let mut is_flushed = false;
///     let flush = || {
///         sleep(Duration::from_millis(5));
///         is_flushed = true;
///     };
///     assert_eq!(timeout(Duration::from_millis(1), || finally(|| sleep(Duration::MAX), flush)), Err(TimedOut));
///     assert!(is_flushed);
/// })
/// .unwrap();
/// ```
#[track_caller]
pub fn finally<T>(body: impl FnOnce() -> T, cleanup: impl FnOnce()) -> T {
    let outcome = panic::catch_unwind(AssertUnwindSafe(body));
    let mut cleanup = Some(cleanup);
    let mut clean_up = || cleanup.take().into_iter().for_each(|cleanup| cleanup());
    let protected = panic::catch_unwind(AssertUnwindSafe(|| protect(&mut clean_up)));
    // `protect` itself cannot start in a continuation that has been dropped.
    clean_up();
    protected.and(outcome).unwrap_or_else(|payload| panic::resume_unwind(payload))
}
