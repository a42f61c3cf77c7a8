//! Fibers and tasks, and the frames of a task that has no stack.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::{Site, Wait};
use crate::symbols::Frame;
use crate::walk::End;

/// What a runtime knows about one fiber.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fiber {
    /// An address at the base of its stack, which tells fibers apart where there is no `id`.
    pub base: u64,
    /// No other fiber of the same runtime has had it.
    pub id: Option<u64>,
    /// The name that the program gave it.
    pub name: Option<Arc<str>>,
    /// How often it has been started or resumed as the outermost fiber of a continuation.
    pub resumes: Option<u64>,
    /// Where the program created it.
    pub created_at: Option<Arc<Site>>,
    /// On the outermost fiber of a continuation, what its handler says that it waits for.
    pub wait: Option<Box<Wait>>,
    /// If it awaits several things at once, what each of its group's `branches` waits for.
    pub(crate) other_waits: Option<Arc<Vec<Option<Wait>>>>,
    pub(crate) sort: Sort,
}

/// What a runtime's users call a [`Fiber`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Sort {
    #[default]
    Fiber,
    Task,
    Future,
    Goroutine,
}

impl Sort {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Fiber => "fiber",
            Self::Task => "task",
            Self::Future => "future",
            Self::Goroutine => "goroutine",
        }
    }
}

/// Ready-made frames, which branch where several things are awaited at once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AwaitTree {
    /// Outermost first.
    pub frames: Vec<Frame>,
    /// What the innermost of those awaits.
    pub branches: Vec<AwaitTree>,
    /// How many equal branches it stands for.
    pub times: usize,
    /// At the root, why some of what is awaited is missing.
    pub end: End,
}

/// Equal trees are nearly always the same `Arc`, so comparing them is quicker than hashing their texts.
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
