//! Finds the stacks of an OCaml process in its memory, and the continuations that point to them.
//!
//! A heap can have gigabytes, so this reads as little of the heap as possible:
//!
//! 1. A stack is a `malloc` block. In glibc's heaps only the chunk headers are read, and each large chunk
//!    that is in use is a candidate.
//! 2. The other anonymous memory is scanned. A run of the major heap's pools is skipped, reading only each
//!    pool's head. Anything else, such as a minor heap or another allocator's memory, is searched word by word
//!    for what looks like a stack or a continuation.
//! 3. A candidate is a stack if its sizes add up and its base frame returns into `caml_runstack`.
//! 4. The continuations found so far are followed to the ends of their chains. Only while some chain has
//!    no continuation are the pools of three-word blocks read, up to [`LEAK_LIMIT`].

use std::ops::Range;

use foldhash::HashMap;

use super::chains::{Chains, LEAK_LIMIT, Stack};
use super::{Build, COLOUR, CONTINUATION_HEADERS, HANDLER, PARENT, StackInfo};
use crate::fibers::found::Found;
use crate::fibers::search::Searcher;
use crate::fibers::{Context, Observations, Search, Suspended, ThreadStack};
use crate::target::malloc;
use crate::target::memory::Cache;
use crate::target::source::{BATCH, PAGE, Scan, holding, word_at, words};
use crate::walk::{Frame, Memory};
use crate::x86::register::{R10, R14, R15};

const INFO_SIZE: u64 = StackInfo::SIZE as u64;
const SMALLEST_STACK: u64 = 512;
const POOL_SIZE: u64 = 32 << 10;

/// Starts the search. The addresses in `ocaml` must be those in the process.
pub(super) fn start(ocaml: Build, cx: &mut Context<'_>) -> Search {
    let is_large = |chunk: &malloc::Chunk| {
        chunk.in_use && chunk.contents.end - chunk.contents.start >= SMALLEST_STACK + INFO_SIZE
    };
    let (mut candidates, mut mappings) = (Vec::<(u64, bool)>::new(), Vec::<Range<u64>>::new());
    for mapping in cx.data().into_iter().filter(|mapping| mapping.inode == 0) {
        match malloc::chunks(cx.source, &mapping, is_large) {
            // Also try 16 bytes in: with OCAMLRUNPARAM=c, the runtime puts two list pointers before each block.
            Some(chunks) => candidates.extend(
                chunks.iter().flat_map(|chunk| [0, 16].map(|offset| (chunk.contents.start + offset, true))),
            ),
            None => mappings.push(mapping.range),
        }
    }
    let search = HeapSearch {
        ocaml,
        threads: cx.threads.clone(),
        memory: Cache::new(cx.source.clone()),
        mappings: mappings.clone(),
        candidates,
        pools: Vec::new(),
        referred: Vec::new(),
        domains: HashMap::default(),
    };
    Search::pass(mappings, Box::new(search))
}

struct HeapSearch {
    ocaml: Build,
    threads: Vec<ThreadStack>,
    memory: Cache,
    /// The mappings that are scanned.
    mappings: Vec<Range<u64>>,
    /// Where a stack may start, and whether `malloc` says that the block there is in use.
    candidates: Vec<(u64, bool)>,
    /// The pools of the major heap whose blocks have a continuation's size.
    pools: Vec<Range<u64>>,
    /// The continuation blocks found outside `pools`, each with its innermost stack.
    referred: Vec<(u64, u64)>,
    /// The free part of each domain's minor heap, by the address of the domain's state. `None` if no domain is at the address.
    domains: HashMap<u64, Option<Range<u64>>>,
}

impl Searcher for HeapSearch {
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan {
        let end = holding(&self.mappings, |mapping| mapping, address).map_or(address, |mapping| mapping.end);
        if let Some(size) = malloc::mapped_size(page).filter(|&size| size <= end - address) {
            self.candidates.extend([16, 32].map(|offset| (address + offset, true)));
            return Scan::SkipTo(address + size);
        }
        if self.is_pool(address, page) {
            return Scan::SkipTo(self.skip_pools(address..end));
        }
        // Try every 16-aligned word as a stack's `handler` field, which is so aligned, and the next word as its size class.
        for (at, handler) in words(address, page).step_by(2) {
            let (info, class) =
                (at.wrapping_sub(StackInfo::HANDLER as u64), word_at(page, (at - address) as usize + 8));
            if info < at && is_info(info, handler, class) {
                self.candidates.push((info, false));
            }
        }
        find_continuations(&mut self.memory, address, page, &mut self.referred);
        Scan::Next
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search {
        self.into_search(cx)
    }
}

impl HeapSearch {
    /// Whether `head` looks like the header of a major-heap pool: next pool, first free block, owning domain, size class.
    fn is_pool(&mut self, address: u64, head: &[u8]) -> bool {
        let [next, free, owner, class] = [0, 8, 16, 24].map(|offset| word_at(head, offset));
        let unused = || self.ocaml.unused_minor_heap(&mut self.memory, &self.threads, owner);
        next.is_multiple_of(PAGE)
            && (free == 0 || free.wrapping_sub(address) < POOL_SIZE)
            && class < 64
            && owner >= PAGE
            && self.domains.entry(owner).or_insert_with(unused).is_some()
    }

