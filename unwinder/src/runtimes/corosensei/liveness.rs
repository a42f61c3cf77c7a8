//! How surely a word of a Rust program's memory is in use, and not a copy that a move has left behind.
//!
//! Rust moves a value by copying it, and the old bytes stay. So a search finds several copies of one coroutine's
//! handle, and only one is current. A copy is ranked by its place: malloc's chunk headers show freed memory, a
//! thread's rsp shows dead stack, and the length of a `Vec` that owns the chunk shows unused capacity.

use std::ops::Range;

use foldhash::HashMap;

use crate::fibers::Context;
use crate::target::malloc::{self, Chunk};
use crate::target::memory::Cache;
use crate::target::source::{PAGE, holding};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Life {
    /// Freed, below a thread's rsp, or past the end of a vector.
    Dead,
    /// In a vector's buffer, before what may be a `VecDeque`'s head. The word is in use only if the vector is really a `Vec`.
    BeforeHead,
    /// In a stack frame, where a value that has been moved out leaves a copy.
    Frame,
    /// In the heap or in a global variable.
    Kept,
}

/// Words that may be a `Vec` (capacity, buffer, length) or a `VecDeque` (capacity, buffer, head, length).
#[derive(Clone, Copy)]
pub(super) struct Vector {
    address: u64,
    words: [u64; 4],
    element: u64,
    /// Whether this may be a `VecDeque`: read as one, it holds an address of interest just past what a `Vec` would hold.
    may_be_queue: bool,
}

impl Vector {
    pub fn buffer(&self) -> u64 {
        self.words[1]
    }

    /// How surely the element at `address` is in use. `address` must be in the buffer.
    fn life_at(&self, address: u64) -> Life {
        let [capacity, start, first, second] = self.words;
        let index = address.wrapping_sub(start) / self.element;
        let is_in_queue = second <= capacity
            && index < capacity
            && (index + capacity - first.min(capacity)) % capacity < second;
        match () {
            () if is_in_queue => Life::Kept,
            () if index >= first => Life::Dead,
            () if self.may_be_queue => Life::BeforeHead,
            () => Life::Kept,
        }
    }

    /// Reads the vector again. Returns whether the element at `address` is still as surely in use as before.
    pub fn still_holds(&self, memory: &mut Cache, address: u64) -> bool {
        let now = memory.read_words(self.address).filter(|words| words[..2] == self.words[..2]);
        now.is_some_and(|words| {
            Self { words, ..*self }.life_at(address) >= self.life_at(address).max(Life::BeforeHead)
        })
    }
}

/// What is known of the heap and stacks around some addresses, from which each address gets its [`Life`].
pub(super) struct Liveness {
    /// The addresses of interest, sorted.
    addresses: Vec<u64>,
    /// The malloc chunks that hold any of `addresses`, sorted.
    chunks: Vec<Chunk>,
    /// The vectors whose buffer is a given chunk, by the chunk's start.
    vectors: HashMap<u64, Vec<Vector>>,
    /// The stacks of threads and fibers, sorted, each with the lowest address that is in use.
    stacks: Vec<(Range<u64>, u64)>,
}

impl Liveness {
    /// Reads what is known around `addresses`, which must be sorted. `bases` are near the tops of fibers' stacks.
    pub fn new(cx: &mut Context<'_>, addresses: &[u64], bases: impl Iterator<Item = u64>) -> Self {
        const RED_ZONE: u64 = 128;
        let mappings = cx.mappings();
        let mapping_at = |address: u64| holding(&mappings, |mapping| &mapping.range, address);
        let holds_one = |range: &Range<u64>| {
            let index = addresses.partition_point(|&address| address < range.start);
            addresses.get(index).is_some_and(|&next| next < range.end)
        };
        let heaps = mappings.iter().filter(|mapping| holds_one(&mapping.range));
        let chunks =
            heaps.filter_map(|heap| malloc::chunks(cx.source, heap, |chunk| holds_one(&chunk.contents)));
        let chunks: Vec<Chunk> = chunks.flatten().collect();

        let is_near_top = |&base: &u64| mapping_at(base).is_some_and(|it| it.range.end - base < PAGE);
        let roots = cx.threads.iter().filter_map(|thread| Some(thread.frames.last()?.sp));
        let stack_below = |top: u64| {
            let stack = mapping_at(top)?.range.start..top;
            Some((stack.clone(), cx.lowest_frame_in(stack).map_or(0, |sp| sp.saturating_sub(RED_ZONE))))
        };
        let mut stacks = Vec::from_iter(roots.chain(bases.filter(is_near_top)).filter_map(stack_below));
        stacks.sort_unstable_by_key(|(stack, _)| stack.end);
        Self { addresses: addresses.to_vec(), chunks, vectors: HashMap::default(), stacks }
    }

    /// The start of the allocation that holds `address`, if the allocation is in use.
    pub fn buffer_at(&self, address: u64) -> Option<u64> {
        self.chunk_at(address).filter(|chunk| chunk.in_use).map(|chunk| chunk.contents.start)
    }

    /// Notes each `Vec` or `VecDeque` among `to_buffers`: pairs of a word's address and the buffer that it points to.
    pub fn add_vectors(&mut self, cx: &mut Context<'_>, to_buffers: Vec<(u64, u64)>) {
        for (at, start) in to_buffers {
            let size = self.chunk_at(start).map_or(0, |chunk| chunk.contents.end - start);
            let address = at.wrapping_sub(8);
            let Some(words @ [capacity, _, first, _]) = cx.memory.read_words(address) else {
                continue;
            };
            let slack = if size > 16 * PAGE { PAGE + 32 } else { 32 };
            let element =
                size.checked_div(capacity).map(|most| if most < 8 { most } else { most & !7 }).unwrap_or(0);
            let fills_chunk = element > 0 && size - element * capacity < slack;
            if self.at(at) > Life::Dead && fills_chunk && first <= capacity {
                let mut vector = Vector { address, words, element, may_be_queue: false };
                let past_length =
                    &self.addresses[self.addresses.partition_point(|&it| it < start + first * element)..];
                vector.may_be_queue = past_length.first().is_some_and(|&it| {
                    it < start + (first + 1) * element && vector.life_at(it) == Life::Kept
                });
                self.vectors.entry(start).or_default().push(vector);
            }
        }
    }

    fn chunk_at(&self, address: u64) -> Option<&Chunk> {
        holding(&self.chunks, |chunk| &chunk.contents, address)
    }

    /// Of the vectors whose buffer holds `address`, the one that gives the element there the highest [`Life`].
    pub fn vector_at(&self, address: u64) -> Option<Vector> {
        let all = self.vectors.get(&self.buffer_at(address)?)?;
        all.iter().copied().max_by_key(|vector| vector.life_at(address))
    }

    pub fn at(&self, address: u64) -> Life {
        match holding(&self.stacks, |(stack, _)| stack, address) {
            Some(&(_, lowest)) if address >= lowest => Life::Frame,
            None if self.chunk_at(address).is_none_or(|chunk| chunk.in_use) => {
                self.vector_at(address).map_or(Life::Kept, |vector| vector.life_at(address))
            }
            _ => Life::Dead,
        }
    }
}
