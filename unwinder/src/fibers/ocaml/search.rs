//! Finds the stacks of an OCaml process in its memory, and the continuations that point to them.

use std::ops::Range;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::{HANDLER, Ocaml, PARENT, R10, continued_stack, is_continuation};
use crate::fibers::{Found, Stopped, Suspended};
use crate::target::malloc;
use crate::target::memory::Cache;
use crate::target::source::{BATCH, Mapping, PAGE, Source, holding, word_at, words};
use crate::walk::{Frame, Memory, Registers, Walker};

const R14: u8 = 14;
const R15: u8 = 15;
const INFO_SIZE: u64 = 56;
const POOL_SIZE: u64 = 32 << 10;
/// A live process's major heap is searched for continuations for no longer than this.
const LEAK_LIMIT: Duration = Duration::from_millis(100);

pub(super) fn search(ocaml: &Ocaml, target: &mut Stopped<'_>) -> Found {
    let mut search = Search {
        ocaml,
        candidates: Vec::new(),
        pools: Vec::new(),
        referred: Vec::new(),
        domains: HashMap::default(),
    };
    for mapping in target.mappings().iter().filter(|mapping| mapping.is_data() && mapping.inode == 0) {
        search.in_mapping(target, mapping);
    }
    search.finish(target)
}

/// A fiber's stack, which may be in the cache or have been freed.
struct Stack {
    sp: u64,
    handler: u64,
    parent: u64,
    id: u64,
    /// No thread has a frame on it, and it is not in the cache, whose link replaces the exception pointer.
    is_idle: bool,
    /// `malloc` says that it has not been freed.
    is_allocated: bool,
}

/// What one pass over memory finds.
struct Search<'a> {
    ocaml: &'a Ocaml,
    /// Where a stack may start, and whether `malloc` has that in use.
    candidates: Vec<(u64, bool)>,
    /// The pools of the major heap whose blocks have a continuation's size.
    pools: Vec<Range<u64>>,
    /// The continuations outside those, each with its innermost stack.
    referred: Vec<(u64, u64)>,
    /// By the address of its state, the part of its minor heap that has no live block.
    domains: HashMap<u64, Option<Range<u64>>>,
}

