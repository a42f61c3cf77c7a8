//! Follows a future's plan through the target's memory, to find what the future awaits now.

mod frames;

use std::ops::Range;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::compile::Plans;
use super::drop_glue::Dropper;
use super::fields::{Field, Number};
use super::locks::{Candidate, Stuck};
use super::plan::{Plan, PlanId, Role};
use super::tasks::Vtables;
use crate::fibers::Context;
use crate::model::WaitKind;
use crate::runtimes::shapes::{Branch, FrameId};
use crate::symbols::types::EntryId;
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::walk::{End, Memory, Tables};

/// Limits on a walk: how deeply plans may nest (the recursion must fit a default stack), and how many plans it may follow.
const MAX_DEPTH: usize = 600;
const MAX_STEPS: usize = 2 << 20;
/// The size of the two counts before an `Arc`'s value.
const ARC_COUNTS: u64 = 16;

/// Where a walk starts.
pub(super) struct Start {
    pub plan: PlanId,
    pub address: u64,
    /// The data pointer of the waker that the future is polled with. `None` accepts any waker that is not a task's.
    pub waker: Option<u64>,
    pub dropper: Dropper,
}

/// What a walk has found.
pub(super) struct Walk {
    pub root: Option<Branch>,
    pub is_unstarted: bool,
    pub end: End,
    /// Some leaf has a waker that matches [`Start::waker`].
    pub is_confirmed: bool,
    pub has_spans: bool,
    /// How many plans the walk has followed.
    pub steps: usize,
    pub guards: Vec<Candidate>,
    pub stuck: Vec<Stuck>,
}

impl Default for Walk {
    fn default() -> Self {
        let (guards, stuck) = (Vec::new(), Vec::new());
        Self {
            root: None,
            is_unstarted: false,
            end: End::Root,
            is_confirmed: false,
            has_spans: false,
            steps: 0,
            guards,
            stuck,
        }
    }
}

/// What the walk has learnt on the route from the outermost future to the current value.
#[derive(Clone, Copy)]
struct Route {
    waker: Option<u64>,
    depth: usize,
    /// No enclosing timeout or select can cancel a wait here.
    is_firm: bool,
    /// The route goes through a shared reference.
    is_shared: bool,
    /// Whether no frame encloses the current value, so that it would be the outermost frame.
    is_outermost: bool,
    purpose: Option<WaitKind>,
    source: Option<(u64, u64)>,
    /// The innermost frame that is not tokio's.
    caller: Option<FrameId>,
    /// The call that drops the value.
    dropper: Dropper,
    /// The start of the allocation that the value is in.
    allocation: u64,
    /// The index in `Scratch::spans` where the spans for `dropper` start. Earlier ones were passed before its argument.
    first_span: usize,
}

/// A cache of trait objects' concrete types, by the vtable's address and by whether every DWARF unit was searched.
pub(super) type Objects = HashMap<(u64, bool), Option<EntryId>>;

pub(super) struct FutureReader<'a> {
    pub plans: &'a mut Plans,
    objects: &'a mut Objects,
    pub memory: &'a mut Cache,
    pub modules: &'a Modules,
    pub vtables: &'a Vtables,
    now: Option<Duration>,
    wants_locals: bool,
    scratch: Scratch,
}

/// The working state of one walk.
#[derive(Default)]
struct Scratch {
    walk: Walk,
    /// The values reached through pointers so far. `open` has the ones that the walk is still inside.
    seen: HashSet<(u64, PlanId)>,
    open: Vec<(u64, PlanId)>,
    /// One range for each pointer followed on the route, from the start of the allocation that holds the pointer up to the
    /// pointer. They tell `DropGlue::uses` which calls may lead to a guard.
    spans: Vec<Range<u64>>,
    /// The indices in `walk.guards` of the guards in the frames on the route.
    guards: Vec<usize>,
    /// How many frames have been met that await several things at once.
    forks: usize,
    /// The addresses that pointers have led to, in order.
    pointees: Vec<u64>,
}

impl<'a> FutureReader<'a> {
    pub fn new(
        plans: &'a mut Plans,
        objects: &'a mut Objects,
        cx: &'a mut Context<'_>,
        vtables: &'a Vtables,
    ) -> Self {
        let Context { memory, modules, now, wishes, .. } = cx;
        let wants_locals = wishes.locals_per_group > 0;
        Self {
            plans,
            objects,
            memory,
            modules,
            vtables,
            now: *now,
            wants_locals,
            scratch: Scratch::default(),
        }
    }

