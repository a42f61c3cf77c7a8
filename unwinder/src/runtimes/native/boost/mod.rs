//! The C++ libraries on Boost.Context: `fiber` and `callcc`, Coroutine2, Boost.Fiber, and Boost.Coroutine.
//! Asio's `spawn` uses the last up to 1.79, and `fiber` since.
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
use super::method::{Candidate, State};
use super::parent::Exits;
use crate::cfi::program::{Builder, Is, Label, Outcome, Variable};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// The record's distance from the base, and its alignment.
const RECORD: i64 = 64;
const RECORD_ALIGNMENT: u64 = 256;
/// A word that is this large is no stack's size.
const MAX_STACK_SIZE: u64 = 1 << 36;

/// Boost.Fiber's `context`. Distances are from its start, unless they say otherwise.
mod scheduled {
    /// From the base.
    pub const START: i64 = super::RECORD + 256;
    /// The record's function is a method of it, bound to `this`. These are the words of the record that can hold that.
    pub const THIS: std::ops::Range<i64> = 4..12;
    pub const TERMINATED: u64 = 28;
    /// The words that can be its type and its launch policy. No other field among them has such a value.
    pub const TYPE: std::ops::Range<i64> = 20..36;
    pub const POLICY: u64 = 1 << 32;
    pub const DISPATCHER: u64 = 4;
    pub const WORKER: u64 = 8;
}

/// Coroutine2's control block, which starts with the owner.
mod control_block {
    /// How many words of the record can hold a pointer to it.
    pub const CAPTURED_WITHIN: usize = 16;
    /// It points to the other side's block, in a frame at most `MAX_DEPTH` below the base. The state follows.
    pub const OTHER: u64 = 8;
    pub const MAX_DEPTH: u64 = 64 << 10;
    pub const COMPLETE_OR_DESTROYED: u32 = 2 | 8;
    pub const ALL_STATES: u32 = 2 | 4 | 8;
}

/// Boost.Coroutine's object.
mod coroutine {
    pub const FLAGS: u64 = 8;
    pub const COMPLETE: u64 = 8;
    /// Without this, it can be freed while it is suspended.
    pub const UNWINDS: u64 = 32;
    /// These point to two members, one after the other, each of which ends with a context.
    pub const CALLER: i64 = 32;
    pub const CALLEE: i64 = 40;
    pub const MEMBER_SIZE: i64 = 40;
    /// The most that those are from the base.
    pub const NEAR: u64 = 128;
}

/// Ends the way if this is a fiber of Boost.Fiber. They are peers, and have no parent.
fn end_if_scheduled(program: &mut Builder, exits: Exits) {
    let word_at =
        |program: &mut Builder, start: i64, word: i64| program.copy(exits.base + (start + 8 * word));
    let (this, kind) = (
        word_at(program, RECORD, scheduled::THIS.start),
        word_at(program, scheduled::START, scheduled::TYPE.start),
    );
    program.search(this, 8, scheduled::THIS.end - scheduled::THIS.start, |program, address, next| {
        let bound = program.load(address);
        program.jump_if(bound, Is::NotEqual, exits.base + scheduled::START, next);
        // Coroutine2's block starts with its context, which is null while it runs.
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

/// Jumps to `is_bare` unless a record lies above `base`. A program that calls `make_fcontext` itself has none.
fn jump_if_bare(program: &mut Builder, base: Variable, is_bare: Label) {
    let [size, top] = [RECORD, RECORD + 8].map(|offset| program.load(base + offset));
    program.jump_if(size, Is::NotBelow, MAX_STACK_SIZE, is_bare);
    let above_base = program.subtract(top, base);
    program.jump_if(above_base, Is::NotBelow, size, is_bare);
}

/// For a fiber whose entry function has not led to its parent.
pub(super) fn add_parent(program: &mut Builder, exits: Exits) {
    let is_coroutine = program.copy(0);
    // The object is aligned to 8, and the base to 16.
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
    // With no record, the program keeps its scheduler's context where it likes.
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
    /// The state of a fiber whose entry function has switched at each return address.
    in_entry: HashMap<u64, State>,
}

impl Rules {
    pub fn state(
        &mut self,
        graph: &mut CallGraph<'_>,
        memory: &mut Cache,
        fiber: &Candidate<'_>,
        switches: &[u64],
    ) -> State {
        let Some(top) = top_in_record(memory, fiber.base) else {
            return match coroutine_flags(memory, fiber.base) {
                Some(flags) if flags & coroutine::COMPLETE != 0 => State::Unwanted,
                Some(flags) if flags & coroutine::UNWINDS != 0 => State::Suspended,
                _ => State::Unknown,
            };
        };
        let is_over = match scheduled_type(memory, fiber.base, top) {
            Some(kind) => {
                let terminated =
                    fiber.base.wrapping_add_signed(scheduled::START).wrapping_add(scheduled::TERMINATED);
                kind == scheduled::DISPATCHER || memory.read_array(terminated) == Some([1])
            }
            None => fiber
                .owners
                .iter()
                .any(|&owner| (fiber.base..top).contains(&owner) && is_complete(memory, owner, fiber.base)),
        };
        match *fiber.path {
            _ if is_over => State::Unwanted,
            [site] => *self.in_entry.entry(site).or_insert_with(|| state_in_entry(graph, site, switches)),
            _ => State::Suspended,
        }
    }
}

/// The entry function's first switch goes back to the creator. Its last never returns, so it alone drops the result.
fn state_in_entry(graph: &mut CallGraph<'_>, site: u64, switches: &[u64]) -> State {
    let calls = graph.calls(site.wrapping_sub(1));
    let first = calls.into_iter().find(|&(call, after)| {
        matches!(call, Call::Direct(callee) if switches.iter().any(|&switch| graph.only_jumps(callee, switch)))
            && after <= site
    });
    match first {
        Some((_, after)) if after == site && !graph.is_in_cold_part(site.wrapping_sub(1)) => State::Unstarted,
        _ if graph.ignores_result(site) => State::Unwanted,
        _ => State::Suspended,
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
        Some(from.wrapping_add_signed(8 * index))
            .filter(|&address| address < top)
            .and_then(|at| memory.read_word(at))
    };
    let mut bound = scheduled::THIS.filter_map(|index| word(base.wrapping_add_signed(RECORD), index));
    bound.find(|&this| this == start)?;
    let mut kinds =
        scheduled::TYPE.filter_map(|index| word(start, index)).map(|word| word & !scheduled::POLICY);
    kinds.find(|kind| [scheduled::DISPATCHER, scheduled::WORKER].contains(kind))
}

/// Whether `owner` starts the control block of a coroutine whose function has returned.
///
/// Old frames can lie in the gaps above a base, so the block must be the one that the record has captured.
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
