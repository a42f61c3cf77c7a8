//! How surely a word of a Rust program's memory is in use, and not a copy that a move has left behind.
//!
//! Rust moves a value by copying it, and the old bytes stay. So a search finds several copies of one coroutine's
//! handle, and only one is current. A copy is ranked by its place: malloc's chunk headers tell freed memory, a
//! thread's rsp tells dead stack, and the length of a `Vec` that owns the chunk tells unused capacity.

use std::ops::Range;

use foldhash::HashMap;

use crate::fibers::Context;
use crate::target::malloc::{self, Chunk};
use crate::target::memory::Cache;
use crate::target::source::{Mapping, PAGE, holding};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Life {
    /// Freed, below a thread's rsp, or past the end of a vector.
    Dead,
    /// Before the head of a queue. It is in use if that is a vector after all, which some small number follows.
    BeforeHead,
    /// In a frame, which keeps what was moved out of it.
    Frame,
    /// In the heap or in a global variable.
    Kept,
}

/// What may be a `Vec` or a `VecDeque`. A vector is its capacity, buffer and length. A queue has its head before the length.
#[derive(Clone, Copy)]
pub(super) struct Vector {
    address: u64,
    words: [u64; 4],
    element: u64,
    /// Read as a queue, it has a coroutine that it would not have as a vector.
    may_be_queue: bool,
}

impl Vector {
    pub fn buffer(&self) -> u64 {
        self.words[1]
    }

    /// `address` is in its buffer.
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

    /// Whether it has as good a claim to the element at `address` as it had.
    pub fn still_holds(&self, memory: &mut Cache, address: u64) -> bool {
        let now = memory.read_words(self.address).filter(|words| words[..2] == self.words[..2]);
        now.is_some_and(|words| {
            Self { words, ..*self }.life_at(address) >= self.life_at(address).max(Life::BeforeHead)
        })
    }
}

/// What is known of the memory around some addresses.
pub(super) struct Liveness {
    /// In order.
    addresses: Vec<u64>,
    /// The chunks that hold those addresses, in order.
    chunks: Vec<Chunk>,
    /// By the start of a chunk, those that have it for their buffer.
    vectors: HashMap<u64, Vec<Vector>>,
    /// In order, each with the lowest address that is in use.
    stacks: Vec<(Range<u64>, u64)>,
}

impl Liveness {
    /// `addresses` are in order. `bases` are near the tops of fibers' stacks.
    pub fn new(cx: &mut Context<'_>, addresses: &[u64], bases: impl Iterator<Item = u64>) -> Self {
        const RED_ZONE: u64 = 128;
        let mappings = cx.mappings();
        let mapping_at = |address: u64| holding(&mappings, |mapping| &mapping.range, address);
        let holds_one = |range: &Range<u64>| {
            addresses
                .get(addresses.partition_point(|&address| address < range.start))
                .is_some_and(|&next| next < range.end)
        };
        let heaps = mappings.iter().filter(|mapping| holds_one(&mapping.range));
        let chunks =
            heaps.filter_map(|heap| malloc::chunks(cx.source, heap, |chunk| holds_one(&chunk.contents)));
        let chunks: Vec<Chunk> = chunks.flatten().collect();

        let own_mapping = |base: u64| {
            mapping_at(base).filter(|mapping: &&Mapping| mapping.range.end - base < PAGE).map(|_| base)
        };
        let roots = cx.threads.iter().filter_map(|thread| Some(thread.frames.last()?.sp));
        let tops = roots.chain(bases.filter_map(own_mapping));
        let mut stacks: Vec<(Range<u64>, u64)> = (tops
            .filter_map(|top| Some(mapping_at(top)?.range.start..top)))
        .map(|stack| (stack.clone(), cx.lowest_frame_in(stack).map_or(0, |sp| sp.saturating_sub(RED_ZONE))))
        .collect();
        stacks.sort_unstable_by_key(|(stack, _)| stack.end);
        Self { addresses: addresses.to_vec(), chunks, vectors: HashMap::default(), stacks }
    }

    /// The start of the allocation that holds `address`, if that is in use.
    pub fn buffer_at(&self, address: u64) -> Option<u64> {
        self.chunk_at(address).filter(|chunk| chunk.in_use).map(|chunk| chunk.contents.start)
    }

    /// Notes each `Vec` or `VecDeque` among the words that point to such buffers, which come with their addresses.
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
            if self.at(at) > Life::Dead
                && element > 0
                && size - element * capacity < slack
                && first <= capacity
            {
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

    /// The one with the best claim to `address`.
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