impl Search<'_> {
    fn in_mapping(&mut self, target: &mut Stopped<'_>, mapping: &Mapping) {
        let is_large = |chunk: &malloc::Chunk| {
            chunk.in_use && chunk.contents.end - chunk.contents.start >= 512 + INFO_SIZE
        };
        if let Some(chunks) = malloc::chunks(target.source, mapping, is_large) {
            // With OCAMLRUNPARAM=c each block has two links before it.
            self.candidates.extend(
                chunks.iter().flat_map(|chunk| [0, 16].map(|offset| (chunk.contents.start + offset, true))),
            );
            return;
        }
        let source = target.source;
        let (threads, mut memory) = (target.threads.clone(), Cache::new(source.clone()));
        target.search(std::slice::from_ref(&mapping.range), |address, page| {
            if let Some(size) = malloc::mapped_size(page).filter(|&size| size <= mapping.range.end - address)
            {
                self.candidates.extend([16, 32].map(|offset| (address + offset, true)));
                return address + size;
            }
            if self.is_pool(&mut memory, &threads, address, page) {
                return self.skip_pools(&mut memory, &threads, address..mapping.range.end);
            }
            for (at, handler) in words(address, page).step_by(2) {
                if at >= 16 && is_info(at - 16, handler, word_at(page, (at - address) as usize + 8)) {
                    self.candidates.push((at - 16, false));
                }
            }
            find_continuations(&mut memory, address, page, &mut self.referred);
            0
        });
    }

    /// A pool starts with the next pool, its first free block, its domain and its size class.
    fn is_pool(
        &mut self,
        memory: &mut Cache,
        threads: &[(Registers, Vec<Frame>)],
        address: u64,
        head: &[u8],
    ) -> bool {
        let [next, free, owner, class] = [0, 8, 16, 24].map(|offset| word_at(head, offset));
        next.is_multiple_of(PAGE)
            && (free == 0 || free.wrapping_sub(address) < POOL_SIZE)
            && class < 64
            && owner >= PAGE
            && self
                .domains
                .entry(owner)
                .or_insert_with(|| self.ocaml.unused_minor_heap(memory, threads, owner))
                .is_some()
    }

    /// Reads just the heads of the pools that `range` starts with, and returns where they end.
    fn skip_pools(
        &mut self,
        memory: &mut Cache,
        threads: &[(Registers, Vec<Frame>)],
        range: Range<u64>,
    ) -> u64 {
        let classes = match self.ocaml.minor {
            Some(0 | 1) => 1..=1,
            Some(2..=4) => 2..=2,
            _ => 1..=2,
        };
        let (mut at, mut ahead) = (range.start, 4);
        loop {
            let heads = (at..range.end).step_by(POOL_SIZE as usize).take(ahead);
            memory.clear();
            memory.prefetch(heads.map(|head| head..head + 32));
            for _ in 0..ahead {
                let head = memory.read_array::<32>(at).filter(|_| at + POOL_SIZE <= range.end);
                let Some(head) = head.filter(|head| self.is_pool(memory, threads, at, head)) else {
                    return at;
                };
                if classes.contains(&word_at(&head, 24)) {
                    self.pools.push(at..at + POOL_SIZE);
                }
                at += POOL_SIZE;
            }
            ahead = BATCH.min(ahead * 4);
        }
    }

    fn stacks(&self, target: &mut Stopped<'_>) -> HashMap<u64, Stack> {
        let mut stacks: HashMap<u64, Stack> = HashMap::default();
        for batch in self.candidates.chunks(BATCH) {
            target.memory.clear();
            target.memory.prefetch(batch.iter().map(|&(info, _)| info..info + INFO_SIZE));
            let read = |&(info, is_allocated): &(u64, bool)| {
                Some((info, is_allocated, target.memory.read_words(info)?))
            };
            let infos: Vec<(u64, bool, [u64; 7])> = batch
                .iter()
                .filter_map(read)
                .filter(|(info, _, all)| is_info(*info, all[2], all[3]))
                .collect();
            target.memory.prefetch(infos.iter().map(|(.., all)| all[2] - HANDLER - 8..all[2] + PARENT + 8));
            for (info, is_allocated, [sp, exception, handler, _, _, _, id]) in infos {
                let Some([pc, .., parent]) = target.memory.read_words::<9>(handler - HANDLER - 8) else {
                    continue;
                };
                let is_idle =
                    info < sp && sp <= exception && exception < handler && !target.runs_on(info..handler);
                if pc == self.ocaml.fiber_return {
                    stacks.insert(info, Stack { sp, handler, parent, id, is_idle, is_allocated });
                }
            }
        }
        stacks
    }

    fn finish(mut self, target: &mut Stopped<'_>) -> Found {
        let stacks = self.stacks(target);
        let mut ids: Vec<(u64, u64)> =
            stacks.values().map(|stack| (stack.handler - HANDLER, stack.id)).collect();
        ids.sort_unstable();
        let mut chains = Chains {
            ends: stacks
                .iter()
                .filter(|(_, stack)| stack.is_idle && stack.parent == 0)
                .map(|(&info, _)| info)
                .collect(),
            stacks: &stacks,
            found: HashMap::default(),
        };
        let mut unused: Vec<Range<u64>> = self.domains.values().flatten().cloned().collect();
        unused.sort_unstable_by_key(|range| range.end);
        self.referred.retain(|&(block, _)| holding(&unused, |range| range, block).is_none());
        let resuming = target.threads.iter().filter(|(top, _)| self.ocaml.resume.contains(&top.pc()));
        let resuming: Vec<u64> = resuming.filter_map(|(top, _)| top.get(R10)).collect();
        self.referred
            .iter()
            .map(|&(_, stack)| stack)
            .chain(resuming)
            .for_each(|innermost| chains.follow(target, innermost));
        let is_whole = self.search_pools(target, &mut chains);
        let unreferred = self.ocaml.without_blocks(target, &chains, is_whole);
        let referred = chains.found.iter().map(|(&outermost, &innermost)| (outermost, innermost, false));

        let mut all: Vec<(u64, u64, bool)> = referred.chain(unreferred).collect();
        all.sort_unstable();
        let mut suspended: Vec<Suspended> = Vec::new();
        for batch in all.chunks(BATCH) {
            target.memory.clear();
            target
                .memory
                .prefetch(batch.iter().map(|(_, innermost, _)| stacks[innermost].sp).map(|sp| sp..sp + 16));
            suspended.extend(batch.iter().map(|(outermost, innermost, leaked)| {
                let registers = self.ocaml.saved_registers(&mut target.memory, stacks[innermost].sp);
                let debugger_pc = registers.map(|registers| registers.pc().wrapping_sub(1));
                Suspended {
                    registers,
                    root_sp: stacks[outermost].handler - HANDLER,
                    leaked: *leaked,
                    debugger_pc,
                    ..Suspended::default()
                }
            }));
        }
        Found { suspended, ids }
    }

    /// Follows the continuations in the major heap, until every chain has one. False if time ran out.
    fn search_pools(&self, target: &mut Stopped<'_>, chains: &mut Chains<'_>) -> bool {
        let (source, start, mut is_late) = (target.source, Instant::now(), false);
        let (mut memory, mut found) = (Cache::new(source.clone()), Vec::<(u64, u64)>::new());
        source.scan(&self.pools, |address, page| {
            is_late = !chains.ends.is_empty() && target.paused_at.is_some() && start.elapsed() > LEAK_LIMIT;
            find_continuations(&mut memory, address, page, &mut found);
            found.drain(..).for_each(|(_, innermost)| chains.follow(target, innermost));
            if is_late || chains.ends.is_empty() { u64::MAX } else { 0 }
        });
        !is_late
    }
}

