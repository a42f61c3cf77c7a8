//! Go's heap: which object an address is in, and which of an object's words are pointers.

use std::ops::Range;

use foldhash::HashMap;

use crate::fibers::Context;
use crate::runtimes::go::goroutine::Goroutine;
use crate::runtimes::go::layout::Layout;
use crate::runtimes::go::pclntab::Pclntab;
use crate::target::memory::Cache;
use crate::walk::Memory;
use crate::x86;

/// The heap is made of arenas, each with a record that says which span each of its pages is in.
const ARENA: u64 = 64 << 20;
const PAGE: u64 = 8 << 10;
/// The index of an arena's record is counted from the lowest address of the kernel's half.
const FIRST_ARENA: u64 = (1 << 47) / ARENA;
/// Where that record has its spans: first; after one bit for each word (Go 1.20); or after two (before that).
const SPANS: [(u64, &[PointerBits]); 3] = [
    (0, &[PointerBits::InSpan(128), PointerBits::InSpan(0)]),
    (ARENA / 64 + ARENA / 64 / 64, &[PointerBits::OnePerWord]),
    (ARENA / 32, &[PointerBits::TwoPerWord]),
];
const IN_USE: u8 = 1;
/// With [`PointerBits::InSpan`], a larger object starts with its type. One that has a span to itself has its type there.
const MAX_WITH_BITS: u64 = 512;

/// Where the collector keeps which words are pointers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PointerBits {
    /// In the arena's record, for four words in a byte: which are pointers, and which have pointers at or after them.
    TwoPerWord,
    OnePerWord,
    /// At the end of the span, before this many bytes of mark bits, if its objects are at least 16 bytes.
    InSpan(u64),
    /// They were not found, so every word is taken for a pointer. That can only hide leaks.
    Unknown,
}

