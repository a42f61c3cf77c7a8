//! Reads much memory in order, and passes over the pages that have nothing of what is sought.
//!
//! Most of a large heap is text, numbers and buffers. Such a page is dismissed by the thread that has read it, while it is in that
//! processor's cache.

use std::ops::Range;
use std::sync::mpsc;
use std::thread;

use super::resident;
use super::source::{Buffer, PAGE, Scan, Source};

const PAGE_SIZE: usize = PAGE as usize;
/// The pages in a batch: few enough to stay in a processor's own cache.
const PAGES: usize = 64;
/// A page is visited also if a word that is sought lies this soon after it, so that a short record may cross into the next.
const OVERLAP: usize = 128;

pub(crate) struct Sweep<'a> {
    pub source: &'a Source,
    /// Whole pages, sorted by address.
    pub ranges: &'a [Range<u64>],
    /// The values of which a page must have one. With `None`, every page is visited.
    pub sought: Option<Range<u64>>,
    /// A second thread may read too.
    pub has_helper: bool,
}

/// The readable pages of one batch, one after another in `bytes`.
#[derive(Default)]
struct Batch {
    bytes: Buffer,
    /// The address and the offset of each page that is to be visited.
    wanted: Vec<(u64, usize)>,
}

impl Sweep<'_> {
    /// Calls `visit` with each page that is wanted, in order, until that gives [`Scan::Stop`].
    pub fn run(&self, mut visit: impl FnMut(u64, &[u8]) -> Scan) {
        const WORTH_A_THREAD: usize = 16 * PAGES;
        let mut visit_all = |bytes: &[u8], wanted: &[(u64, usize)]| {
            wanted.iter().all(|&(address, at)| {
                visit(address, &bytes[at..at + PAGE_SIZE]).next_page(address) != u64::MAX
            })
        };
        if let Source::Copy(copy) = self.source {
            let mut runs = copy.runs(self.ranges).flat_map(|(start, bytes)| {
                (start..).step_by(PAGES * PAGE_SIZE).zip(bytes.chunks(PAGES * PAGE_SIZE))
            });
            runs.all(|(start, bytes)| visit_all(bytes, &self.wanted((start..).step_by(PAGE_SIZE), bytes)));
            return;
        }
        let pages = || self.ranges.iter().flat_map(|range| range.clone().step_by(PAGE_SIZE));
        let batches = || {
            let mut pages = pages();
            let next_batch = move || Vec::from_iter(pages.by_ref().take(PAGES));
            std::iter::repeat_with(next_batch).take_while(|batch| !batch.is_empty()).enumerate()
        };
        // The calling thread reads fewer than half of the batches, since it also visits every batch.
        let is_helpers = |turn: usize| matches!(turn % 5, 0 | 2 | 4);
        thread::scope(|scope| {
            let ((send, filled), (give_back, spare)) =
                (mpsc::sync_channel::<Batch>(2), mpsc::channel::<Batch>());
            let help = move || {
                let read = |pages| self.read(spare.try_recv().unwrap_or_default(), pages);
                batches()
                    .filter(|&(turn, _)| is_helpers(turn))
                    .all(|(_, pages)| send.send(read(pages)).is_ok())
            };
            let has_helper = self.has_helper
                && pages().nth(WORTH_A_THREAD).is_some()
                && thread::Builder::new().spawn_scoped(scope, help).is_ok();
            let mut own = Batch::default();
            for (turn, pages) in batches() {
                let is_own = !(has_helper && is_helpers(turn));
                let batch =
                    if is_own { Ok(self.read(std::mem::take(&mut own), pages)) } else { filled.recv() };
                let Some(batch) = batch.ok().filter(|batch| visit_all(&batch.bytes, &batch.wanted)) else {
                    return;
                };
                if is_own { own = batch } else { _ = give_back.send(batch) }
            }
        });
    }

    /// Reads the pages at `addresses` into the buffer of `spare`, leaving out any that cannot be read.
    fn read(&self, spare: Batch, mut addresses: Vec<u64>) -> Batch {
        let (mut bytes, mut done) = (spare.bytes, 0);
        while done < addresses.len() {
            let mut ranges: Vec<Range<u64>> = Vec::new();
            for &page in &addresses[done..] {
                resident::add(&mut ranges, page..page.saturating_add(PAGE));
            }
            done +=
                self.source.read_ranges(&ranges, bytes.room(done * PAGE_SIZE..PAGES * PAGE_SIZE)) / PAGE_SIZE;
            if done < addresses.len() {
                addresses.remove(done);
            }
        }
        Batch { wanted: self.wanted(addresses.into_iter(), &bytes[..done * PAGE_SIZE]), bytes }
    }

    /// Of the pages in `bytes`, the last is always wanted, as what follows it is not known.
    fn wanted(&self, addresses: impl Iterator<Item = u64>, bytes: &[u8]) -> Vec<(u64, usize)> {
        let is_wanted = |&(_, at): &(u64, usize)| {
            let with_overlap = bytes.get(at..at + PAGE_SIZE + OVERLAP);
            with_overlap.zip(self.sought.as_ref()).is_none_or(|(bytes, sought)| has_word_in(bytes, sought))
        };
        addresses.zip((0..bytes.len()).step_by(PAGE_SIZE)).filter(is_wanted).collect()
    }
}

/// `values` must be fewer than 2^63. The test goes by signs, which SSE2 can do for two words at once, unlike a comparison.
fn has_word_in(bytes: &[u8], values: &Range<u64>) -> bool {
    const BLOCK: usize = 33 * 16;
    let (start, len) = (values.start, values.end.saturating_sub(values.start));
    bytes.chunks(BLOCK).any(|block| {
        let distances = block.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word).wrapping_sub(start));
        distances.fold(0, |signs, distance| signs | !distance & distance.wrapping_sub(len)) >> 63 != 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::this_process;

    #[test]
    fn only_the_pages_with_or_just_before_a_sought_word_and_the_last_of_each_batch_are_visited() {
        const COUNT: usize = 20 * PAGES;
        let mut memory = memmap2::MmapMut::map_anon(COUNT * PAGE_SIZE).unwrap();
        let words = [
            (3, 800, 100),
            (5, 800, 99),
            (7, 800, 200),
            (9, 120, 199),
            (700, 4088, 150),
            (702, 0, 1 << 63 | 150),
        ];
        for (page, offset, word) in words {
            memory[page * PAGE_SIZE + offset..][..8].copy_from_slice(&u64::to_le_bytes(word));
        }
        let start = memory.as_ptr() as u64;
        let copy = crate::handmade::Pages::default().put_bytes(start, &memory).source();
        for (source, has_helper) in [(&this_process(), false), (&this_process(), true), (&copy, false)] {
            let (ranges, mut visited) = (&[start..start + memory.len() as u64], Vec::new());
            Sweep { source, ranges, sought: Some(100..200), has_helper }.run(|address, page| {
                assert_eq!(page, &memory[(address - start) as usize..][..PAGE_SIZE]);
                visited.push((address - start) as usize / PAGE_SIZE);
                Scan::Next
            });
            let expected =
                (0..COUNT).filter(|page| [3, 8, 9, 700].contains(page) || page % PAGES == PAGES - 1);
            assert_eq!(visited, Vec::from_iter(expected));
        }
    }
}
