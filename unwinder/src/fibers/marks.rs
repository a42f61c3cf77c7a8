//! What shows a continuation to be still where a search has found it.

use std::ops::Range;

use crate::target::memory::Cache;
use crate::walk::Memory;

#[derive(Clone, Debug, Default)]
pub(crate) struct Marks {
    /// Each is an address and its value. The pointer that owns the continuation is among them.
    pub(super) words: Vec<(u64, u64)>,
    /// Where its registers are saved, for its runtime's own check.
    pub(super) context: u64,
    /// No owner that is surely current was seen, so its context, or which stacks belong to it, is a guess.
    pub is_doubtful: bool,
}

impl Marks {
    pub(super) fn of(words: impl IntoIterator<Item = (u64, u64)>) -> Self {
        Self { words: words.into_iter().collect(), ..Self::default() }
    }

    pub(super) fn places(&self) -> impl Iterator<Item = Range<u64>> {
        self.words.iter().map(|&(address, _)| address..address.saturating_add(8))
    }

    pub(super) fn hold(&self, memory: &mut Cache) -> bool {
        self.words.iter().all(|&(address, value)| memory.read_word(address) == Some(value))
    }
}
