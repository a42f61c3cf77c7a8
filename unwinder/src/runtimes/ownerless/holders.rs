//! Finds the locks that a sleeping thread holds, by running it on and by unwinding it.

use std::collections::BTreeSet;

use super::releases::Wants;
use super::wanted::{Grant, Want};
use super::{MAX_STEPS, Sleeper};
use crate::emulate::{Ending, Sandbox};

/// Those of the wanted locks that `thread` holds. `own` is its own wait.
pub(crate) fn locks_held(
    sandbox: &mut Sandbox<'_>,
    thread: &Sleeper,
    own: Option<Want>,
    wants: &Wants,
) -> BTreeSet<u64> {
    let module_of =
        |index: usize| sandbox.modules.at(thread.frames[index].0.instruction()).map(|it| &it.path);
    let mut trial = match own.map(|own| (own, own.grant)) {
        Some((_, Grant::Return)) => {
            let in_library =
                (0..thread.frames.len()).take_while(|&index| module_of(index) == module_of(0)).count();
            thread.woken(sandbox, in_library)
        }
        Some((own, Grant::Store(free))) => {
            let mut trial = thread.woken(sandbox, 0);
            _ = trial.write(sandbox, own.lock, own.size, free);
            trial
        }
        None => thread.woken(sandbox, 0),
    };
    let mut forward = wants.watch(own);
    let ending = thread.run(sandbox, &mut trial, |sandbox, trial, event| {
        forward.see(sandbox, trial, event);
        true
    });
    let mut held = forward.released;
    // A thread that waits on a condition has the guard but not the lock, and shows that by taking the lock again.
    if matches!(ending, Ending::Blocked | Ending::Diverged)
        || thread.futex().is_none() && ending != Ending::Returned
    {
        held.extend(released_by_unwinding(sandbox, thread, wants).difference(&forward.tried));
    }
    // A waiter that was not recognised as one may act as if it had been given the lock.
    let keys = thread.words_near_parker(sandbox);
    held.retain(|&lock| own.is_some() || !keys.iter().any(|key| key & !1 == lock));
    held
}

fn released_by_unwinding(sandbox: &mut Sandbox<'_>, thread: &Sleeper, wants: &Wants) -> BTreeSet<u64> {
    let (mut unwinding, mut releases) = (thread.unwinding(MAX_STEPS), wants.watch(None));
    while unwinding.run_next_pad(sandbox, |sandbox, trial, event| releases.see(sandbox, trial, event)) {}
    releases.released
}
