//! The chunks of glibc's `malloc`, which tell what is in use from what a program has freed.
//!
//! A chunk is 16-aligned. Its second word is its size, whose lowest bit says that the chunk before
//! is in use. The contents start at the third word.

use std::ops::Range;

use foldhash::HashMap;

use super::source::{Mapping, PAGE, Scan, Source, word_at};

const HEADER: u64 = 16;
const PREVIOUS_IN_USE: u64 = 1;
const IS_MAPPED: u64 = 2;
const SMALLEST: u64 = 32;
/// The largest freed chunk that glibc may keep in a cache (a tcache or fast bin), where it stays marked as in use.
const LARGEST_CACHED: u64 = 0x410;
const LARGEST_WITHOUT_KEY: u64 = 0x80;
/// The heaps of all threads but the first are aligned to this.
const THREAD_HEAP: u64 = 64 << 20;
/// The most thread heaps that are looked for in one mapping. The kernel merges adjacent full heaps into one mapping.
const MAX_JOINED: usize = 4096;
/// The kernel's name for the first thread's heap.
pub(crate) const FIRST_HEAP: &str = "[heap]";

pub(crate) struct Chunk {
    pub contents: Range<u64>,
    pub in_use: bool,
}

/// The `wanted` chunks of a mapping, sorted by address. `None` unless the mapping is a heap whose chunk sizes add up.
pub(crate) fn chunks(
    source: &Source,
    mapping: &Mapping,
    wanted: impl Fn(&Chunk) -> bool,
) -> Option<Vec<Chunk>> {
    match with_own_mappings(source, mapping.range.clone()) {
        Some(own) => Some(own.into_iter().filter(wanted).collect()),
        None => in_heap(source, mapping, wanted),
    }
}

/// Whether a mapping of a live process may be a heap: it is `[heap]`, or is anonymous and aligned like a thread's heap.
pub(crate) fn may_be_heap(mapping: &Mapping) -> bool {
    mapping.is_data()
        && (mapping.path.as_os_str() == FIRST_HEAP
            || mapping.inode == 0 && mapping.range.start.is_multiple_of(THREAD_HEAP))
}

/// The free chunks of all heaps, sorted by address. `None` if the chunk sizes of some heap do not add up.
pub(crate) fn freed(source: &Source, mappings: &[Mapping]) -> Option<Vec<Range<u64>>> {
    // Treat consecutive `[heap]` mappings as one heap, since a guard page inside an allocation splits the mapping.
    let is_same_heap = |a: &Mapping, b: &Mapping| a.path.as_os_str() == FIRST_HEAP && a.path == b.path;
    let mut freed: Vec<Range<u64>> = Vec::new();
    for parts in mappings.chunk_by(is_same_heap).filter(|parts| parts[0].is_data()) {
        let (mapping, whole) = (&parts[0], parts[0].range.start..parts[parts.len() - 1].range.end);
        let starts =
            (whole.start.checked_next_multiple_of(THREAD_HEAP)?..whole.end).step_by(THREAD_HEAP as usize);
        let mut heaps: Vec<Range<u64>> =
            starts.take(MAX_JOINED).filter_map(|start| thread_heap(source, start)).collect();
        let is_surely_heap = !heaps.is_empty() || mapping.path.as_os_str() == FIRST_HEAP;
        if heaps.is_empty() {
            heaps.push(whole);
        }
        for range in heaps {
            match in_heap(source, &Mapping { range, ..mapping.clone() }, |chunk| !chunk.in_use) {
                Some(chunks) => freed.extend(chunks.into_iter().map(|chunk| chunk.contents)),
                None if is_surely_heap => return None,
                None => {}
            }
        }
    }
    Some(freed)
}

/// The thread heap at `start`, if any. Its header has the arena, the previous heap, the size, and the writable size.
fn thread_heap(source: &Source, start: u64) -> Option<Range<u64>> {
    let page = source.resident_page(start)?;
    let [arena, previous, size, writable] = [0, 8, 16, 24].map(|offset| word_at(&page, offset));
    let is_heap = (1..PAGE).contains(&(arena % THREAD_HEAP))
        && previous.is_multiple_of(THREAD_HEAP)
        && size.is_multiple_of(PAGE)
        && (PAGE..=writable).contains(&size)
        && writable <= THREAD_HEAP;
    is_heap.then(|| start..start.saturating_add(size))
}

fn in_heap(source: &Source, mapping: &Mapping, wanted: impl Fn(&Chunk) -> bool) -> Option<Vec<Chunk>> {
    let Range { start, end } = mapping.range;
    // A core does not say which mapping is the first thread's heap, so there any anonymous mapping may be it.
    let may_be_first =
        mapping.path.as_os_str() == FIRST_HEAP || (source.tid().is_none() && mapping.inode == 0);
    if !may_be_first && !start.is_multiple_of(THREAD_HEAP) {
        return None;
    }
    let mut head = [0; 2 * PAGE as usize];
    source.read(start, &mut head)?;
    // Search for the first chunk, since an arena, or the thread-locals of a static program, may come before it.
    let is_first = |&offset: &usize| {
        let size = word_at(&head, offset + 8);
        size & (PREVIOUS_IN_USE | IS_MAPPED | 8) == PREVIOUS_IN_USE && (SMALLEST..end - start).contains(&size)
    };
    let firsts = (0..head.len()).step_by(16).filter(is_first).take(16);
    firsts.into_iter().find_map(|offset| walk(source, start + offset as u64..end, &wanted))
}

