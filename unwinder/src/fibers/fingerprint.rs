//! A fingerprint is a few words of memory which show that a continuation is still where a search found it.

use std::ops::Range;

use foldhash::HashSet;

use crate::target::memory::Cache;
use crate::target::source::{Scan, Source, words};
use crate::walk::Memory;

#[derive(Clone, Debug, Default)]
pub(crate) struct Fingerprint {
    /// Addresses with their expected values. The program's own pointer to the continuation (its *owning pointer*), if one
    /// was found, is among these unless it is in `movable_owner`.
    pub(crate) words: Vec<(u64, u64)>,
    /// The address of an owning pointer, equal to `context`, in the heap or a global, where a move leaves no stale copy.
    /// The fingerprint matches if the pointer is still at that address, or is found near it.
    pub(crate) movable_owner: Option<u64>,
    /// The address of the continuation's saved registers. The runtime's extra check (`found::Check`) may read them.
    pub(crate) context: u64,
    /// The search had to guess the continuation's saved registers or its stacks: no pointer to it was certainly current.
    pub is_doubtful: bool,
}

impl Fingerprint {
    pub(crate) fn of(words: impl IntoIterator<Item = (u64, u64)>) -> Self {
        Self { words: words.into_iter().collect(), ..Self::default() }
    }

    pub(crate) fn places(&self) -> impl Iterator<Item = Range<u64>> {
        let addresses = self.words.iter().map(|&(address, _)| address).chain(self.movable_owner);
        addresses.map(|address| address..address.saturating_add(8))
    }

    pub(crate) fn matches(&self, memory: &mut Cache, nearby: &mut Nearby<'_>) -> bool {
        self.words.iter().all(|&(address, value)| memory.read_word(address) == Some(value))
            && self.movable_owner.is_none_or(|owner| {
                memory.read_word(owner) == Some(self.context) || nearby.has(owner, self.context)
            })
    }
}

/// A cache of the words around owning pointers, to find a pointer that has moved a short way, as within a vector.
pub(crate) struct Nearby<'a> {
    source: &'a Source,
    blocks: HashSet<u64>,
    values: HashSet<u64>,
}

impl<'a> Nearby<'a> {
    const BLOCK: u64 = 16 << 10;

    pub fn new(source: &'a Source) -> Self {
        Self { source, blocks: HashSet::default(), values: HashSet::default() }
    }

    fn has(&mut self, near: u64, value: u64) -> bool {
        let own = near / Self::BLOCK;
        for block in (own.saturating_sub(1)..=own + 1).filter(|&block| self.blocks.insert(block)) {
            let resident = self.source.resident(&[block * Self::BLOCK..(block + 1) * Self::BLOCK]);
            self.source.scan(&resident, |address, page| {
                self.values.extend(words(address, page).map(|(_, word)| word));
                Scan::Next
            });
        }
        self.values.contains(&value)
    }
}
