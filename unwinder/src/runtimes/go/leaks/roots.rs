//! Marks what is reached from outside the heap and the goroutines: globals, finalizers and threads.

use std::ops::Range;

use super::marker::Marker;
use crate::fibers::ThreadStack;
use crate::runtimes::go::layout::Layout;
use crate::runtimes::go::pclntab::Pclntab;
use crate::target::modules::Modules;
use crate::walk::{Memory, Tables};
use crate::x86;

/// The most entries of any list that is followed, since a damaged one may run in a circle.
const MAX_LIST: usize = 1 << 16;

/// Marks from the `data` and `bss` of the program and of its plugins. `None` if their layout is not known.
pub(super) fn globals(
    marker: &mut Marker<'_>,
    (table, layout, bias): (&Pclntab, &Layout, u64),
) -> Option<()> {
    const MAX_SECTION: u64 = 1 << 32;
    let fields = layout.types(table).search("funcnametab", 8)?;
    let mut module = table.moduledata.wrapping_add(bias);
    for _ in 0..MAX_LIST {
        for names in [["data", "edata", "gcdatamask"], ["bss", "ebss", "gcbssmask"]] {
            let [start, end, mask] = names.map(|name| Some(module.wrapping_add(fields.offset(name)?)));
            // A mask is its count of bits, and then a pointer to them.
            let [start, end, bits] =
                [start?, end?, mask?.wrapping_add(8)].map(|address| marker.word(address));
            for index in 0..end.checked_sub(start).filter(|&size| size < MAX_SECTION)? / 8 {
                let byte =
                    marker.memory.read_array(bits.wrapping_add(index / 8)).map_or(u8::MAX, |[byte]| byte);
                if byte >> (index % 8) & 1 == 1 {
                    marker.follow(start + 8 * index);
                }
            }
        }
        module = marker.word(module.wrapping_add(fields.offset("next")?));
        if module == 0 {
            break;
        }
    }
    Some(())
}

/// Marks the objects that have finalizers, cleanups or weak pointers, and what those refer to. The records of the memory
/// profiler keep nothing alive, and are told apart by pointing neither into the heap nor to a function.
pub(super) fn specials(marker: &mut Marker<'_>, modules: &Modules) {
    let offset_size = marker.heap.special_offset_size;
    /// A record has a link and its object's offset in the span. Its own words come next, or after one for its kind.
    const OWN_WORDS: Range<u64> = 16..64;
    for &(first, span) in &marker.heap.specials {
        let mut record = first;
        for _ in 0..MAX_LIST {
            let Some([next, offset]) = marker.memory.read_words(record) else { break };
            let own = marker.word(record.wrapping_add(if offset_size < 8 { 16 } else { 24 }));
            if marker.heap.object(own).is_some()
                || marker.memory.read_word(own).is_some_and(|it| modules.is_code(it))
            {
                marker.mark(span.wrapping_add(offset & (u64::MAX >> (64 - 8 * offset_size.clamp(1, 8)))));
                marker
                    .follow_all(record.saturating_add(OWN_WORDS.start)..record.saturating_add(OWN_WORDS.end));
            }
            record = next;
        }
    }
}

/// Marks from the blocks, outside the heap, in which finalizers are queued. Each starts with a link to the
/// next, and some global of the code that fills them points to the first.
pub(super) fn queued_finalizers(marker: &mut Marker<'_>, (table, bias): (&Pclntab, u64)) {
    const BLOCK: u64 = 4096;
    let code = table.function_named("runtime.queuefinalizer").map(|it| it.instructions()).unwrap_or_default();
    for global in code.iter().filter_map(x86::slot) {
        let mut link = global.wrapping_add(bias);
        for _ in 0..MAX_LIST {
            let is_block = |&block: &u64| block >= BLOCK && marker.heap.object(block).is_none();
            let Some(block) = marker.memory.read_word(link).filter(is_block).filter(|&it| it != link) else {
                break;
            };
            marker.follow_all(block..block.saturating_add(BLOCK));
            link = block;
        }
    }
}

/// Marks from the registers of each thread that is at work, and from its frames on stacks other than goroutines'.
pub(super) fn threads(marker: &mut Marker<'_>, threads: &[ThreadStack], is_goroutines: &dyn Fn(u64) -> bool) {
    /// A larger step between two frames is a switch of stacks. This much still covers a signal's saved registers.
    const MAX_FRAME: u64 = 16 << 10;
    // A thread that sleeps has only stale pointers, unless a signal has interrupted its work.
    let is_at_work =
        |it: &&ThreadStack| it.call.is_none() || it.frames.iter().skip(1).any(|frame| !frame.after_call);
    for ThreadStack { top, frames, .. } in threads.iter().filter(is_at_work) {
        (0..16).filter_map(|number| top.get(number)).for_each(|value| marker.mark(value));
        for (frame, caller) in
            frames.iter().zip(frames.iter().skip(1)).filter(|(it, _)| !is_goroutines(it.sp))
        {
            marker.follow_all(
                frame.sp..frame.sp.saturating_add(caller.sp.wrapping_sub(frame.sp).min(MAX_FRAME)),
            );
        }
    }
}