    pub fn walk(&mut self, start: &Start) -> Walk {
        let route = Route {
            waker: start.waker,
            depth: 0,
            is_firm: true,
            is_shared: false,
            is_outermost: true,
            purpose: None,
            source: None,
            caller: None,
            dropper: start.dropper,
            allocation: start.dropper.argument,
            first_span: 0,
        };
        if !self.scratch.seen.is_empty() {
            self.scratch.seen = HashSet::default();
        }
        self.scratch.pointees.clear();
        let mut found: Vec<Branch> = Vec::new();
        self.visit(start.plan, start.address, &route, &mut found);
        Walk { root: found.pop(), ..std::mem::take(&mut self.scratch.walk) }
    }

    fn fail(&mut self, end: End) {
        if self.scratch.walk.end == End::Root {
            self.scratch.walk.end = end;
        }
    }

    fn visit(&mut self, plan: PlanId, address: u64, route: &Route, found: &mut Vec<Branch>) {
        self.scratch.walk.steps += 1;
        if route.depth > MAX_DEPTH || self.scratch.walk.steps > MAX_STEPS {
            return self.fail(End::TooDeep);
        }
        let plan = self.plans.get(plan);
        if self.follow(&plan, address, &Route { depth: route.depth + 1, ..*route }, found).is_none() {
            self.fail(End::Damaged);
        }
    }

    /// Adds to `found` what the value at `address` awaits. Returns `None` if the value is unreadable or invalid.
    fn follow(&mut self, plan: &Plan, address: u64, route: &Route, found: &mut Vec<Branch>) -> Option<()> {
        match *plan {
            Plan::Nothing => {}
            Plan::Coroutine(_) | Plan::Dynamic { .. } | Plan::Unordered { .. } if route.is_shared => {}
            Plan::Coroutine(ref coroutine) => self.coroutine(coroutine, address, route, found)?,
            Plan::Named(frame, parts) => self.named((frame, parts), address, route, found),
            Plan::Instrumented { metadata, frame, future: (offset, parts) } => {
                let metadata = self.memory.read_word(address.wrapping_add(metadata))?;
                let span = self.plans.spans.at(self.memory, metadata).filter(|_| !route.is_shared);
                let address = address.wrapping_add(offset);
                self.scratch.walk.has_spans |= span.is_some();
                match span.map(|span| self.plans.shapes.frame(span.frame())).or(frame) {
                    Some(frame) => self.named((frame, parts), address, route, found),
                    None => self.visit(parts, address, route, found),
                }
            }
            Plan::Leaf(frame, ref leaf, role) => self.leaf((frame, leaf, role), address, route, found)?,
            Plan::Parts(ref parts) => {
                for part in parts {
                    if let Some(at) = part.locate(self.memory, address) {
                        let route = Route { is_firm: route.is_firm && part.found.is_firm, ..*route };
                        self.visit(part.found.plan, at, &route, found);
                    }
                }
            }
            Plan::Pointer { target, is_shared } => {
                let pointee = self.memory.read_word(address)?;
                let route = Route { is_shared: route.is_shared || is_shared, ..*route };
                self.enter((address, pointee), (pointee, target), &route, found);
            }
            Plan::Dynamic { data, vtable, of_type, frame, role } => {
                let [data, vtable] = [data, vtable].map(|at| self.memory.read_word(address.wrapping_add(at)));
                self.object((data?, vtable?), (of_type, frame, role), route, found)?;
            }
            Plan::Slice { start, len, stride, element } => {
                let pointer = address.wrapping_add(start);
                let (first, len) = (self.memory.read_word(pointer)?, len.read(self.memory, address)?);
                for index in 0..len.min(MAX_STEPS as u64) {
                    let at = first.wrapping_add(index.wrapping_mul(stride));
                    self.enter((pointer, first), (at, element), route, found);
                    if matches!(self.scratch.walk.end, End::TooDeep | End::Damaged) {
                        break;
                    }
                }
            }
            Plan::Select { disabled, mask_size, futures, is_indirect, ref branches, is_patient } => {
                let [mask, tuple] =
                    [disabled, futures].map(|at| self.memory.read_word(address.wrapping_add(at)));
                let (mask, tuple) = (Number { offset: 0, size: mask_size }.read(self.memory, mask?)?, tuple?);
                let tuple = if is_indirect { self.memory.read_word(tuple)? } else { tuple };
                let enabled = || (0..64).zip(branches).filter(|(bit, _)| mask >> bit & 1 == 0);
                let route =
                    Route { is_firm: route.is_firm && (is_patient || enabled().count() == 1), ..*route };
                for (_, &(offset, plan)) in enabled() {
                    self.visit(plan, tuple.wrapping_add(offset), &route, found);
                }
            }
            Plan::Unordered { head, next, ref future } => {
                self.unordered(address.wrapping_add(head), next, future, route, found)?
            }
        }
        Some(())
    }

