//! Walks suspended continuations, and sorts them into groups.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;

use crate::fibers::trace::Trace;
use crate::fibers::{Context, Instance, Stack, Suspended};
use crate::model::{AwaitTree, Fiber, Site};
use crate::target::memory::Cache;
use crate::walk::{End, Frame, Walker};

#[derive(Clone, PartialEq, Eq)]
pub(super) struct GroupKey {
    pub runtime: &'static str,
    pub trace: Trace,
    /// In place of `trace`, if the runtime has made the frames.
    pub made: Option<Arc<AwaitTree>>,
    pub effect: Option<Arc<str>>,
    pub unstarted: bool,
    pub leaked: bool,
    /// The kind of thing that they wait for, and where it was created.
    wait: Option<(Arc<str>, Option<Arc<Site>>)>,
    /// One for each fiber of the chain, so never empty.
    pub sites: Vec<Option<Arc<Site>>>,
}

/// Equal texts are nearly always the same `Arc`, so comparing them is quicker than hashing them.
impl Hash for GroupKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.trace.hash(state);
        self.made.hash(state);
        let sites = self.sites.iter().chain(self.wait.iter().map(|(_, site)| site));
        sites.flatten().for_each(|site| site.line.hash(state));
    }
}

#[derive(Default)]
pub(super) struct Members {
    pub fibers: Vec<Fiber>,
    /// One for each continuation, for a core only.
    pub saved: Vec<Suspended>,
}

pub(super) struct Groups {
    /// Where each is in `members`.
    places: HashMap<GroupKey, usize>,
    pub members: Vec<Members>,
    /// That of the last continuation.
    key: GroupKey,
    walker: Walker,
    frames: Vec<Frame>,
}

impl Groups {
    pub fn new() -> Self {
        let (places, members, walker, frames) = Default::default();
        let (made, effect, unstarted, leaked, wait, sites) = Default::default();
        let trace = Trace::new(&[], End::Root);
        let key = GroupKey { runtime: "", trace, made, effect, unstarted, leaked, wait, sites };
        Self { places, members, key, walker, frames }
    }

    /// Walks a continuation of the program's runtime `runtime`, and adds its fibers to the empty `chain`. Returns the
    /// place of the group that it belongs in.
    pub fn walk(
        &mut self,
        cx: &mut Context<'_>,
        (all, runtime): (&mut [Box<dyn Instance>], usize),
        suspended: &mut Suspended,
        chain: &mut Vec<Fiber>,
    ) -> usize {
        let (key, frames, memory, root_sp) =
            (&mut self.key, &mut self.frames, &mut cx.memory, suspended.root_sp);
        frames.clear();
        let (end, made) = match &suspended.stack {
            Stack::Unreadable => (End::Unreadable, None),
            &Stack::Saved(top) => {
                (self.walker.walk_suspended(&cx.program.modules, memory, top, root_sp, frames), None)
            }
            Stack::Walked(..) => (End::Root, None),
            Stack::Made(tree) => (End::Root, Some(tree.clone())),
        };
        let unreached_root = (!end.is_complete() || frames.is_empty()).then_some(root_sp);
        chain.extend(boundaries(frames).chain(unreached_root).map(|sp| fiber_at(all, memory, sp)));
        match &suspended.stack {
            Stack::Walked(_, trace) => key.trace.clone_from(trace),
            _ => key.trace.set(frames, end),
        }
        (key.runtime, key.made) = (cx.program.runtimes[runtime].1.name(), made);
        (key.effect, key.unstarted, key.leaked) =
            (suspended.effect.take(), suspended.unstarted, suspended.leaked);
        let wait = chain.last().and_then(|outermost| outermost.wait.as_ref());
        key.wait = wait.map(|wait| (wait.kind.clone(), wait.created_at.clone()));
        cx.ties.blocked.extend(all[runtime].blocked(key.effect.as_deref(), chain));
        key.sites.clear();
        key.sites.extend(chain.iter().map(|fiber| fiber.created_at.clone()));
        self.places.get(key).copied().unwrap_or_else(|| {
            self.places.insert(key.clone(), self.members.len());
            self.members.push(Members::default());
            self.members.len() - 1
        })
    }

    /// Those that have members.
    pub fn into_filled(mut self) -> Vec<(GroupKey, Members)> {
        let all = self.places.into_iter().map(|(key, place)| (key, std::mem::take(&mut self.members[place])));
        all.filter(|(_, members)| !members.fibers.is_empty()).collect()
    }
}

pub(super) fn boundaries(frames: &[Frame]) -> impl Iterator<Item = u64> {
    frames.iter().filter(|frame| frame.boundary).map(|frame| frame.sp)
}

pub(super) fn fiber_at(all: &mut [Box<dyn Instance>], memory: &mut Cache, sp: u64) -> Fiber {
    all.iter_mut()
        .find_map(|fibers| fibers.fiber_at(memory, sp))
        .unwrap_or(Fiber { base: sp, ..Fiber::default() })
}
