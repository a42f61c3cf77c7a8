//! The C++ libraries on Boost.Context: `fiber` and `callcc`, Coroutine2, Boost.Fiber, and Boost.Coroutine.
//! Asio's `spawn` uses Boost.Coroutine up to 1.79, and `fiber` since.
//!
//! ```text
//! |                    |  <- the top of the stack
//! | a library's object |  Coroutine2's control block, or Boost.Fiber's `context`
//! | the record         |  256-aligned: the stack's size and top, its allocator, and the function to run
//! | (64 bytes)         |
//! |                    |  <- the base
//! ```
//!
//! Boost.Coroutine has no record. Its object starts at the base.

mod entry;
mod link;
mod names;
#[cfg(test)]
mod tests;
mod values;

use foldhash::HashMap;

pub(super) use self::entry::Entries;
pub(super) use self::names::owner;
use super::call_graph::{Call, CallGraph};
use super::method::{Candidate, FiberState};
use super::parent::Exits;
use crate::cfi::program::{Builder, Is, Label, Outcome, Variable};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// The distance from a fiber's base up to Boost's record (see the diagram above), and the record's alignment.
const RECORD: i64 = 64;
const RECORD_ALIGNMENT: u64 = 256;
/// A word this large, or larger, cannot be the size of a stack.
const MAX_STACK_SIZE: u64 = 1 << 36;

/// Where Boost.Fiber's `context` object is, and its fields. Offsets are from the object's start, unless they say otherwise.
mod scheduled {
    /// The offset of the `context` from the fiber's base.
    pub const START: i64 = super::RECORD + 256;
    /// The indices of the record's words that can hold `this`: the record's function is a method bound to the `context`.
    pub const THIS: std::ops::Range<i64> = 4..12;
    pub const TERMINATED: u64 = 28;
    /// The indices of the words that may hold the fiber's type and launch policy. No other field in this range looks alike.
    pub const TYPE: std::ops::Range<i64> = 20..36;
    pub const POLICY: u64 = 1 << 32;
    pub const DISPATCHER: u64 = 4;
    pub const WORKER: u64 = 8;
}

/// The layout of Coroutine2's control block, whose first word points to the fiber's saved context.
mod control_block {
    /// How many words of the record can hold a pointer to the control block.
    pub const CAPTURED_WITHIN: usize = 16;
    /// The offset of a pointer to the block of the coroutine's other end (push or pull), which lies in a frame at most
    /// `MAX_DEPTH` below the base. The coroutine's state is the word after the pointer.
    pub const OTHER: u64 = 8;
    pub const MAX_DEPTH: u64 = 64 << 10;
    pub const COMPLETE_OR_DESTROYED: u32 = 2 | 8;
    pub const ALL_STATES: u32 = 2 | 4 | 8;
}

/// Boost.Coroutine's object.
mod coroutine {
    pub const FLAGS: u64 = 8;
    pub const COMPLETE: u64 = 8;
    /// Without this flag, a coroutine can be freed while suspended, and its stack is not unwound.
    pub const UNWINDS: u64 = 32;
    /// The offsets of pointers to two adjacent members of the object, each of which ends with a pointer to a saved context.
    pub const CALLER: i64 = 32;
    pub const CALLEE: i64 = 40;
    pub const MEMBER_SIZE: i64 = 40;
    /// The members that `CALLER` and `CALLEE` point to start about this many bytes above the base, at most.
    pub const NEAR: u64 = 128;
}

/// Ends the unwind program if the fiber is Boost.Fiber's. Such fibers are peers, and have no parent.
fn end_if_scheduled(program: &mut Builder, exits: Exits) {
    let this = program.copy(exits.base + (RECORD + 8 * scheduled::THIS.start));
    let kind = program.copy(exits.base + (scheduled::START + 8 * scheduled::TYPE.start));
    program.search(this, 8, scheduled::THIS.end - scheduled::THIS.start, |program, address, next| {
        let bound = program.load(address);
        program.jump_if(bound, Is::NotEqual, exits.base + scheduled::START, next);
        // Rule out Coroutine2's block, whose first word is null while it runs. Boost.Fiber's `context` has a vtable there.
        let vtable = program.load(bound);
        program.jump_if(vtable, Is::Equal, 0, next);
        program.search(kind, 8, scheduled::TYPE.end - scheduled::TYPE.start, |program, address, next| {
            let (word, is_one) = (program.load(address), program.label());
            let kind = program.and(word, !scheduled::POLICY);
            program.jump_if(kind, Is::Equal, scheduled::WORKER, is_one);
            program.jump_if(kind, Is::NotEqual, scheduled::DISPATCHER, next);
            program.place(is_one);
            program.finish(Outcome::Outermost);
        });
    });
}

/// Emits a jump to `is_bare`, taken unless Boost's record lies above `base`. Direct users of `make_fcontext` have none.
fn jump_if_bare(program: &mut Builder, base: Variable, is_bare: Label) {
    let [size, top] = [RECORD, RECORD + 8].map(|offset| program.load(base + offset));
    program.jump_if(size, Is::NotBelow, MAX_STACK_SIZE, is_bare);
    let above_base = program.subtract(top, base);
    program.jump_if(above_base, Is::NotBelow, size, is_bare);
}

