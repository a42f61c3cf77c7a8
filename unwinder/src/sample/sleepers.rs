//! Samples a sleeping thread from `/proc`, without waking it.

use std::time::Duration;

use super::monotonic_now;
use super::stalls::Doing;
use super::tally::{Epoch, Taken};
use crate::fibers::notes::Notes;
use crate::runtimes::thread_walk::{ThreadWalk, ThreadWalker};
use crate::target::memory::Cache;
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::walk::Walker;

pub(super) struct Sleeper {
    pid: u32,
    tid: u32,
    /// A time at which the thread was asleep.
    pub time: Duration,
    pub sleep: Sleep,
    walk: ThreadWalk,
    notes: Notes,
}

impl Sleeper {
    /// `None` unless the thread sleeps throughout. `walker` must have been used with no other epoch.
    pub fn read(epoch: &Epoch, tid: u32, walker: &mut Walker) -> Option<Self> {
        let (sleep, time, memory) = (Sleep::of(tid)?, monotonic_now(), &mut Cache::new(Source::Live(tid)));
        let walk = ThreadWalker { program: &epoch.program, memory, walker }.walk(sleep.call.registers(tid));
        let notes = epoch.probing.notes(memory, &walk.top, &walk.frames);
        sleep.has_lasted(tid).then_some(Self { pid: epoch.pid, tid, time, sleep, walk, notes })
    }

    pub fn taken(&self) -> Taken<'_> {
        let walk = (&self.walk.frames[..], self.walk.end);
        Taken {
            doing: Doing::Sleeps,
            interpreted: self.walk.interpreted.as_ref(),
            ..Taken::new((self.pid, self.tid), self.time, walk, &self.notes)
        }
    }
}