struct Span {
    range: Range<u64>,
    object_size: u64,
    /// The number of its first object among those of all spans.
    first_object: usize,
    has_pointers: bool,
    /// For a span with one large object, the address of its type. This may be zero.
    large_type: Option<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct Object {
    pub start: u64,
    /// A number that no other object has, below [`Heap::object_count`].
    pub number: usize,
    pub has_pointers: bool,
}

pub(super) struct Heap {
    /// For each arena by its index: the address of its record, and each page's index in `spans`.
    arenas: HashMap<u64, (u64, Vec<u32>)>,
    spans: Vec<Span>,
    bits: PointerBits,
    pub object_count: usize,
    /// The first record of a finalizer, a weak pointer or the like, of each span that has one, with the span's start.
    pub specials: Vec<(u64, u64)>,
    /// The size of the field of such a record that has its object's offset.
    pub special_offset_size: u64,
}

impl Heap {
    /// `sample` is any goroutine, by whose `g` the layout is tried. `None` if the layout is not known.
    pub fn read(
        cx: &mut Context<'_>,
        (table, layout, bias): (&Pclntab, &Layout, u64),
        sample: &Goroutine,
    ) -> Option<Self> {
        let types = layout.types(table);
        let span = types.search("startAddr", 24)?;
        let special_offset_size =
            types.size(types.behind(span.field("specials")?)?.field("offset")?.of_type)?;
        let [start, pages, class, state, size, specials] =
            ["startAddr", "npages", "spanclass", "state", "elemsize", "specials"]
                .map(|name| span.offset(name));
        let ([start, pages, class, state, size, specials], large_type) =
            ([start?, pages?, class?, state?, size?, specials?], span.offset("largeType"));
        let read_span = |memory: &mut Cache, record: u64| {
            let mut word = |offset: u64| memory.read_word(record.wrapping_add(offset));
            let (first, class) =
                (word(start).filter(|_| word(state).map(|it| it as u8) == Some(IN_USE))?, word(class)? as u8);
            let span = Span {
                range: first..first.checked_add(word(pages)?.checked_mul(PAGE)?)?,
                object_size: word(size).filter(|&size| size >= 8)?,
                first_object: 0,
                has_pointers: class & 1 == 0,
                large_type: large_type.filter(|_| class >> 1 == 0).and_then(&mut word),
            };
            Some((span, word(specials)?))
        };

        // The first global that `findObject` reads points to the table of all arenas' records.
        let global = table.function_named("runtime.findObject")?.instructions().iter().find_map(x86::slot)?;
        let records = cx.memory.read_word(global.wrapping_add(bias))?;
        let record_of = |memory: &mut Cache, arena: u64| {
            memory.read_word(records.wrapping_add(8 * (FIRST_ARENA + arena))).filter(|&record| record != 0)
        };
        let (record, page) =
            (record_of(&mut cx.memory, sample.address / ARENA)?, sample.address % ARENA / PAGE);
        let (offset, candidates) = SPANS.into_iter().find(|(offset, _)| {
            let span = cx
                .memory
                .read_word(record.wrapping_add(offset + 8 * page))
                .and_then(|it| read_span(&mut cx.memory, it));
            span.is_some_and(|(span, _)| span.range.contains(&sample.address))
        })?;

        let mut heap = Self {
            arenas: HashMap::default(),
            spans: Vec::new(),
            bits: PointerBits::Unknown,
            object_count: 0,
            specials: Vec::new(),
            special_offset_size,
        };
        let data = cx.data_ranges();
        let mut arenas = Vec::from_iter(
            data.iter()
                .filter(|it| it.end <= 1 << 47)
                .flat_map(|it| it.start / ARENA..it.end.div_ceil(ARENA)),
        );
        arenas.dedup();
        let most_objects = data.iter().map(|range| (range.end - range.start) as usize / 8).sum::<usize>();
        for arena in arenas {
            let Some(record) = record_of(&mut cx.memory, arena) else { continue };
            let mut places: Vec<u32> = Vec::new();
            for page in 0..ARENA / PAGE {
                let address = arena * ARENA + page * PAGE;
                // A span that cannot be read could hide a pointer, so nothing can be called leaked.
                let pointer = cx.memory.read_word(record.wrapping_add(offset + 8 * page))?;
                if pointer != 0
                    && !heap.spans.last().is_some_and(|last| last.range.contains(&address))
                    && let Some((span, special)) =
                        read_span(&mut cx.memory, pointer).filter(|(it, _)| it.range.start == address)
                {
                    heap.specials.extend((special != 0).then_some((special, address)));
                    let count = (span.range.end - address).div_ceil(span.object_size) as usize;
                    heap.spans.push(Span { first_object: heap.object_count, ..span });
                    heap.object_count =
                        Some(heap.object_count + count).filter(|&total| total <= most_objects)?;
                }
                places.push((heap.spans.len() as u32).wrapping_sub(1));
            }
            heap.arenas.insert(arena, (record, places));
        }
        heap.choose_bits(&mut cx.memory, candidates, (sample.address, types.g.wrapping_add(bias)));
        Some(heap)
    }

    /// Takes the first of `candidates` by which an object has the pointers that its type has.
    fn choose_bits(&mut self, memory: &mut Cache, candidates: &[PointerBits], (object, of_type): (u64, u64)) {
        let mut expected: Vec<u64> = Vec::new();
        let size = memory.read_word(of_type).unwrap_or(0);
        words_by_type(memory, object..object.saturating_add(size), of_type, &mut expected);
        for &bits in candidates {
            let mut found: Vec<u64> = Vec::new();
            self.bits = bits;
            self.pointer_words(memory, object, &mut found);
            // Bits after an object's last pointer can be stale. An object with its type in it would fit any candidate.
            if !expected.is_empty() && found.starts_with(&expected) && size <= MAX_WITH_BITS {
                return;
            }
        }
        self.bits = PointerBits::Unknown;
    }

    pub fn is_exact(&self) -> bool {
        self.bits != PointerBits::Unknown
    }