/// Whether a stack at `info` could have this handler and size class.
fn is_info(info: u64, handler: u64, class: u64) -> bool {
    let size = handler.wrapping_sub(info).wrapping_sub(INFO_SIZE);
    handler.is_multiple_of(16)
        && match class as i32 {
            class @ 0..5 => size & !8 == 512 << class,
            -1 => (512..1 << 36).contains(&size),
            _ => false,
        }
}

/// Adds each block in a page that looks like a continuation, with its innermost stack.
fn find_continuations(memory: &mut Cache, address: u64, page: &[u8], found: &mut Vec<(u64, u64)>) {
    for (header, _) in words(address, page).filter(|&(_, word)| is_continuation(word)) {
        let stack = match header + 8 - address {
            PAGE => continued_stack(memory, header + 8),
            offset => word_at(page, offset as usize).checked_sub(1),
        };
        found.extend(stack.map(|stack| (header, stack)));
    }
}

struct Chains<'a> {
    stacks: &'a HashMap<u64, Stack>,
    /// The outermost stacks to which no continuation has led yet.
    ends: HashSet<u64>,
    /// By its outermost stack, each chain's innermost.
    found: HashMap<u64, u64>,
}

impl Chains<'_> {
    fn follow(&mut self, target: &mut Stopped<'_>, innermost: u64) {
        let idle =
            |info: u64| self.stacks.get(&info).filter(|stack| stack.is_idle).map(|stack| (info, stack));
        let chain = std::iter::successors(idle(innermost), |(_, stack)| idle(stack.parent));
        let Some((outermost, stack)) = chain.take(self.stacks.len()).last() else { return };
        // In the middle of a switch, the chain still has the stack that a thread stands on for its parent.
        let mut is_switching = || {
            let end = target.memory.read_word(stack.parent.wrapping_add(16)).unwrap_or(0);
            target.threads.iter().any(|(top, _)| (stack.parent..end).contains(&top.sp()))
        };
        if stack.parent == 0 || is_switching() {
            self.ends.remove(&outermost);
            self.found.entry(outermost).or_insert(innermost);
        }
    }
}

impl Ocaml {
    /// If `state` is that of a domain, the part of its minor heap that is known to be free.
    fn unused_minor_heap(
        &self,
        memory: &mut Cache,
        threads: &[(Registers, Vec<Frame>)],
        state: u64,
    ) -> Option<Range<u64>> {
        let fields: [u64; 9] = memory.read_words(state)?;
        let [_, saved_next, start, end, ..] = fields;
        let c_stack = fields[if self.minor == Some(0) { 7 } else { 8 }];
        if start == 0
            || start >= end
            || !(start | end).is_multiple_of(PAGE)
            || !(start..=end).contains(&saved_next)
        {
            return None;
        }
        // OCaml code keeps the pointer in r15, and saves it when it calls C through the runtime.
        let saves = |frame: &Frame| {
            let address = frame.address.wrapping_sub(self.bias);
            frame.sp == c_stack
                && frame.after_call
                && self.is_in_runtime(&(address..address))
                && !self.runstack.contains(&frame.address)
        };
        let next = threads.iter().find_map(|(top, frames)| match frames.iter().any(saves) {
            true => Some(saved_next),
            false => top.get(R15).filter(|next| top.get(R14) == Some(state) && (start..=end).contains(next)),
        });
        Some(start..next.unwrap_or(start))
    }

