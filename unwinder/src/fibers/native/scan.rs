//! The passes over memory, which find what may be contexts, the bases of stacks, and the owners of those contexts.

use std::ops::Range;

use foldhash::HashSet;

use super::search::{Method, Saved};
use crate::fibers::search::Searcher;
use crate::fibers::{Search, Stopped};
use crate::target::source::{Mapping, Scan, words};

/// Up to this many pointers are kept, to spare a second pass for the owners among them.
const MAX_POINTERS: usize = 2 << 20;

/// Where a runtime's contexts and stacks can be.
pub(super) enum Places {
    Anywhere,
    /// In these ranges. Nothing else is read unless a context there needs an owner.
    Only(Vec<Range<u64>>),
}

impl Places {
    /// For a runtime that maps its stacks itself, each above a guard. The threads' stacks are among them.
    pub fn guarded(target: &mut Stopped<'_>) -> Vec<Range<u64>> {
        let (mappings, is_core) = (target.mappings(), target.source.tid().is_none());
        // gcore leaves the guards out.
        let is_guarded = |&(below, stack): &(&Mapping, &Mapping)| {
            is_core
                || stack.path.as_os_str() == "[stack]"
                || !below.readable && below.range.end == stack.range.start
        };
        let stacks = mappings.iter().zip(mappings.iter().skip(1)).filter(is_guarded).map(|(_, stack)| stack);
        stacks.filter(|stack| stack.is_data() && stack.inode == 0).map(|stack| stack.range.clone()).collect()
    }
}

/// What the passes have found. Each list is in order.
#[derive(Default)]
pub(super) struct Marks {
    pub contexts: Vec<u64>,
    pub bases: Vec<u64>,
    /// A context, and the address of a word that points to it.
    pub owners: Vec<(u64, u64)>,
}

/// Gives the marks to `then`.
pub(super) fn start<M: Method>(
    target: &mut Stopped<'_>,
    method: M,
    then: fn(&mut Stopped<'_>, M, Marks) -> Search,
) -> Search {
    let everything = all_data(target);
    let span =
        everything.first().map_or(0, |first| first.start)..everything.last().map_or(0, |last| last.end);
    let (ranges, pointers) = match (method.places(target), method.saved()) {
        (Places::Only(ranges), _) => (ranges, None),
        (Places::Anywhere, Saved::InRecord) => (everything, None),
        (Places::Anywhere, Saved::OnStack { layout, .. }) => {
            (everything, Some(Pointers { span, size: layout.size, found: Vec::new() }))
        }
    };
    Search::Pass(ranges, Box::new(FirstPass { method, marks: Marks::default(), pointers, then }))
}

fn all_data(target: &mut Stopped<'_>) -> Vec<Range<u64>> {
    target.data().into_iter().map(|mapping| mapping.range).collect()
}

/// The words that may point to a context on a stack.
struct Pointers {
    span: Range<u64>,
    /// Of a context. The stack is aligned at its end.
    size: u64,
    /// Each value and its address.
    found: Vec<(u64, u64)>,
}

struct FirstPass<M> {
    method: M,
    marks: Marks,
    pointers: Option<Pointers>,
    then: fn(&mut Stopped<'_>, M, Marks) -> Search,
}

impl<M: Method> Searcher for FirstPass<M> {
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan {
        const BLOCK: usize = 128;
        let stub = self.method.stub();
        let is_used =
            |(_, block): &(u64, &[u8; BLOCK])| words(0, *block).fold(0, |all, (_, word)| all | word) != 0;
        let blocks = page
            .as_chunks()
            .0
            .iter()
            .enumerate()
            .map(|(index, block)| (address + (index * BLOCK) as u64, block));
        for (start, block) in blocks.filter(is_used) {
            for (at, word) in words(start, block) {
                self.marks.contexts.extend(self.method.context_at(at, word));
                if Some(word) == stub && at % 16 == 8 {
                    self.marks.bases.push(at + 8);
                }
                if let Some(Pointers { span, size, found }) = &mut self.pointers
                    && span.contains(&word)
                    && word.wrapping_add(*size) % 16 == 0
                {
                    found.push((word, at));
                }
            }
        }
        self.pointers.take_if(|pointers| pointers.found.len() > MAX_POINTERS);
        Scan::Next
    }

    fn skips(&self) -> bool {
        false
    }

    fn finish(self: Box<Self>, target: &mut Stopped<'_>) -> Search {
        let Self { method, mut marks, pointers, then } = *self;
        if matches!(method.saved(), Saved::InRecord) || marks.contexts.is_empty() {
            return then(target, method, marks);
        }
        let contexts = HashSet::from_iter(marks.contexts.iter().copied());
        let with_owners = move |target: &mut Stopped<'_>, mut owners: Vec<(u64, u64)>| {
            owners.sort_unstable();
            marks.owners = owners;
            then(target, method, marks)
        };
        match pointers {
            Some(Pointers { mut found, .. }) => {
                found.retain(|(value, _)| contexts.contains(value));
                with_owners(target, found)
            }
            None => Search::for_words(all_data(target), contexts, |target, found| {
                with_owners(target, found.into_iter().map(|(at, value)| (value, at)).collect())
            }),
        }
    }
}
