//! The dataflow solver. An analysis takes points from the worklist, and hands each point's successors back:
//!
//! ```text
//! let mut worklist = Worklist::starting_at(entry, state);
//! while let Some((point, state)) = worklist.pop() {
//!     worklist.reach(successor_of(point), &apply(point, state));
//! }
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

/// What an analysis knows at one point of the code.
pub(crate) trait Domain: Clone {
    /// Merges in the state of another path to the same point. Returns whether `self` has changed.
    fn join(&mut self, other: &Self) -> bool;

    /// The priority of `point`: the lowest rank is popped first, and within a rank the point that was reached last.
    /// The default is address order, in which most points have had all their paths merged before they are popped.
    fn rank(&self, point: u64) -> u64 {
        point
    }
}

/// The domain with no state, for finding which points are reachable. All ranks are equal, so the search is depth first.
impl Domain for () {
    fn join(&mut self, (): &()) -> bool {
        false
    }

    fn rank(&self, _: u64) -> u64 {
        0
    }
}

/// The solver's states and queue. A point is an address, or any other number by which the analysis knows an instruction.
pub(crate) struct Worklist<State> {
    /// Each point's state, and whether the point is waiting to be popped.
    states: HashMap<u64, (State, bool)>,
    /// The queue of points to pop. Each entry has the point's `Domain::rank`, its number in order of arrival, and the point.
    pending: BinaryHeap<(Reverse<u64>, usize, u64)>,
    arrivals: usize,
}

impl<State: Domain> Worklist<State> {
    pub fn new() -> Self {
        Self { states: HashMap::default(), pending: BinaryHeap::new(), arrivals: 0 }
    }

    pub fn starting_at(point: u64, state: &State) -> Self {
        let mut worklist = Self::new();
        worklist.reach(point, state);
        worklist
    }

    /// Merges `state` into the state at `point`, and queues the point if it is new or its state has changed.
    pub fn reach(&mut self, point: u64, state: &State) {
        let (known, is_pending) = match self.states.entry(point) {
            Entry::Vacant(entry) => entry.insert((state.clone(), true)),
            Entry::Occupied(mut entry) => {
                if !entry.get_mut().0.join(state) {
                    return;
                }
                entry.into_mut()
            }
        };
        *is_pending = true;
        self.arrivals += 1;
        self.pending.push((Reverse(known.rank(point)), self.arrivals, point));
    }

    /// The next point whose state has changed since the point was last popped, with that state.
    pub fn pop(&mut self) -> Option<(u64, State)> {
        loop {
            let (.., point) = self.pending.pop()?;
            let (state, is_pending) = self.states.get_mut(&point)?;
            if std::mem::take(is_pending) {
                return Some((point, state.clone()));
            }
        }
    }

    pub fn state(&self, point: u64) -> Option<&State> {
        self.states.get(&point).map(|(state, _)| state)
    }

    /// How often a state has been added or changed. An analysis bounds its work by this.
    pub fn steps(&self) -> usize {
        self.arrivals
    }
}
