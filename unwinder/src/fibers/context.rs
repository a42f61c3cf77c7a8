//! A target as runtimes read it. The target is not changing, unless `Context::is_running` is set.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::fingerprint::Fingerprint;
use crate::model::graph::Party;
use crate::target::memory::Cache;
use crate::target::modules::{Image, Modules};
use crate::target::pause::Expiry;
use crate::target::procfs::{self, Status};
use crate::target::read_ahead::ReadAhead;
use crate::target::sleep::Call;
use crate::target::source::{BATCH, Mapping, Source, holding, searched_mappings};
use crate::walk::{Frame, Memory, Registers};

/// A thread that has been walked.
#[derive(Clone)]
pub(crate) struct ThreadStack {
    pub tid: u32,
    /// The registers of the thread's innermost frame.
    pub top: Registers,
    pub frames: Vec<Frame>,
    /// The system call that the thread is in.
    pub call: Option<Call>,
}

/// How much a snapshot is to find out, where that takes time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wishes {
    /// Only stacks and waits are wanted, and not the holders of locks.
    pub is_for_profile: bool,
    /// A runtime may search its heap for fibers that can never wake.
    pub wants_leaks: bool,
    /// For how many members of each group the variables are read. With none, no thread's are read either.
    pub locals_per_group: usize,
}

impl Wishes {
    /// Whether work is wanted that is too slow for a short stop, and that needs all memory as it was at one moment.
    pub fn needs_copy(self) -> bool {
        self.wants_leaks || self.locals_per_group > 0
    }

    pub fn without_copy(self) -> Self {
        Self { wants_leaks: false, locals_per_group: 0, ..self }
    }
}

/// Everything of a target that a runtime may read. Reading changes only the caches.
pub(crate) struct Context<'a> {
    pub pid: u32,
    pub modules: &'a Modules,
    /// The name of each runtime in the target, with the module that contains the runtime.
    pub runtimes: Vec<(&'static str, &'a Image)>,
    pub source: &'a Source,
    pub memory: Cache,
    pub threads: Vec<ThreadStack>,
    /// The rsp of every frame of every thread, sorted.
    running: Vec<u64>,
    /// The time on the target's monotonic clock.
    pub now: Option<Duration>,
    /// When the process was stopped. `None` unless the process stays stopped until this read ends.
    pub paused_at: Option<Instant>,
    /// Whether the process stays stopped until this read ends, with or without a limit. Nothing is emulated meanwhile.
    pub is_in_stop: bool,
    /// This read only prepares for a stop that follows.
    pub is_rehearsal: bool,
    /// A core is being written, in which whatever is too slow for the stop can be found later.
    pub is_for_core: bool,
    pub wishes: Wishes,
    pub expiry: Expiry,
    /// Whether the process is running. If so, memory changes, `threads` is stale, and whatever is found will be read again.
    pub is_running: bool,
    mappings: Option<Arc<[Mapping]>>,
    /// How long the passes over memory have taken in all.
    pub time_in_passes: Duration,
}

impl<'a> Context<'a> {
    /// The longest that a process is kept stopped for a search of its memory. Writing a core has no such limit.
    const SEARCH_LIMIT: Duration = Duration::from_secs(5);

    pub fn new(modules: &'a Modules, source: &'a Source, threads: Vec<ThreadStack>) -> Self {
        let mut running =
            Vec::from_iter(threads.iter().flat_map(|thread| &thread.frames).map(|frame| frame.sp));
        running.sort_unstable();
        let process_of = |tid: u32| Status::read(tid).map_or(tid, |status| status.pid);
        let (pid, now) = match source {
            Source::Live(tid) => (process_of(*tid), procfs::monotonic_clock(*tid)),
            Source::Copy(copy) => (copy.pid, copy.now),
            Source::Core(core) => (core.pid, core.now),
        };
        Self {
            pid,
            modules,
            runtimes: Vec::new(),
            source,
            memory: Cache::new(source.clone()),
            threads,
            running,
            now,
            paused_at: None,
            is_in_stop: false,
            is_rehearsal: false,
            is_for_core: false,
            wishes: Wishes::default(),
            expiry: Expiry::default(),
            is_running: false,
            mappings: None,
            time_in_passes: Duration::ZERO,
        }
    }

