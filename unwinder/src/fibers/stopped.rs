//! A stopped target, and the search of its memory for runtimes that keep no list of their stacks.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::{Fiber, Fibers, Program, Suspended};
use crate::target::memory::Cache;
use crate::target::pause::Expiry;
use crate::target::procfs;
use crate::target::source::{BATCH, Mapping, Source, words};
use crate::walk::{Frame, Registers};

/// What a runtime may look at.
pub(crate) struct Stopped<'a> {
    pub program: &'a Program,
    pub source: &'a Source,
    pub memory: Cache,
    /// Where each thread stands, and its frames.
    pub threads: Vec<(Registers, Vec<Frame>)>,
    /// The rsp of every frame of every thread, in order.
    running: Vec<u64>,
    /// What its monotonic clock reads.
    pub now: Option<Duration>,
    /// When it was stopped, if it is waiting for us to finish.
    pub paused_at: Option<Instant>,
    pub expiry: Expiry,
    mappings: Option<Arc<[Mapping]>>,
    /// What keeps fibers from being found.
    pub warnings: Vec<String>,
}

impl<'a> Stopped<'a> {
    /// A live process is searched for no longer than this.
    const SEARCH_LIMIT: Duration = Duration::from_secs(5);

    pub fn new(
        program: &'a Program,
        source: &'a Source,
        memory: Cache,
        threads: Vec<(Registers, Vec<Frame>)>,
    ) -> Self {
        let mut running: Vec<u64> =
            threads.iter().flat_map(|(_, frames)| frames).map(|frame| frame.sp).collect();
        running.sort_unstable();
        let now = match source {
            Source::Live(tid) => procfs::monotonic_clock(*tid),
            Source::Core(core) => core.now,
        };
        Self {
            program,
            source,
            memory,
            threads,
            running,
            now,
            paused_at: None,
            expiry: Expiry::default(),
            mappings: None,
            warnings: Vec::new(),
        }
    }

    /// The lowest rsp that any thread's frame has among these addresses.
    pub(super) fn lowest_frame_in(&self, stack: Range<u64>) -> Option<u64> {
        self.running
            .get(self.running.partition_point(|&sp| sp < stack.start))
            .copied()
            .filter(|&sp| sp < stack.end)
    }

    pub(super) fn runs_on(&self, stack: Range<u64>) -> bool {
        self.lowest_frame_in(stack).is_some()
    }

    /// Each address in `ranges` that has one of `values`, with that value, by address.
    pub(super) fn find_words(&mut self, ranges: &[Range<u64>], values: &HashSet<u64>) -> Vec<(u64, u64)> {
        let Some(lowest) = values.iter().copied().min() else { return Vec::new() };
        let span = values.iter().map(|value| value - lowest).max().unwrap_or(0);
        let mut found: Vec<(u64, u64)> = Vec::new();
        self.search(ranges, |address, page| {
            found.extend(
                words(address, page)
                    .filter(|(_, value)| value.wrapping_sub(lowest) <= span && values.contains(value)),
            );
            0
        });
        found
    }

    pub(super) fn mappings(&mut self) -> Arc<[Mapping]> {
        self.mappings.get_or_insert_with(|| self.source.mappings().unwrap_or_default().into()).clone()
    }

    /// Scans the resident parts of `ranges`, as [`Source::scan`] does, unless the time is up.
    pub(super) fn search(&mut self, ranges: &[Range<u64>], mut visit: impl FnMut(u64, &[u8]) -> u64) {
        if self.expiry.has_passed() {
            return;
        }
        let mut is_late = false;
        self.source.scan(&self.source.resident(ranges), |address, page| {
            is_late = self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT);
            if is_late || self.expiry.has_passed() { u64::MAX } else { visit(address, page) }
        });
        if is_late {
            self.warnings.push(format!(
                "continuations may be missing or wrong: the search for them was ended after {} s, to let the process run; \
                 `fiberscope core` has no such limit",
                Self::SEARCH_LIMIT.as_secs()
            ));
        }
    }
}

/// The fibers that a search of memory has found.
#[derive(Default)]
pub(super) struct Found {
    pub suspended: Vec<Suspended>,
    /// The rsp of each fiber's base frame and its id, in order.
    pub ids: Vec<(u64, u64)>,
}

impl Fibers for Found {
    fn next_batch(&mut self, target: &mut Stopped<'_>) -> Option<Vec<Suspended>> {
        const FIRST_READ: u64 = 2048;
        const PAST_BASE: u64 = 160;
        let batch = self.suspended.split_off(self.suspended.len().saturating_sub(BATCH));
        target.memory.clear();
        target.memory.prefetch(batch.iter().filter_map(|suspended| {
            let sp = suspended.registers?.sp();
            let len = suspended.root_sp.checked_sub(sp).filter(|&depth| depth < FIRST_READ).unwrap_or(0);
            Some(sp.checked_sub(16)?..sp.checked_add(len + PAST_BASE)?)
        }));
        Some(batch).filter(|batch| !batch.is_empty())
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        let index = self.ids.binary_search_by_key(&sp, |&(base, _)| base).ok()?;
        Some(Fiber { base: sp, id: Some(self.ids[index].1), ..Fiber::default() })
    }
}
