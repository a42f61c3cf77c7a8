//! The loop that runs a chain under its handler.

use std::mem;

use crate::chain::{Signal, enter, take_outcome};
use crate::clauses::Layer;
use crate::continuation::Next;
use crate::hold::Hold;
use crate::stored::{Stored, layers_of};
use crate::switch::{Exit, FINISHED};
use crate::unwinding::note_if_panicking;
use crate::{stack, thread};

/// The [`Driver`](crate::continuation::Driver) of a fiber that `create::<L>` made.
///
/// # Safety
///
/// `chain` must be the continuation that was entered, and have just come back with `exit`.
#[inline(never)] // So each clause has one caller, and is inlined into it.
pub(crate) unsafe fn drive<L: Layer>(mut chain: Hold, mut exit: Exit) -> Next<L::Result> {
    let hold = chain.share();
    while exit.clause != FINISHED {
        let fiber = chain.fiber();
        // SAFETY: our own hold keeps the handler. `perform` found the index in `L::EFFECTS`, and has suspended the chain.
        let next = unsafe { (*layers_of::<L>(fiber)).on_effect(exit.clause, exit.message, chain) };
        let signal: Signal;
        (chain, signal) =
            match next.into_resumption_if(|chain| chain.fiber().is(fiber) && thread::may_run(fiber)) {
                Ok(again) => again,
                Err(other) => return other,
            };
        // SAFETY: `Next` has put the reply in place.
        exit = unsafe { enter(&mut chain, signal) };
    }
    hold.unshare();
    // SAFETY: it has finished.
    unsafe { conclude::<L>(chain, exit.message) }
}

/// Runs a fiber that `create::<L>` has just made. One that never suspends needs no driver.
///
/// # Safety
///
/// It must not have started.
#[inline(always)]
pub(crate) unsafe fn start<L: Layer>(mut chain: Hold) -> L::Result {
    note_if_panicking(chain.fiber());
    // SAFETY: it needs no reply to start.
    unsafe {
        let exit = enter(&mut chain, None);
        if exit.clause == FINISHED { conclude::<L>(chain, exit.message) } else { drive::<L>(chain, exit) }
            .run()
    }
}

/// Runs the clause for a body's value or panic.
///
/// # Safety
///
/// `create::<L>` must have made the fiber, and it must have just finished with `message`.
#[inline(always)]
unsafe fn conclude<L: Layer>(chain: Hold, message: *mut ()) -> Next<L::Result> {
    let fiber = chain.fiber();
    // SAFETY: `chain` keeps the handler, whose body is that of `L`.
    let (layers, outcome) = unsafe { (&*layers_of::<L>(fiber), take_outcome::<L::Value>(fiber, message)) };
    let next = match outcome {
        Ok(value) => layers.on_return(value),
        Err(payload) => layers.on_panic(payload),
    };
    // What dropping it would do, with no indirect call.
    if fiber.holds.get() == 1 {
        mem::forget(chain);
        fiber.holds.set(0);
        // SAFETY: the fiber has finished, and that was its last hold.
        unsafe {
            Stored::<L>::drop_from(fiber);
            stack::give_back(fiber);
        }
    }
    next
}