    /// The node of the wait-for graph for one of the target's threads.
    pub fn thread(&self, tid: u32) -> Party {
        Party::Thread { process: self.pid, tid }
    }

    /// The lowest rsp in `stack` that any thread's frame has.
    pub fn lowest_frame_in(&self, stack: Range<u64>) -> Option<u64> {
        let first = self.running.partition_point(|&sp| sp < stack.start);
        self.running.get(first).copied().filter(|&sp| sp < stack.end)
    }

    pub fn runs_on(&self, stack: Range<u64>) -> bool {
        self.lowest_frame_in(stack).is_some()
    }

    /// The values in the registers and innermost frames of the threads that are not in a system call.
    pub fn live_values(&mut self) -> HashSet<u64> {
        const SYSCALL: [u8; 2] = [0x0f, 0x05];
        let mut values: HashSet<u64> = HashSet::default();
        for ThreadStack { top, frames, .. } in &self.threads {
            if self.memory.read_array(top.pc().wrapping_sub(2)) != Some(SYSCALL) {
                let innermost = frames.iter().take(4);
                let slots = innermost.flat_map(|frame| (0..16).map(|index| frame.sp.wrapping_add(8 * index)));
                let on_stack = slots.filter_map(|slot| self.memory.read_word(slot));
                values.extend((0..16).filter_map(|number| top.get(number)).chain(on_stack));
            }
        }
        values
    }

    /// The address ranges of the mappings in [`Self::data`], which are the memory to search for fibers.
    pub fn data_ranges(&mut self) -> Vec<Range<u64>> {
        searched_mappings(&self.mappings()).0.into_iter().map(|mapping| mapping.range.clone()).collect()
    }

    /// The values that a pointer of the target's can have.
    pub fn pointer_values(&mut self) -> Range<u64> {
        const END_OF_USER_SPACE: u64 = 1 << 56;
        let mappings = self.mappings();
        let last = mappings.iter().rfind(|it| it.range.end <= END_OF_USER_SPACE);
        mappings.first().map_or(0, |it| it.range.start)..last.map_or(0, |it| it.range.end)
    }

    /// The mappings that can hold a program's variables, heap or stacks.
    pub fn data(&mut self) -> Vec<Mapping> {
        searched_mappings(&self.mappings()).0.into_iter().cloned().collect()
    }

    /// Whether other processes may see, and write, the memory at `address`.
    pub fn is_shared(&mut self, address: u64) -> bool {
        holding(&self.mappings(), |mapping| &mapping.range, address).is_some_and(|mapping| mapping.shared)
    }

    pub fn mappings(&mut self) -> Arc<[Mapping]> {
        self.mappings.get_or_insert_with(|| self.source.mappings().unwrap_or_default().into()).clone()
    }

    /// A queue that prefetches memory for `count` things. That is on other threads if they are many, unless the target is
    /// running, and so may be using every processor.
    pub fn read_ahead<T>(&self, count: usize) -> ReadAhead<T> {
        let is_in_place = matches!(self.source, Source::Copy(_));
        ReadAhead::new(self.source.clone(), count > 2 * BATCH && !self.is_running && !is_in_place)
    }

    /// Makes a continuation's fingerprint if the process is running, since only then is the continuation read again.
    pub fn fingerprint(&self, make: impl FnOnce() -> Fingerprint) -> Option<Box<Fingerprint>> {
        self.is_running.then(|| Box::new(make()))
    }

    /// Forgets what has been read, before a running process is searched again.
    pub fn refresh(&mut self) {
        self.memory.clear();
        self.mappings = None;
    }

    /// Whether to give up reading: the process has been stopped for too long, or `expiry` says the result will be discarded.
    pub fn is_late(&self) -> bool {
        self.expiry.has_passed() || self.is_past_limit()
    }

    pub fn is_past_limit(&self) -> bool {
        self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT)
    }

    /// The warning for a search that was cut short at `SEARCH_LIMIT`.
    pub fn lateness() -> String {
        format!(
            "continuations may be missing or wrong: the search for them was ended after {} s, to let the process run; \
             `fiberscope core` has no such limit",
            Self::SEARCH_LIMIT.as_secs()
        )
    }
}
