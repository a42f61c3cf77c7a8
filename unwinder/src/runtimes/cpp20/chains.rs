//! Links frames into chains, with no knowledge of the task library.
//!
//! One pointer to another frame proves nothing. But an awaited coroutine keeps its caller in its promise, and the caller keeps
//! the callee in a temporary. So two frames that point to each other are a link. The promise comes before the temporaries, so
//! the callee is the frame whose pointer is at the lower offset.

use foldhash::{HashMap, HashSet};

use super::frames::CoroutineFrame;
use crate::fibers::Suspended;
use crate::model::{Fiber, Sort, Wait, WaitKind};
use crate::runtimes::shapes::{Branch, MadeTask, Shapes};
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::walk::{End, Memory};

/// The offset of the promise in a frame. Some libraries point to that, and not to the frame.
const PROMISE: u64 = 16;
/// The farthest into a frame that its pointer to its caller is taken to be.
const MAX_LINK: u64 = 512;
const MAX_DEPTH: usize = 1024;

/// A coroutine and all that it awaits.
pub(super) struct Chain {
    /// Each comes after its caller, so the outermost is first.
    pub frames: Vec<CoroutineFrame>,
    /// For each frame but the first, the index of its caller.
    callers: Vec<usize>,
}

/// The chains of `frames`, by the address of the outermost frame of each.
pub(super) fn link(memory: &mut Cache, frames: Vec<CoroutineFrame>) -> HashMap<u64, Chain> {
    let places: HashMap<u64, usize> = frames.iter().map(|frame| frame.address).zip(0..).collect();
    // The lowest offset at which one frame points to another.
    let mut pointers: HashMap<(usize, usize), u64> = HashMap::default();
    for (from, frame) in frames.iter().enumerate() {
        for offset in (PROMISE..frame.end.saturating_sub(frame.address).saturating_sub(7)).step_by(8) {
            let Some(word) = memory.read_word(frame.address + offset) else { break };
            if let Some(&to) = places
                .get(&word)
                .or_else(|| places.get(&word.wrapping_sub(PROMISE)))
                .filter(|&&to| to != from)
            {
                pointers.entry((from, to)).or_insert(offset);
            }
        }
    }
    let mut callers: Vec<Option<(u64, usize)>> = vec![None; frames.len()];
    for (&(callee, caller), &offset) in pointers.iter().filter(|&(_, &offset)| offset <= MAX_LINK) {
        if pointers.get(&(caller, callee)).is_some_and(|&back| offset < back) {
            callers[callee] =
                Some(callers[callee].map_or((offset, caller), |known| known.min((offset, caller))));
        }
    }
    let mut callees: Vec<Vec<usize>> = vec![Vec::new(); frames.len()];
    callers
        .iter()
        .enumerate()
        .for_each(|(callee, caller)| caller.iter().for_each(|&(_, it)| callees[it].push(callee)));

    // After the outermost frames come any that are left, which lie in a circle or beyond the limit on depth.
    let roots = (0..frames.len()).filter(|&it| callers[it].is_none()).chain(0..frames.len());
    let mut left = Vec::from_iter(frames.into_iter().map(Some));
    let mut chains: HashMap<u64, Chain> = HashMap::default();
    for root in roots {
        let (mut chain, mut pending) =
            (Chain { frames: Vec::new(), callers: Vec::new() }, vec![(root, 0, 0)]);
        while let Some((index, caller, depth)) = pending.pop() {
            let Some(frame) = left[index].take() else { continue };
            let below = callees[index].iter().filter(|_| depth < MAX_DEPTH);
            pending.extend(below.map(|&callee| (callee, chain.frames.len(), depth + 1)));
            chain.frames.push(frame);
            chain.callers.push(caller);
        }
        if let Some(outermost) = chain.frames.first() {
            chains.insert(outermost.address, chain);
        }
    }
    chains
}

impl Chain {
    /// `None` if the outermost frame is `running`. Any other that is running is left out, with all that it has started.
    pub fn continuation(
        &self,
        shapes: &mut Shapes,
        running: &HashSet<u64>,
    ) -> Option<(Suspended, Option<Fiber>)> {
        let (mut awaited, mut has_running) =
            (vec![Vec::<Branch>::new(); self.frames.len()], vec![false; self.frames.len()]);
        let mut whole: Option<Branch> = None;
        for (index, frame) in self.frames.iter().enumerate().rev() {
            if running.contains(&frame.address) {
                has_running[self.callers[index]] = true;
                continue;
            }
            let shown = shapes
                .frame(Frame { module: Some(frame.module.clone()), ..frame.kind.frame_at(frame.index) });
            let branch = match std::mem::take(&mut awaited[index]) {
                inner if inner.is_empty() && has_running[index] => shapes.leaf(
                    shown,
                    Wait::with_name("a running coroutine".into(), WaitKind::Notification, None),
                    false,
                ),
                inner => shapes.join(shown, inner),
            };
            if index == 0 { whole = Some(branch) } else { awaited[self.callers[index]].push(branch) }
        }
        let (Branch { shape, waits, .. }, outermost) = (whole?, &self.frames[0]);
        let fiber = Fiber {
            base: outermost.address,
            id: Some(outermost.address),
            sort: Sort::Task,
            ..Fiber::default()
        };
        let task = MadeTask::new(fiber, shapes.tree(shape, End::Root), waits);
        Some(MadeTask { unstarted: outermost.kind.is_unstarted(outermost.index), ..task }.into_continuation())
    }
}
