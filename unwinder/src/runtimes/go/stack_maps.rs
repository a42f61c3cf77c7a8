//! A goroutine's frames by Go's own tables, and the maps that say where in a frame the pointers are.

use std::ops::Range;

use super::pclntab::{Function, Pclntab, number};

/// The index of the `pcdata` table that picks a stack map, and those of the `funcdata` with the maps and the stack objects.
const MAP_INDEX: usize = 1;
const ARGUMENT_MAPS: usize = 0;
const LOCAL_MAPS: usize = 1;
const STACK_OBJECTS: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct GoFrame<'a> {
    pub function: Function<'a>,
    /// Where the frame goes on, as an address in the file.
    pub pc: u64,
    pub sp: u64,
    /// The bytes from `sp` up to the return address.
    pub size: u64,
}

/// The frames of a copy of a stack, which starts at `sp`. They end at the outermost, or at one that is not in `table`.
pub(super) fn frames<'a>(
    (table, bias): (&'a Pclntab, u64),
    stack: &'a [u8],
    (pc, sp): (u64, u64),
    is_after_call: bool,
) -> impl Iterator<Item = GoFrame<'a>> {
    let frame = move |pc: u64, sp: u64, is_after_call: bool| {
        let pc = pc.wrapping_sub(bias);
        let (function, size) = table.frame_at(pc.wrapping_sub(is_after_call.into()))?;
        Some(GoFrame { function, pc, sp, size })
    };
    std::iter::successors(frame(pc, sp, is_after_call), move |callee| {
        let slot = callee.sp.checked_add(callee.size).filter(|_| !callee.function.is_outermost())?;
        let caller = stack.get(slot.checked_sub(sp)? as usize..)?.first_chunk()?;
        frame(u64::from_le_bytes(*caller), slot.checked_add(8)?, !callee.is_injected())
    })
}

impl GoFrame<'_> {
    /// Whether a signal has put this frame there, so that its caller is at no call and has live registers.
    pub fn is_injected(&self) -> bool {
        matches!(self.function.name(), b"runtime.asyncPreempt" | b"runtime.sigpanic" | b"runtime.sigpanic0")
    }

    /// The live words that are pointers, as distances from `sp`. `None` if the function lacks a map that it needs.
    pub fn live_pointers(&self) -> Option<Vec<u64>> {
        let index = self.function.pcdata(MAP_INDEX, self.pc.wrapping_sub(1)).unwrap_or(0).max(0) as usize;
        let mut pointers: Vec<u64> = Vec::new();
        // The saved rbp lies between the locals and the return address.
        if self.size > 8 {
            let (count, live) = self.map(LOCAL_MAPS, index)?;
            let start = (self.size - 8).checked_sub(8 * count)?;
            pointers.extend(live.into_iter().map(|word| start + 8 * word));
        }
        if self.function.argument_size()? > 0 {
            pointers
                .extend(self.map(ARGUMENT_MAPS, index)?.1.into_iter().map(|word| self.size + 8 + 8 * word));
        }
        Some(pointers)
    }

    /// How many words a map covers, and those of them that are live pointers.
    fn map(&self, funcdata: usize, index: usize) -> Option<(u64, Vec<u64>)> {
        let maps = self.function.funcdata(funcdata)?;
        let (count, words) = (number(&maps, 0) as usize, number(&maps, 4) as usize);
        if words == 0 {
            return Some((0, Vec::new()));
        }
        let bits = maps.get(8..)?.chunks_exact(words.div_ceil(8)).take(count).nth(index)?;
        let live = (0..words).filter(|word| bits[word / 8] >> (word % 8) & 1 == 1);
        Some((words as u64, live.map(|word| word as u64).collect()))
    }
}

/// A local with pointers whose address is taken. No stack map has it: it is live while something points to it.
#[derive(Clone)]
pub(super) struct StackObject {
    /// The object's place, as distances from the frame's rsp.
    pub range: Range<u64>,
    /// How many of its first bytes may be pointers.
    pub pointer_bytes: u64,
}

/// The stack objects of a function whose frame has this `size`.
pub(super) fn stack_objects(function: Function<'_>, size: u64) -> Vec<StackObject> {
    let Some(table) = function.funcdata(STACK_OBJECTS) else { return Vec::new() };
    let records = table.get(8..).unwrap_or_default().chunks_exact(16).take(number(&table, 0) as usize);
    let object = |record: &[u8]| {
        let [offset, len, pointer_bytes] =
            [0, 4, 8].map(|field| i64::from(number(record, field).cast_signed()));
        // A local's offset is from the saved rbp, and an argument's from above the return address.
        let start = size.checked_add_signed(if offset < 0 { offset - 8 } else { offset + 8 })?;
        let range = start..start.checked_add_signed(len)?;
        Some(StackObject { range, pointer_bytes: pointer_bytes.abs().min(len).try_into().ok()? })
    };
    records.filter_map(object).collect()
}
