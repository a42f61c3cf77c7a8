//! The loop that runs a chain under its handler.

use crate::chain::{Signal, enter, note_if_panicking, take_outcome};
use crate::clauses::Layer;
use crate::continuation::Next;
use crate::hold::Hold;
use crate::switch::{Exit, FINISHED};
use crate::{stored, thread};

/// The [`Driver`](crate::continuation::Driver) of a fiber that `create::<L>` made.
///
/// # Safety
///
/// As for [`enter`].
#[inline(always)]
pub(crate) unsafe fn drive<L: Layer>(mut chain: Hold, mut signal: Signal) -> Next<L::Result> {
    let (fiber, _hold) = (chain.fiber(), chain.share());
    note_if_panicking(fiber);
    // SAFETY: our own hold keeps the handler until we return.
    let layers = unsafe { &*stored::layers_of::<L>(fiber) };
    loop {
        // SAFETY: the caller vouches for the first round, and `Next` for the others.
        let Exit { clause, message } = unsafe { enter(fiber, signal) };
        if clause == FINISHED {
            chain.unshare();
            // SAFETY: the body is that of `L`.
            return match unsafe { take_outcome::<L::Value>(fiber, message) } {
                Ok(value) => layers.on_return(value),
                Err(payload) => layers.on_panic(payload),
            };
        }
        // SAFETY: `perform` found the index in `L::EFFECTS`, and has suspended the chain.
        let next = unsafe { layers.on_effect(clause, message, chain) };
        match next.into_resumption_if(|chain| chain.fiber().is(fiber) && thread::may_run(fiber)) {
            Ok(again) => (chain, signal) = again,
            Err(other) => return other,
        }
    }
}
