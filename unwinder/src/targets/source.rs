//! Where a target's memory comes from: a live process, a copy of one, or a core file.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::copy::MemoryCopy;
use super::core::Core;
pub(crate) use super::pages::*;
use super::{procfs, resident};

#[derive(Clone)]
pub(crate) enum Source {
    /// A live process, read through the thread with this id.
    Live(u32),
    Copy(Arc<MemoryCopy>),
    Core(Arc<Core>),
}

impl Default for Source {
    /// A source from which nothing can be read.
    fn default() -> Self {
        Self::Live(0)
    }
}

impl Source {
    pub fn tid(&self) -> Option<u32> {
        match self {
            Self::Live(tid) => Some(*tid),
            Self::Copy(copy) => Some(copy.tid),
            Self::Core(_) => None,
        }
    }

    /// The target's mappings, sorted by address.
    pub fn mappings(&self) -> io::Result<Vec<Mapping>> {
        match self {
            Self::Live(tid) => procfs::mappings(*tid),
            Self::Copy(copy) => Ok(copy.mappings.clone()),
            Self::Core(core) => Ok(core.mappings.clone()),
        }
    }

    /// About how many bytes a search of all the target's data reads.
    pub fn data_size(&self) -> u64 {
        if let Self::Live(tid) = self {
            return procfs::own_memory(*tid).unwrap_or(0);
        }
        let data = self.mappings().unwrap_or_default().into_iter().filter(Mapping::is_data);
        let resident = self.resident(&Vec::from_iter(data.map(|mapping| mapping.range)));
        resident.iter().fold(0, |size, range| size.saturating_add(range.end - range.start))
    }

    /// Fills `buffer` from `address`, or fails.
    pub fn read(&self, address: u64, buffer: &mut [u8]) -> Option<()> {
        let range = address..address.checked_add(buffer.len() as u64)?;
        (self.read_ranges(&[range], buffer) == buffer.len()).then_some(())
    }

    /// Reads up to [`BATCH`] ranges, end to end, as far as the first unreadable byte. Returns the bytes read.
    pub fn read_ranges(&self, ranges: &[Range<u64>], buffer: &mut [u8]) -> usize {
        match self {
            Self::Live(tid) => read_process(*tid, ranges, buffer).unwrap_or(0),
            Self::Copy(copy) => copy.read_ranges(ranges, buffer),
            Self::Core(core) => core.read_ranges(ranges, buffer),
        }
    }

    /// The parts of `ranges` that may hold more than zeroes. `ranges` and the result are whole pages, sorted by address.
    ///
    /// Reading the other pages would be slow, and would make a live process grow page tables.
    pub fn resident(&self, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
        match self {
            Self::Live(tid) => resident::in_process(*tid, ranges),
            Self::Copy(copy) => copy.resident(ranges),
            Self::Core(core) => core.resident(ranges),
        }
    }

    /// The page at `address`, unless reading it would bring it into memory.
    pub fn resident_page(&self, address: u64) -> Option<[u8; PAGE as usize]> {
        let mut page = [0; PAGE as usize];
        self.resident(&[address..address.checked_add(PAGE)?]).first()?;
        self.read(address, &mut page).map(|()| page)
    }

    /// Calls `visit` with each readable page of `ranges`, which are whole pages, sorted by address.
    pub fn scan(&self, ranges: &[Range<u64>], mut visit: impl FnMut(u64, &[u8]) -> Scan) {
        const MAX_READ: u64 = 64 * PAGE;
        let (mut left, mut next, mut size) = (ranges, 0, PAGE);
        let (mut batch, mut buffer) = (Vec::<Range<u64>>::new(), Buffer::default());
        loop {
            left = &left[left.partition_point(|range| range.end <= next)..];
            let mut room = size;
            batch.clear();
            batch.extend(left.iter().map_while(|range| {
                let start = range.start.max(next);
                let len = range.end.checked_sub(start)?.min(room);
                room -= len;
                (len > 0).then(|| start..start + len)
            }));
            let Some(end) = batch.last().map(|last| last.end) else { return };
            let read = self.read_ranges(&batch, buffer.room(0..size as usize));
            let mut pages = buffer[..read].chunks_exact(PAGE as usize);
            for address in batch.iter().flat_map(|range| range.clone().step_by(PAGE as usize)) {
                let after = address.saturating_add(PAGE);
                match pages.next() {
                    Some(page) if address >= next => next = visit(address, page).next_page(address),
                    Some(_) => {}
                    None => {
                        next = next.max(after);
                        break;
                    }
                }
            }
            // Double the size of the next read, but go back to one page if `visit` has skipped past the end of this one.
            size = if next > end { PAGE } else { (size * 2).min(MAX_READ) };
        }
    }
}
