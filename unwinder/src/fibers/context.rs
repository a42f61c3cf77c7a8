//! A target as runtimes see it. It stands still, unless it says otherwise.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::fingerprint::Fingerprint;
use crate::model::graph::WaitGraph;
use crate::runtimes::Program;
use crate::spare_memory::{self, Step};
use crate::target::memory::Cache;
use crate::target::pause::Expiry;
use crate::target::procfs;
use crate::target::read_ahead::{self, ReadAhead};
use crate::target::source::{Mapping, Scan, Source, holding, searched_mappings};
use crate::walk::{Frame, Memory, Registers};

/// What a runtime may look at.
pub(crate) struct Context<'a> {
    pub program: &'a Program,
    pub source: &'a Source,
    pub memory: Cache,
    /// Where each thread stands, and its frames.
    pub threads: Vec<(Registers, Vec<Frame>)>,
    /// The id of each of those.
    pub tids: Vec<u32>,
    /// The rsp of every frame of every thread, in order.
    running: Vec<u64>,
    /// The time on the target's monotonic clock.
    pub now: Option<Duration>,
    /// When it was stopped, if it is waiting for us to finish.
    pub paused_at: Option<Instant>,
    pub expiry: Expiry,
    /// Memory changes as it is read, and the threads have moved on. Whatever is found will be looked at again.
    pub is_running: bool,
    mappings: Option<Arc<[Mapping]>>,
    /// What keeps fibers from being found.
    pub warnings: Vec<String>,
    pub ties: WaitGraph,
    /// How long [`scan_pass`](Self::scan_pass) has taken in all.
    pub time_in_passes: Duration,
}

impl<'a> Context<'a> {
    /// A live process is searched for no longer than this.
    const SEARCH_LIMIT: Duration = Duration::from_secs(5);

    pub fn new(program: &'a Program, source: &'a Source, threads: Vec<(Registers, Vec<Frame>)>) -> Self {
        let mut running: Vec<u64> =
            threads.iter().flat_map(|(_, frames)| frames).map(|frame| frame.sp).collect();
        running.sort_unstable();
        let now = match source {
            Source::Live(tid) => procfs::monotonic_clock(*tid),
            Source::Copy(copy) => copy.now,
            Source::Core(core) => core.now,
        };
        Self {
            program,
            source,
            memory: Cache::new(source.clone()),
            threads,
            running,
            now,
            paused_at: None,
            expiry: Expiry::default(),
            is_running: false,
            mappings: None,
            warnings: Vec::new(),
            tids: Vec::new(),
            ties: WaitGraph::default(),
            time_in_passes: Duration::ZERO,
        }
    }

    /// The lowest rsp that any thread's frame has among these addresses.
    pub(crate) fn lowest_frame_in(&self, stack: Range<u64>) -> Option<u64> {
        self.running
            .get(self.running.partition_point(|&sp| sp < stack.start))
            .copied()
            .filter(|&sp| sp < stack.end)
    }

    pub(crate) fn runs_on(&self, stack: Range<u64>) -> bool {
        self.lowest_frame_in(stack).is_some()
    }

    /// What the threads that are at work have in their registers and newest frames.
    pub(crate) fn live_values(&mut self) -> HashSet<u64> {
        const SYSCALL: [u8; 2] = [0x0f, 0x05];
        let mut values: HashSet<u64> = HashSet::default();
        for (top, frames) in &self.threads {
            if self.memory.read_array(top.pc().wrapping_sub(2)) != Some(SYSCALL) {
                let slots = frames
                    .iter()
                    .take(4)
                    .flat_map(|frame| (0..16).map(|index| frame.sp.wrapping_add(8 * index)));
                let on_stack = slots.filter_map(|slot| self.memory.read_word(slot));
                values.extend((0..16).filter_map(|number| top.get(number)).chain(on_stack));
            }
        }
        values
    }

    /// The mappings that can hold a program's variables, heap or stacks.
    pub(crate) fn data(&mut self) -> Vec<Mapping> {
        searched_mappings(&self.mappings()).0.into_iter().cloned().collect()
    }

    /// Whether other processes may see, and write, the memory at `address`.
    pub(crate) fn is_shared(&mut self, address: u64) -> bool {
        holding(&self.mappings(), |mapping| &mapping.range, address).is_some_and(|mapping| mapping.shared)
    }

    /// Adds a warning, unless it has been given.
    pub fn warn_once(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// Whether a step must end, with a warning, because we have taken all the memory that can be spared.
    pub fn is_short_of_memory(&mut self, step: Step) -> bool {
        let is_short = !spare_memory::allows(step, 0);
        if is_short {
            self.warn_once(spare_memory::warning(
                "only some continuations are listed, and counts are too low",
            ));
        }
        is_short
    }

    pub fn mappings(&mut self) -> Arc<[Mapping]> {
        self.mappings.get_or_insert_with(|| self.source.mappings().unwrap_or_default().into()).clone()
    }

    /// A second thread to read with. A process that runs has left no processor free for one.
    pub(crate) fn read_ahead(&self) -> Option<ReadAhead> {
        (!self.is_running).then(|| ReadAhead::start(self.source.clone())).flatten()
    }

    /// The marks for a continuation, if it will be looked at again.
    pub(crate) fn fingerprint(&self, make: impl FnOnce() -> Fingerprint) -> Option<Box<Fingerprint>> {
        self.is_running.then(|| Box::new(make()))
    }

    /// Forgets what has been read, before a running process is searched again.
    pub fn refresh(&mut self) {
        self.memory.clear();
        self.mappings = None;
    }

    /// Whether the process has been kept for too long, or the result will not be used.
    pub(crate) fn is_late(&self) -> bool {
        self.expiry.has_passed() || self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT)
    }

    /// Says that a search was cut short for that reason.
    pub(crate) fn warn_of_lateness(&mut self) {
        self.warnings.push(format!(
            "continuations may be missing or wrong: the search for them was ended after {} s, to let the process run; \
             `fiberscope core` has no such limit",
            Self::SEARCH_LIMIT.as_secs()
        ));
    }

    /// Scans the resident parts of `ranges`, as [`Source::scan`] does, unless the time is up.
    /// Unless `visit` skips or the process runs, a second thread reads ahead.
    pub(crate) fn scan_pass(
        &mut self,
        ranges: &[Range<u64>],
        skips: bool,
        mut visit: impl FnMut(u64, &[u8]) -> Scan,
    ) {
        if ranges.is_empty() || self.expiry.has_passed() {
            return;
        }
        const PAGES_BETWEEN_CHECKS: u64 = 1024;
        let (start, mut pages, mut is_late, mut is_short) = (Instant::now(), 0_u64, false, false);
        let visit = |address: u64, page: &[u8]| {
            pages += 1;
            is_late = self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT);
            is_short = pages.is_multiple_of(PAGES_BETWEEN_CHECKS) && !spare_memory::allows(Step::Finding, 0);
            if is_late || is_short || self.expiry.has_passed() { Scan::Stop } else { visit(address, page) }
        };
        let resident = self.source.resident(ranges);
        if skips || self.is_running {
            self.source.scan(&resident, visit)
        } else {
            read_ahead::scan(self.source, &resident, visit)
        }
        self.time_in_passes += start.elapsed();
        if is_late {
            self.warn_of_lateness();
        }
        if is_short {
            self.warn_once(spare_memory::warning(
                "continuations may be missing or wrong, as the search was ended",
            ));
        }
    }
}
