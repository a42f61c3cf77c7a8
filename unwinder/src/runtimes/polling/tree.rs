//! Turns what a poll has done into a tree of frames and waits.

use std::ops::Range;
use std::sync::Arc;

use super::frames::{async_frame, machine_frame};
use super::reader::{Emulation, Reader, Reading, State, sandbox};
use super::slots::{Awaited, Leaf, Surroundings};
use super::trace::{Trace, What};
use crate::emulate::Trial;
use crate::fibers::Context;
use crate::fibers::rust::crate_file;
use crate::model::WaitKind;
use crate::runtimes::shapes::{Branch, FrameId};
use crate::symbols::Frame;
use crate::walk::End;

const MAX_LABELS: usize = 256;

impl Reader<'_> {
    /// `start` is the trial as it was before the poll, and `stack` that of the thread, if one has made the poll. `outermost`
    /// stands above the frames, unless one frame has all others.
    pub(super) fn reading(
        &mut self,
        cx: &mut Context<'_>,
        (trace, start): (&Trace, &Trial),
        stack: &Range<u64>,
        outermost: FrameId,
    ) -> Reading {
        // What each frame awaits. The last entry is for the nodes that have no parent.
        let mut awaited: Vec<Vec<Branch>> = vec![Vec::new(); trace.nodes.len() + 1];
        let (mut leaves, mut states) = (Vec::<Leaf>::new(), Vec::<State>::new());
        let mut labels: Vec<(Arc<str>, Arc<str>)> = Vec::new();
        let mut has_one_root = false;
        for (index, node) in trace.nodes.iter().enumerate().rev() {
            let branch = match &node.what {
                What::Frame(frame) => {
                    let name = || async_frame(cx.modules, (self.image, self.symbols), frame);
                    let key = (frame.resume_point, frame.await_address);
                    let id = match &frame.span {
                        Some(entered) => {
                            let mut values = entered
                                .fields(&mut sandbox(cx, &mut self.learnt.code), start)
                                .unwrap_or_default();
                            values.retain(|label| !labels.contains(label));
                            labels.splice(..0, values);
                            labels.truncate(MAX_LABELS);
                            self.shapes.frame(entered.span.frame())
                        }
                        None => *self.learnt.frames.entry(key).or_insert_with(|| self.shapes.frame(name())),
                    };
                    let mut inner = std::mem::take(&mut awaited[index]);
                    inner.reverse();
                    // A `JoinSet` polls one of its tasks at a time, and has a slot of its own too.
                    inner.dedup_by(|one, other| is_join_set(one) && is_join_set(other));
                    let (address, value) = frame.state;
                    states.push(State { address, value, function: frame.span.is_none().then_some(id) });
                    self.shapes.join(id, inner)
                }
                What::Slot(slot) => {
                    let Emulation { code, slots, wakers, .. } = self.learnt;
                    let around = Surroundings { trace, node, slot, start, wakers };
                    let Some(leaf) = slots.read(&mut sandbox(cx, code), &around) else { continue };
                    // A thread keeps copies of its waker on its stack.
                    if leaf.awaited == Awaited::Unknown && stack.contains(&leaf.slot) {
                        continue;
                    }
                    let in_crate = leaf.file.as_deref().and_then(crate_file);
                    self.learnt.has_met_combinator |= leaf.awaited == Awaited::Unknown
                        && in_crate.is_some_and(|(name, _)| name.starts_with("futures"));
                    let call = trace.calls(node).last().copied().unwrap_or(0);
                    let frame = *self
                        .learnt
                        .leaf_frames
                        .entry((call, leaf.future, leaf.file.clone()))
                        .or_insert_with(|| {
                            let (function, file) = (leaf.future.map(Into::into), leaf.file.clone());
                            self.shapes.frame(Frame { function, file, ..machine_frame(cx.modules, call) })
                        });
                    let kind = leaf.wait.typed_kind;
                    let branch =
                        self.shapes.leaf(frame, leaf.wait.clone(), kind.is_lock() || kind == WaitKind::Task);
                    leaves.push(leaf);
                    branch
                }
            };
            let siblings = &mut awaited[node.parent.unwrap_or(trace.nodes.len())];
            if node.parent.is_none() {
                has_one_root = siblings.is_empty() && matches!(node.what, What::Frame(_));
            }
            siblings.push(branch);
        }
        let mut roots = awaited.pop().unwrap_or_default();
        roots.reverse();
        let root = roots.pop_if(|_| has_one_root).unwrap_or_else(|| self.shapes.join(outermost, roots));
        let end = if trace.failure.is_none() { End::Root } else { End::NoTypes };
        Reading {
            tree: self.shapes.tree(root.shape, end),
            waits: root.waits,
            failure: trace.failure,
            parents: if leaves.len() > 1 { trace.parents() } else { Vec::new() },
            leaves,
            states,
            labels: (!labels.is_empty()).then(|| labels.into()),
        }
    }

    /// The frame of the function that has polled a thread's future. `None` if the thread has polled none.
    pub(super) fn frame_of_block_on(&mut self, cx: &Context<'_>, trace: &Trace) -> Option<FrameId> {
        let is_telling = |what: &What| !matches!(what, What::Frame(frame) if frame.site.is_none());
        let first = trace.nodes.iter().find(|node| is_telling(&node.what))?;
        Some(self.shapes.frame(machine_frame(cx.modules, *trace.calls(first).last()?)))
    }
}

fn is_join_set(branch: &Branch) -> bool {
    matches!(&branch.waits[..], [Some(wait)] if wait.typed_kind == WaitKind::JoinSet)
}
