//! Searches memory for the frames of coroutines that have neither finished nor been destroyed.
//!
//! A finished frame has no resume function. gcc marks a destroyed frame, but clang leaves that to the allocator.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::kinds::{Kind, Kinds};
use crate::fibers::{Context, Search};
use crate::model::Cause;
use crate::target::malloc::{self, Chunk};
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::target::source::{PAGE, holding, word_at};
use crate::walk::Memory;

/// The most of one frame that is searched for pointers to other frames.
const MAX_SIZE: u64 = 64 << 10;
/// How far a frame whose size is not known is searched, beyond what its code is seen to use.
const MARGIN: u64 = 256;

#[derive(Clone)]
pub(super) struct CoroutineFrame {
    pub address: u64,
    pub end: u64,
    pub kind: Arc<Kind>,
    /// The name of the module that has its code.
    pub module: Arc<str>,
    /// Its first two words, and its index, as they were found.
    pub functions: [u64; 2],
    pub index: Option<u64>,
}

impl CoroutineFrame {
    fn read_index(&self, memory: &mut Cache) -> Option<u64> {
        let (field, mut bytes) = (self.kind.index?, [0; 8]);
        memory.read(self.address.wrapping_add(field.offset), &mut bytes[..field.size.into()])?;
        Some(u64::from_le_bytes(bytes))
    }

    /// Whether the word before the frame is the size that glibc gives a chunk for one. In the middle of another allocation, that
    /// shows that the frame was freed, and that its memory has been given out again and not yet written.
    fn had_own_chunk(&self, memory: &mut Cache) -> bool {
        const FLAGS: u64 = 7;
        let Kind { size, least_size, .. } = *self.kind;
        let sizes = size.map_or(least_size..least_size + MAX_SIZE, |size| size..size + 40);
        let header = memory.read_word(self.address.wrapping_sub(8)).unwrap_or(0);
        (header & !FLAGS).is_multiple_of(16) && header >= 32 && sizes.contains(&(header & !FLAGS))
    }

    pub fn is_as_found(&self, memory: &mut Cache) -> bool {
        memory.read_words(self.address) == Some(self.functions) && self.read_index(memory) == self.index
    }
}