    /// Reads just the heads of the pools that `range` starts with, and returns where they end.
    fn skip_pools(&mut self, range: Range<u64>) -> u64 {
        // The possible size classes of a continuation, which has one field in some versions, and two in others.
        let classes = match self.ocaml.minor {
            Some(0 | 1) => 1..=1,
            Some(2..=4) => 2..=2,
            _ => 1..=2,
        };
        let (mut at, mut ahead) = (range.start, 4);
        loop {
            let heads = (at..range.end).step_by(POOL_SIZE as usize).take(ahead);
            self.memory.clear();
            self.memory.prefetch(heads.map(|head| head..head + 32));
            for _ in 0..ahead {
                let head = self.memory.read_array::<32>(at).filter(|_| at + POOL_SIZE <= range.end);
                let Some(head) = head.filter(|head| self.is_pool(at, head)) else {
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

    /// The candidates that are stacks, by their addresses.
    fn stacks(&self, cx: &mut Context<'_>) -> HashMap<u64, Stack> {
        let mut stacks: HashMap<u64, Stack> = HashMap::default();
        for batch in self.candidates.chunks(BATCH) {
            cx.memory.clear();
            cx.memory.prefetch(batch.iter().map(|&(info, _)| info..info + INFO_SIZE));
            let read = |&(info, is_allocated): &(u64, bool)| {
                let bytes: [u8; StackInfo::SIZE] = cx.memory.read_array(info)?;
                let field = |offset: usize| word_at(&bytes, offset);
                let [handler, class] = [StackInfo::HANDLER, StackInfo::SIZE_CLASS].map(field);
                let [sp, exception, id] = [StackInfo::SP, StackInfo::EXCEPTION, StackInfo::ID].map(field);
                is_info(info, handler, class).then_some((handler, info, is_allocated, [sp, exception, id]))
            };
            let infos: Vec<(u64, u64, bool, [u64; 3])> = batch.iter().filter_map(read).collect();
            cx.memory.prefetch(infos.iter().map(|(handler, ..)| handler - HANDLER - 8..handler + PARENT + 8));
            for (handler, info, is_allocated, [sp, exception, id]) in infos {
                // Read the nine words from the base frame's return address up to the handler's link to the parent.
                let Some([pc, .., parent]) = cx.memory.read_words::<9>(handler - HANDLER - 8) else {
                    continue;
                };
                let is_idle =
                    info < sp && sp <= exception && exception < handler && !cx.runs_on(info..handler);
                if pc == self.ocaml.fiber_return {
                    stacks.insert(info, Stack { sp, exception, handler, parent, id, is_idle, is_allocated });
                }
            }
        }
        stacks
    }

    fn into_search(mut self, cx: &mut Context<'_>) -> Search {
        let stacks = self.stacks(cx);
        let mut ids: Vec<(u64, u64)> =
            stacks.values().map(|stack| (stack.handler - HANDLER, stack.id)).collect();
        ids.sort_unstable();
        let outermost = stacks.iter().filter(|(_, stack)| stack.is_idle && stack.parent == 0);
        let ends = outermost.map(|(&info, _)| info).collect();
        let mut chains =
            Chains { stacks: &stacks, ends, found: HashMap::default(), blocks: HashMap::default() };
        if cx.is_running {
            // Skip the chains that a thread was on: if one has been suspended since, it would lack the thread's stack.
            for (_, stack) in stacks.iter().filter(|&(&info, stack)| cx.runs_on(info..stack.handler)) {
                let parents =
                    std::iter::successors(Some(stack.parent), |info| Some(stacks.get(info)?.parent));
                parents.take(stacks.len()).for_each(|info| _ = chains.ends.remove(&info));
            }
        }
        let mut unused: Vec<Range<u64>> =
            self.domains.values().flatten().filter(|_| !cx.is_running).cloned().collect();
        unused.sort_unstable_by_key(|range| range.end);
        self.referred.retain(|&(block, _)| holding(&unused, |range| range, block).is_none());
        // A stack that `caml_resume` has just taken out of its continuation is in r10, and has not leaked.
        let resuming = cx.threads.iter().filter(|thread| self.ocaml.resume.contains(&thread.top.pc()));
        let resuming: Vec<u64> = resuming.filter_map(|thread| thread.top.get(R10)).collect();
        self.referred.iter().for_each(|&(block, innermost)| chains.follow(cx, innermost, Some(block)));
        resuming.into_iter().for_each(|innermost| chains.follow(cx, innermost, None));
        let is_whole = self.search_pools(cx, &mut chains);
        let mut seen = Observations::default();
        let unreferred = self.ocaml.without_blocks(cx, &chains, is_whole, &mut seen);
        let referred = chains.found.iter().map(|(&outermost, &innermost)| (outermost, innermost, false));

        let mut all: Vec<(u64, u64, bool)> = referred.chain(unreferred).collect();
        all.sort_unstable();
        let mut suspended: Vec<Suspended> = Vec::new();
        for batch in all.chunks(BATCH) {
            cx.memory.clear();
            cx.memory
                .prefetch(batch.iter().map(|(_, innermost, _)| stacks[innermost].sp).map(|sp| sp..sp + 16));
            suspended.extend(batch.iter().map(|(outermost, innermost, leaked)| {
                let registers = self.ocaml.saved_registers(&mut cx.memory, stacks[innermost].sp);
                let debugger_pc = registers.map(|registers| registers.pc().wrapping_sub(1));
                Suspended {
                    stack: registers.into(),
                    root_sp: stacks[outermost].handler - HANDLER,
                    leaked: *leaked,
                    debugger_pc,
                    fingerprint: cx.fingerprint(|| chains.fingerprint(*innermost, *outermost, registers)),
                    ..Suspended::default()
                }
            }));
        }
        Search::done(Found { suspended, ids, ..Found::default() }).with(seen)
    }

    /// Follows the continuations in the major heap until every chain has one. False if it gave up at [`LEAK_LIMIT`].
    fn search_pools(&self, cx: &mut Context<'_>, chains: &mut Chains<'_>) -> bool {
        let (source, mut searched, mut is_late) = (cx.source, 0, false);
        let (mut memory, mut found) = (Cache::new(source.clone()), Vec::<(u64, u64)>::new());
        source.scan(&self.pools, |address, page| {
            searched += PAGE;
            is_late =
                !chains.ends.is_empty() && (cx.paused_at.is_some() || cx.is_running) && searched > LEAK_LIMIT;
            find_continuations(&mut memory, address, page, &mut found);
            found.drain(..).for_each(|(block, innermost)| chains.follow(cx, innermost, Some(block)));
            Scan::next_unless(is_late || chains.ends.is_empty())
        });
        !is_late
    }
}

/// Whether a stack at `info` could have this handler and size class.
fn is_info(info: u64, handler: u64, class: u64) -> bool {
    let size = handler.wrapping_sub(info).wrapping_sub(INFO_SIZE);
    handler.is_multiple_of(16)
        && match class as i32 {
            class @ 0..5 => size & !8 == SMALLEST_STACK << class,
            -1 => (SMALLEST_STACK..1 << 36).contains(&size),
            _ => false,
        }
}

/// Adds each block in a page that looks like a continuation, with its innermost stack.
fn find_continuations(memory: &mut Cache, address: u64, page: &[u8], found: &mut Vec<(u64, u64)>) {
    let headers = words(address, page).filter(|&(_, word)| CONTINUATION_HEADERS.contains(&(word & !COLOUR)));
    for (header, _) in headers {
        let stack = match header + 8 - address {
            PAGE => memory.read_word(header + 8).and_then(|tagged| tagged.checked_sub(1)),
            offset => word_at(page, offset as usize).checked_sub(1),
        };
        found.extend(stack.map(|stack| (header, stack)));
    }
}

impl Build {
    /// The part of a domain's minor heap that is known to be free. `None` if `state` is not a domain's state.
    fn unused_minor_heap(
        &self,
        memory: &mut Cache,
        threads: &[ThreadStack],
        state: u64,
    ) -> Option<Range<u64>> {
        // From the domain's state, read the saved allocation pointer, the minor heap's bounds, and the C stack's saved rsp.
        let [_limit, saved_next, start, end] = memory.read_words(state)?;
        let c_stack = memory.read_word(state.checked_add(if self.minor == Some(0) { 56 } else { 64 })?)?;
        let is_heap = start != 0 && start < end && (start | end).is_multiple_of(PAGE);
        if !is_heap || !(start..=end).contains(&saved_next) {
            return None;
        }
        // Whether this frame shows `saved_next` to be current: OCaml keeps the pointer in r15, and saves it on calls to C
        // that go through the runtime's assembly.
        let saves = |frame: &Frame| {
            frame.sp == c_stack
                && frame.after_call
                && self.is_in_runtime(frame.address)
                && !self.runstack.contains(&frame.address)
        };
        let next = threads.iter().find_map(|ThreadStack { top, frames, .. }| {
            let in_r15 =
                top.get(R15).filter(|r15| top.get(R14) == Some(state) && (start..=end).contains(r15));
            if frames.iter().any(saves) { Some(saved_next) } else { in_r15 }
        });
        Some(start..next.unwrap_or(start))
    }
}
