//! Walks each sample, and notices when the modules have changed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::fibers::interpreter::Interpreted;
use crate::fibers::notes::Notes;
use crate::runtimes::Program;
use crate::sample::sleepers::Sleeper;
use crate::sample::stalls::Gap;
use crate::sample::tally::{Epoch, Taken};
use crate::sample::{Shared, monotonic_now};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::target::procfs;
use crate::target::source::Source;
use crate::walk::{End, Frame, Registers, Tables, Walker};

/// How long to wait before reloading the modules again, after a reload that found no change. A frame in unknown code
/// causes a reload, and wrong CFI can give such a frame at every sample.
const RELOAD_BACKOFF: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Collector {
    epoch: Arc<Epoch>,
    walker: Walker,
    memory: Cache,
    frames: Vec<Frame>,
    no_reload_before: Option<Instant>,
}

/// What a walk read while the thread was stopped, apart from the frames, which stay in the [`Collector`].
pub(super) struct Walked {
    end: End,
    notes: Notes,
    interpreted: Option<Interpreted>,
    pub time: Duration,
}

impl Collector {
    /// Walks later samples with `modules`, in a new [`Epoch`]. This is for a new program or a changed set of modules.
    pub fn set_modules(&mut self, pid: u32, name: String, modules: Modules, shared: &Shared) {
        self.epoch = shared.new_epoch(pid, name, Program::new(modules));
        self.walker = Walker::default();
        self.no_reload_before = None;
    }

    /// Walks the stopped thread `tid`.
    pub fn walk(&mut self, tid: u32, registers: Registers, shared: &Shared) -> Walked {
        self.memory.reset(tid);
        let mut end = self.walk_again(registers);
        let frames = std::mem::take(&mut self.frames);
        let has_changed = self.reload_if_changed(tid, &frames, shared);
        self.frames = frames;
        if has_changed {
            end = self.walk_again(registers);
        }
        let interpreted =
            self.epoch.program.interpreted(&mut self.memory, &registers, &mut self.frames, &mut end);
        let notes = self.epoch.probing.notes(&mut self.memory, &registers, &self.frames);
        Walked { end, notes, interpreted, time: monotonic_now() }
    }

    fn walk_again(&mut self, registers: Registers) -> End {
        self.epoch.program.walk_thread(&mut self.walker, &mut self.memory, registers, &mut self.frames)
    }

    /// Adds the last walk to the tally. Call this after resuming the thread, to keep the stop short.
    pub fn count(
        &self,
        tid: u32,
        Walked { end, notes, interpreted, time }: Walked,
        gap: Gap,
        shared: &Shared,
    ) {
        self.count_taken(
            Taken {
                gap,
                interpreted: interpreted.as_ref(),
                ..Taken::new((self.epoch.pid, tid), time, (&self.frames, end), &notes)
            },
            shared,
        );
    }

    /// Returns true if the sample is in a task that could stall.
    pub fn count_taken(&self, taken: Taken<'_>, shared: &Shared) -> bool {
        let tid = taken.tid;
        let images = unsure_callees(taken.frames, taken.end)
            .filter_map(|it| self.epoch.program.modules.awaiting_derivation(it));
        images.for_each(|image| image.file.derive_in_background());
        shared.count(&self.epoch, taken, || procfs::thread_name(self.epoch.pid, tid))
    }

    /// Reads a thread that is asleep, and is not stopped.
    pub fn read_asleep(&mut self, tid: u32, shared: &Shared) -> Option<Sleeper> {
        let sleeper = Sleeper::read(&self.epoch, tid, &mut self.walker)?;
        if self.reload_if_changed(tid, sleeper.taken().frames, shared) {
            return Sleeper::read(&self.epoch, tid, &mut self.walker);
        }
        Some(sleeper)
    }

    /// Reloads the modules if `frames` suggest that they have changed. Returns true if they had.
    fn reload_if_changed(&mut self, tid: u32, frames: &[Frame], shared: &Shared) -> bool {
        let (modules, source) = (&self.epoch.program.modules, Source::Live(tid));
        let in_new_code = frames.iter().any(|frame| !modules.is_code(frame.instruction()))
            && self.no_reload_before.is_none_or(|time| Instant::now() >= time);
        if !in_new_code && !modules.any_replaced(&source, frames.iter().map(Frame::instruction)) {
            return false;
        }
        let changed = modules.reload(&source).ok().filter(|now| !now.same_as(modules));
        self.no_reload_before = Some(Instant::now() + RELOAD_BACKOFF);
        changed
            .map(|now| self.set_modules(self.epoch.pid, self.epoch.name.to_string(), now, shared))
            .is_some()
    }
}

/// The instruction of each frame whose caller is a guess, or is missing for want of CFI.
fn unsure_callees(frames: &[Frame], end: End) -> impl Iterator<Item = u64> {
    let before_guesses = frames.windows(2).filter(|pair| pair[1].guessed).map(|pair| &pair[0]);
    before_guesses.chain(frames.last().filter(|_| end == End::NoCfi)).map(Frame::instruction)
}
