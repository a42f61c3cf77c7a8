//! Lists and draws the branches of a task that awaits several things at once, as with `select!` or `join!`.

use super::entry::Entry;
use super::label::{printable, short_function_label};
use super::wait::{due_label, resource_label};
use crate::model::{AwaitTree, Fiber, Owner, Wait};
use crate::runtimes::owner::owner;
use crate::snapshot::Group;
use crate::symbols::{Frame, Stack};

/// One of several things that a task awaits at once.
#[derive(Clone, Copy, Debug)]
pub struct Branch<'a> {
    /// The whole path, from the branch's leaf out to the task's first function.
    pub stack: &'a Stack,
    /// What the branch waits for.
    pub wait: Option<&'a Wait>,
    /// How many equal branches this branch stands for.
    pub times: usize,
}

/// One printed line of a task's tree of branches. As in a stack, the innermost frames are printed first.
#[derive(Clone, Debug)]
pub struct TreeLine<'a> {
    /// The box-drawing characters and, on a branch's first line, what the branch waits for. Safe to print.
    pub text: String,
    /// The frame to show after `text`. `None` on a branch's first line.
    pub frame: Option<&'a Frame>,
    /// The frame's index in its group's stack, if the frame is on the first branch.
    pub index: Option<usize>,
}

/// The branches awaited by the member of `group` that has these `fibers`. The first is the one that `group.stack` shows.
/// Empty if the member awaits only one thing.
pub fn branches<'a>(group: &'a Group, fibers: &'a [Fiber]) -> Vec<Branch<'a>> {
    let Some(tree) = group.tree.as_ref().filter(|tree| !tree.branches.is_empty()) else { return Vec::new() };
    let mut waits = fibers.last().into_iter().flat_map(Fiber::branch_waits);
    let stacks = [&group.stack].into_iter().chain(&group.branches).zip(leaf_counts(tree));
    stacks.map(|(stack, times)| Branch { stack, wait: waits.next().flatten(), times }).collect()
}

fn leaf_counts(tree: &AwaitTree) -> Vec<usize> {
    let mut counts: Vec<usize> = tree.branches.iter().flat_map(leaf_counts).collect();
    counts.resize(counts.len().max(1), 1);
    counts.into_iter().map(|count| count.saturating_mul(tree.times)).collect()
}

/// The lines of an entry's branches, and the frames that all branches share. `None` if the entry awaits only one thing.
pub fn tree<'a>(entry: &'a Entry<'_>, full: bool) -> Option<(Vec<TreeLine<'a>>, Stack)> {
    let (tree, stack) =
        (entry.group.tree.as_ref().filter(|tree| !tree.branches.is_empty())?, &entry.group.stack);
    let mut drawing = Drawing {
        lines: Vec::new(),
        waits: entry.fibers.last().into_iter().flat_map(Fiber::branch_waits),
        full,
        first_frames: 0,
    };
    drawing.add_branches(tree, "", true);
    let trunk = stack.frames[stack.frames.len().saturating_sub(tree.frames.len())..].to_vec();
    Some((drawing.lines, Stack { frames: trunk, end: stack.end }))
}

struct Drawing<'a, W> {
    lines: Vec<TreeLine<'a>>,
    /// The wait of each leaf that is not drawn yet.
    waits: W,
    full: bool,
    /// How many frames of the first branch have been passed.
    first_frames: usize,
}

impl<'a, W: Iterator<Item = Option<&'a Wait>>> Drawing<'a, W> {
    fn add_branches(&mut self, tree: &'a AwaitTree, margin: &str, is_first: bool) {
        for (index, branch) in tree.branches.iter().enumerate() {
            let (corner, inner) = (if index == 0 { '┌' } else { '├' }, format!("{margin}│  "));
            let times = if branch.times > 1 { format!(" ({} times)", branch.times) } else { String::new() };
            let innermost = branch.frames.last().map(short_function_label).unwrap_or_default();
            let which = if branch.times > 1 { "the first " } else { "" };
            let label = |wait: &Wait| format!("{}{}", resource_label(wait), due_label(wait, which));
            let title = match branch.branches.is_empty() {
                true => self.waits.next().flatten().map_or(innermost, |wait| label(wait).into()),
                false => "several things".into(),
            };
            let text = format!("{margin}{corner}─ {}{times}", printable(&title));
            self.lines.push(TreeLine { text, frame: None, index: None });
            let is_first = is_first && index == 0;
            self.add_branches(branch, &inner, is_first);
            let is_shown = |(_, frame): &(usize, &Frame)| {
                self.full || matches!(owner(frame), Owner::User | Owner::Dependency)
            };
            let frames = (self.first_frames..).zip(branch.frames.iter().rev()).filter(is_shown);
            let line = |(index, frame)| TreeLine {
                text: inner.clone(),
                frame: Some(frame),
                index: is_first.then_some(index),
            };
            self.lines.extend(frames.map(line));
            self.first_frames += if is_first { branch.frames.len() } else { 0 };
        }
    }
}
