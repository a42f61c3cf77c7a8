//! Reads the memory of a stopped target in few system calls.

use std::ops::Range;

use foldhash::HashMap;

use super::source::{BATCH, Buffer, Source, len};
use crate::walk::Memory;

const PAGE: usize = super::source::PAGE as usize;
const NEAR: u64 = 2048;
const RECENT_SPANS: usize = 512;
const MAX_PAGES: usize = 4096;

/// For `tests/fuzz`: while this is not `None`, every cache adds to it.
#[cfg(any(fuzzing, clippy))]
pub(crate) static ADDRESSES_READ: std::sync::Mutex<Option<std::collections::BTreeSet<u64>>> =
    std::sync::Mutex::new(None);

/// A cache of the target's memory. It holds the prefetched ranges, and a whole page for each read outside them.
///
/// Until the cache is cleared, which also happens when it is full, later changes in the target are not seen.
#[derive(Default)]
pub(crate) struct Cache {
    source: Source,
    /// Only the first `used` bytes count. The rest is kept, so that it need not be zeroed again.
    buffer: Buffer,
    used: usize,
    /// The prefetched ranges, sorted by address, each with its offset in `buffer`.
    spans: Vec<(Range<u64>, usize)>,
    next_span: usize,
    pages: HashMap<u64, Option<usize>>,
    /// The prefetched range or the page that the last read was from, with its offset in `buffer`.
    last: (Range<u64>, usize),
    /// That offset is in the source instead, which is a copy and is read in place.
    is_last_in_copy: bool,
    /// The span of that copy that was last read in each MiB of addresses.
    recent_spans: Vec<(Range<u64>, usize)>,
}

impl Cache {
    pub fn new(source: Source) -> Self {
        Self { source, ..Self::default() }
    }

    /// Forgets everything, and reads through the stopped thread `tid` from now on.
    pub fn reset(&mut self, tid: u32) {
        self.source = Source::Live(tid);
        self.clear();
    }

    pub fn clear(&mut self) {
        self.used = 0;
        self.spans.clear();
        self.pages.clear();
        (self.last, self.is_last_in_copy) = ((0..0, 0), false);
    }

    /// Reads many small ranges at once. Ranges that cannot be read are left out.
    pub fn prefetch(&mut self, ranges: impl Iterator<Item = Range<u64>>) {
        if matches!(self.source, Source::Copy(_)) {
            return;
        }
        let mut ranges: Vec<Range<u64>> = ranges.filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        // Nearby ranges are joined, since one more range costs the kernel as much as copying `NEAR` bytes.
        ranges.dedup_by(|next, range| {
            let is_near = next.start <= range.end.saturating_add(NEAR);
            if is_near {
                range.end = range.end.max(next.end);
            }
            is_near
        });
        let mut left = &ranges[..];
        while !left.is_empty() {
            let batch = &left[..left.len().min(BATCH)];
            let mut at = self.used;
            let end = at
                + self
                    .source
                    .read_ranges(batch, self.buffer.room(at..at + batch.iter().map(len).sum::<usize>()));
            for range in batch {
                left = &left[1..];
                // The kernel stops at the first range that it cannot read. Skip that range, and start a new batch after it.
                if at + len(range) > end {
                    break;
                }
                self.spans.push((range.clone(), at));
                at += len(range);
            }
            self.used = at;
        }
        self.spans.sort_unstable_by_key(|(range, _)| range.start);
    }

    /// Brings what another processor has read into this one's cache. In order, that is far quicker than as it is needed.
    pub fn warm(&self) {
        const LINE: usize = 64;
        std::hint::black_box(self.buffer[..self.used].iter().step_by(LINE).fold(0, |all, byte| all | byte));
    }

    /// Fills `buffer` from `address`.
    pub fn read(&mut self, mut address: u64, mut buffer: &mut [u8]) -> Option<()> {
        while !buffer.is_empty() {
            let bytes = self.bytes_at(address)?;
            let (now, later) = buffer.split_at_mut(bytes.len().min(buffer.len()));
            now.copy_from_slice(&bytes[..now.len()]);
            (address, buffer) = (address.checked_add(now.len() as u64)?, later);
        }
        Some(())
    }

    #[inline]
    pub fn read_array<const N: usize>(&mut self, address: u64) -> Option<[u8; N]> {
        if let Some(bytes) = self.bytes_at(address)?.first_chunk() {
            return Some(*bytes);
        }
        let mut bytes = [0; N];
        self.read(address, &mut bytes).map(|()| bytes)
    }

    #[inline]
    pub fn read_words<const N: usize>(&mut self, address: u64) -> Option<[u64; N]> {
        if let Some(words) = self.bytes_at(address)?.as_chunks().0.first_chunk() {
            return Some(words.map(u64::from_le_bytes));
        }
        let mut words = [[0; 8]; N];
        self.read(address, words.as_flattened_mut()).map(|()| words.map(u64::from_le_bytes))
    }

    /// The cached bytes from `address` to the end of its span or page, which is read if need be. Never empty.
    #[inline]
    fn bytes_at(&mut self, address: u64) -> Option<&[u8]> {
        #[cfg(any(fuzzing, clippy))]
        ADDRESSES_READ.lock().ok()?.as_mut().map(|all| all.insert(address));
        if !self.last.0.contains(&address) {
            self.last = self.find(address)?;
        }
        let bytes = match &self.source {
            Source::Copy(copy) if self.is_last_in_copy => copy.bytes(),
            _ => &self.buffer,
        };
        let (range, at) = &self.last;
        bytes.get(at + (address - range.start) as usize..at + (range.end - range.start) as usize)
    }

    fn find(&mut self, address: u64) -> Option<(Range<u64>, usize)> {
        if let Source::Copy(copy) = &self.source {
            self.recent_spans.resize(RECENT_SPANS, (0..0, 0));
            let recent = &mut self.recent_spans[(address >> 20) as usize % RECENT_SPANS];
            let span = if recent.0.contains(&address) { Some(recent.clone()) } else { copy.span_at(address) };
            span.iter().for_each(|span| *recent = span.clone());
            (self.last, self.is_last_in_copy) = ((0..0, 0), span.is_some());
            if span.is_some() {
                return span;
            }
        }
        // Spans are mostly read in order, so try the one after the last hit before searching.
        if !self.spans.get(self.next_span).is_some_and(|(range, _)| range.contains(&address)) {
            self.next_span =
                self.spans.partition_point(|(range, _)| range.start <= address).saturating_sub(1);
        }
        if let Some(span) = self.spans.get(self.next_span).filter(|(range, _)| range.contains(&address)) {
            self.next_span += 1;
            return Some(span.clone());
        }
        if self.pages.len() >= MAX_PAGES {
            self.clear();
        }
        let start = address & !(PAGE as u64 - 1);
        let at = *self.pages.entry(start).or_insert_with(|| {
            let at = self.used.next_multiple_of(Buffer::ALIGNMENT);
            self.source.read(start, self.buffer.room(at..at + PAGE))?;
            self.used = at + PAGE;
            Some(at)
        });
        Some((start..start.checked_add(PAGE as u64)?, at?))
    }
}

impl Memory for Cache {
    #[inline]
    fn read_word(&mut self, address: u64) -> Option<u64> {
        self.read_array(address).map(u64::from_le_bytes)
    }
}
