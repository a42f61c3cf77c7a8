//! Searches memory for the runtimes that keep no list of their stacks.
//!
//! Reading the memory is the main cost, so runtimes do not read it themselves. Each says which ranges it
//! wants, and one pass shows every resident page to all that want it. A runtime that then needs another
//! pass, as for the pointers to what it has found, shares that one too.

use std::ops::Range;

use foldhash::HashSet;

use super::found::Found;
use super::{Context, Instance, Suspended};
use crate::target::resident;
use crate::target::source::{Scan, words};

/// How far a runtime has got in finding its fibers.
pub(crate) enum Search {
    Done(Box<dyn Instance>),
    /// It wants the pages of these ranges, which are whole pages in order.
    Pass(Vec<Range<u64>>, Box<dyn Searcher>),
}

/// One runtime's part in one pass.
pub(crate) trait Searcher {
    /// Pages come in order. The result says which page this searcher wants next.
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan;

    /// Whether it may ask for any page but the next. If none does, pages are read ahead on another thread.
    fn skips(&self) -> bool {
        true
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search;
}

/// A [`Searcher`] that collects things from each page.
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
    pub fn found(suspended: Vec<Suspended>) -> Self {
        Self::Done(Box::new(Found { suspended, ..Found::default() }))
    }

    /// Finds nothing, and says why.
    pub(crate) fn impossible(cx: &mut Context<'_>, warning: String) -> Self {
        cx.warnings.push(warning);
        Self::found(Vec::new())
    }

    /// Lets `visit` add to a list for each page of `ranges`, and goes on with `then`.
    pub(crate) fn collect<T: 'static>(
        ranges: Vec<Range<u64>>,
        visit: impl FnMut(u64, &[u8], &mut Vec<T>) + 'static,
        then: impl FnOnce(&mut Context<'_>, Vec<T>) -> Self + 'static,
    ) -> Self {
        Self::Pass(ranges, Box::new(Collect { found: Vec::new(), visit, then }))
    }

    /// Gives `then` each address in `ranges` that has one of `values`, with that value, by address.
    pub(crate) fn for_words(
        ranges: Vec<Range<u64>>,
        values: HashSet<u64>,
        then: impl FnOnce(&mut Context<'_>, Vec<(u64, u64)>) -> Self + 'static,
    ) -> Self {
        let lowest = values.iter().copied().min().unwrap_or(0);
        let span = values.iter().map(|value| value - lowest).max().unwrap_or(0);
        let ranges = if values.is_empty() { Vec::new() } else { ranges };
        let visit = move |address: u64, page: &[u8], found: &mut Vec<(u64, u64)>| {
            found.extend(
                words(address, page)
                    .filter(|(_, value)| value.wrapping_sub(lowest) <= span && values.contains(value)),
            )
        };
        Self::collect(ranges, visit, then)
    }
}

/// Makes as many passes as the search that needs the most.
pub(crate) fn finish_searches(cx: &mut Context<'_>, mut searches: Vec<Search>) -> Vec<Box<dyn Instance>> {
    while searches.iter().any(|search| matches!(search, Search::Pass(..))) {
        make_pass(cx, &mut searches);
        let go_on = |search: Search| {
            if let Search::Pass(_, searcher) = search { searcher.finish(cx) } else { search }
        };
        searches = searches.into_iter().map(go_on).collect();
    }
    searches
        .into_iter()
        .filter_map(|search| if let Search::Done(fibers) = search { Some(fibers) } else { None })
        .collect()
}

/// A searcher during a pass.
struct Reader<'a> {
    searcher: &'a mut dyn Searcher,
    /// The ranges that are still ahead of it, and the next address in them that it wants.
    ahead: &'a [Range<u64>],
    next: u64,
}

impl Reader<'_> {
    fn skip_to(&mut self, address: u64) {
        self.ahead = &self.ahead[self.ahead.iter().take_while(|range| range.end <= address).count()..];
        self.next = self.ahead.first().map_or(u64::MAX, |range| range.start.max(address));
    }
}

fn make_pass(cx: &mut Context<'_>, searches: &mut [Search]) {
    let (mut readers, mut wanted) = (Vec::<Reader<'_>>::new(), Vec::<Range<u64>>::new());
    for search in searches {
        if let Search::Pass(ranges, searcher) = search {
            wanted.extend_from_slice(ranges);
            readers.push(Reader { searcher: &mut **searcher, ahead: ranges, next: 0 });
        }
    }
    wanted.sort_unstable_by_key(|range| range.start);
    let mut joined: Vec<Range<u64>> = Vec::new();
    wanted.into_iter().for_each(|range| resident::add(&mut joined, range));
    let skips = readers.iter().any(|reader| reader.searcher.skips());
    cx.scan_pass(&joined, skips, |address, page| {
        for reader in &mut readers {
            reader.skip_to(reader.next.max(address));
            if reader.next == address {
                let scan = reader.searcher.visit(address, page);
                reader.skip_to(scan.next_page(address));
            }
        }
        Scan::SkipTo(readers.iter().map(|reader| reader.next).min().unwrap_or(u64::MAX))
    });
}
