//! The [`Instance`] for fibers that were found by searching memory, and that have no flag to say whether they are running.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::context::Context;
use super::fingerprint::{Fingerprint, Nearby};
use super::instance::{Batch, Instance, Observations, Proof, Stack, Suspended, Wanted};
use super::running::Running;
use super::trace::Trace;
use crate::model::{Cause, Fiber};
use crate::target::memory::Cache;
use crate::target::source::BATCH;
use crate::walk::{End, Frame, Registers, Walker};

/// A runtime's extra test, run after a fingerprint has matched, that the continuation still has the given registers.
/// The set is the threads' [live values](Context::live_values) if the process is stopped, and otherwise is empty.
pub(crate) type Check = Box<dyn Fn(&mut Cache, &Fingerprint, &Registers, &HashSet<u64>) -> bool>;

#[derive(Default)]
pub(crate) struct Found {
    pub suspended: Vec<Suspended>,
    /// The rsp of each fiber's base frame, and the fiber's id. Sorted by rsp.
    pub ids: Vec<(u64, u64)>,
    pub check: Option<Check>,
    /// The continuations that were found in a running process, keyed by handle and kept for a second look.
    pub given: HashMap<u64, Suspended>,
}

/// The part of a continuation's stack that is prefetched.
fn first_read(suspended: &Suspended) -> Option<Range<u64>> {
    const FIRST_READ: u64 = 2048;
    const PAST_BASE: u64 = 160;
    let sp = suspended.stack.registers()?.sp();
    let len = suspended.root_sp.checked_sub(sp).filter(|&depth| depth < FIRST_READ).unwrap_or(0);
    Some(sp.checked_sub(16)?..sp.checked_add(len + PAST_BASE)?)
}

impl Instance for Found {
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        let batch = self.suspended.split_off(self.suspended.len().saturating_sub(BATCH));
        cx.memory.clear();
        let to_walk = batch.iter().filter(|it| matches!(it.stack, Stack::Saved(_)));
        cx.memory.prefetch(to_walk.filter_map(first_read));
        self.given.extend(batch.iter().filter(|_| cx.is_running).map(|it| (it.handle(), it.clone())));
        let is_shared = batch.iter().any(|suspended| cx.is_shared(suspended.root_sp));
        let mut batch = Batch::from_iter(batch.into_iter().map(|suspended| (suspended, None)));
        if is_shared {
            let text = "some continuations lie in shared memory, and may be those of another process";
            batch.observations.warn(Cause::SharedMemory, text.into());
        }
        Some(batch).filter(|batch| !batch.continuations.is_empty())
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], _: Wanted) -> Batch {
        let batch = handles.iter().filter_map(|handle| self.given.get(handle));
        let fingerprinted = batch.clone().flat_map(|it| &it.fingerprint).flat_map(|it| it.places());
        cx.memory.clear();
        cx.memory.prefetch(batch.clone().filter_map(first_read).chain(fingerprinted));
        let running = if cx.is_running { Running::default() } else { Running::of(cx) };
        let live_values = if cx.is_running { HashSet::default() } else { cx.live_values() };
        let (mut walker, mut frames) = (Walker::default(), Vec::<Frame>::new());
        let mut nearby = Nearby::new(cx.source);
        let (modules, memory) = (cx.modules, &mut cx.memory);
        let is_unmoved = |suspended: &&Suspended| {
            let Some(top) = suspended.stack.registers() else { return false };
            let Some(fingerprint) = &suspended.fingerprint else { return false };
            if !fingerprint.matches(memory, &mut nearby)
                || self.check.as_ref().is_some_and(|check| !check(memory, fingerprint, &top, &live_values))
            {
                return false;
            }
            if let Stack::Walked(_, trace) = &suspended.stack {
                walker.walk_to_base(modules, memory, top, &mut frames);
                if let Some(base) = frames.last_mut() {
                    base.boundary = true;
                }
                if Trace::new(&frames, End::Root) != **trace {
                    return false;
                }
            } else {
                walker.walk_suspended(modules, memory, top, suspended.root_sp, &mut frames);
            }
            let mut stacks = frames.split_inclusive(|frame| frame.boundary);
            !stacks.any(|own| running.surely_on(own[0].sp, own[own.len() - 1].sp))
        };
        batch.filter(is_unmoved).map(|suspended| (suspended.clone(), None)).collect()
    }

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        self.given.extend(self.suspended.drain(..).map(|suspended| (suspended.handle(), suspended)));
        let mut handles = Vec::from_iter(self.given.keys().copied());
        handles.sort_unstable();
        let unmoved =
            handles.chunks(BATCH).flat_map(|handles| self.read(cx, handles, Wanted::Stacks).continuations);
        self.suspended = unmoved.map(|(suspended, _)| suspended).collect();
        (handles.len() - self.suspended.len(), Observations::default())
    }

    fn proof(&self) -> Proof {
        Proof::Threads
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        let index = self.ids.binary_search_by_key(&sp, |&(base, _)| base).ok()?;
        Some(Fiber { base: sp, id: Some(self.ids[index].1), ..Fiber::default() })
    }
}
