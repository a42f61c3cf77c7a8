//! The one method by which the fibers of all these runtimes are found. It needs no symbols.
//!
//! 1. Search memory for what may be a saved context (`scan.rs`).
//! 2. Drop those in freed memory. Of those on a stack, drop any that no live word or register points to.
//! 3. Walk from each, and require the runtime's base.
//! 4. Drop a walk in which a call cannot have made the frame below it (`graph.rs`).
//! 5. Drop the stacks that a thread is on, and keep one context for each of the others.
//! 6. Ask the runtime whether the fiber has finished.

use super::call_graph::{Call, CallGraph};
use super::scan::{self, Places, Sightings};
use super::sieve::filter;
use super::switch::Layout;
use crate::fibers::{Context, Search};
use crate::target::memory::Cache;
use crate::walk::Registers;

/// Where a runtime's switch saves a context.
#[derive(Clone, Copy)]
pub(super) enum Saved<'a> {
    /// `switches` are where the functions start that do so.
    OnStack {
        layout: Layout,
        switches: &'a [u64],
    },
    InRecord,
}

impl Saved<'_> {
    /// Whether the call before `return_address` can have saved such a context.
    ///
    /// Control words tell a context well enough to allow for a call through a pointer. With none, only the call does.
    pub fn is_made_at(self, graph: &mut CallGraph<'_>, return_address: u64) -> Fit {
        let Self::OnStack { layout, switches } = self else { return Fit::Sure };
        let otherwise = if layout.control.is_some() { Fit::Possible } else { Fit::Impossible };
        match graph.call_before(return_address) {
            Some(Call::Direct(callee)) => {
                let fit = |&switch: &u64| match graph.jumps(callee, switch) {
                    Some(true) => Fit::Sure,
                    Some(false) => Fit::Impossible,
                    None => otherwise,
                };
                switches.iter().map(fit).max().unwrap_or(Fit::Impossible)
            }
            Some(Call::Indirect) => otherwise,
            None => Fit::Impossible,
        }
    }
}

/// How well the calls of a walk fit its context.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Impossible,
    /// An old context's control words can outlast it, below the return address of a later call.
    Possible,
    Sure,
}

/// What the method needs to know of one runtime. Addresses are the process's.
pub(super) trait Method: 'static {
    /// The runtime's name, for warnings.
    fn title(&self) -> &'static str;

    fn places(&self, _target: &mut Context<'_>) -> Places {
        Places::Anywhere
    }

    fn saved(&self) -> Saved<'_>;

    /// The address that every entry function returns to. With none, a base is where the return address is
    /// zero or undefined.
    fn stub(&self) -> Option<u64>;

    /// Whether a stack or its owner can be freed and still look suspended. If not, malloc's heaps are walked only
    /// when some fiber's state turns out to be unknown.
    fn needs_heap(&self) -> bool {
        true
    }

    /// The context that this word would be a part of. It is asked of every word.
    fn context_at(&self, address: u64, word: u64) -> Option<u64>;

    /// Nothing, if it is no context after all.
    fn registers(&self, memory: &mut Cache, context: u64) -> Option<Registers> {
        let Saved::OnStack { layout, .. } = self.saved() else { return None };
        layout.registers(memory, context)
    }

    fn state(&mut self, graph: &mut CallGraph<'_>, memory: &mut Cache, fiber: &Candidate<'_>) -> State;

    /// The warning to give if there are stacks, and no context leads to the base of any.
    fn if_stacks_lack_contexts(&self) -> Option<&'static str> {
        None
    }
}

/// A stack that no thread is on, with a context that leads to its base.
pub(super) struct Candidate<'a> {
    pub context: u64,
    pub base: u64,
    /// The addresses of the live words that point to the context.
    pub owners: &'a [u64],
    /// The return addresses, from the innermost to the entry function's.
    pub path: &'a [u64],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Suspended,
    Unstarted,
    /// It has finished, lies in a pool, or is the runtime's own.
    Unwanted,
    /// It is listed, with a warning.
    MayHaveEnded,
    /// The runtime has no flag that we know, so the fiber's code must tell (`pool.rs`).
    Unknown,
}

pub(super) fn find(cx: &mut Context<'_>, method: impl Method) -> Search {
    scan::start(cx, method, list)
}

fn list<M: Method>(cx: &mut Context<'_>, method: M, sightings: Sightings) -> Search {
    let with_heap = !(sightings.contexts.is_empty() && sightings.bases.is_empty()) && method.needs_heap();
    let mut sieve = filter(cx, method, &sightings, with_heap);
    if !with_heap && sieve.has_unknown() {
        sieve = filter(cx, sieve.method, &sightings, true);
    }
    Search::Done(Box::new(sieve.finish(cx)))
}
