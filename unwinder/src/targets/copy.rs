//! A copy of a stopped process's data pages, so that the process can run again while the copy is searched.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use memmap2::{Advice, MmapMut};

use super::pages::{BATCH, Mapping, PAGE, holding, len, read_in_parts, read_process, searched_mappings};
use super::{procfs, resident};
use crate::spare_memory;

/// The fewest bytes that are worth copying on a second thread.
const WORTH_A_THREAD: usize = 2 << 20;

/// Memory of ours that is ready to take a copy.
pub(crate) struct Room(MmapMut);

impl Room {
    /// Allocates room to copy a process that has `size` bytes of anonymous memory. `None` if that is over `limit`, or cannot
    /// be spared.
    pub fn new(size: u64, limit: u64) -> Option<Self> {
        let most = Some(limit.min(spare_memory::bytes()? / 4)).filter(|&most| most >= size)?;
        // Map more than `size`: the process may grow, and file pages and zero pages that it has only read are copied too.
        let mut bytes = MmapMut::map_anon(most.min(4 * size + (64 << 20)) as usize).ok()?;
        let _ = bytes.advise(Advice::HugePage);
        // Faulting a page in takes longer than filling it, so the pages are touched now, before the stop.
        let touch = |part: &mut [u8]| part.iter_mut().step_by(PAGE as usize).for_each(|byte| *byte = 1);
        let (low, high) = bytes[..size as usize].split_at_mut(size as usize / 2);
        thread::scope(|scope| {
            _ = thread::Builder::new().spawn_scoped(scope, || touch(high));
            touch(low);
        });
        Some(Self(bytes))
    }
}

pub(crate) struct MemoryCopy {
    pub pid: u32,
    pub tid: u32,
    pub mappings: Vec<Mapping>,
    /// What the process's `CLOCK_MONOTONIC` read when the copy was taken.
    pub now: Option<Duration>,
    /// The copied ranges, sorted by address, each with its offset in `bytes`.
    spans: Vec<(Range<u64>, usize)>,
    bytes: MmapMut,
}

impl MemoryCopy {
    /// Copies the resident pages of the [`searched_mappings`], and those around each address in `futexes`, in any mapping.
    /// Gives `room` back if the copy fails or does not fit.
    pub fn take((pid, tid): (u32, u32), room: Room, futexes: &[u64]) -> Result<Self, Room> {
        let Ok(mappings) = procfs::mappings(tid) else { return Err(room) };
        let mut wanted = Vec::from_iter(searched_mappings(&mappings).0.iter().map(|it| it.range.clone()));
        for &word in futexes {
            let Some(Mapping { range, .. }) = holding(&mappings, |it| &it.range, word) else { continue };
            let page = word & !(PAGE - 1);
            wanted.push(page.saturating_sub(PAGE).max(range.start)..(page + 2 * PAGE).min(range.end));
        }
        wanted.sort_unstable_by_key(|range| range.start);
        let mut data: Vec<Range<u64>> = Vec::new();
        wanted.into_iter().for_each(|range| resident::add(&mut data, range));
        let mut first = resident::in_process(tid, &data);
        let size: usize = first.iter().map(len).sum();
        if size > room.0.len() {
            return Err(room);
        }
        let Room(mut bytes) = room;
        let half = if size < 2 * WORTH_A_THREAD { size } else { (size / 2).next_multiple_of(PAGE as usize) };
        let second = split_off(&mut first, half);
        let (low, high) = bytes.split_at_mut(half);
        let spans = thread::scope(|scope| {
            let read_second = || read_all(tid, second.clone(), high, half);
            let helper =
                (!second.is_empty()).then(|| thread::Builder::new().spawn_scoped(scope, read_second));
            let mut spans = read_all(tid, first, low, 0);
            spans.extend(helper.map_or(Some(Vec::new()), |helper| helper.ok()?.join().ok())?);
            Some(spans)
        });
        match spans {
            Some(spans) => Ok(Self { pid, tid, mappings, now: procfs::monotonic_clock(tid), spans, bytes }),
            None => Err(Room(bytes)),
        }
    }

    /// Makes a copy for tests, with no process behind it. `runs` has the address and bytes of each run of pages, in order.
    #[cfg(test)]
    pub fn of_pages(runs: &[(u64, &[u8])]) -> Self {
        let all = runs.iter().flat_map(|(_, bytes)| bytes.iter().copied()).collect::<Vec<u8>>();
        let mut bytes = MmapMut::map_anon(all.len()).unwrap();
        bytes.copy_from_slice(&all);
        let ranges = runs.iter().map(|&(start, bytes)| start..start + bytes.len() as u64);
        let spans = ranges
            .clone()
            .scan(0, |end, range| Some((range.clone(), std::mem::replace(end, *end + len(&range)))));
        let mappings =
            ranges.map(|range| Mapping { range, readable: true, writable: true, ..Mapping::default() });
        Self { pid: 1, tid: 0, mappings: mappings.collect(), now: None, spans: spans.collect(), bytes }
    }

    pub fn into_room(self) -> Room {
        Room(self.bytes)
    }

