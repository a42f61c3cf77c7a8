//! A target while it stands still, as runtimes see it.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Program;
use super::blocked::Ties;
use crate::target::memory::Cache;
use crate::target::pause::Expiry;
use crate::target::source::{Mapping, Scan, Source};
use crate::target::{procfs, read_ahead};
use crate::walk::{Frame, Registers};

/// What a runtime may look at.
pub(crate) struct Stopped<'a> {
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
    mappings: Option<Arc<[Mapping]>>,
    /// What keeps fibers from being found.
    pub warnings: Vec<String>,
    pub ties: Ties,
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
            tids: Vec::new(),
            ties: Ties::default(),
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

    /// The mappings that can hold a program's variables, heap or stacks.
    pub(super) fn data(&mut self) -> Vec<Mapping> {
        self.mappings().iter().filter(|mapping| mapping.is_data()).cloned().collect()
    }

    pub fn mappings(&mut self) -> Arc<[Mapping]> {
        self.mappings.get_or_insert_with(|| self.source.mappings().unwrap_or_default().into()).clone()
    }

    /// Whether the process has been kept for too long, or the result will not be used.
    pub(super) fn is_late(&self) -> bool {
        self.expiry.has_passed() || self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT)
    }

    /// Says that a search was cut short for that reason.
    pub(super) fn warn_of_lateness(&mut self) {
        self.warnings.push(format!(
            "continuations may be missing or wrong: the search for them was ended after {} s, to let the process run; \
             `fiberscope core` has no such limit",
            Self::SEARCH_LIMIT.as_secs()
        ));
    }

    /// Scans the resident parts of `ranges`, as [`Source::scan`] does, unless the time is up.
    /// Unless `visit` skips, a second thread reads ahead.
    pub(super) fn scan_pass(
        &mut self,
        ranges: &[Range<u64>],
        skips: bool,
        mut visit: impl FnMut(u64, &[u8]) -> Scan,
    ) {
        if ranges.is_empty() || self.expiry.has_passed() {
            return;
        }
        let mut is_late = false;
        let visit = |address: u64, page: &[u8]| {
            is_late = self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT);
            if is_late || self.expiry.has_passed() { Scan::Stop } else { visit(address, page) }
        };
        let resident = self.source.resident(ranges);
        if skips {
            self.source.scan(&resident, visit)
        } else {
            read_ahead::scan(self.source, &resident, visit)
        }
        if is_late {
            self.warn_of_lateness();
        }
    }
}
