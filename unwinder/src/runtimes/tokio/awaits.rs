//! Follows a future's plan through the target's memory, to what it awaits now.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::coroutine::{Coroutine, FIRST_AWAIT, State};
use super::drop_glue::Dropper;
use super::fields::{Field, Number};
use super::leaves::{self, Leaf, Purpose, Surroundings};
use super::locks::{Candidate, Stuck};
use super::plan::{Plan, PlanId, Plans, Role};
use super::shapes::{FrameId, ShapeId};
use super::tasks::Vtables;
use crate::fibers::rust;
use crate::model::Wait;
use crate::symbols::types::EntryId;
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::walk::{End, Memory, Tables};

/// How deep plans are followed, which a thread's default stack must bear, and how many for one task.
const MAX_DEPTH: usize = 600;
const MAX_STEPS: usize = 2 << 20;
/// What an `Arc` has before its value.
const ARC_COUNTS: u64 = 16;
/// Libraries that only carry a request to the program's handler.
const CARRIERS: [&str; 7] = ["core", "tokio", "futures_util", "hyper", "hyper_util", "axum", "tower"];

/// What a future awaits.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Branch {
    pub shape: ShapeId,
    /// One for each leaf of the shape, in order.
    pub waits: Vec<Option<Wait>>,
    /// Whether the program has a frame in it, and whether it waits for a lock or a task, for anything but a timer,
    /// and for anything. The highest is shown first.
    interest: [bool; 4],
}

/// Where a walk starts.
pub(super) struct Start {
    pub plan: PlanId,
    pub address: u64,
    /// The data of the waker that it is polled with. With none, any will do that is not a task's.
    pub waker: Option<u64>,
    pub dropper: Dropper,
}

/// What a walk has found.
pub(super) struct Walk {
    pub root: Option<Branch>,
    pub is_unstarted: bool,
    pub end: End,
    /// Some leaf has the right waker.
    pub is_confirmed: bool,
    /// How many plans it has followed.
    pub steps: usize,
    pub guards: Vec<Candidate>,
    pub stuck: Vec<Stuck>,
}

impl Default for Walk {
    fn default() -> Self {
        let (root, is_unstarted, is_confirmed, steps, guards, stuck) = Default::default();
        Self { root, is_unstarted, end: End::Root, is_confirmed, steps, guards, stuck }
    }
}

/// What is true of the way from the start to a value.
#[derive(Clone, Copy)]
struct Route<'a> {
    waker: Option<u64>,
    depth: usize,
    /// Nothing on it gives up on what it awaits.
    is_firm: bool,
    /// It goes through a shared reference.
    is_shared: bool,
    /// It has no frame yet.
    is_outermost: bool,
    purpose: Option<&'a Purpose>,
    source: Option<(u64, u64)>,
    /// The innermost frame that is not tokio's.
    caller: Option<FrameId>,
    /// What drops the value, where the allocation that it is in starts, and which of `FutureReader::spans` lead from one to the other.
    dropper: Dropper,
    allocation: u64,
    first_span: usize,
}

/// The type behind each vtable of a trait object that has been met, by the vtable and by whether every unit was searched.
pub(super) type Objects = HashMap<(u64, bool), Option<EntryId>>;

pub(super) struct FutureReader<'a> {
    pub plans: &'a mut Plans,
    pub objects: &'a mut Objects,
    pub memory: &'a mut Cache,
    pub modules: &'a Modules,
    pub vtables: &'a Vtables,
    pub now: Option<Duration>,
    pub scratch: Scratch,
}

/// What one walk keeps as it goes.
#[derive(Default)]
pub(super) struct Scratch {
    walk: Walk,
    /// What pointers have led to, and which of those the walk is still in.
    seen: HashSet<(u64, PlanId)>,
    open: Vec<(u64, PlanId)>,
    /// For each pointer on the way: from the start of its allocation to itself.
    spans: Vec<Range<u64>>,
    /// The places in `walk.guards` of those in the frames on the way.
    guards: Vec<usize>,
    /// How many frames have been met that await several things at once.
    forks: usize,
    /// The addresses that pointers have led to, in order.
    pointees: Vec<u64>,
}

