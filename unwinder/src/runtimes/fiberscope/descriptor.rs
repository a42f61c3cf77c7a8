//! Parses the descriptor, in which the runtime publishes its layout, and reads its list of slabs (mappings cut into stacks).

use std::collections::BTreeSet;
use std::ops::Range;

use crate::target::memory::Cache;
use crate::target::source::PAGE;

const MAGIC: [u8; 8] = *b"FIBSCOPE";
const VERSION: u32 = 1;
const MAX_SLABS: usize = 1 << 18;
const MAX_STACKS: u64 = 1 << 26;
/// How many bytes of stack, just below each header, are read along with that header. This covers all of a shallow stack.
pub(super) const FIRST_READ: u64 = 512;

/// The parsed descriptor. The fields from `innermost` on are offsets in a fiber's header.
#[derive(Default)]
pub(super) struct Layout {
    pub first_slab: u64,
    pub header_size: u64,
    pub stagger_step: u64,
    pub stagger_count: u64,
    pub innermost: u64,
    pub parent_fiber: u64,
    pub saved_sp: u64,
    pub stack_base: u64,
    pub id: u64,
    pub resumes: u64,
    pub effect: u64,
    pub name: u64,
    pub site: u64,
    pub wait_resumes: u64,
    pub wait: u64,
}

impl Layout {
    pub fn first_reads(&self, headers: &[u64]) -> impl Iterator<Item = Range<u64>> {
        headers.iter().map(|&header| header - FIRST_READ..header + self.header_size)
    }

    pub fn parse(bytes: Option<[u8; 76]>) -> Result<Self, String> {
        const DAMAGED: &str =
            "its runtime's descriptor is damaged or missing; look for a truncated core or memory corruption";
        let bytes = bytes.filter(|bytes| bytes.starts_with(&MAGIC)).ok_or(DAMAGED)?;
        let field = |index: usize| u64::from(u32::from_le_bytes(bytes.as_chunks().0[index]));
        if field(2) != u64::from(VERSION) {
            return Err(format!("its runtime has descriptor version {}; use a newer fiberscope", field(2)));
        }
        let layout = Self {
            header_size: field(3),
            first_slab: field(4) | field(5) << 32,
            stagger_step: field(6),
            stagger_count: field(7),
            parent_fiber: field(8),
            saved_sp: field(9),
            innermost: field(10),
            stack_base: field(11),
            id: field(12),
            resumes: field(13),
            effect: field(14),
            name: field(15),
            site: field(16),
            wait_resumes: field(17),
            wait: field(18),
        };
        let sane = layout.header_size <= 4096
            && (1..=4096).contains(&(layout.stagger_count * layout.stagger_step))
            && (8..19).all(|index| field(index) < layout.header_size);
        if sane { Ok(layout) } else { Err(DAMAGED.into()) }
    }
}

pub(super) struct Slab {
    pub base: u64,
    pub slot_size: u64,
    pub used: u64,
}

/// Appends the runtime's slabs to `slabs`. Returns `None` if the list is damaged, keeping the slabs read so far.
pub(super) fn read_slabs(memory: &mut Cache, layout: &Layout, slabs: &mut Vec<Slab>) -> Option<()> {
    const SMALLEST_SLOT: u64 = 16 << 10;
    let (mut address, mut stacks) = (layout.first_slab, 0_u64);
    let mut bases: BTreeSet<u64> = BTreeSet::new();
    while address != 0 {
        let [next, base, slot_size, _guard_size, slots, used] = memory.read_words(address)?;
        let end = base.checked_add(slot_size.checked_mul(slots)?)?;
        stacks = stacks.checked_add(used)?;
        let sane = used <= slots
            && slot_size >= SMALLEST_SLOT
            && (base | slot_size).is_multiple_of(PAGE)
            && end < 1 << 57
            && stacks <= MAX_STACKS;
        if !sane || !bases.insert(base) || slabs.len() == MAX_SLABS {
            return None;
        }
        slabs.push(Slab { base, slot_size, used });
        address = next;
    }
    Some(())
}