/// `then` gets the live frames of the coroutines of `images`, sorted by address.
pub(super) fn search(
    cx: &mut Context<'_>,
    images: Vec<Image>,
    kinds: Arc<Kinds>,
    then: impl FnOnce(&mut Context<'_>, Vec<CoroutineFrame>) -> Search + 'static,
) -> Search {
    let code_of = |image: &Image| {
        let code = image.elf.segments().iter().filter(|it| it.executable);
        Vec::from_iter(code.map(|it| (it.address.wrapping_add(image.bias), it.file_size)))
    };
    let code = Vec::from_iter(images.iter().flat_map(code_of));
    let span = code.iter().map(|it| it.0).min().unwrap_or(0)
        ..code.iter().map(|it| it.0.saturating_add(it.1)).max().unwrap_or(0);
    let is_code = move |word: u64| code.iter().any(|&(start, size)| word.wrapping_sub(start) < size);
    // A page's last word is taken by itself, since the word after it is on the next page.
    let visit = move |address: u64, page: &[u8], found: &mut Vec<u64>| {
        for offset in (0..page.len()).step_by(8).filter(|&offset| is_code(word_at(page, offset))) {
            if offset + 8 == page.len() || is_code(word_at(page, offset + 8)) {
                found.push(address + offset as u64);
            }
        }
    };
    Search::collect(cx.data_ranges(), visit, move |cx, mut places| {
        let stacks = stacks(cx);
        places.retain(|&place| holding(&stacks, |it| it, place).is_none());
        let mut frames = identify(cx, &images, &kinds, &places);
        let doubtful = drop_freed(cx, &mut frames);
        then(cx, frames).warning_if(doubtful > 0, Cause::MayBeFreed, || {
            format!(
                "the count of C++ coroutines is an upper bound: {doubtful} frames are not from glibc's malloc, and their compiler does not \
                 mark one that was destroyed while suspended; gcc does"
            )
        })
    })
    .seeking(span)
}

/// The threads' stacks, sorted. A function that has run there may have left a copy of a frame's first words.
fn stacks(cx: &mut Context<'_>) -> Vec<Range<u64>> {
    let mappings = cx.mappings();
    let outermost = cx
        .threads
        .iter()
        .filter(|it| !it.frames.iter().any(|frame| frame.boundary))
        .filter_map(|it| it.frames.last());
    let stack = |sp: u64| {
        Some(holding(&mappings, |it| &it.range, sp)?.range.start..sp.saturating_add(PAGE) & !(PAGE - 1))
    };
    let mut stacks = Vec::from_iter(outermost.filter_map(|root| stack(root.sp)));
    stacks.sort_unstable_by_key(|stack| stack.start);
    stacks
}

/// The frames at those of `places` that have a coroutine's two functions, less the frames that gcc has marked.
fn identify(cx: &mut Context<'_>, images: &[Image], kinds: &Kinds, places: &[u64]) -> Vec<CoroutineFrame> {
    let pairs =
        Vec::from_iter(places.iter().filter_map(|&place| Some((place, cx.memory.read_words::<2>(place)?))));
    let distinct: HashSet<[u64; 2]> = pairs.iter().map(|&(_, functions)| functions).collect();
    let mut known: HashMap<[u64; 2], (Arc<Kind>, Arc<str>)> = HashMap::default();
    for image in images {
        let module_at = |address: u64| {
            cx.modules.at(address).filter(|it| it.image.as_ref().is_some_and(|it| it.bias == image.bias))
        };
        let own = distinct.iter().filter(|pair| pair.iter().all(|&address| module_at(address).is_some()));
        let in_file =
            Vec::from_iter(own.map(|pair| pair.map(|address| address.wrapping_sub(image.bias)).into()));
        for (pair, kind) in kinds.among(image, &in_file) {
            let functions = <[u64; 2]>::from(pair).map(|address| address.wrapping_add(image.bias));
            known.extend(module_at(functions[0]).map(|module| (functions, (kind, module.name.clone()))));
        }
    }
    let frame = |(address, functions): (u64, [u64; 2])| {
        let (kind, module) = known.get(&functions)?.clone();
        let size = kind.size.unwrap_or(kind.least_size + MARGIN).min(MAX_SIZE);
        let mut frame = CoroutineFrame {
            address,
            end: address.saturating_add(size),
            kind,
            module,
            functions,
            index: None,
        };
        frame.index = frame.read_index(&mut cx.memory);
        Some(frame).filter(|it| !it.kind.marks_destroyed || it.index.is_some_and(|index| index % 2 == 0))
    };
    pairs.into_iter().filter_map(frame).collect()
}

/// Drops the frames that glibc has freed, and ends each other frame with its allocation. Returns how many of those left may
/// have been destroyed all the same.
fn drop_freed(cx: &mut Context<'_>, frames: &mut Vec<CoroutineFrame>) -> usize {
    let has_frame = |range: &Range<u64>| {
        frames
            .get(frames.partition_point(|it| it.address < range.start))
            .is_some_and(|it| it.address < range.end)
    };
    let mappings = cx.data().into_iter().filter(|mapping| has_frame(&mapping.range));
    let chunks = mappings
        .filter_map(|mapping| malloc::chunks(cx.source, &mapping, |chunk| has_frame(&chunk.contents)));
    let chunks: Vec<Chunk> = chunks.flatten().collect();
    let starts: HashSet<u64> = frames.iter().map(|frame| frame.address).collect();
    let mut doubtful = 0;
    frames.retain_mut(|frame| {
        let chunk = holding(&chunks, |it| &it.contents, frame.address);
        if let Some(Chunk { contents, .. }) = chunk {
            frame.end = if contents.start == frame.address {
                contents.end.min(frame.address + MAX_SIZE)
            } else {
                frame.end.min(contents.end)
            };
        }
        let is_kept = chunk.is_none_or(|it| {
            it.in_use && (it.contents.start == frame.address || !frame.had_own_chunk(&mut cx.memory))
        });
        // An allocation is a frame's own, or that of the frame that it lies in. Any other is a pool's.
        doubtful += usize::from(
            is_kept
                && !frame.kind.marks_destroyed
                && !chunk.is_some_and(|it| starts.contains(&it.contents.start)),
        );
        is_kept
    });
    for index in 1..frames.len() {
        frames[index - 1].end = frames[index - 1].end.min(frames[index].address);
    }
    doubtful
}
