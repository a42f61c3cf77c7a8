//! Searches memory for the runtimes that keep no list of their stacks.
//!
//! Reading the memory is the main cost, so runtimes do not read it themselves. Each runtime says which ranges it
//! wants, and one pass shows each resident page to every runtime that wants the page. Further passes, as for the
//! pointers to what a runtime has found, are shared in the same way.

use std::ops::Range;
use std::time::Instant;

use foldhash::HashSet;

use super::context::Context;
use super::found::Found;
use super::instance::{Instance, Observations, Suspended};
use crate::model::graph::InstanceId;
use crate::model::{Cause, Fiber};
use crate::spare_memory::{self, Step};
use crate::target::source::{Scan, Source, words};
use crate::target::sweep::Sweep;
use crate::target::{procfs, resident};

/// How far a runtime has got in finding its fibers, and what it has learnt in its last step.
pub(crate) struct Search {
    stage: Stage,
    /// See [`Search::seeking`].
    sought: Option<Range<u64>>,
    observations: Observations,
}

enum Stage {
    Done(Box<dyn Instance>),
    Pass(Vec<Range<u64>>, Box<dyn Searcher>),
}

/// One loaded copy of a runtime whose search has finished, so that its continuations can be read from `instance`.
pub(crate) struct Attached {
    pub id: InstanceId,
    pub instance: Box<dyn Instance>,
}

impl Attached {
    /// The continuations of the instance's next batch. Adds the batch's observations to `seen`.
    /// Returns `None` after the last batch, or if time or memory has run out.
    pub fn next_batch(
        &mut self,
        cx: &mut Context<'_>,
        seen: &mut Observations,
    ) -> Option<Vec<(Suspended, Option<Fiber>)>> {
        let batch = (!cx.expiry.has_passed()).then(|| self.instance.next_batch(cx))??;
        seen.absorb(batch.observations, Some(self.id));
        if !spare_memory::allows(Step::Grouping, 0) {
            seen.warn(Cause::OutOfMemory, spare_memory::warning_about_continuations());
            return None;
        }
        Some(batch.continuations)
    }
}

/// What one runtime does in one pass over memory: it is shown pages, and then `finish` gives its search's next stage.
pub(crate) trait Searcher {
    /// Examines one page. Pages come in order of address. Returns which page this searcher wants next.
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan;