impl FutureReader<'_> {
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

    fn visit(&mut self, plan: PlanId, address: u64, route: &Route<'_>, found: &mut Vec<Branch>) {
        self.scratch.walk.steps += 1;
        if route.depth > MAX_DEPTH || self.scratch.walk.steps > MAX_STEPS {
            return self.fail(End::TooDeep);
        }
        let plan = self.plans.get(plan);
        if self.follow(&plan, address, &Route { depth: route.depth + 1, ..*route }, found).is_none() {
            self.fail(End::Damaged);
        }
    }

    /// Nothing, if the value makes no sense.
    fn follow(
        &mut self,
        plan: &Plan,
        address: u64,
        route: &Route<'_>,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        match *plan {
            Plan::Nothing => {}
            Plan::Coroutine(_) | Plan::Dynamic { .. } | Plan::Unordered { .. } if route.is_shared => {}
            Plan::Coroutine(ref coroutine) => self.coroutine(coroutine, address, route, found)?,
            Plan::Named(frame, parts) => {
                let mut inner: Vec<Branch> = Vec::new();
                self.visit(parts, address, &Route { is_outermost: false, ..*route }, &mut inner);
                found.push(self.join(frame, inner));
            }
            Plan::Leaf(frame, ref leaf, role) => self.leaf((frame, leaf, role), address, route, found)?,
            Plan::Parts(ref parts) => {
                for part in parts {
                    if let Some(at) = part.locate(self.memory, address) {
                        self.visit(
                            part.found.plan,
                            at,
                            &Route { is_firm: route.is_firm && part.found.is_firm, ..*route },
                            found,
                        );
                    }
                }
            }
            Plan::Pointer { target, is_shared } => {
                let pointee = self.memory.read_word(address)?;
                self.enter(
                    (address, pointee),
                    (pointee, target),
                    &Route { is_shared: route.is_shared || is_shared, ..*route },
                    found,
                );
            }
            Plan::Dynamic { data, vtable, of_type, frame, role } => {
                let [data, vtable] = [data, vtable].map(|at| self.memory.read_word(address.wrapping_add(at)));
                self.object((data?, vtable?), (of_type, frame, role), route, found)?;
            }
            Plan::Slice { start, len, stride, element } => {
                let pointer = address.wrapping_add(start);
                let (first, len) = (self.memory.read_word(pointer)?, len.read(self.memory, address)?);
                for index in 0..len.min(MAX_STEPS as u64) {
                    self.enter(
                        (pointer, first),
                        (first.wrapping_add(index.wrapping_mul(stride)), element),
                        route,
                        found,
                    );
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

    /// Goes to `value`, by the pointer at `pointer` to the start of its `allocation`.
    fn enter(
        &mut self,
        (pointer, allocation): (u64, u64),
        value: (u64, PlanId),
        route: &Route<'_>,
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
        route: &Route<'_>,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let [drop, _, alignment, method] = self.memory.read_words(vtable)?;
        if !alignment.is_power_of_two() || !self.modules.is_code(method) {
            return None;
        }
        let (types, bias) = (&self.plans.types, self.vtables.bias);
        // With no waker, this may be any word of a stack, and is not worth a search of every unit.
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
        route: &Route<'_>,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let (mut pointer, mut nodes) = (head, HashSet::<u64>::default());
        while let node @ 1.. = self.memory.read_word(pointer)? {
            if !nodes.insert(node) || self.scratch.walk.steps > MAX_STEPS {
                self.fail(if self.scratch.walk.steps > MAX_STEPS { End::TooDeep } else { End::Cycle });
                break;
            }
            if let Some(at) = future.locate(self.memory, node) {
                // Each is polled with a waker of its own, and the first to finish may end the others.
                self.enter(
                    (head, node.wrapping_sub(ARC_COUNTS)),
                    (at, future.found),
                    &Route { waker: Some(node), is_firm: false, ..*route },
                    found,
                );
            }
            pointer = node.wrapping_add(next);
        }
        Some(())
    }

    fn coroutine(
        &mut self,
        coroutine: &Coroutine,
        address: u64,
        route: &Route<'_>,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let tag = coroutine.tag.read(self.memory, address)?;
        let state = coroutine.states.get(usize::try_from(tag).ok()?)?;
        if tag < FIRST_AWAIT {
            if route.is_outermost {
                self.scratch.walk.is_unstarted = tag == 0;
                found.push(self.join(state.frame, Vec::new()));
            }
            return Some(());
        }
        let Scratch { walk, guards, forks, pointees, .. } = &self.scratch;
        let (outer_guards, forks, first_stuck, first_pointee) =
            (guards.len(), *forks, walk.stuck.len(), pointees.len());
        self.note_guards(state, address, route);
        let source = state.source.as_ref().and_then(|(this, source)| {
            let owner = self.memory.read_word(address.wrapping_add(*this))?;
            let at = source.locate(self.memory, owner)?;
            source.found.as_source(self.memory, at)
        });
        let route = Route {
            is_firm: route.is_firm && state.is_firm,
            is_outermost: false,
            purpose: route.purpose.or(coroutine.purpose.as_ref()).filter(|_| coroutine.is_runtimes),
            source: source.or(route.source),
            caller: if coroutine.is_runtimes { route.caller } else { Some(state.frame) },
            ..*route
        };
        let mut inner: Vec<Branch> = Vec::new();
        if let Some((offset, plan)) = state.awaitee {
            self.visit(plan, address.wrapping_add(offset), &route, &mut inner);
        }
        let branch = self.join(state.frame, inner);
        let Scratch { walk, guards, forks: forks_now, pointees, .. } = &mut self.scratch;
        for place in guards.drain(outer_guards..) {
            let guard = &mut walk.guards[place];
            guard.wait.clone_from(&branch.waits[0]);
            // While one branch of a `join!` waits, another may drop a guard that it has borrowed.
            let frame = address..address.saturating_add(coroutine.size);
            if *forks_now > forks
                && walk.stuck.len() > first_stuck
                && guard.may_be_lent(self.memory, frame, &pointees[first_pointee..])
            {
                walk.stuck[first_stuck..].iter_mut().for_each(|stuck| stuck.guards.retain(|&it| it != place));
            }
        }
        found.push(branch);
        Some(())
    }

    fn note_guards(&mut self, state: &State, address: u64, route: &Route<'_>) {
        for guard in &state.guards {
            let Some(start) = guard.locate(self.memory, address) else { continue };
            let word = start.wrapping_add(guard.found.pointer);
            let Some(lock) = self.memory.read_word(word) else { continue };
            let flags =
                state.drop_flags.iter().map(|&flag| self.memory.read_array(address.wrapping_add(flag)));
            let spans = self.scratch.spans.iter().skip(route.first_span).cloned();
            self.scratch.guards.push(self.scratch.walk.guards.len());
            self.scratch.walk.guards.push(Candidate {
                lock: lock.wrapping_add(guard.found.semaphore),
                is_shared: guard.found.is_shared,
                word,
                variable: address.wrapping_add(guard.found.variable),
                is_part: guard.found.is_part,
                frame: state.frame,
                wait: None,
                likeness: (
                    guard.offset,
                    flags.fold(0, |all: u64, flag| all << 1 | u64::from(flag == Some([1]))),
                ),
                dropper: route.dropper,
                spans: spans.chain([route.allocation..word.saturating_add(1)]).collect(),
            });
        }
    }

    fn leaf(
        &mut self,
        (frame, leaf, role): (FrameId, &Leaf, Role),
        address: u64,
        route: &Route<'_>,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let is_awaited = role == Role::Awaited;
        if !is_awaited || route.waker.is_none() {
            let wakers = leaf.wakers(self.memory, self.vtables, address);
            let is_ours = wakers.into_iter().any(|waker| self.is_ours(waker, route));
            self.scratch.walk.is_confirmed |= is_ours;
            if !is_ours && !is_awaited {
                return Some(());
            }
        }
        let around = Surroundings {
            vtables: self.vtables,
            now: self.now,
            purpose: route.purpose,
            source: route.source,
        };
        let reading = leaf.read(self.memory, address, &around)?;
        let queued = reading.queued.filter(|_| route.purpose.is_some_and(Purpose::is_lock));
        let is_on_other = queued.is_some() || &*reading.wait.kind == leaves::TASK;
        if is_on_other {
            let (wait, guards) = (reading.wait.clone(), self.scratch.guards.clone());
            self.scratch.walk.stuck.push(Stuck {
                wait,
                queued,
                joined: self.memory.read_word(address).filter(|_| queued.is_none()),
                frame: route.caller,
                is_firm: route.is_firm,
                guards,
            });
        }
        let interest = [false, is_on_other, reading.wait.id.is_some(), true];
        found.push(Branch {
            shape: self.plans.shapes.shape(frame, Vec::new()),
            waits: vec![Some(reading.wait)],
            interest,
        });
        Some(())
    }

    fn is_ours(&mut self, [data, vtable]: [u64; 2], route: &Route<'_>) -> bool {
        let Some(expected) = route.waker else {
            let is_vtable = self
                .memory
                .read_words::<4>(vtable)
                .is_some_and(|all| all.iter().all(|&it| self.modules.is_code(it)));
            return is_vtable
                && self.memory.read_word(data).is_some()
                && self.vtables.task_at(self.memory, data).is_none();
        };
        data == expected && vtable != 0
    }

    /// Puts `frame` over `inner`. Among many, those of one shape become one, whose waits have what is true of all.
    pub fn join(&mut self, frame: FrameId, mut inner: Vec<Branch>) -> Branch {
        const MAX_APART: usize = 6;
        self.scratch.forks += usize::from(inner.len() > 1);
        inner.sort_by_key(|branch| (Reverse(branch.interest), branch.shape));
        let (are_many, mut interest) =
            (inner.len() > MAX_APART, inner.first().map_or([false; 4], |it| it.interest));
        let (mut counts, mut waits) = (Vec::<(ShapeId, usize)>::new(), Vec::<Option<Wait>>::new());
        for branch in inner {
            match counts.last_mut().filter(|(shape, _)| are_many && *shape == branch.shape) {
                Some((_, count)) => {
                    let last = waits.len() - branch.waits.len();
                    Wait::narrow_each(&mut waits[last..], &branch.waits);
                    *count += 1;
                }
                None => {
                    counts.push((branch.shape, 1));
                    if waits.is_empty() { waits = branch.waits } else { waits.extend(branch.waits) }
                }
            }
        }
        waits.resize(waits.len().max(1), None);
        interest[0] = interest[0] || !rust::is_in_crate(self.plans.shapes.get_frame(frame), &CARRIERS);
        Branch { shape: self.plans.shapes.shape(frame, counts), waits, interest }
    }
}
