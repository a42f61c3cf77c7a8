//! Does two jobs at once.

use std::thread;

/// Runs `other` on a new thread while `own` runs on this one. If that thread fails, `other` runs here afterwards.
pub(crate) fn run<A, B: Send>(own: impl FnOnce() -> A, other: impl Fn() -> B + Sync) -> (A, B) {
    thread::scope(|scope| {
        let helper = thread::Builder::new().spawn_scoped(scope, &other);
        (own(), helper.ok().and_then(|helper| helper.join().ok()).unwrap_or_else(&other))
    })
}