    fn span(&self, address: u64) -> Option<&Span> {
        let (_, places) = self.arenas.get(&(address / ARENA))?;
        self.spans
            .get(places[(address % ARENA / PAGE) as usize] as usize)
            .filter(|span| span.range.contains(&address))
    }

    pub fn object(&self, address: u64) -> Option<Object> {
        let span = self.span(address)?;
        let index = (address - span.range.start) / span.object_size;
        let (start, number) =
            (span.range.start + index * span.object_size, span.first_object + index as usize);
        (number < self.object_count).then_some(Object { start, number, has_pointers: span.has_pointers })
    }

    /// Adds to `words` the addresses of the pointers in the object that starts at `start`.
    pub fn pointer_words(&self, memory: &mut Cache, start: u64, words: &mut Vec<u64>) {
        let Some(span) = self.span(start) else { return };
        let object = start..start.saturating_add(span.object_size).min(span.range.end);
        let all = object.clone().step_by(8);
        // A byte that cannot be read has all its bits set.
        let mut byte = |address: u64| memory.read_array(address).map_or(u8::MAX, |[byte]| byte);
        let in_record = |word: u64, per_byte: u64| {
            self.arenas
                .get(&(word / ARENA))
                .map_or(0, |(record, _)| record.wrapping_add(word % ARENA / 8 / per_byte))
        };
        match self.bits {
            PointerBits::TwoPerWord => {
                let bits = all.map(|word| (word, byte(in_record(word, 4)) >> (word / 8 % 4)));
                words.extend(
                    bits.take_while(|(_, bits)| bits & 0x10 != 0)
                        .filter(|(_, bits)| bits & 1 != 0)
                        .map(|it| it.0),
                );
            }
            PointerBits::OnePerWord => {
                words.extend(all.filter(|&word| byte(in_record(word, 8)) >> (word / 8 % 8) & 1 != 0))
            }
            PointerBits::InSpan(marks) if span.object_size <= MAX_WITH_BITS => {
                let marks = if span.object_size < 16 { 0 } else { marks };
                let bits = span.range.end - (span.range.end - span.range.start) / 64 - marks;
                words.extend(
                    all.filter(|word| byte(bits + (word - span.range.start) / 64) >> (word / 8 % 8) & 1 != 0),
                );
            }
            PointerBits::InSpan(_) => match span.large_type {
                Some(of_type) => words_by_type(memory, object, of_type, words),
                None => {
                    let of_type = memory.read_word(start).unwrap_or(0);
                    words_by_type(memory, start + 8..object.end, of_type, words);
                }
            },
            PointerBits::Unknown => words.extend(all),
        }
    }
}

/// Adds to `words` the addresses of the pointers in `values`, which are all of one type. If the type has no plain bitmap,
/// those are all the words.
fn words_by_type(memory: &mut Cache, values: Range<u64>, of_type: u64, words: &mut Vec<u64>) {
    /// In the word with a type's flags and kind: its bitmap is built on demand, or is a program.
    const NO_BITMAP: u64 = 1 << (32 + 4) | 1 << (56 + 6);
    const MAX_BITMAP: u64 = 1 << 20;
    let mut read = || {
        let [size @ 1..=u64::MAX, pointer_bytes, flags, _, bitmap] = memory.read_words(of_type)? else {
            return None;
        };
        let count = Some(pointer_bytes / 8)
            .filter(|&it| flags & NO_BITMAP == 0 && pointer_bytes <= size && it < MAX_BITMAP)?;
        let mut bits = vec![0; count.div_ceil(8) as usize];
        memory.read(bitmap, &mut bits)?;
        let offsets =
            (0..count).filter(|word| bits[*word as usize / 8] >> (word % 8) & 1 != 0).map(|word| 8 * word);
        Some((size, Vec::from_iter(offsets)))
    };
    let (size, offsets) = read().unwrap_or_else(|| (8, vec![0]));
    for value in values.clone().step_by(size as usize) {
        words.extend(offsets.iter().map(|offset| value + offset).take_while(|&word| word < values.end));
    }
}
