//! A file's data with its relocations applied, as if it were loaded with a bias of zero.

use std::sync::Arc;

use foldhash::HashMap;

use crate::elf::{Elf, Section};
use crate::target::source::word_at;

pub(super) struct Data {
    pub elf: Arc<Elf>,
    pointers: HashMap<u64, u64>,
}

impl Data {
    pub fn new(elf: Arc<Elf>) -> Self {
        Self { pointers: elf.own_pointers(), elf }
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        let in_file = || self.elf.loaded_from(address)?.bytes.first_chunk().copied().map(u64::from_le_bytes);
        self.pointers.get(&address).copied().or_else(in_file)
    }

    pub fn words<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        let words = std::array::from_fn(|index| self.word(address.wrapping_add(8 * index as u64)));
        words.iter().all(Option::is_some).then(|| words.map(Option::unwrap_or_default))
    }

    pub fn text(&self, address: u64, len: u64) -> Option<String> {
        String::from_utf8(self.elf.loaded_from(address)?.bytes.get(..len.try_into().ok()?)?.to_vec()).ok()
    }

    /// The address of each run of three words that passes `test`, writable data first. `test` gets the words unrelocated.
    pub fn search(&self, test: impl Fn([u64; 3]) -> bool + Copy) -> impl Iterator<Item = u64> {
        let segments = self.elf.segments().iter().rev().filter(|segment| !segment.executable);
        let sections =
            segments.filter_map(|it| self.elf.loaded_from(it.address.checked_next_multiple_of(8)?));
        sections.flat_map(move |Section { address, bytes }| {
            let fits = |&offset: &usize| test([0, 8, 16].map(|word| word_at(&bytes, offset + word)));
            let offsets = (0..bytes.len()).step_by(8).filter(fits);
            Vec::from_iter(offsets.map(|offset| address.wrapping_add(offset as u64)))
        })
    }
}
