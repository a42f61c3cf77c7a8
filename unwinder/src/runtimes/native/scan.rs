//! The passes over memory, which find possible saved contexts, the bases of stacks, and the pointers to those contexts.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::call_graph::CallGraph;
use super::method::{Fit, Method, Places, Saved};
use super::switch::Layout;
use crate::fibers::search::Searcher;
use crate::fibers::{Context, Search};
use crate::model::Cause;
use crate::target::source::{Scan, searched_mappings, word_at, words};

/// The most possible pointers to contexts that the first pass keeps. With more, a second pass finds the pointers instead.
const MAX_POINTERS: usize = 2 << 20;

/// What the passes have found. Each list is sorted.
#[derive(Default)]
pub(super) struct Sightings {
    pub contexts: Vec<u64>,
    pub bases: Vec<u64>,
    /// Pairs of a context and the address of a word that points to the context.
    pub owners: Vec<(u64, u64)>,
}

/// Searches memory, and gives the sightings to `then`.
pub(super) fn start<M: Method>(
    cx: &mut Context<'_>,
    method: M,
    then: fn(&mut Context<'_>, M, Sightings) -> Search,
) -> Search {
    let everything = cx.data_ranges();
    let span =
        everything.first().map_or(0, |first| first.start)..everything.last().map_or(0, |last| last.end);
    let places = method.places(cx);
    let is_anywhere = matches!(places, Places::Anywhere);
    let left_out = if is_anywhere { searched_mappings(&cx.mappings()).1 } else { 0 };
    let (ranges, pointers) = match (places, method.saved()) {
        (Places::Only(ranges), _) => (ranges, None),
        (Places::Anywhere, Saved::InRecord) => (everything, None),
        (Places::Anywhere, Saved::OnStack { layout, .. }) => (
            everything,
            Some(Pointers { span, size: layout.size, found: Vec::new(), contexts: HashSet::default() }),
        ),
    };
    let pass = FirstPass { method, sightings: Sightings::default(), telltales: Vec::new(), pointers, then };
    let mut search = Search::pass(ranges, Box::new(pass));
    if is_anywhere {
        // Every context has a pointer in it, if only its return address.
        search = search.seeking(cx.pointer_values());
    }
    search.warning_if(left_out > 0, Cause::NotSearched, || {
        format!(
            "{} MiB of shared memory are too much to search, so any fibers that have their stacks there are missing",
            left_out >> 20
        )
    })
}

/// The words that may point to a context on a stack.
struct Pointers {
    span: Range<u64>,
    /// The size of a context. A context ends at a 16-aligned address.
    size: u64,
    /// Each such word's value, and the word's address.
    found: Vec<(u64, u64)>,
    /// The contexts found so far.
    contexts: HashSet<u64>,
}

impl Pointers {
    #[inline]
    fn add<const N: usize>(&mut self, address: u64, block: &[u8; N]) {
        let (start, len) = (self.span.start, self.span.end.wrapping_sub(self.span.start));
        let fits =
            |word: u64| (word.wrapping_sub(start) < len) & word.wrapping_add(self.size).is_multiple_of(16);
        let mut fitting = words(0, block)
            .enumerate()
            .fold(0_u32, |bits, (index, (_, word))| bits | u32::from(fits(word)) << index);
        while fitting != 0 {
            let offset = 8 * fitting.trailing_zeros() as usize;
            self.found.push((word_at(block, offset), address + offset as u64));
            fitting &= fitting - 1;
        }
    }

    /// Drops each pointer in `found[first..]` that points into memory below `searched`, but to none of `contexts`.
    fn settle(&mut self, first: usize, contexts: &[u64], searched: u64) {
        self.contexts.extend(&contexts[self.contexts.len().min(contexts.len())..]);
        let mut kept = first;
        for index in first..self.found.len() {
            let (value, _) = self.found[index];
            self.found[kept] = self.found[index];
            kept +=
                usize::from(value.saturating_add(self.size) >= searched || self.contexts.contains(&value));
        }
        self.found.truncate(kept);
    }
}

struct FirstPass<M> {
    method: M,
    sightings: Sightings,
    /// For each of `sightings.contexts`, in order, the value of the word that made it look like a context.
    telltales: Vec<u64>,
    pointers: Option<Pointers>,
    then: fn(&mut Context<'_>, M, Sightings) -> Search,
}

impl<M: Method> Searcher for FirstPass<M> {
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan {
        const BLOCK: usize = 128;
        let (Sightings { contexts, bases, .. }, stub) = (&mut self.sightings, self.method.stub());
        let before = self.pointers.as_ref().map_or(0, |pointers| pointers.found.len());
        for (index, block) in page.as_chunks::<BLOCK>().0.iter().enumerate() {
            if words(0, block).fold(0, |all, (_, word)| all | word) == 0 {
                continue;
            }
            let start = address + (index * BLOCK) as u64;
            let is_marked =
                |(at, word): (u64, u64)| self.method.context_at(at, word).is_some() | (Some(word) == stub);
            // Test the whole block first. `|` does not branch, so the compiler can test several words at once.
            if words(start, block).fold(false, |any, word| any | is_marked(word)) {
                for (at, word) in words(start, block) {
                    if let Some(context) = self.method.context_at(at, word) {
                        contexts.push(context);
                        self.telltales.push(word);
                    }
                }
                let stubs = words(start, block).filter(|&(at, word)| Some(word) == stub && at % 16 == 8);
                bases.extend(stubs.map(|(at, _)| at + 8));
            }
            if let Some(pointers) = &mut self.pointers {
                pointers.add(start, block);
            }
        }
        if let Some(pointers) = &mut self.pointers {
            pointers.settle(before, contexts, address + page.len() as u64);
        }
        self.pointers.take_if(|pointers| pointers.found.len() > MAX_POINTERS);
        Scan::Next
    }

    fn skips(&self) -> bool {
        false
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search {
        let Self { method, mut sightings, telltales, pointers, then } = *self;
        // With no floating-point control words to go by, every return address was taken for a context. Keep those whose
        // call reaches a switch: if none is left, the second pass is spared.
        if let saved @ Saved::OnStack { layout: Layout { control: None, .. }, .. } = method.saved() {
            let (mut graph, mut known) = (CallGraph::new(cx.modules, cx.source), HashMap::default());
            let mut is_true = telltales.into_iter().map(|site| {
                *known.entry(site).or_insert_with(|| saved.is_made_at(&mut graph, site) == Fit::Sure)
            });
            sightings.contexts.retain(|_| is_true.next() == Some(true));
        }
        if matches!(method.saved(), Saved::InRecord) || sightings.contexts.is_empty() {
            return then(cx, method, sightings);
        }
        if let Some(Pointers { found: mut owners, contexts, .. }) = pointers {
            owners.retain(|(value, _)| contexts.contains(value));
            owners.sort_unstable();
            return then(cx, method, Sightings { owners, ..sightings });
        }
        Search::for_words(cx.data_ranges(), sightings.contexts.iter().copied().collect(), move |cx, found| {
            sightings.owners = found.into_iter().map(|(at, value)| (value, at)).collect();
            sightings.owners.sort_unstable();
            then(cx, method, sightings)
        })
    }
}
