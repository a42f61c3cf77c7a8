//! Interns trees of frames as *shapes*, so that tasks with equal await trees cost one id each.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use crate::fibers::{Stack, Suspended, ThreadStack, rust};
use crate::model::{AwaitTree, Fiber, Sort, Wait};
use crate::symbols::Frame;
use crate::symbols::types::EntryId;
use crate::walk::End;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FrameId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ShapeId(usize);

/// A frame, and the shapes that it awaits, each with a count.
type Shape = (FrameId, Vec<(ShapeId, usize)>);

/// Crates that only pass a request on to the program's handler. Branches with a frame from any other crate are shown first.
const CARRIERS: [&str; 7] = ["core", "tokio", "futures_util", "hyper", "hyper_util", "axum", "tower"];

/// What a future awaits.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Branch {
    pub shape: ShapeId,
    /// What each leaf of `shape`, the branch's tree of frames, waits for, in order.
    pub waits: Vec<Option<Wait>>,
    /// The sort key, highest shown first: whether the branch has a frame of the program's own, waits for a lock or a
    /// task, waits for something with an id (so not a timer), and waits at all.
    interest: [bool; 4],
    /// How many frames lie on the path to the first leaf.
    pub depth: usize,
    /// If variables are wanted, the async functions on that path.
    pub coroutines: Vec<Coroutine>,
}

/// A suspended async function.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Coroutine {
    /// The index of its frame, counted from the leaf.
    pub index: usize,
    pub address: u64,
    pub of_type: EntryId,
    pub state: usize,
}

#[derive(Default)]
pub(super) struct Shapes {
    frames: Vec<Frame>,
    frame_ids: HashMap<Frame, FrameId>,
    shapes: Vec<Shape>,
    shape_ids: HashMap<Shape, ShapeId>,
    trees: HashMap<(ShapeId, End), Arc<AwaitTree>>,
}

impl Shapes {
    pub fn frame(&mut self, frame: Frame) -> FrameId {
        *self.frame_ids.entry(frame).or_insert_with_key(|frame| {
            self.frames.push(frame.clone());
            FrameId(self.frames.len() - 1)
        })
    }

    pub fn get_frame(&self, id: FrameId) -> &Frame {
        &self.frames[id.0]
    }

    /// The branch in which `frame` has this `wait`, which may be one for a lock or for another task.
    pub fn leaf(&mut self, frame: FrameId, wait: Wait, is_on_other: bool) -> Branch {
        let interest = [false, is_on_other, wait.id.is_some(), true];
        Branch {
            shape: self.shape(frame, Vec::new()),
            waits: vec![Some(wait)],
            interest,
            depth: 1,
            coroutines: Vec::new(),
        }
    }

    /// Builds the branch in which `frame` awaits all of `inner`. If `inner` has more than `MAX_APART` branches, those with
    /// the same tree of frames are merged, and their waits keep only what they have in common.
    pub fn join(&mut self, frame: FrameId, mut inner: Vec<Branch>) -> Branch {
        const MAX_APART: usize = 6;
        inner.sort_by_key(|branch| (Reverse(branch.interest), branch.shape));
        let (are_many, mut interest) =
            (inner.len() > MAX_APART, inner.first().map_or([false; 4], |it| it.interest));
        let (depth, coroutines) =
            inner.first_mut().map_or((0, Vec::new()), |it| (it.depth, std::mem::take(&mut it.coroutines)));
        let (mut counts, mut waits) = (Vec::<(ShapeId, usize)>::new(), Vec::<Option<Wait>>::new());
        for branch in inner {
            match counts.last_mut().filter(|(shape, _)| are_many && *shape == branch.shape) {
                Some((_, count)) => {
                    let last = waits.len() - branch.waits.len();
                    Wait::narrow_each(&mut waits[last..], &branch.waits);
                    *count += 1;
                }
                None => {
                    counts.push((branch.shape, 1));
                    if waits.is_empty() { waits = branch.waits } else { waits.extend(branch.waits) }
                }
            }
        }
        waits.resize(waits.len().max(1), None);
        interest[0] = interest[0] || !rust::is_in_crate(self.get_frame(frame), &CARRIERS);
        Branch { shape: self.shape(frame, counts), waits, interest, depth: depth + 1, coroutines }
    }

    fn shape(&mut self, frame: FrameId, branches: Vec<(ShapeId, usize)>) -> ShapeId {
        *self.shape_ids.entry((frame, branches)).or_insert_with_key(|shape| {
            self.shapes.push(shape.clone());
            ShapeId(self.shapes.len() - 1)
        })
    }

    pub fn tree(&mut self, id: ShapeId, end: End) -> Arc<AwaitTree> {
        if !self.trees.contains_key(&(id, end)) {
            let tree = AwaitTree { end, ..self.build(id, 1) };
            self.trees.insert((id, end), Arc::new(tree));
        }
        self.trees[&(id, end)].clone()
    }

    fn build(&self, mut id: ShapeId, times: usize) -> AwaitTree {
        let mut frames: Vec<Frame> = Vec::new();
        loop {
            let (frame, branches) = &self.shapes[id.0];
            frames.push(self.frames[frame.0].clone());
            if let [(only, 1)] = branches[..] {
                id = only;
                continue;
            }
            let branches = branches.iter().map(|&(branch, times)| self.build(branch, times)).collect();
            return AwaitTree { frames, branches, times, end: End::Root };
        }
    }

    /// Frees the shapes and trees. The frames stay, since there are only as many as the program has awaits.
    pub fn forget_shapes(&mut self) {
        self.shapes = Vec::new();
        self.shape_ids = HashMap::default();
        self.trees = HashMap::default();
    }
}

/// A task or a future whose frames have been made. It takes a third of the memory of the continuation that it becomes.
pub(crate) struct MadeTask {
    pub fiber: Fiber,
    pub tree: Arc<AwaitTree>,
    pub unstarted: bool,
    pub leaked: bool,
}

impl MadeTask {
    /// `waits` are those at the leaves of `tree`.
    pub fn new(mut fiber: Fiber, tree: Arc<AwaitTree>, waits: Vec<Option<Wait>>) -> Self {
        let mut waits = waits.into_iter();
        fiber.wait = waits.next().flatten().map(Box::new);
        fiber.other_waits = (waits.len() > 0).then(|| {
            let mut others = Vec::with_capacity(waits.len());
            others.extend(waits);
            Arc::new(others)
        });
        Self { fiber, tree, unstarted: false, leaked: false }
    }

    pub fn into_continuation(self) -> (Suspended, Option<Fiber>) {
        let Self { fiber, tree, unstarted, leaked } = self;
        (
            Suspended {
                stack: Stack::Made(tree),
                root_sp: fiber.base,
                unstarted,
                leaked,
                ..Suspended::default()
            },
            Some(fiber),
        )
    }
}

/// The future at `base`, which `thread` has passed to `block_on`.
pub(super) fn future_of(thread: &ThreadStack, base: u64) -> Fiber {
    let name = Some(format!("block_on in thread {}", thread.tid).into());
    Fiber { base, name, sort: Sort::Future, ..Fiber::default() }
}