    /// The outermost and innermost stack of each chain that has no block, and whether it has leaked.
    fn without_blocks(
        &self,
        target: &mut Stopped<'_>,
        chains: &Chains<'_>,
        heap_is_searched: bool,
    ) -> Vec<(u64, u64, bool)> {
        if chains.ends.is_empty() {
            return Vec::new();
        }
        let stacks = chains.stacks;
        // A stack that was freed keeps its parent. The youngest child is the likeliest to be alive.
        let mut children: HashMap<u64, u64> = HashMap::default();
        for (&info, stack) in stacks.iter().filter(|(_, stack)| stack.is_idle && stack.parent != 0) {
            let child = children.entry(stack.parent).or_insert(info);
            *child = std::cmp::max_by_key(*child, info, |info| (stacks[info].is_allocated, stacks[info].id));
        }
        let (in_hand, is_whole) =
            (in_hand(target), !matches!(target.source, Source::Core(core) if core.is_truncated));
        let mut taken: HashSet<u64> =
            chains.found.keys().map(|outermost| stacks[outermost].handler).collect();
        let (mut walker, mut frames, mut guesses) = (Walker::default(), Vec::<Frame>::new(), 0);
        let mut found: Vec<(u64, u64, bool)> = Vec::new();
        for &outermost in chains.ends.iter().filter(|&outermost| taken.insert(stacks[outermost].handler)) {
            let chain = std::iter::successors(Some(outermost), |info| children.get(info).copied());
            let innermost = chain.take(stacks.len()).last().unwrap_or(outermost);
            // No effect passes a call from C. A fiber with one has no parent for as long as that lasts.
            let stack = &stacks[&outermost];
            if let Some(registers) = self.saved_registers(&mut target.memory, stack.sp) {
                walker.walk_suspended(
                    &target.program.modules,
                    &mut target.memory,
                    registers,
                    stack.handler - HANDLER,
                    &mut frames,
                );
            }
            if frames.drain(..).all(|frame| !self.start_program.contains(&frame.address)) {
                guesses += usize::from(innermost != outermost && !stacks[&innermost].is_allocated);
                found.push((
                    outermost,
                    innermost,
                    heap_is_searched && is_whole && !in_hand.contains(&(innermost | 1)),
                ));
            }
        }
        if !heap_is_searched {
            target.warnings.push(format!(
                "{} OCaml continuations may have leaked without being marked: the heap is too large to search in {} ms; \
                 dump a core from `fiberscope core` to know",
                found.len(),
                LEAK_LIMIT.as_millis()
            ));
        }
        if guesses > 0 {
            target.warnings.push(format!(
                "the inner fibers of {guesses} OCaml continuations are guesses: no block points to them, and the allocator is not glibc's"
            ));
        }
        found
    }
}

/// What the threads that are at work have in their registers and newest frames, with the lowest bit
/// set. A stack is only there between a block and its resumption, and while the GC moves the block.
fn in_hand(target: &mut Stopped<'_>) -> HashSet<u64> {
    const SYSCALL: [u8; 2] = [0x0f, 0x05];
    let mut values: HashSet<u64> = HashSet::default();
    for (top, frames) in &target.threads {
        if target.memory.read_array(top.pc().wrapping_sub(2)) != Some(SYSCALL) {
            let slots =
                frames.iter().take(4).flat_map(|frame| (0..16).map(|index| frame.sp.wrapping_add(8 * index)));
            let on_stack = slots.filter_map(|slot| target.memory.read_word(slot));
            values
                .extend((0..16).filter_map(|number| top.get(number)).chain(on_stack).map(|value| value | 1));
        }
    }
    values
}
