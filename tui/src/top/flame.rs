//! The samples so far, as a tree and as a table of functions.

use std::sync::Arc;

use fiberscope_unwinder::view::{Hot, Kind, Owner, Profile, View, hottest_functions};

pub(super) struct Branch {
    pub name: Arc<str>,
    pub kind: Kind,
    pub parent: Option<usize>,
    pub depth: usize,
    /// The left edge of this node's box in the flamegraph, in samples. `total` is its width: its samples, callees included.
    pub start: u64,
    pub total: u64,
    pub children: Vec<usize>,
}

/// A profile, ready to be shown.
pub struct Flame {
    /// The profile that the tree and the table were built from.
    pub profile: Profile,
    /// The nodes of the call tree, with the root first. Branches of equal depth are in order from the left.
    pub(super) branches: Vec<Branch>,
    /// The functions, sorted with the most own (self) samples first.
    pub(super) functions: Vec<Hot>,
}

impl Flame {
    /// Builds the call tree and the table of functions.
    pub fn new(profile: Profile) -> Self {
        let kinds = profile.kinds();
        let mut branches = vec![Branch {
            name: "all".into(),
            kind: Kind::Code(Owner::System),
            parent: None,
            depth: 0,
            start: 0,
            total: 0,
            children: Vec::new(),
        }];
        for (names, count) in profile.lines(View::default()) {
            let (start, mut parent) = (branches[0].total, 0);
            branches[0].total += count;
            for (depth, name) in (1..).zip(&names) {
                // The stacks come sorted, so if `parent` already has a child of this name, it is the last one added.
                let newest =
                    branches[parent].children.last().copied().filter(|&child| branches[child].name == *name);
                parent = newest.unwrap_or_else(|| {
                    let (kind, child) = (kinds.get(&**name).copied().unwrap_or(Kind::Label), branches.len());
                    branches[parent].children.push(child);
                    branches.push(Branch {
                        name: name.clone(),
                        kind,
                        parent: Some(parent),
                        depth,
                        start,
                        total: 0,
                        children: Vec::new(),
                    });
                    child
                });
                branches[parent].total += count;
            }
        }
        let functions = hottest_functions(&profile);
        Self { profile, branches, functions }
    }

    /// The names from below the root down to `branch`, with which [`Self::find`] finds the branch in a later tree.
    pub(super) fn path(&self, branch: usize) -> Vec<Arc<str>> {
        let upward = std::iter::successors(Some(branch), |&branch| self.branches[branch].parent)
            .take_while(|&branch| branch != 0);
        let mut path: Vec<Arc<str>> = upward.map(|branch| self.branches[branch].name.clone()).collect();
        path.reverse();
        path
    }

    /// The deepest branch that following `path` from the root reaches.
    pub(super) fn find(&self, path: &[Arc<str>]) -> usize {
        let child = |branch: usize, name: &Arc<str>| {
            self.branches[branch]
                .children
                .iter()
                .copied()
                .find(|&child| self.branches[child].name == *name)
                .ok_or(branch)
        };
        path.iter().try_fold(0, child).unwrap_or_else(|deepest| deepest)
    }

    /// Whether `branch` is `root` or a descendant of `root`.
    pub(super) fn is_under(&self, branch: usize, root: usize) -> bool {
        let (branch, root) = (&self.branches[branch], &self.branches[root]);
        branch.depth >= root.depth
            && branch.start >= root.start
            && branch.start + branch.total <= root.start + root.total
    }

    pub(super) fn widest_child(&self, branch: usize) -> Option<usize> {
        self.branches[branch].children.iter().copied().max_by_key(|&child| self.branches[child].total)
    }

    /// The nearest branch to one side of `branch` that has the same depth, is under `root`, and is wide enough to see.
    pub(super) fn beside(&self, branch: usize, root: usize, to_the_right: bool) -> Option<usize> {
        let fits = |&other: &usize| {
            let candidate = &self.branches[other];
            candidate.depth == self.branches[branch].depth
                && self.is_under(other, root)
                && candidate.total * 200 >= self.branches[root].total
        };
        if to_the_right { (branch + 1..self.branches.len()).find(fits) } else { (0..branch).rfind(fits) }
    }

    pub(super) fn percent(&self, count: u64) -> f64 {
        100.0 * count as f64 / self.branches[0].total.max(1) as f64
    }
}