    fn named(
        &mut self,
        (frame, parts): (FrameId, PlanId),
        address: u64,
        route: &Route,
        found: &mut Vec<Branch>,
    ) {
        let mut inner: Vec<Branch> = Vec::new();
        self.visit(parts, address, &Route { is_outermost: false, ..*route }, &mut inner);
        found.push(self.join(frame, inner));
    }

    /// Visits `value`, unless it was seen before. It lies in the block at `allocation`, reached by the pointer at `pointer`.
    fn enter(
        &mut self,
        (pointer, allocation): (u64, u64),
        value: (u64, PlanId),
        route: &Route,
        found: &mut Vec<Branch>,
    ) {
        if !self.scratch.seen.insert(value) {
            if !route.is_shared && self.scratch.open.contains(&value) {
                self.fail(End::Cycle);
            }
            return;
        }
        self.scratch.open.push(value);
        self.scratch.pointees.push(value.0);
        self.scratch.spans.push(route.allocation..pointer.saturating_add(1));
        self.visit(value.1, value.0, &Route { allocation, ..*route }, found);
        self.scratch.spans.pop();
        self.scratch.open.pop();
    }

    fn object(
        &mut self,
        (data, vtable): (u64, u64),
        (of_type, frame, role): (EntryId, FrameId, Role),
        route: &Route,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let [drop, _, alignment, method] = self.memory.read_words(vtable)?;
        if !alignment.is_power_of_two() || !self.modules.is_code(method) {
            return None;
        }
        let (types, bias) = (&self.plans.types, self.vtables.bias);
        // With no known waker we are guessing at a `block_on` future, so `vtable` may be junk: do not search every DWARF unit.
        let (in_file, searches_all) = (vtable.wrapping_sub(bias), route.waker.is_some());
        let look_up = || types.behind_vtable(in_file, method.wrapping_sub(bias), of_type, searches_all);
        let found_otherwise = self.objects.get(&(in_file, !searches_all)).copied().flatten();
        match found_otherwise.or_else(|| *self.objects.entry((in_file, searches_all)).or_insert_with(look_up))
        {
            Some(object) => {
                let (dropper, first_span) =
                    (Dropper { function: drop, argument: data }, self.scratch.spans.len() + 1);
                let plan = self.plans.compile(object, role);
                self.enter((0, data), (data, plan), &Route { dropper, first_span, ..*route }, found);
            }
            None if role == Role::Awaited => {
                self.fail(End::NoTypes);
                found.push(self.join(frame, Vec::new()));
            }
            None => {}
        }
        Some(())
    }

    fn unordered(
        &mut self,
        head: u64,
        next: u64,
        future: &Field<PlanId>,
        route: &Route,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let (mut pointer, mut nodes) = (head, HashSet::<u64>::default());
        while let node @ 1.. = self.memory.read_word(pointer)? {
            if !nodes.insert(node) || self.scratch.walk.steps > MAX_STEPS {
                self.fail(if self.scratch.walk.steps > MAX_STEPS { End::TooDeep } else { End::Cycle });
                break;
            }
            if let Some(at) = future.locate(self.memory, node) {
                // Each future is polled with a waker of its own, and the first to finish may cancel the others.
                let route = Route { waker: Some(node), is_firm: false, ..*route };
                self.enter((head, node.wrapping_sub(ARC_COUNTS)), (at, future.found), &route, found);
            }
            pointer = node.wrapping_add(next);
        }
        Some(())
    }
}
