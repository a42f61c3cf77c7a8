//! Tells finished fibers from suspended ones by their code, for runtimes with no known flag for a fiber's state.
//!
//! A C library starts each fiber in a *trampoline*, which calls the body through a pointer. When the body returns,
//! the trampoline switches away for good, or waits for another body. Such a stack looks suspended, but none of its
//! frames is in an indirect call, and no frame has any work left other than an indirect call.

use super::call_graph::{Call, CallGraph, Next};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Suspended,
    Idle,
    /// The fiber looks idle, but no other fiber confirms that fibers end at this place.
    ProbablyIdle,
}

/// Judges whether the fiber with `path` is idle, by comparison with `others`. Each path is the return addresses
/// of one fiber, from the innermost to the entry function's.
pub(super) fn judge(graph: &mut CallGraph<'_>, path: &[u64], others: &[Vec<u64>]) -> Verdict {
    // An empty path means that the entry function has tail-called the switch. The fiber has surely finished if another
    // fiber's entry function is seen to end in a tail call.
    let Some(&innermost) = path.first() else {
        let mut entry_sites = others.iter().filter_map(|other| other.last());
        let is_usual = entry_sites.any(|&site| graph.has_tail_call(site.wrapping_sub(1)));
        return if is_usual { Verdict::Idle } else { Verdict::ProbablyIdle };
    };
    let after_switch = graph.next(innermost);
    let is_dead_end = |next: Next| match next {
        Next::Call(_, after) => graph.calls_abort(after),
        next => next == Next::Unreachable,
    };
    if after_switch.into_iter().all(is_dead_end) {
        return Verdict::Idle;
    }
    if path.iter().any(|&site| is_indirect(graph, site) || has_work_left(graph, site)) {
        return Verdict::Suspended;
    }
    let mut verdict = Verdict::Suspended;
    for other in others {
        let shared = path.iter().rev().zip(other.iter().rev()).take_while(|(a, b)| a == b).count();
        let [.., ours] = &path[..path.len() - shared] else { continue };
        let [inner @ .., theirs] = &other[..other.len() - shared] else { continue };
        // Allow for an unoptimised `std::function`, which calls the body indirectly from one frame further in.
        let is_wrapped = inner.last().is_some_and(|&site| is_indirect(graph, site));
        match is_indirect(graph, *theirs) {
            true if graph.reaches(*theirs, *ours) => return Verdict::Idle,
            false if is_wrapped && graph.reaches(*theirs, *ours) => verdict = Verdict::ProbablyIdle,
            _ => {}
        }
    }
    let follows_indirect_call = |&site: &u64| {
        let calls = graph.calls(site.wrapping_sub(1));
        calls.into_iter().any(|(call, after)| call == Call::Indirect && graph.reaches(after, site))
    };
    if path.iter().any(follows_indirect_call) { Verdict::ProbablyIdle } else { verdict }
}

pub(super) fn is_indirect(graph: &mut CallGraph<'_>, return_address: u64) -> bool {
    graph.call_before(return_address) == Some(Call::Indirect)
}

/// Whether the frame would go on to call something other than a body, the same function again, or `abort` and its like.
fn has_work_left(graph: &mut CallGraph<'_>, return_address: u64) -> bool {
    let own = graph.call_before(return_address);
    graph.next(return_address).into_iter().any(|next| match next {
        Next::Call(call @ Call::Direct(callee), after) => {
            Some(call) != own && !graph.never_returns(callee) && graph.next(after) != [Next::Unreachable]
        }
        _ => false,
    })
}