    /// As `Source::read_ranges`. Code and constants are not in the copy, and are read from the live process.
    /// A read of writable shared data that was not copied fails, since the data may have changed.
    pub fn read_ranges(&self, ranges: &[Range<u64>], buffer: &mut [u8]) -> usize {
        read_in_parts(ranges, buffer, |wanted, buffer| self.read_some(wanted, buffer))
    }

    fn read_some(&self, wanted: Range<u64>, buffer: &mut [u8]) -> Option<usize> {
        let next = self.spans.get(self.spans.partition_point(|(span, _)| span.end <= wanted.start));
        if let Some((span, offset)) = next.filter(|(span, _)| span.start <= wanted.start) {
            let from = offset + (wanted.start - span.start) as usize;
            let len = len(&(wanted.start..wanted.end.min(span.end)));
            buffer.get_mut(..len)?.copy_from_slice(&self.bytes[from..from + len]);
            return Some(len);
        }
        let mapping = holding(&self.mappings, |mapping| &mapping.range, wanted.start)
            .filter(|it| it.readable && !(it.shared && it.writable && !it.executable))?;
        let end = wanted.end.min(mapping.range.end).min(next.map_or(u64::MAX, |(span, _)| span.start));
        let buffer = buffer.get_mut(..len(&(wanted.start..end)))?;
        if mapping.is_data() && mapping.inode == 0 {
            buffer.fill(0);
            return Some(buffer.len());
        }
        read_process(self.tid, &[wanted.start..end], buffer).ok()
    }

    /// The address and the bytes of each part of `ranges` that was copied.
    pub fn runs(&self, ranges: &[Range<u64>]) -> impl Iterator<Item = (u64, &[u8])> {
        ranges.iter().flat_map(move |range| {
            let spans = self.spans[self.spans.partition_point(|(span, _)| span.end <= range.start)..].iter();
            spans.take_while(|(span, _)| span.start < range.end).map(|(span, offset)| {
                let part = span.start.max(range.start)..span.end.min(range.end);
                (part.start, &self.bytes[offset + (part.start - span.start) as usize..][..len(&part)])
            })
        })
    }

    /// The copied range that has `address`, and that range's offset in [`bytes`](Self::bytes).
    pub fn span_at(&self, address: u64) -> Option<(Range<u64>, usize)> {
        holding(&self.spans, |(span, _)| span, address).cloned()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn resident(&self, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
        let mut found: Vec<Range<u64>> = Vec::new();
        self.runs(ranges)
            .for_each(|(start, bytes)| resident::add(&mut found, start..start + bytes.len() as u64));
        found
    }
}

/// Shortens `ranges` to cover only their first `kept` bytes, and returns the ranges that were cut off.
fn split_off(ranges: &mut Vec<Range<u64>>, mut kept: usize) -> Vec<Range<u64>> {
    let is_cut = |range: &Range<u64>| kept.checked_sub(len(range)).map(|left| kept = left).is_none();
    let Some(place) = ranges.iter().position(is_cut) else { return Vec::new() };
    let mut rest = ranges.split_off(place);
    let cut = rest[0].start + kept as u64;
    if kept > 0 {
        ranges.push(rest[0].start..cut);
    }
    rest[0].start = cut;
    rest
}

/// Reads whole pages into `buffer`, which starts at `offset` in the copy. Returns the spans that could be read.
fn read_all(
    tid: u32,
    mut ranges: Vec<Range<u64>>,
    buffer: &mut [u8],
    offset: usize,
) -> Vec<(Range<u64>, usize)> {
    let (mut spans, mut done, mut next) = (Vec::<(Range<u64>, usize)>::new(), 0, 0);
    while next < ranges.len() {
        let end = ranges.len().min(next + BATCH);
        let mut read = read_process(tid, &ranges[next..end], &mut buffer[done..]).unwrap_or(0);
        for range in &mut ranges[next..end] {
            let part = range.start..range.start + read.min(len(range)) as u64;
            if !part.is_empty() {
                spans.push((part.clone(), offset + done));
            }
            (read, done) = (read - len(&part), done + len(&part));
            // The kernel stops at the first page that it cannot read, so go on from the page after that one.
            range.start = range.end.min(part.end + PAGE);
            next += usize::from(range.is_empty());
            if part.end < range.end {
                break;
            }
        }
    }
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_split_at_a_size() {
        let split = |kept: usize| {
            let mut first = vec![0..4, 10..14];
            let second = split_off(&mut first, kept);
            (first, second)
        };
        assert_eq!(split(6), (vec![0..4, 10..12], vec![12..14]));
        assert_eq!(split(4), (vec![0..4], vec![10..14]));
        assert_eq!(split(8), (vec![0..4, 10..14], vec![]));
    }

    #[test]
    fn a_page_that_cannot_be_read_is_left_out() {
        let own = MmapMut::map_anon(2 * PAGE as usize).unwrap();
        let (start, mut buffer) = (own.as_ptr() as u64, vec![1; 4 * PAGE as usize]);
        let ranges = vec![PAGE..3 * PAGE, start..start + 2 * PAGE];
        let spans = read_all(std::process::id(), ranges.clone(), &mut buffer, 8);
        assert_eq!(spans, [(ranges[1].clone(), 8)]);
    }
}