/// Emits the search for the parent of a fiber whose entry function's unwind program has not found one.
pub(super) fn add_parent(program: &mut Builder, exits: Exits) {
    let is_coroutine = program.copy(0);
    // Look for Boost.Coroutine's object at the base and 8 bytes above: the object is aligned to 8, and the base to 16.
    program.search(exits.base, 8, 2, |program, object, next| {
        let [caller, callee] =
            [coroutine::CALLER, coroutine::CALLEE].map(|offset| program.load(object + offset));
        program.jump_if(callee, Is::NotEqual, caller + coroutine::MEMBER_SIZE, next);
        let distance = program.subtract(caller, exits.base);
        program.jump_if(distance, Is::NotBelow, coroutine::NEAR, next);
        program.set(is_coroutine, 1);
        let link = program.load(callee + -8);
        exits.try_lasting_link(program, link);
    });
    end_if_scheduled(program, exits);
    exits.try_registers(program, exits.guess);
    exits.search_around_base(program);
    // A fiber with no Boost record or object counts as outermost, since its scheduler's context could be kept anywhere.
    program.attempt(|program, has_parent| {
        program.jump_if(is_coroutine, Is::NotEqual, 0, has_parent);
        program.attempt(|program, is_bare| {
            jump_if_bare(program, exits.base, is_bare);
            program.jump(has_parent);
        });
        program.finish(Outcome::Outermost);
    });
}

/// Tells which fibers are suspended.
#[derive(Default)]
pub(super) struct Rules {
    /// Cached results of [`state_in_entry`], by the return address of the switch.
    in_entry: HashMap<u64, FiberState>,
}

impl Rules {
    pub fn state(
        &mut self,
        graph: &mut CallGraph<'_>,
        memory: &mut Cache,
        fiber: &Candidate<'_>,
        switches: &[u64],
    ) -> FiberState {
        let Some(top) = top_in_record(memory, fiber.base) else {
            return match coroutine_flags(memory, fiber.base) {
                Some(flags) if flags & coroutine::COMPLETE != 0 => FiberState::Unwanted,
                Some(flags) if flags & coroutine::UNWINDS != 0 => FiberState::Suspended,
                _ => FiberState::Unknown,
            };
        };
        let Candidate { base, owners, .. } = *fiber;
        let is_over = match scheduled_type(memory, base, top) {
            Some(kind) => {
                let terminated =
                    base.wrapping_add_signed(scheduled::START).wrapping_add(scheduled::TERMINATED);
                kind == scheduled::DISPATCHER || memory.read_array(terminated) == Some([1])
            }
            None => owners.iter().any(|&at| (base..top).contains(&at) && is_complete(memory, at, base)),
        };
        match *fiber.path {
            _ if is_over => FiberState::Unwanted,
            [site] => *self.in_entry.entry(site).or_insert_with(|| state_in_entry(graph, site, switches)),
            _ => FiberState::Suspended,
        }
    }
}

/// The state of a fiber that is stopped at a switch made directly by its entry function, with return address `site`.
/// At the function's first switch it is unstarted. At the last, the only one whose result is unused, it has finished.
fn state_in_entry(graph: &mut CallGraph<'_>, site: u64, switches: &[u64]) -> FiberState {
    let calls = graph.calls(site.wrapping_sub(1));
    let first = calls.into_iter().find(|&(call, after)| {
        matches!(call, Call::Direct(callee) if switches.iter().any(|&switch| graph.only_jumps(callee, switch)))
            && after <= site
    });
    match first {
        Some((_, after)) if after == site && !graph.is_in_cold_part(site.wrapping_sub(1)) => {
            FiberState::Unstarted
        }
        _ if graph.ignores_result(site) => FiberState::Unwanted,
        _ => FiberState::Suspended,
    }
}

/// The top of the stack, if there is a record above `base`.
fn top_in_record(memory: &mut Cache, base: u64) -> Option<u64> {
    let record =
        Some(base.wrapping_add_signed(RECORD)).filter(|record| record.is_multiple_of(RECORD_ALIGNMENT))?;
    let [size, top] = memory.read_words(record)?;
    (top > record && top - record < size && size < top).then_some(top)
}

fn scheduled_type(memory: &mut Cache, base: u64, top: u64) -> Option<u64> {
    let start = base.wrapping_add_signed(scheduled::START);
    let mut word = |from: u64, index: i64| {
        let address = from.wrapping_add_signed(8 * index);
        if address < top { memory.read_word(address) } else { None }
    };
    let mut bound = scheduled::THIS.filter_map(|index| word(base.wrapping_add_signed(RECORD), index));
    bound.find(|&this| this == start)?;
    let mut kinds =
        scheduled::TYPE.filter_map(|index| word(start, index)).map(|word| word & !scheduled::POLICY);
    kinds.find(|kind| [scheduled::DISPATCHER, scheduled::WORKER].contains(kind))
}

/// Whether `owner`, a word that points to the fiber's context, starts the Coroutine2 control block of a finished coroutine.
///
/// Stale data above a base can look like a block, so Boost's record must also hold a pointer to this one.
fn is_complete(memory: &mut Cache, owner: u64, base: u64) -> bool {
    let record = base.wrapping_add_signed(RECORD);
    let mut captured = (record..owner).step_by(8).take(control_block::CAPTURED_WITHIN);
    captured.any(|address| memory.read_word(address) == Some(owner))
        && memory.read_words(owner.wrapping_add(control_block::OTHER)).is_some_and(|[other, state]| {
            let state = state as u32;
            base.wrapping_sub(other) < control_block::MAX_DEPTH
                && state & !control_block::ALL_STATES == 0
                && state & control_block::COMPLETE_OR_DESTROYED != 0
        })
}

fn coroutine_flags(memory: &mut Cache, base: u64) -> Option<u64> {
    let object = [base, base.wrapping_add(8)].into_iter().find(|object| {
        memory.read_words(object.wrapping_add_signed(coroutine::CALLER)).is_some_and(|[caller, callee]| {
            callee == caller.wrapping_add_signed(coroutine::MEMBER_SIZE)
                && caller.wrapping_sub(base) < coroutine::NEAR
        })
    })?;
    memory.read_word(object.wrapping_add(coroutine::FLAGS))
}
