//! The fibers that a search of memory has found, where nothing in them says whether they run.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::marks::{Marks, Nearby};
use super::namer::Trace;
use super::running::Running;
use super::{Fiber, Fibers, OwnStack, Proof, Stack, Stopped, Suspended};
use crate::target::memory::Cache;
use crate::target::source::BATCH;
use crate::walk::{End, Frame, Registers, Walker};

/// Whether a continuation with these marks still has these registers, where words alone cannot tell. In a stop it also
/// gets the values that threads have [in hand](Stopped::values_in_hand).
pub(super) type Check = Box<dyn Fn(&mut Cache, &Marks, &Registers, &HashSet<u64>) -> bool>;

#[derive(Default)]
pub(super) struct Found {
    pub suspended: Vec<Suspended>,
    /// The rsp of each fiber's base frame and its id, in order.
    pub ids: Vec<(u64, u64)>,
    pub own_stacks: Vec<OwnStack>,
    pub check: Option<Check>,
    /// By their handles, those that have been given out from a running process.
    pub given: HashMap<u64, Suspended>,
}

/// The part of its stack that is read ahead.
fn first_read(suspended: &Suspended) -> Option<Range<u64>> {
    const FIRST_READ: u64 = 2048;
    const PAST_BASE: u64 = 160;
    let sp = suspended.stack.registers()?.sp();
    let len = suspended.root_sp.checked_sub(sp).filter(|&depth| depth < FIRST_READ).unwrap_or(0);
    Some(sp.checked_sub(16)?..sp.checked_add(len + PAST_BASE)?)
}

impl Fibers for Found {
    fn next_batch(&mut self, target: &mut Stopped<'_>) -> Option<Vec<Suspended>> {
        let batch = self.suspended.split_off(self.suspended.len().saturating_sub(BATCH));
        target.memory.clear();
        target
            .memory
            .prefetch(batch.iter().filter(|it| matches!(it.stack, Stack::Saved(_))).filter_map(first_read));
        if batch.iter().any(|suspended| target.is_shared(suspended.root_sp)) {
            target.warn_once(
                "some continuations lie in shared memory, and may be those of another process".into(),
            );
        }
        self.given.extend(batch.iter().filter(|_| target.is_running).map(|it| (it.handle(), it.clone())));
        Some(batch).filter(|batch| !batch.is_empty())
    }

    fn look_again(&mut self, target: &mut Stopped<'_>, handles: &[u64]) -> Vec<Suspended> {
        let batch = handles.iter().filter_map(|handle| self.given.get(handle));
        let marks = batch.clone().flat_map(|it| &it.marks).flat_map(|marks| marks.places());
        target.memory.clear();
        target.memory.prefetch(batch.clone().filter_map(first_read).chain(marks));
        let (running, in_hand) = if target.is_running {
            Default::default()
        } else {
            (Running::of(target), target.values_in_hand())
        };
        let (mut walker, mut frames) = (Walker::default(), Vec::<Frame>::new());
        let mut nearby = Nearby::new(target.source);
        let (modules, memory) = (&target.program.modules, &mut target.memory);
        let is_unmoved = |suspended: &&Suspended| {
            let Some((top, marks)) = suspended.stack.registers().zip(suspended.marks.as_ref()) else {
                return false;
            };
            if !marks.hold(memory, &mut nearby)
                || self.check.as_ref().is_some_and(|check| !check(memory, marks, &top, &in_hand))
            {
                return false;
            }
            if let Stack::Walked(_, trace) = &suspended.stack {
                walker.walk_to_base(modules, memory, top, &mut frames);
                frames.last_mut().into_iter().for_each(|base| base.boundary = true);
                if Trace::new(&frames, End::Root) != **trace {
                    return false;
                }
            } else {
                walker.walk_suspended(modules, memory, top, suspended.root_sp, &mut frames);
            }
            let mut stacks = frames.split_inclusive(|frame| frame.boundary);
            !stacks.any(|own| running.surely_on(own[0].sp, own[own.len() - 1].sp))
        };
        batch.filter(is_unmoved).cloned().collect()
    }

    fn read_in_stop(&mut self, target: &mut Stopped<'_>) -> usize {
        self.given.extend(self.suspended.drain(..).map(|suspended| (suspended.handle(), suspended)));
        let mut handles = Vec::from_iter(self.given.keys().copied());
        handles.sort_unstable();
        self.suspended = handles.chunks(BATCH).flat_map(|handles| self.look_again(target, handles)).collect();
        handles.len() - self.suspended.len()
    }

    fn proof(&self) -> Proof {
        Proof::Threads
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        let index = self.ids.binary_search_by_key(&sp, |&(base, _)| base).ok()?;
        Some(Fiber { base: sp, id: Some(self.ids[index].1), ..Fiber::default() })
    }

    fn own_stacks(&self) -> &[OwnStack] {
        &self.own_stacks
    }
}
