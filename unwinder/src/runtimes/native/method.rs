//! What the search in `search.rs` needs to know of one runtime.

use std::ops::Range;

use super::call_graph::{Call, CallGraph};
use super::switch::Layout;
use crate::fibers::Context;
use crate::target::memory::Cache;
use crate::target::source::Mapping;
use crate::walk::Registers;

/// Where a runtime's switch saves a context.
#[derive(Clone, Copy)]
pub(super) enum Saved<'a> {
    /// On the fiber's stack. `switches` are the start addresses of the switch functions.
    OnStack {
        layout: Layout,
        switches: &'a [u64],
    },
    InRecord,
}

impl Saved<'_> {
    /// Whether the call before `return_address` can have saved such a context.
    ///
    /// If the context has floating-point control words, they are evidence enough to accept a call whose target is unknown.
    /// Without them, the call is the only evidence, and must be known to reach a switch.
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

/// How surely the call before a context's return address leads to a switch, which would show that the context is real.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Impossible,
    /// The call's target is unknown. The context may be false: old control words can survive below a newer return address.
    Possible,
    Sure,
}

/// What the search needs to know of one runtime. Addresses are the process's.
pub(super) trait Method: 'static {
    /// The runtime's name, for warnings.
    fn title(&self) -> &'static str;

    fn places(&self, _cx: &mut Context<'_>) -> Places {
        Places::Anywhere
    }

    fn saved(&self) -> Saved<'_>;

    /// The address that every fiber's entry function returns to, which marks a stack's base. If `None`, a base is where
    /// the return address is zero or undefined.
    fn stub(&self) -> Option<u64>;

    /// Whether malloc's heaps must be walked to find freed memory, because a freed fiber can still look suspended.
    /// If not, they are walked only when some fiber's state turns out to be unknown.
    fn needs_heap(&self) -> bool {
        true
    }

    /// If `word`, found at `address`, looks like a field of a context, that context's address. Called for every word searched.
    fn context_at(&self, address: u64, word: u64) -> Option<u64>;

    /// The registers saved in `context`. `None` if it turns out not to be a context.
    fn registers(&self, memory: &mut Cache, context: u64) -> Option<Registers> {
        let Saved::OnStack { layout, .. } = self.saved() else { return None };
        layout.registers(memory, context)
    }

    fn state(&mut self, graph: &mut CallGraph<'_>, memory: &mut Cache, fiber: &Candidate<'_>) -> FiberState;

    /// The warning to give if there are stacks, and no context leads to the base of any stack.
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
pub(super) enum FiberState {
    Suspended,
    Unstarted,
    /// The fiber has finished, lies in a pool, or is the runtime's own.
    Unwanted,
    /// The fiber may have finished. It is listed, with a warning.
    MayHaveEnded,
    /// The runtime has no flag that we know, so the fiber's code must tell (`pool.rs`).
    Unknown,
}

/// Where a runtime's contexts and stacks can be.
pub(super) enum Places {
    Anywhere,
    /// Only in these ranges. Other memory is read only to find pointers to the contexts found here.
    Only(Vec<Range<u64>>),
}

impl Places {
    /// The anonymous mappings that lie just above a guard, for a runtime that maps its own stacks. The threads'
    /// stacks are included.
    pub fn guarded(cx: &mut Context<'_>) -> Vec<Range<u64>> {
        let (mappings, is_core) = (cx.mappings(), cx.source.tid().is_none());
        // In a core any mapping may be guarded, since gcore leaves the guards out.
        let is_guarded = |&(below, stack): &(&Mapping, &Mapping)| {
            is_core || stack.is_main_stack() || !below.readable && below.range.end == stack.range.start
        };
        let stacks = mappings.iter().zip(mappings.iter().skip(1)).filter(is_guarded).map(|(_, stack)| stack);
        stacks.filter(|stack| stack.is_data() && stack.inode == 0).map(|stack| stack.range.clone()).collect()
    }
}
