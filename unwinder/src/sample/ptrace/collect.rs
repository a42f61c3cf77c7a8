//! Walks each sample, and notices when the modules have changed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::fibers::trace::Trace;
use crate::runtimes::Program;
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
    fiber: Option<Arc<str>>,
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
        let (modules, source) = (&self.epoch.program.modules, Source::Live(tid));
        let in_new_code = self.frames.iter().any(|frame| !modules.is_code(frame.instruction()))
            && self.no_reload_before.is_none_or(|time| Instant::now() >= time);
        if in_new_code || modules.any_replaced(&source, self.frames.iter().map(Frame::instruction)) {
            match modules.reload(&source) {
                Ok(now) if !now.same_as(modules) => {
                    self.set_modules(self.epoch.pid, self.epoch.name.to_string(), now, shared);
                    end = self.walk_again(registers);
                }
                _ => self.no_reload_before = Some(Instant::now() + RELOAD_BACKOFF),
            }
        }
        let fiber_name = || self.epoch.program.fiber_name(&mut self.memory, &registers, &self.frames);
        Walked { end, fiber: shared.options.by_fiber.then(fiber_name).flatten() }
    }

    fn walk_again(&mut self, registers: Registers) -> End {
        self.epoch.program.walk_thread(&mut self.walker, &mut self.memory, registers, &mut self.frames)
    }

    /// Adds the last walk to the tally. Call this after resuming the thread, to keep the stop short.
    pub fn count(&self, tid: u32, Walked { end, fiber }: Walked, shared: &Shared) {
        let (pid, trace) = (self.epoch.pid, Trace::new(&self.frames, end));
        let taken = Taken { trace, kernel: Vec::new(), pid, tid, time: monotonic_now(), cgroup: None };
        shared.count(&self.epoch, taken, || procfs::thread_name(pid, tid).map(Arc::from), || fiber);
    }
}
