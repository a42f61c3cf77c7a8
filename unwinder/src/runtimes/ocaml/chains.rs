//! Joins stacks into continuations, and tells which have leaked.
//!
//! Each idle stack with no parent ends one suspended chain. A continuation's block points to the chain's other
//! end, the innermost stack. A chain to which no block leads has leaked, unless a thread holds the chain just
//! then. The inner stacks of such a chain are found from the outermost inwards, by their parent links.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};

use super::{Build, HANDLER, PARENT, StackInfo};
use crate::fibers::fingerprint::Fingerprint;
use crate::fibers::{Context, Observations};
use crate::model::Cause;
use crate::target::source::Source;
use crate::walk::{Frame, Memory, Registers, Walker};

/// The most bytes of a live process's major heap that are searched for continuations. That takes about 100 ms.
pub(super) const LEAK_LIMIT: u64 = 256 << 20;

/// A fiber's stack, which may be in the cache or have been freed.
pub(super) struct Stack {
    pub sp: u64,
    pub exception: u64,
    pub handler: u64,
    pub parent: u64,
    pub id: u64,
    /// No thread is on the stack, and it is not in OCaml's cache of free stacks (where `exception` is reused as a link).
    pub is_idle: bool,
    /// `malloc` says that the stack has not been freed.
    pub is_allocated: bool,
}

pub(super) struct Chains<'a> {
    pub stacks: &'a HashMap<u64, Stack>,
    /// The outermost stacks to which no continuation has led yet.
    pub ends: HashSet<u64>,
    /// The innermost stack of each chain, by the chain's outermost stack.
    pub found: HashMap<u64, u64>,
    /// The address of the header of each chain's block, by the outermost stack. Only for a running process.
    pub blocks: HashMap<u64, u64>,
}

impl Chains<'_> {
    pub fn fingerprint(&self, innermost: u64, outermost: u64, top: Option<Registers>) -> Fingerprint {
        let of_stack = |info: u64| {
            let Stack { sp, exception, handler, parent, id, .. } = self.stacks[&info];
            let fields = [(StackInfo::SP, sp), (StackInfo::EXCEPTION, exception), (StackInfo::ID, id)];
            let fields = fields.map(|(offset, value)| (info + offset as u64, value));
            fields.into_iter().chain([(handler + PARENT, parent)])
        };
        let owner = self.blocks.get(&outermost).map(|block| (block + 8, innermost + 1));
        let pc = top.map(|top| (top.sp() - 8, top.pc()));
        let words = [innermost, outermost].into_iter().flat_map(of_stack).chain(pc);
        Fingerprint { is_doubtful: owner.is_none(), ..Fingerprint::of(words.chain(owner)) }
    }

    /// Follows parents from `innermost`, to which the continuation `block` points, and records the chain if it is suspended.
    pub fn follow(&mut self, cx: &mut Context<'_>, innermost: u64, block: Option<u64>) {
        let idle =
            |info: u64| self.stacks.get(&info).filter(|stack| stack.is_idle).map(|stack| (info, stack));
        let chain = std::iter::successors(idle(innermost), |(_, stack)| idle(stack.parent));
        let Some((outermost, stack)) = chain.take(self.stacks.len()).last() else { return };
        // In the middle of a switch the outermost parent is not yet zero, but is the stack that a thread is on.
        let mut is_switching = || {
            let end = cx.memory.read_word(stack.parent.wrapping_add(StackInfo::HANDLER as u64)).unwrap_or(0);
            cx.threads.iter().any(|thread| (stack.parent..end).contains(&thread.top.sp()))
        };
        if stack.parent == 0 || is_switching() {
            self.ends.remove(&outermost);
            if let Entry::Vacant(chain) = self.found.entry(outermost) {
                chain.insert(innermost);
                self.blocks.extend(block.filter(|_| cx.is_running).map(|block| (outermost, block)));
            }
        }
    }
}

impl Build {
    /// For each chain that no continuation points to: its outermost stack, its innermost, and whether it has leaked.
    pub(super) fn without_blocks(
        &self,
        cx: &mut Context<'_>,
        chains: &Chains<'_>,
        heap_is_searched: bool,
        seen: &mut Observations,
    ) -> Vec<(u64, u64, bool)> {
        if chains.ends.is_empty() {
            return Vec::new();
        }
        let stacks = chains.stacks;
        // Pick one child for each stack. Freed stacks still name their parents, so prefer an allocated child, then the newest.
        let mut children: HashMap<u64, u64> = HashMap::default();
        for (&info, stack) in stacks.iter().filter(|(_, stack)| stack.is_idle && stack.parent != 0) {
            let child = children.entry(stack.parent).or_insert(info);
            *child = std::cmp::max_by_key(*child, info, |info| (stacks[info].is_allocated, stacks[info].id));
        }
        // A chain that a thread's registers or frames refer to has not leaked: it may be being resumed, or moved by the GC.
        let live_values = cx.live_values();
        let is_truncated = matches!(cx.source, Source::Core(core) if core.is_truncated);
        let can_tell_leaks = heap_is_searched && !is_truncated && !cx.is_running;
        let mut taken: HashSet<u64> =
            chains.found.keys().map(|outermost| stacks[outermost].handler).collect();
        let (mut walker, mut frames, mut guesses) = (Walker::default(), Vec::<Frame>::new(), 0);
        let mut found: Vec<(u64, u64, bool)> = Vec::new();
        for &outermost in chains.ends.iter().filter(|&outermost| taken.insert(stacks[outermost].handler)) {
            let chain = std::iter::successors(Some(outermost), |info| children.get(info).copied());
            let innermost = chain.take(stacks.len()).last().unwrap_or(outermost);
            // Skip a fiber in a callback from C: it has no parent until the callback returns, but is not suspended.
            let stack = &stacks[&outermost];
            if let Some(registers) = self.saved_registers(&mut cx.memory, stack.sp) {
                let root_sp = stack.handler - HANDLER;
                walker.walk_suspended(cx.modules, &mut cx.memory, registers, root_sp, &mut frames);
            }
            if frames.drain(..).all(|frame| !self.start_program.contains(&frame.address)) {
                guesses += usize::from(innermost != outermost && !stacks[&innermost].is_allocated);
                let is_held = [innermost, innermost | 1].iter().any(|it| live_values.contains(it));
                found.push((outermost, innermost, can_tell_leaks && !is_held));
            }
        }
        if !heap_is_searched && !cx.is_running {
            seen.warn(Cause::NotSearched, format!(
                "{} OCaml continuations may have leaked without being marked: the search for them ends after {} MiB of the heap; \
                 dump a core from `fiberscope core` to know",
                found.len(),
                LEAK_LIMIT >> 20
            ));
        }
        if guesses > 0 {
            seen.warn(Cause::MayBeStale, format!(
                "the inner fibers of {guesses} OCaml continuations are guesses: no block points to them, and the allocator is not glibc's"
            ));
        }
        found
    }
}