    /// Whether `visit` may skip pages. If no searcher skips, the pass is a [`Sweep`].
    fn skips(&self) -> bool {
        true
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search;
}

/// A [`Searcher`] whose `visit` adds to `found` for each page. After the pass, `then` gets the list.
struct Collect<T, V, F> {
    found: Vec<T>,
    visit: V,
    then: F,
}

impl<T, V, F> Searcher for Collect<T, V, F>
where
    V: FnMut(u64, &[u8], &mut Vec<T>),
    F: FnOnce(&mut Context<'_>, Vec<T>) -> Search,
{
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan {
        (self.visit)(address, page, &mut self.found);
        Scan::Next
    }

    fn skips(&self) -> bool {
        false
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search {
        (self.then)(cx, self.found)
    }
}

impl Search {
    pub fn done(instance: impl Instance + 'static) -> Self {
        Self { stage: Stage::Done(Box::new(instance)), sought: None, observations: Observations::default() }
    }

    /// A search that needs a pass over `ranges`, which must be page-aligned and sorted.
    pub fn pass(ranges: Vec<Range<u64>>, searcher: Box<dyn Searcher>) -> Self {
        Self { stage: Stage::Pass(ranges, searcher), sought: None, observations: Observations::default() }
    }

    /// Lets the pass leave out the pages that have none of these `values`, in them or just after them.
    pub fn seeking(self, values: Range<u64>) -> Self {
        Self { sought: Some(values).filter(|it| it.end >> 63 == 0), ..self }
    }

    pub fn found(suspended: Vec<Suspended>) -> Self {
        Self::done(Found { suspended, ..Found::default() })
    }

    /// A search that finds nothing, since the runtime cannot be read. `warning` says why.
    pub fn impossible(warning: String) -> Self {
        Self::found(Vec::new()).warning_if(true, Cause::Unsupported, || warning)
    }

    pub fn with(mut self, observations: Observations) -> Self {
        self.observations.absorb(observations, None);
        self
    }

    pub fn warning_if(mut self, is_due: bool, cause: Cause, text: impl FnOnce() -> String) -> Self {
        if is_due {
            self.observations.warn(cause, text());
        }
        self
    }

    /// A pass in which `visit` adds to a list for each page of `ranges`. Afterwards `then` gets the list.
    pub(crate) fn collect<T: 'static>(
        ranges: Vec<Range<u64>>,
        visit: impl FnMut(u64, &[u8], &mut Vec<T>) + 'static,
        then: impl FnOnce(&mut Context<'_>, Vec<T>) -> Self + 'static,
    ) -> Self {
        Self::pass(ranges, Box::new(Collect { found: Vec::new(), visit, then }))
    }

    /// A pass that finds the words of `ranges` that equal one of `values`. `then` gets each address and value, by address.
    pub(crate) fn for_words(
        ranges: Vec<Range<u64>>,
        values: HashSet<u64>,
        then: impl FnOnce(&mut Context<'_>, Vec<(u64, u64)>) -> Self + 'static,
    ) -> Self {
        let lowest = values.iter().copied().min().unwrap_or(0);
        let span = values.iter().map(|value| value - lowest).max().unwrap_or(0);
        let ranges = if values.is_empty() { Vec::new() } else { ranges };
        let visit = move |address: u64, page: &[u8], found: &mut Vec<(u64, u64)>| {
            let is_wanted = |value: &u64| value.wrapping_sub(lowest) <= span && values.contains(value);
            found.extend(words(address, page).filter(|(_, value)| is_wanted(value)))
        };
        Self::collect(ranges, visit, then).seeking(lowest..(lowest + span).saturating_add(1))
    }
}

/// Makes shared passes over memory until every search is done. Adds what the searches have learnt to `seen`.
pub(crate) fn finish_searches(
    cx: &mut Context<'_>,
    mut searches: Vec<(InstanceId, Search)>,
    seen: &mut Observations,
) -> Vec<Attached> {
    loop {
        searches.iter_mut().for_each(|(id, it)| seen.absorb(std::mem::take(&mut it.observations), Some(*id)));
        if searches.iter().all(|(_, search)| matches!(search.stage, Stage::Done(_))) {
            break;
        }
        make_pass(cx, &mut searches, seen);
        let go_on = |(id, search): (InstanceId, Search)| {
            (id, if let Stage::Pass(_, searcher) = search.stage { searcher.finish(cx) } else { search })
        };
        searches = searches.into_iter().map(go_on).collect();
    }
    let attach = |(id, search): (InstanceId, Search)| match search.stage {
        Stage::Done(instance) => Some(Attached { id, instance }),
        Stage::Pass(..) => None,
    };
    searches.into_iter().filter_map(attach).collect()
}

/// A searcher during a pass.
struct Reader<'a> {
    searcher: &'a mut dyn Searcher,
    /// The searcher's ranges that the pass has not finished. `next` is the next address in them that the searcher wants.
    ahead: &'a [Range<u64>],
    next: u64,
}

impl Reader<'_> {
    fn skip_to(&mut self, address: u64) {
        self.ahead = &self.ahead[self.ahead.iter().take_while(|range| range.end <= address).count()..];
        self.next = self.ahead.first().map_or(u64::MAX, |range| range.start.max(address));
    }
}

/// Shows each searcher the resident pages that it wants, until time or memory runs out.
fn make_pass(cx: &mut Context<'_>, searches: &mut [(InstanceId, Search)], seen: &mut Observations) {
    const PAGES_BETWEEN_CHECKS: u64 = 1024;
    let (mut readers, mut wanted) = (Vec::<Reader<'_>>::new(), Vec::<Range<u64>>::new());
    let mut all_sought: Vec<Option<Range<u64>>> = Vec::new();
    for (_, search) in searches {
        if let Stage::Pass(ranges, searcher) = &mut search.stage {
            all_sought.extend((!ranges.is_empty()).then(|| search.sought.clone()));
            wanted.extend_from_slice(ranges);
            readers.push(Reader { searcher: &mut **searcher, ahead: ranges, next: 0 });
        }
    }
    wanted.sort_unstable_by_key(|range| range.start);
    let mut joined: Vec<Range<u64>> = Vec::new();
    wanted.into_iter().for_each(|range| resident::add(&mut joined, range));
    if joined.is_empty() || cx.expiry.has_passed() {
        return;
    }
    let skips = readers.iter().any(|reader| reader.searcher.skips());
    let hull = |one: Range<u64>, other: Range<u64>| one.start.min(other.start)..one.end.max(other.end);
    let sought = all_sought.into_iter().reduce(|one, other| Some(hull(one?, other?))).flatten();
    let (start, mut pages, mut is_late, mut is_short) = (Instant::now(), 0_u64, false, false);
    let visit = |address: u64, page: &[u8]| {
        pages += 1;
        is_late = cx.is_past_limit();
        is_short = pages.is_multiple_of(PAGES_BETWEEN_CHECKS) && !spare_memory::allows(Step::Finding, 0);
        if is_late || is_short || cx.expiry.has_passed() {
            return Scan::Stop;
        }
        for reader in &mut readers {
            reader.skip_to(reader.next.max(address));
            if reader.next == address {
                let scan = reader.searcher.visit(address, page);
                reader.skip_to(scan.next_page(address));
            }
        }
        Scan::SkipTo(readers.iter().map(|reader| reader.next).min().unwrap_or(u64::MAX))
    };
    let resident = cx.source.resident(&joined);
    if skips {
        cx.source.scan(&resident, visit)
    } else {
        // A target that runs may be using every processor.
        Sweep { source: cx.source, ranges: &resident, sought, has_helper: !cx.is_running }.run(visit)
    }
    cx.time_in_passes += start.elapsed();
    // Timers may have been set during the pass.
    if let Source::Live(tid) = *cx.source
        && (cx.is_running || cx.is_rehearsal)
    {
        cx.now = procfs::monotonic_clock(tid);
    }
    if is_late {
        seen.warn(Cause::OutOfTime, Context::lateness());
    }
    if is_short {
        let text = spare_memory::warning("continuations may be missing or wrong, as the search was ended");
        seen.warn(Cause::OutOfMemory, text);
    }
}