fn walk(source: &Source, heap: Range<u64>, wanted: impl Fn(&Chunk) -> bool) -> Option<Vec<Chunk>> {
    let (mut at, mut found, mut links) = (heap.start, Vec::<Chunk>::new(), Links::default());
    let mut previous: Option<(Range<u64>, [u64; 2])> = None;
    source.scan(&[at & !(PAGE - 1)..heap.end], |address, page| {
        while let Some(offset) = at.checked_sub(address).filter(|&offset| offset < PAGE && at < heap.end) {
            let [size, first, second] = [8, 16, 24].map(|field| word_at(page, offset as usize + field));
            // When glibc moves on to a new heap, it ends the old one with a fence: two headers with no contents.
            let is_fence = heap.end - at <= 2 * HEADER && size & !7 <= HEADER;
            let size = if is_fence { (heap.end - at) | size & PREVIOUS_IN_USE } else { size };
            if size < SMALLEST && !is_fence || size & (IS_MAPPED | 8) != 0 || size & !7 > heap.end - at {
                return Scan::Stop;
            }
            let contents = at + HEADER..at + (size & !7) + 8;
            let mut words = [first, second].map(u64::to_le_bytes);
            if offset + HEADER == PAGE {
                source.read(contents.start, words.as_flattened_mut());
            }
            if let Some((contents, words)) = previous.replace((contents, words.map(u64::from_le_bytes))) {
                let in_use = size & PREVIOUS_IN_USE != 0;
                if !(in_use && links.add(&contents, words, &heap)) {
                    found.extend(Some(Chunk { contents, in_use }).filter(&wanted));
                }
            }
            at += size & !7;
        }
        if at < address { Scan::Stop } else { Scan::SkipTo(at) }
    });
    // The last chunk is the top chunk: memory that has yet to be handed out.
    let top = previous.map(|(contents, _)| Chunk { contents, in_use: false });
    found.extend(top.into_iter().chain(links.chunks()).filter(&wanted));
    found.sort_unstable_by_key(|chunk| chunk.contents.start);
    (at == heap.end || has_shrunk_to(source, heap.start, at)).then_some(found)
}

/// Chunks that are marked as in use, but look like freed chunks in one of glibc's caches. Such a chunk starts with a
/// *link*, the pointer to the next cached chunk, XORed with its own address >> 12 (since glibc 2.32). Then comes a key
/// that all cached chunks share. Maps the address of a chunk's contents to (decoded link, size, key).
#[derive(Default)]
struct Links(HashMap<u64, (u64, u64, u64)>);

impl Links {
    fn add(&mut self, contents: &Range<u64>, [first, key]: [u64; 2], heap: &Range<u64>) -> bool {
        let (size, link) = (contents.end - contents.start, first ^ contents.start >> 12);
        let fits = size <= LARGEST_CACHED && (link == 0 || (link.is_multiple_of(16) && heap.contains(&link)));
        if fits {
            self.0.insert(contents.start, (link, size, if size <= LARGEST_WITHOUT_KEY { 0 } else { key }));
        }
        fits
    }

    /// The chunks, each marked as free if following its next-chunk pointers ends in null, or passes several chunks with no
    /// cycle. One plausible pointer is not enough: in a heap at a low address, any pointer decodes to a plausible one.
    fn chunks(&self) -> impl Iterator<Item = Chunk> {
        const FOLLOWED: usize = 8;
        self.0.iter().map(|(&start, &(link, size, key))| {
            let next = |link: &u64| {
                self.0.get(link).filter(|next| (next.1, next.2) == (size, key)).map(|next| next.0)
            };
            let list: Vec<u64> = std::iter::successors(Some(link), next).take(FOLLOWED).collect();
            let is_cached = list.last() == Some(&0) || (list.len() == FOLLOWED && !list[1..].contains(&link));
            Chunk { contents: start..start + size, in_use: !is_cached }
        })
    }
}

/// Whether the size in a thread heap's header says that the heap ends at `end`. A heap that shrinks keeps its mapping.
fn has_shrunk_to(source: &Source, first_chunk: u64, end: u64) -> bool {
    let (start, mut size) = (first_chunk & !(THREAD_HEAP - 1), [0; 8]);
    first_chunk - start < 2 * PAGE
        && source.read(start + 16, &mut size).is_some()
        && u64::from_le_bytes(size) == end - start
}

/// The chunks of a mapping made up of large allocations, which each got their own `mmap` and which the kernel has merged.
fn with_own_mappings(source: &Source, mapping: Range<u64>) -> Option<Vec<Chunk>> {
    let (mut at, mut found, mut header) = (mapping.start, Vec::<Chunk>::new(), [0; HEADER as usize]);
    while at < mapping.end {
        source.resident(&[at..at + PAGE]).first().and_then(|_| source.read(at, &mut header))?;
        let end = at.checked_add(mapped_size(&header)?)?;
        found.push(Chunk { contents: at + HEADER..end, in_use: true });
        at = end;
    }
    (at == mapping.end).then_some(found)
}

/// The size of the allocation's mapping, if `page` starts an allocation that has a mapping of its own.
pub(crate) fn mapped_size(page: &[u8]) -> Option<u64> {
    let size =
        word_at(page, 8).checked_sub(IS_MAPPED).filter(|&size| word_at(page, 0) == 0 && size > 16 * PAGE)?;
    // Try the size with and without the header added, because since glibc 2.43 the stored size leaves the header out.
    [size, size.checked_add(HEADER)?].into_iter().find(|size| size.is_multiple_of(PAGE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_chunks_size_is_read_with_or_without_its_header() {
        let size_of = |words: [u64; 2]| mapped_size(words.map(u64::to_le_bytes).as_flattened());
        let size = 64 * PAGE;
        assert_eq!([size, size - HEADER].map(|word| size_of([0, word | IS_MAPPED])), [Some(size); 2]);
        assert_eq!([size_of([0, size]), size_of([8, size | IS_MAPPED]), size_of([0, 0])], [None; 3]);
    }
}
