//! The record of one poll: the async functions that it has passed through, and the slots in which they wait.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;

use super::spans::Entered;
use crate::emulate::{Access, AccessKind, Ending, SystemCall};
use crate::model::Site;
use crate::target::memory::Cache;

/// Why a poll shows only a part of what a future awaits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the future was ready to go on")]
    Moved,
    #[error(transparent)]
    Ended(Ending),
}

/// A suspended `async fn` or block, or a span of the `tracing` crate around a future.
#[derive(Clone, Debug)]
pub(crate) struct AsyncFrame {
    /// The address and the value of its state.
    pub state: (u64, u8),
    /// Where its source starts. Without this, the frame is known only by its state being stored again.
    pub site: Option<Arc<Site>>,
    /// A span's state is the first byte of its id.
    pub span: Option<Entered>,
    /// The address of the instruction that loads the state.
    pub resume_point: u64,
    /// An address just after an instruction of its `.await`, as a return address would be.
    pub await_address: u64,
}

/// A place in which a future has left a waker.
#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub address: u64,
    /// How many accesses the poll had made when it first used the slot.
    pub accesses: usize,
    /// The poll's last system call, if it has made one since the last slot; and whether it has just read the clock.
    pub last_call: Option<SystemCall>,
    pub has_read_clock: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum What {
    Frame(AsyncFrame),
    Slot(Slot),
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// The index of the frame that awaits this.
    pub parent: Option<usize>,
    pub what: What,
    /// How many conditional branches the poll had made when it met this.
    pub branches: usize,
    /// Where [`Trace::calls`] finds the node's calls.
    pub(super) calls: Range<usize>,
    /// For a frame: its state has been stored again, or the poll failed inside it.
    pub(super) is_confirmed: bool,
}

/// What one poll has done.
#[derive(Default)]
pub(crate) struct Trace {
    /// A parent comes before its children.
    pub nodes: Vec<Node>,
    pub accesses: Vec<Access>,
    /// See [`Trial::untaken`].
    pub untaken: Vec<u64>,
    pub failure: Option<Failure>,
    pub(super) all_calls: Vec<u64>,
}

impl Trace {
    /// The machine's return addresses when it met `node`, outermost first, and then an address inside that instruction.
    pub fn calls(&self, node: &Node) -> &[u64] {
        &self.all_calls[node.calls.clone()]
    }

    /// How many conditional branches the poll had made when it last met a frame or a slot before `node`.
    pub fn branches_before(&self, node: &Node) -> usize {
        let earlier = self.nodes.iter().take_while(|other| other.calls != node.calls).last();
        earlier.map_or(0, |other| other.branches)
    }

    /// The frames around `node`, innermost first.
    pub fn frames_around(&self, node: &Node) -> impl Iterator<Item = &AsyncFrame> {
        let parents = std::iter::successors(node.parent, |&parent| self.nodes[parent].parent);
        parents.filter_map(
            |index| if let What::Frame(frame) = &self.nodes[index].what { Some(frame) } else { None },
        )
    }

    /// The address of each slot and state, with that of the state of the frame around it.
    pub(super) fn parents(&self) -> Vec<(u64, u64)> {
        let address = |node: &Node| match &node.what {
            What::Frame(frame) => frame.state.0,
            What::Slot(slot) => slot.address,
        };
        self.nodes
            .iter()
            .filter_map(|node| Some((address(node), address(&self.nodes[node.parent?]))))
            .collect()
    }

    /// Keeps only the frames that the poll has entered first, each inside the last. This is for a task that has been woken,
    /// whose poll goes on past its await.
    pub fn keep_first_chain(&mut self) {
        let goes_on = |(index, node): &(usize, &Node)| {
            node.parent == index.checked_sub(1) && matches!(node.what, What::Frame(_))
        };
        let len = self.nodes.iter().enumerate().take_while(goes_on).count();
        self.nodes.truncate(len);
        self.failure = None;
    }

    /// Drops the slots that are only the waker of a `Context` on a thread's `stack`, which points to it twice in a row.
    pub fn drop_context_wakers(&mut self, memory: &mut Cache, stack: &Range<u64>) {
        let on_stack = || self.accesses.iter().filter(|access| stack.contains(&access.address));
        // The head and the tail of a list with one node are such a pair too, and come after the list's mutex.
        let mutexes: HashSet<u64> =
            on_stack().filter(|it| it.kind == AccessKind::Atomic).map(|it| it.address).collect();
        let near = on_stack().flat_map(|access| [access.address.wrapping_sub(8), access.address]);
        let pairs =
            near.filter(|at| !mutexes.contains(&at.wrapping_sub(8))).filter_map(|at| memory.read_words(at));
        let wakers: HashSet<u64> =
            pairs.filter(|[one, other]| one == other).map(|[waker, _]| waker).collect();
        for node in &mut self.nodes {
            node.is_confirmed = !matches!(&node.what, What::Slot(slot) if wakers.contains(&slot.address));
        }
        self.keep_confirmed();
    }

    /// Drops the nodes that were not confirmed, and gives each other frame the address at which it awaits its first child.
    pub(super) fn keep_confirmed(&mut self) {
        // For each node, the new index of itself or else of its nearest kept ancestor.
        let mut places: Vec<Option<usize>> = Vec::with_capacity(self.nodes.len());
        let mut kept: Vec<Node> = Vec::with_capacity(self.nodes.len());
        for node in std::mem::take(&mut self.nodes) {
            let parent = node.parent.and_then(|parent| places[parent]);
            places.push(if node.is_confirmed { Some(kept.len()) } else { parent });
            if !node.is_confirmed {
                continue;
            }
            let is_first_child = parent.is_some_and(|parent| parent + 1 == kept.len());
            if let Some(Node { what: What::Frame(frame), calls, .. }) =
                kept.last_mut().filter(|_| is_first_child)
            {
                let in_parent = self.calls(&node).get(calls.len() - 1);
                frame.await_address = in_parent.copied().unwrap_or(frame.await_address);
            }
            kept.push(Node { parent, ..node });
        }
        self.nodes = kept;
    }
}
