//! Interns trees of frames as *shapes*, so that tasks with equal await trees cost one id each.

use std::sync::Arc;

use foldhash::HashMap;

use crate::model::AwaitTree;
use crate::symbols::Frame;
use crate::walk::End;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FrameId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ShapeId(usize);

/// A frame, and the shapes that it awaits, each with a count.
type Shape = (FrameId, Vec<(ShapeId, usize)>);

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

    pub fn shape(&mut self, frame: FrameId, branches: Vec<(ShapeId, usize)>) -> ShapeId {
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
