//! A process's mappings of code, as perf's records build them up.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::target::source::Mapping;

/// The mappings by start address, each with what is known of its file.
#[derive(Clone)]
pub(super) struct Mapped<File>(pub BTreeMap<u64, (Mapping, File)>);

impl<File> Default for Mapped<File> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<File: Clone> Mapped<File> {
    /// Adds a mapping, in place of whatever it covers.
    pub fn add(&mut self, new: Mapping, file: File) {
        let Range { start, end } = new.range;
        let covered = self.0.range(..end).rev().take_while(|(_, (old, _))| old.range.end > start);
        for (old, file) in Vec::from_iter(covered.map(|(_, old)| old.clone())) {
            self.0.remove(&old.range.start);
            let remains = [old.range.start..start, end..old.range.end];
            for range in remains.into_iter().filter(|part| !part.is_empty()) {
                let skipped = range.start - old.range.start;
                let offset = if old.inode == 0 { 0 } else { old.offset.wrapping_add(skipped) };
                self.0.insert(range.start, (Mapping { range, offset, ..old.clone() }, file.clone()));
            }
        }
        self.0.insert(start, (new, file));
    }
}
