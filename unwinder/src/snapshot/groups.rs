//! Walks suspended continuations, and sorts them into groups.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;

use crate::fibers::trace::Trace;
use crate::fibers::{Attached, Context, Stack, Suspended};
use crate::model::graph::InstanceId;
use crate::model::{AwaitTree, Fiber, Site};
use crate::target::memory::Cache;
use crate::walk::{End, Frame, Walker};

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct GroupKey {
    pub instance: InstanceId,
    pub trace: Trace,
    /// The await tree that stands in for `trace`, if the runtime has made the frames.
    pub made: Option<Arc<AwaitTree>>,
    pub effect: Option<Arc<str>>,
    pub unstarted: bool,
    pub leaked: bool,
    /// The kind of resource that the members wait for, and where that resource was created.
    wait: Option<(Arc<str>, Option<Arc<Site>>)>,
    /// Where each fiber of the chain was created. Never empty.
    pub sites: Vec<Option<Arc<Site>>>,
}

/// Hashes no strings, for speed. `==` still tells keys apart, and is quick as equal strings are nearly always one `Arc`.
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
    /// The saved state of each continuation. Empty unless a core is being written, or variables are wanted.
    pub saved: Vec<Suspended>,
}

#[derive(Default)]
pub(super) struct Groups {
    /// The index of each group in `members`.
    places: HashMap<GroupKey, usize>,
    pub members: Vec<Members>,
    /// A scratch key, refilled for each continuation so that its allocations are reused.
    key: GroupKey,
    walker: Walker,
    frames: Vec<Frame>,
}

impl Groups {
    /// Walks a continuation of the instance `all[runtime]`, and adds its fibers to the empty `chain`. Returns the
    /// index of the continuation's group.
    pub fn walk(
        &mut self,
        cx: &mut Context<'_>,
        (all, runtime): (&mut [Attached], usize),
        (suspended, outermost): (&mut Suspended, Option<Fiber>),
        chain: &mut Vec<Fiber>,
    ) -> usize {
        let (key, frames, memory, root_sp) =
            (&mut self.key, &mut self.frames, &mut cx.memory, suspended.root_sp);
        frames.clear();
        let (end, made) = match &suspended.stack {
            Stack::Unreadable => (End::Unreadable, None),
            &Stack::Saved(top) => {
                (self.walker.walk_suspended(cx.modules, memory, top, root_sp, frames), None)
            }
            Stack::Walked(..) => (End::Root, None),
            Stack::Made(tree) => (End::Root, Some(tree.clone())),
        };
        // A complete walk ends at the base of the outermost fiber.
        let (root, inner) = frames.split_last().filter(|_| end.is_complete()).unzip();
        chain.extend(boundaries(inner.unwrap_or(frames)).map(|sp| fiber_at(all, memory, sp)));
        let base = root.map_or(root_sp, |root| root.sp);
        chain.push(outermost.map_or_else(|| fiber_at(all, memory, base), |fiber| Fiber { base, ..fiber }));
        match &suspended.stack {
            Stack::Walked(_, trace) => key.trace.clone_from(trace),
            _ => key.trace.set(frames, end),
        }
        (key.instance, key.made) = (all[runtime].id, made);
        (key.effect, key.unstarted, key.leaked) =
            (suspended.effect.take(), suspended.unstarted, suspended.leaked);
        let wait = chain.last().and_then(|outermost| outermost.wait.as_ref());
        key.wait = wait.map(|wait| (wait.kind.clone(), wait.created_at.clone()));
        key.sites.clear();
        key.sites.extend(chain.iter().map(|fiber| fiber.created_at.clone()));
        self.places.get(key).copied().unwrap_or_else(|| {
            self.places.insert(key.clone(), self.members.len());
            self.members.push(Members::default());
            self.members.len() - 1
        })
    }

    /// The groups that have members.
    pub fn into_filled(mut self) -> Vec<(GroupKey, Members)> {
        let all = self.places.into_iter().map(|(key, place)| (key, std::mem::take(&mut self.members[place])));
        all.filter(|(_, members)| !members.fibers.is_empty()).collect()
    }
}

pub(super) fn boundaries(frames: &[Frame]) -> impl Iterator<Item = u64> {
    frames.iter().filter(|frame| frame.boundary).map(|frame| frame.sp)
}

pub(super) fn fiber_at(all: &mut [Attached], memory: &mut Cache, sp: u64) -> Fiber {
    let known = all.iter_mut().find_map(|attached| attached.instance.fiber_at(memory, sp));
    known.unwrap_or(Fiber { base: sp, ..Fiber::default() })
}
