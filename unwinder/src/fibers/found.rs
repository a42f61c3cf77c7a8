//! The fibers that a search of memory has found, where nothing in them says whether they run.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::fingerprint::{Fingerprint, Nearby};
use super::running::Running;
use super::trace::Trace;
use super::{Context, Instance, OwnStack, Proof, Stack, Suspended};
use crate::model::Fiber;
use crate::target::memory::Cache;
use crate::target::source::BATCH;
use crate::walk::{End, Frame, Registers, Walker};

/// Whether a continuation with these marks still has these registers, where words alone cannot tell. In a stop it also
/// gets the values that threads have [in hand](Context::live_values).
pub(crate) type Check = Box<dyn Fn(&mut Cache, &Fingerprint, &Registers, &HashSet<u64>) -> bool>;

#[derive(Default)]
pub(crate) struct Found {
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

impl Instance for Found {
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Vec<Suspended>> {
        let batch = self.suspended.split_off(self.suspended.len().saturating_sub(BATCH));
        cx.memory.clear();
        cx.memory
            .prefetch(batch.iter().filter(|it| matches!(it.stack, Stack::Saved(_))).filter_map(first_read));
        if batch.iter().any(|suspended| cx.is_shared(suspended.root_sp)) {
            cx.warn_once(
                "some continuations lie in shared memory, and may be those of another process".into(),
            );
        }
        self.given.extend(batch.iter().filter(|_| cx.is_running).map(|it| (it.handle(), it.clone())));
        Some(batch).filter(|batch| !batch.is_empty())
    }

    fn look_again(&mut self, cx: &mut Context<'_>, handles: &[u64]) -> Vec<Suspended> {
        let batch = handles.iter().filter_map(|handle| self.given.get(handle));
        let fingerprint =
            batch.clone().flat_map(|it| &it.fingerprint).flat_map(|fingerprint| fingerprint.places());
        cx.memory.clear();
        cx.memory.prefetch(batch.clone().filter_map(first_read).chain(fingerprint));
        let (running, live_values) =
            if cx.is_running { Default::default() } else { (Running::of(cx), cx.live_values()) };
        let (mut walker, mut frames) = (Walker::default(), Vec::<Frame>::new());
        let mut nearby = Nearby::new(cx.source);
        let (modules, memory) = (&cx.program.modules, &mut cx.memory);
        let is_unmoved = |suspended: &&Suspended| {
            let Some((top, fingerprint)) = suspended.stack.registers().zip(suspended.fingerprint.as_ref())
            else {
                return false;
            };
            if !fingerprint.hold(memory, &mut nearby)
                || self.check.as_ref().is_some_and(|check| !check(memory, fingerprint, &top, &live_values))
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

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> usize {
        self.given.extend(self.suspended.drain(..).map(|suspended| (suspended.handle(), suspended)));
        let mut handles = Vec::from_iter(self.given.keys().copied());
        handles.sort_unstable();
        self.suspended = handles.chunks(BATCH).flat_map(|handles| self.look_again(cx, handles)).collect();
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
