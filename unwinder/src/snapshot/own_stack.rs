//! Continues a thread's walk on the thread's own stack, when the walk has stopped at a fiber's base.
//!
//! A thread that runs a fiber with no known parent has left its own stack somewhere, and in a hang that place is
//! often the one to see. Other fibers may have run in between, so the first frame on the thread's own stack is
//! marked as a guess.

use crate::fibers::{Context, OwnStack};
use crate::runtimes::thread_walk::ThreadWalk;
use crate::target::source::holding;
use crate::walk::{End, Frame, Walker};

/// The most bytes of thread-locals that are assumed to lie between a thread's root frame and its control block.
const MAX_THREAD_LOCALS: u64 = 1 << 20;

pub(super) fn append(cx: &mut Context<'_>, own_stacks: &[OwnStack], tid: u32, walk: &mut ThreadWalk) {
    let is_at_base =
        walk.frames.last().is_some_and(|last| last.boundary) || walk.end == End::NullReturnAddress;
    let mut saved = own_stacks.iter().filter(|_| is_at_base);
    let Some(own) = saved.find(|own| is_of_thread(cx, own, tid, walk.top.thread_pointer)) else { return };
    let mut frames: Vec<Frame> = Vec::new();
    let end = Walker::default().walk(cx.modules, &mut cx.memory, own.registers, &mut frames);
    if let (End::Root, Some(base), Some(first)) = (end, walk.frames.last_mut(), frames.first_mut()) {
        (base.boundary, first.guessed) = (true, true);
        walk.frames.append(&mut frames);
        walk.end = End::Root;
    }
}

fn is_of_thread(cx: &mut Context<'_>, own: &OwnStack, tid: u32, thread_pointer: u64) -> bool {
    if tid == cx.pid {
        let root = own.root.instruction();
        let Some(image) = cx.modules.at(root).and_then(|module| module.image.as_ref()) else { return false };
        return image
            .table
            .known_function(root.wrapping_sub(image.bias))
            .is_some_and(|it| it.start == image.elf.entry());
    }
    let mappings = cx.mappings();
    thread_pointer.wrapping_sub(own.root.sp) < MAX_THREAD_LOCALS
        && holding(&mappings, |it| &it.range, own.root.sp)
            .is_some_and(|stack| stack.range.contains(&thread_pointer))
}
