//! Ranks how surely a word of memory is in use, by where the word lies.

use std::ops::Range;

use super::code;
use crate::fibers::running::is_root;
use crate::fibers::{Context, ThreadStack};
use crate::target::malloc;
use crate::target::source::holding;

/// How many bytes a thread's stack is assumed to extend beyond a frame that is known to be on it.
const STACK_REACH: u64 = 256 << 10;
const RED_ZONE: u64 = 128;
const HEAP_RETRIES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Life {
    /// Freed, or below a thread's rsp.
    Dead,
    /// In a frame of the very fiber whose context is being ranked. This is weak evidence: Asio keeps its live pointer to
    /// the context there, but unwinding leaves stale copies there too.
    InOwnFrame,
    /// On a stack or in a register, where old copies stay.
    Passing,
    /// In the heap or in a global variable.
    Kept,
}

pub(super) struct Liveness {
    /// The chunks that malloc has freed, sorted by address. `None` if no heap was walked.
    freed: Option<Vec<Range<u64>>>,
    /// The threads' own stacks, each with the lowest address that is in use.
    stacks: Vec<(Range<u64>, u64)>,
    /// The bases of fibers' stacks, sorted.
    bases: Vec<u64>,
}

impl Liveness {
    pub fn new(cx: &mut Context<'_>, needs_heap: bool, bases: Vec<u64>) -> Self {
        let mappings = cx.mappings();
        let own_stack = |root: u64| {
            let mapping = &holding(&mappings, |mapping| &mapping.range, root)?.range;
            let lowest = cx.lowest_frame_in(mapping.start..root.saturating_add(1))?;
            let start = mapping.start.max(lowest.saturating_sub(STACK_REACH));
            Some((start..root, lowest.saturating_sub(RED_ZONE)))
        };
        // The rsp of a thread's outermost frame, if that is on the thread's own stack. A walk that was cut short may have
        // ended on a fiber's stack instead, and the other fibers' stacks just below must not be taken for dead.
        let end_on_own_stack = |ThreadStack { top, frames, .. }: &ThreadStack| {
            let last = frames.last().filter(|last| !last.boundary)?;
            let mapping = holding(&mappings, |mapping| &mapping.range, last.sp)?;
            let is_near_top = mapping.range.end - last.sp < STACK_REACH;
            let is_own = is_root(cx, last)
                || mapping.is_main_stack()
                || (last.sp..mapping.range.end).contains(&top.thread_pointer);
            (is_near_top && is_own && mapping.path.as_os_str() != malloc::FIRST_HEAP).then_some(last.sp)
        };
        let mut stacks: Vec<(Range<u64>, u64)> =
            cx.threads.iter().filter_map(end_on_own_stack).filter_map(own_stack).collect();
        stacks.sort_unstable_by_key(|(stack, _)| stack.end);
        // In a running process, retry with fresh mappings: the heap can change or grow while its chunks are being read.
        let again = || malloc::freed(cx.source, &cx.source.mappings().ok()?);
        let retries = if cx.is_running { HEAP_RETRIES } else { 0 };
        let freed = || malloc::freed(cx.source, &mappings).or_else(|| (0..retries).find_map(|_| again()));
        Self { freed: needs_heap.then(freed).flatten(), stacks, bases }
    }

    pub fn of(&self, address: u64) -> Life {
        if self.freed.as_ref().is_some_and(|freed| holding(freed, |chunk| chunk, address).is_some()) {
            return Life::Dead;
        }
        match holding(&self.stacks, |(stack, _)| stack, address) {
            Some(&(_, lowest)) if address < lowest => Life::Dead,
            Some(_) => Life::Passing,
            None if self.base_above(address, 16 << 10).is_some() => Life::Passing,
            None => Life::Kept,
        }
    }

    /// The nearest base of a fiber's stack that is at most `reach` bytes above `address`.
    pub fn base_above(&self, address: u64, reach: u64) -> Option<u64> {
        let base = self.bases.get(self.bases.partition_point(|&base| base <= address));
        base.copied().filter(|base| base - address <= reach)
    }

    pub fn bases(&self) -> &[u64] {
        &self.bases
    }

    /// A clause for a warning, which says why freed memory may have passed for live. `None` if there is no doubt.
    pub fn doubt(&self, cx: &Context<'_>) -> Option<String> {
        const IN_GLIBC_MALLOC: &str = "double free or corruption";
        let images = || cx.modules.iter().filter_map(|module| Some((module, module.image.as_ref()?)));
        let mut allocators = images().filter(|(_, image)| code::exports(&image.elf, "malloc")).peekable();
        let is_static = allocators.peek().is_none();
        let other = match is_static {
            true => images().next().filter(|(_, image)| !code::has_text(&image.elf, IN_GLIBC_MALLOC)),
            // Look for an allocator other than glibc's. Skip the loader, which has a `malloc` of its own up to glibc 2.31.
            false => allocators.find(|(module, image)| {
                !module.name.starts_with("ld-") && !code::exports(&image.elf, "gnu_get_libc_version")
            }),
        };
        match other {
            Some((module, _)) => {
                Some(format!("the allocator in {} does not show what it has freed", module.name))
            }
            None => self.freed.is_none().then(|| "malloc's heap could not be walked at this moment".into()),
        }
    }
}
