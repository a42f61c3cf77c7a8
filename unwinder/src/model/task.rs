//! Fibers and tasks, and the frames of a task that has no stack.

use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;
use std::sync::Arc;

use super::locals::Locals;
use super::{Site, Wait};
use crate::symbols::Frame;
use crate::walk::End;

/// What a runtime knows about one fiber.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fiber {
    /// An address at the base of the fiber's stack, which tells fibers apart where there is no `id`.
    pub base: u64,
    /// The fiber's id. No other fiber of the same runtime has had this id.
    pub id: Option<u64>,
    /// The name that the program gave the fiber.
    pub name: Option<Arc<str>>,
    /// How often the fiber has been started or resumed as the outermost fiber of a continuation.
    pub resumes: Option<u64>,
    /// Where the program created the fiber.
    pub created_at: Option<Arc<Site>>,
    /// What the continuation waits for, as its runtime reports it. Set only on a continuation's outermost fiber.
    pub wait: Option<Box<Wait>>,
    /// If the task awaits several things at once, the waits after the first (`wait`), in the order of `Group::branches`.
    pub(crate) other_waits: Option<Arc<Vec<Option<Wait>>>>,
    /// The id of the fiber that has started this one.
    pub(crate) parent: Option<NonZeroU64>,
    /// A goroutine's pprof labels, or the fields of a task's tracing spans.
    pub(crate) labels: Option<Labels>,
    /// The variables of the continuation's frames. Set only on its outermost fiber, and only if they were asked for.
    pub(crate) locals: Option<Locals>,
    pub(crate) sort: Sort,
    /// Which of its runtime's executors runs the task. See `Queue::Tasks`. A fiber that has not started is in an
    /// executor's queue if this is not zero.
    pub(crate) executor: u32,
}

impl Fiber {
    /// What each branch of the task waits for.
    pub(crate) fn branch_waits(&self) -> impl Iterator<Item = Option<&Wait>> {
        let others = self.other_waits.iter().flat_map(|others| others.iter().map(Option::as_ref));
        [self.wait.as_deref()].into_iter().chain(others)
    }

    /// The known waits of all the task's branches.
    pub(crate) fn waits(&self) -> impl Iterator<Item = &Wait> {
        self.branch_waits().flatten()
    }
}

/// Names with their values. A name may come with several values, as from the spans of several branches.
pub(crate) type Labels = Arc<Vec<(Arc<str>, Arc<str>)>>;

/// What a runtime's users call a [`Fiber`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Sort {
    #[default]
    Fiber,
    Task,
    Future,
    Goroutine,
    Greenlet,
}

impl Sort {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Fiber => "fiber",
            Self::Task => "task",
            Self::Future => "future",
            Self::Goroutine => "goroutine",
            Self::Greenlet => "greenlet",
        }
    }
}

/// The frames that a runtime has built for a stackless task. The tree branches where several things are awaited at once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AwaitTree {
    /// This node's frames, outermost first.
    pub frames: Vec<Frame>,
    /// The futures that the innermost of `frames` awaits.
    pub branches: Vec<AwaitTree>,
    /// How many equal branches this node stands for.
    pub times: usize,
    /// In the root node: whether the tree is complete, and if not, why.
    pub end: End,
}

/// Hashes no strings, for speed. `==` still tells trees apart, and is quick as equal trees are nearly always one `Arc`.
impl Hash for AwaitTree {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.frames.iter().for_each(|frame| (frame.line, frame.module_address).hash(state));
        self.branches.hash(state);
    }
}

impl AwaitTree {
    /// The frames from each leaf out to the root. There is at least one such path.
    pub fn paths(&self) -> Vec<Vec<Frame>> {
        let mut paths: Vec<Vec<Frame>> = self.branches.iter().flat_map(Self::paths).collect();
        paths.resize_with(paths.len().max(1), Vec::new);
        paths.iter_mut().for_each(|path| path.extend(self.frames.iter().rev().cloned()));
        paths
    }
}
