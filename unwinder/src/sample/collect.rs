//! Walks each sample, and counts equal stacks together.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Profile, Progress};
use crate::fibers::Program;
use crate::symbols::Stack;
use crate::target::Files;
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::target::namer::{Namer, Trace};
use crate::target::source::Source;
use crate::walk::{End, Frame, Registers, Tables, Walker};

/// After reading the modules again for nothing, wait this long. Wrong CFI can lead outside all code
/// at every sample.
const RELOAD_BACKOFF: Duration = Duration::from_millis(250);

/// The samples taken under one set of modules.
#[derive(Default)]
struct Epoch {
    program: Program,
    counts: HashMap<Trace, u64>,
}

#[derive(Default)]
pub(super) struct Collector {
    pub name: String,
    current: Epoch,
    earlier: Vec<Epoch>,
    walker: Walker,
    memory: Cache,
    frames: Vec<Frame>,
    last_thread: u32,
    no_reload_before: Option<Instant>,
}

impl Collector {
    /// Starts on a new program, or on a new set of its modules.
    pub fn set_modules(&mut self, modules: Modules) {
        let program = self.current.program.with(modules);
        let ended = std::mem::replace(&mut self.current, Epoch { program, counts: HashMap::default() });
        if !ended.counts.is_empty() {
            self.earlier.push(ended);
        }
        self.walker = Walker::default();
        self.no_reload_before = None;
    }

    /// Walks the stopped thread `tid`.
    pub fn sample(&mut self, tid: u32, registers: Registers) -> End {
        self.last_thread = tid;
        self.memory.reset(tid);
        let mut end = self.walk(registers);
        let in_new_code =
            self.frames.iter().any(|frame| !self.current.program.modules.is_code(frame.instruction()));
        if in_new_code && self.no_reload_before.is_none_or(|time| Instant::now() >= time) {
            match self.current.program.modules.reload(&Source::Live(tid)) {
                Ok(modules) if !modules.same_as(&self.current.program.modules) => {
                    self.set_modules(modules);
                    end = self.walk(registers);
                }
                _ => self.no_reload_before = Some(Instant::now() + RELOAD_BACKOFF),
            }
        }
        *self.current.counts.entry(Trace::new(&self.frames, end)).or_default() += 1;
        end
    }

    fn walk(&mut self, registers: Registers) -> End {
        self.current.program.walk(&mut self.walker, &mut self.memory, registers, None, &mut self.frames)
    }

    pub fn into_profile(self, totals: Progress) -> Profile {
        let mut namer = Namer::new(Files::default().root(Some(self.last_thread)));
        let mut stacks: Vec<(Stack, u64)> = Vec::new();
        for Epoch { program, counts } in self.earlier.into_iter().chain([self.current]) {
            stacks.extend(
                counts.into_iter().map(|(trace, count)| (namer.name(&program.modules, &trace), count)),
            );
        }
        Profile { name: self.name, stacks, totals }
    }
}
