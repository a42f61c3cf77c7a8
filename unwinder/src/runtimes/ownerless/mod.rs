//! Finds the waiters and holders of locks that record no owner, by running threads on in the emulator.
//!
//! Those are the locks of Rust's std, of parking_lot and of dashmap, and glibc's read-write lock while readers hold it.
//! docs/findings.md has the method.

mod holders;
mod releases;
#[cfg(test)]
mod tests;
mod unwinding;
mod wanted;

pub(crate) use self::holders::locks_held;
pub(crate) use self::releases::{Releases, Wants};
pub(crate) use self::wanted::{Verdict, Want, wanted_lock};
use crate::emulate::{Ending, Event, Sandbox, Trial};
use crate::target::sleep::Call;
use crate::walk::{Frame, Registers, Walker};

/// The most steps for one run of a thread.
const MAX_STEPS: usize = 20_000;
/// How far the fields of parking_lot's record of a thread can be from its futex. The compiler chooses their order.
const PARKER_REACH: u64 = 48;

/// A thread that is in a system call.
pub(crate) struct Sleeper {
    pub tid: u32,
    pub call: Call,
    thread_pointer: u64,
    frames: Vec<(Frame, Registers)>,
}

impl Sleeper {
    pub fn new(sandbox: &mut Sandbox<'_>, tid: u32, top: Registers, call: Call) -> Self {
        let frames = Walker::default().walk_with_registers(sandbox.modules, sandbox.memory, top, None).0;
        Self { tid, call, thread_pointer: top.thread_pointer, frames }
    }

    /// The futex on which the thread sleeps.
    fn futex(&self) -> Option<u64> {
        self.call.may_be_futex().then_some(self.call.arguments[0])
    }

    /// The thread's futex, if it may be parking_lot's: a word of the thread's own, which is 1 while the thread is parked.
    fn parker(&self) -> Option<u64> {
        let [_, operation, expected, ..] = self.call.arguments;
        self.futex()
            .filter(|_| operation as i32 & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT && expected as u32 == 1)
    }

    /// The words around the thread's parker, one of which is the address that it is parked on.
    fn words_near_parker(&self, sandbox: &mut Sandbox<'_>) -> Vec<u64> {
        let start = self.parker().map(|parker| (parker & !7).wrapping_sub(PARKER_REACH));
        let words = start.and_then(|start| sandbox.memory.read_words::<{ PARKER_REACH as usize / 4 }>(start));
        words.map_or(Vec::new(), Vec::from)
    }

    /// A trial in which the thread's system call has returned, and then so have its `left_out` innermost functions.
    fn woken(&self, sandbox: &mut Sandbox<'_>, left_out: usize) -> Trial {
        let mut trial = Trial::new(self.thread_pointer, MAX_STEPS);
        trial.resume(self.thread_pointer, self.frames.get(left_out..).unwrap_or_default());
        if let Some(parker) = self.parker() {
            _ = trial.write(sandbox, parker, 4, 0);
        }
        trial
    }

    /// Runs `trial` to its end, and shows each event to `see`, which may end it sooner by returning false.
    fn run(
        &self,
        sandbox: &mut Sandbox<'_>,
        trial: &mut Trial,
        mut see: impl FnMut(&mut Sandbox<'_>, &Trial, Option<Event>) -> bool,
    ) -> Ending {
        loop {
            let event = trial.advance(sandbox);
            // parking_lot leaves the token of the last wake-up, and a token of 1 says that the lock was handed over.
            if let (Ok(Event::Access(access)), Some(parker)) = (event, self.parker())
                && access.size == 8
                && access.address.abs_diff(parker) <= PARKER_REACH
                && trial.read(sandbox, access.address, 8) == Some(1)
            {
                _ = trial.write(sandbox, access.address, 8, 0);
            }
            match (see(sandbox, trial, event.ok()), event) {
                (_, Err(ending)) => return ending,
                (false, _) => return Ending::Returned,
                _ => {}
            }
        }
    }
}
