//! A task, as the search for holders sees it.

use std::sync::Arc;

use foldhash::HashMap;

use crate::fibers::rust;
use crate::model::graph::Party;
use crate::model::{AwaitTree, Wait};
use crate::runtimes::polling::{Awaited, Leaf, Reading, State};
use crate::runtimes::tokio::CRATES;
use crate::runtimes::tokio::tasks::Task;
use crate::symbols::Frame;

/// A task that is not running, or a thread in `block_on`, and what its poll has shown.
pub(crate) struct Waiter {
    pub(super) party: Party,
    pub(super) task: Option<Task>,
    pub(super) tree: Arc<AwaitTree>,
    /// The first of the task's waits.
    pub(super) wait: Option<Wait>,
    /// The waits that another task may end.
    pub(super) leaves: Vec<Leaf>,
    /// The states of the task's async functions, each before those around it.
    pub(super) states: Vec<State>,
    /// See [`Reading::parents`].
    pub(super) parents: Vec<(u64, u64)>,
    /// The task has one wait, and nothing else has its waker.
    pub(super) is_firm: bool,
    /// The task may be queued on a semaphore that its poll has not shown.
    pub is_partial: bool,
}

#[derive(Default)]
pub(crate) struct Waiters {
    pub all: Vec<Waiter>,
    /// How many of them wait for no other task, by the address of their tree.
    bystanders: HashMap<*const AwaitTree, usize>,
}

impl Waiters {
    /// A task that waits for no other matters only as a holder. Of those with one tree, more are left out than could be dropped.
    pub fn add(&mut self, waiter: Waiter) {
        const MAX_ALIKE: usize = 20_000;
        let bystanders = self.bystanders.entry(Arc::as_ptr(&waiter.tree)).or_default();
        *bystanders += usize::from(!waiter.waits_for_other());
        if *bystanders <= MAX_ALIKE || waiter.waits_for_other() {
            self.all.push(waiter);
        }
    }
}

impl Waiter {
    pub fn new(party: Party, task: Option<&Task>, reading: Reading) -> Self {
        let Reading { tree, waits, failure, mut leaves, mut states, parents, .. } = reading;
        states.retain(|state| state.function.is_some());
        // A thread's wakers are not counted, but a future that is all tokio's, as that of `blocking_lock`, has no others.
        let is_all_tokios = || tree.frames.iter().all(|frame| rust::is_in_crate(frame, &CRATES));
        let has_one_waker = task.map_or_else(is_all_tokios, |task| task.state.most_wakers() == 1);
        let is_firm = failure.is_none() && leaves.len() == 1 && has_one_waker;
        leaves.retain(|it| !matches!(it.awaited, Awaited::Other | Awaited::Unknown));
        leaves.shrink_to_fit();
        states.shrink_to_fit();
        let is_partial = failure.is_some() || task.is_some_and(|task| task.state.is_notified());
        Self {
            party,
            task: task.copied(),
            tree,
            wait: waits.into_iter().next().flatten(),
            leaves,
            states,
            parents,
            is_firm,
            is_partial,
        }
    }

    /// A task that has not been polled, as it waits for no other task.
    pub fn unpolled(party: Party, task: &Task, tree: Arc<AwaitTree>, wait: Option<Wait>) -> Self {
        let is_partial = task.state.is_notified();
        Self {
            party,
            task: Some(*task),
            tree,
            wait,
            leaves: Vec::new(),
            states: Vec::new(),
            parents: Vec::new(),
            is_firm: false,
            is_partial,
        }
    }

    pub fn waits_for_other(&self) -> bool {
        !self.leaves.is_empty()
    }

    /// Shows the task by this tree, which its types have given.
    pub fn with_tree(self, tree: Arc<AwaitTree>) -> Self {
        Self { tree, ..self }
    }

    /// The states of the async functions that are not on the way to `leaf`.
    pub(super) fn states_beside(&self, leaf: &Leaf) -> Vec<u64> {
        let mut chain = vec![leaf.slot];
        for &(child, parent) in self.parents.iter().rev() {
            if chain.last() == Some(&child) {
                chain.push(parent);
            }
        }
        self.states.iter().map(|state| state.address).filter(|address| !chain.contains(address)).collect()
    }

    /// The innermost frame that is not tokio's, on the task's first branch.
    pub(super) fn frame(&self) -> Option<Frame> {
        let first_branch = std::iter::successors(Some(&*self.tree), |tree| tree.branches.first());
        let frames = Vec::from_iter(first_branch.flat_map(|tree| &tree.frames));
        frames
            .iter()
            .rfind(|frame| !rust::is_in_crate(frame, &CRATES))
            .or(frames.first())
            .map(|&it| it.clone())
    }
}
