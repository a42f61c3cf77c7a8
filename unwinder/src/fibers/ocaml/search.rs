//! Finds the stacks of an OCaml process in its memory, and the continuations that point to them.

use std::ops::Range;

use foldhash::HashMap;

use super::chains::{Chains, Stack};
use super::{HANDLER, Ocaml, PARENT, R10, continued_stack, is_continuation};
use crate::fibers::{Found, Stopped, Suspended};
use crate::target::malloc;
use crate::target::memory::Cache;
use crate::target::source::{BATCH, Mapping, PAGE, holding, word_at, words};
use crate::walk::{Frame, Registers};

const R14: u8 = 14;
const R15: u8 = 15;
const INFO_SIZE: u64 = 56;
const POOL_SIZE: u64 = 32 << 10;
/// No more of a live process's major heap is searched for continuations. It takes about 100 ms.
pub(super) const LEAK_LIMIT: u64 = 256 << 20;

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

    /// Follows the continuations in the major heap, until every chain has one. False if it has given up.
    fn search_pools(&self, target: &mut Stopped<'_>, chains: &mut Chains<'_>) -> bool {
        let (source, mut searched, mut is_late) = (target.source, 0, false);
        let (mut memory, mut found) = (Cache::new(source.clone()), Vec::<(u64, u64)>::new());
        source.scan(&self.pools, |address, page| {
            searched += PAGE;
            is_late = !chains.ends.is_empty() && target.paused_at.is_some() && searched > LEAK_LIMIT;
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
}
