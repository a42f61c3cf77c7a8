//! Runs the landing pad of each of a thread's frames, from the innermost, as a panic or an exception would.

use iced_x86::Mnemonic;

use super::Sleeper;
use crate::emulate::{Ending, Event, Sandbox, Trial, instruction_at};
use crate::x86::register::{RAX, RDX};

/// The most frames whose destructors are run.
const MAX_FRAMES: usize = 256;
/// Stands for the exception. A landing pad that passes it on has run its destructors, or catches it.
const EXCEPTION: u64 = 0xdead_0000_0000_0000;

pub(crate) struct Unwinding<'a> {
    thread: &'a Sleeper,
    pub trial: Trial,
    /// The index of the next frame.
    next: usize,
}

impl Sleeper {
    pub fn unwinding(&self, steps: usize) -> Unwinding<'_> {
        Unwinding { thread: self, trial: Trial::new(self.thread_pointer, steps), next: 0 }
    }
}

impl Unwinding<'_> {
    /// Unwinds one more frame, and shows `see` each event and then `None`. Returns whether unwinding can go on.
    pub fn run_next_pad(
        &mut self,
        sandbox: &mut Sandbox<'_>,
        mut see: impl FnMut(&mut Sandbox<'_>, &Trial, Option<Event>),
    ) -> bool {
        let Self { thread, trial, next } = self;
        let Some(&(frame, mut registers)) = thread.frames.get(*next).filter(|_| *next < MAX_FRAMES) else {
            return false;
        };
        *next += 1;
        let Some(image) = sandbox.modules.at(frame.instruction()).and_then(|it| it.image.as_ref()) else {
            return false;
        };
        let Some(pad) = image.table.landing_pad(frame.instruction().wrapping_sub(image.bias)) else {
            return true;
        };
        registers.set(RDX, 0);
        trial.resume(thread.thread_pointer, &[(frame, registers)]);
        trial.jump(pad.wrapping_add(image.bias), (RAX, EXCEPTION));
        let ending = thread.run(sandbox, trial, |sandbox, trial, event| {
            see(sandbox, trial, event);
            !matches!(event, Some(Event::Entered { .. })) || trial.argument(0) != Some(EXCEPTION)
        });
        // A frame that takes a lock as it unwinds, as under parking_lot's `unlocked`, shows that an outer guard has none.
        let last = instruction_at(sandbox.modules, trial.pc()).map(|it| it.mnemonic());
        ending != Ending::Blocked && last != Some(Mnemonic::Cmpxchg) && trial.steps_left > 0
    }
}
