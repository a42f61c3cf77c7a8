//! The one method by which the fibers of all these runtimes are found. It needs no symbols.
//!
//! 1. Search memory for what may be a saved context (`scan.rs`).
//! 2. Drop contexts in freed memory, and contexts on a stack to which no live word or register points.
//! 3. Walk from each context, and require the walk to end at one of the runtime's bases.
//! 4. Drop a walk in which a call cannot have made the frame below it (`call_graph.rs`).
//! 5. Drop the stacks that a thread is on, and keep one context for each remaining stack.
//! 6. Ask the runtime whether the fiber has finished.

use super::method::Method;
use super::scan::{self, Sightings};
use super::sieve::filter;
use crate::fibers::{Context, Search};

pub(super) fn find(cx: &mut Context<'_>, method: impl Method) -> Search {
    scan::start(cx, method, list)
}

fn list<M: Method>(cx: &mut Context<'_>, method: M, sightings: Sightings) -> Search {
    let with_heap = !(sightings.contexts.is_empty() && sightings.bases.is_empty()) && method.needs_heap();
    let mut sieve = filter(cx, method, &sightings, with_heap);
    if !with_heap && sieve.has_unknown() {
        sieve = filter(cx, sieve.method, &sightings, true);
    }
    sieve.finish(cx)
}
