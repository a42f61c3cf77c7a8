//! How surely a word of a Rust program's memory is in use, and not a copy that a move has left behind.
//!
//! Rust moves a value by copying it, and the old bytes stay. So a search finds several copies of one coroutine's
//! handle, and only one is current. A copy is ranked by its place: malloc's chunk headers tell freed memory, a
//! thread's rsp tells dead stack, and the length of a `Vec` that owns the chunk tells unused capacity.

use std::ops::Range;

use foldhash::HashMap;

use crate::fibers::Stopped;
use crate::target::malloc::{self, Chunk};
use crate::target::source::{Mapping, PAGE, holding};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Life {
    /// Freed, below a thread's rsp, or past the end of a vector.
    Dead,
    /// In a frame, which keeps what was moved out of it.
    Frame,
    /// In the heap or in a global variable.
    Kept,
}

/// What is known of the memory around some addresses.
pub(super) struct Liveness {
    /// The chunks that hold those addresses, in order.
    chunks: Vec<Chunk>,
    /// By the start of its chunk, where the elements of a vector end.
    vector_ends: HashMap<u64, u64>,
    /// In order, each with the lowest address that is in use.
    stacks: Vec<(Range<u64>, u64)>,
}

impl Liveness {
    /// `addresses` are in order. `bases` are near the tops of fibers' stacks.
    pub fn new(target: &mut Stopped<'_>, addresses: &[u64], bases: impl Iterator<Item = u64>) -> Self {
        const RED_ZONE: u64 = 128;
        let mappings = target.mappings();
        let mapping_at = |address: u64| holding(&mappings, |mapping| &mapping.range, address);
        let holds_one = |range: &Range<u64>| {
            addresses
                .get(addresses.partition_point(|&address| address < range.start))
                .is_some_and(|&next| next < range.end)
        };
        let heaps = mappings.iter().filter(|mapping| holds_one(&mapping.range));
        let chunks =
            heaps.filter_map(|heap| malloc::chunks(target.source, heap, |chunk| holds_one(&chunk.contents)));
        let chunks: Vec<Chunk> = chunks.flatten().collect();

        let own_mapping = |base: u64| {
            mapping_at(base).filter(|mapping: &&Mapping| mapping.range.end - base < PAGE).map(|_| base)
        };
        let roots = target.threads.iter().filter_map(|(_, frames)| Some(frames.last()?.sp));
        let tops = roots.chain(bases.filter_map(own_mapping));
        let mut stacks: Vec<(Range<u64>, u64)> = (tops
            .filter_map(|top| Some(mapping_at(top)?.range.start..top)))
        .map(|stack| {
            (stack.clone(), target.lowest_frame_in(stack).map_or(0, |sp| sp.saturating_sub(RED_ZONE)))
        })
        .collect();
        stacks.sort_unstable_by_key(|(stack, _)| stack.end);
        Self { chunks, vector_ends: HashMap::default(), stacks }
    }

    /// The start of the allocation that holds `address`, if that is in use.
    pub fn buffer_at(&self, address: u64) -> Option<u64> {
        self.chunk_at(address).filter(|chunk| chunk.in_use).map(|chunk| chunk.contents.start)
    }

    /// Notes each `Vec` or `VecDeque` among the words that point to such buffers, which come with their addresses.
    pub fn add_vectors(&mut self, target: &mut Stopped<'_>, to_buffers: Vec<(u64, u64)>) {
        for (at, start) in to_buffers {
            let size = self.chunk_at(start).map_or(0, |chunk| chunk.contents.end - start);
            // A vector is its capacity, buffer and length. A queue has its head before the length.
            let Some([capacity, _, first, second]) = target.memory.read_words(at.wrapping_sub(8)) else {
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
                let used = if second <= capacity { capacity.min(first + second) } else { first };
                let end = self.vector_ends.entry(start).or_default();
                *end = (start + used * element).max(*end);
            }
        }
    }

    fn chunk_at(&self, address: u64) -> Option<&Chunk> {
        holding(&self.chunks, |chunk| &chunk.contents, address)
    }

    pub fn at(&self, address: u64) -> Life {
        let is_dead = |chunk: &Chunk| {
            !chunk.in_use || self.vector_ends.get(&chunk.contents.start).is_some_and(|&end| address >= end)
        };
        match holding(&self.stacks, |(stack, _)| stack, address) {
            Some(&(_, lowest)) if address >= lowest => Life::Frame,
            None if !self.chunk_at(address).is_some_and(is_dead) => Life::Kept,
            _ => Life::Dead,
        }
    }
}
