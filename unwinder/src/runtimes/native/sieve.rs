//! Steps 2 to 6 of the method in `search.rs`: from what may be contexts to the fibers that are suspended.

use std::cmp::Reverse;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::call_graph::CallGraph;
use super::liveness::{Life, Liveness};
use super::method::{Candidate, FiberState, Fit, Method, Saved};
use super::pool::{self, Verdict};
use super::scan::Sightings;
use crate::cfi::row::RIP;
use crate::fibers::fingerprint::Fingerprint;
use crate::fibers::found::{Check, Found};
use crate::fibers::running::Running;
use crate::fibers::trace::Trace;
use crate::fibers::{Context, Observations, OwnStack, Search, Stack, Suspended};
use crate::model::Cause;
use crate::target::source::BATCH;
use crate::walk::{CallSite, End, Frame, Registers, Tables, Walker};

/// A context that has passed step 2 of `search.rs`: it is not freed and, if on a stack, a live word or register points to it.
struct Owned {
    context: u64,
    owners: Vec<u64>,
    is_in_register: bool,
}

/// The best context so far for one stack.
struct Walked {
    registers: Registers,
    root_sp: u64,
    path: Rc<[u64]>,
    /// The frames. `None` if the walk was cut short.
    trace: Option<Arc<Trace>>,
    state: FiberState,
    rank: (Fit, Life),
    /// Another context of this stack, with different frames, ranked equally, so the choice may be wrong.
    is_doubtful: bool,
    fingerprint: Option<Box<Fingerprint>>,
}

/// Checks and walks each of the sighted contexts. With `with_heap`, memory that malloc has freed is left out.
pub(super) fn filter<'a, M: Method>(
    cx: &mut Context<'a>,
    method: M,
    sightings: &Sightings,
    with_heap: bool,
) -> Sieve<'a, M> {
    let liveness = Liveness::new(cx, with_heap, sightings.bases.clone());
    let owned = owned(cx, sightings, &liveness, method.saved());
    let mut sieve = Sieve {
        running: Running::of(cx),
        graph: CallGraph::new(cx.modules, cx.source),
        method,
        liveness,
        walker: Walker::default(),
        frames: Vec::new(),
        paths: HashMap::default(),
        stacks: Vec::with_capacity(owned.len()),
        places: HashMap::default(),
        traces: HashMap::default(),
        cut_short: Vec::new(),
        own_stacks: Vec::new(),
        has_reached_a_base: false,
    };
    let (mut reader, mut batches) = (cx.read_ahead(owned.len()), owned.chunks(BATCH));
    while !cx.expiry.has_passed()
        && let Some(batch) =
            reader.take_from(&mut batches.by_ref().map(|it| (it, sieve.to_read(it))), &mut cx.memory)
    {
        batch.iter().for_each(|owned| _ = sieve.add(cx, owned));
    }
    sieve
}

fn owned(cx: &Context<'_>, sightings: &Sightings, liveness: &Liveness, saved: Saved<'_>) -> Vec<Owned> {
    let in_registers: HashSet<u64> =
        cx.threads.iter().flat_map(|thread| (0..RIP).filter_map(|number| thread.top.get(number))).collect();
    let is_live = |address: &u64| liveness.of(*address) != Life::Dead;
    let mut contexts: Vec<u64> = match saved {
        Saved::InRecord => sightings.contexts.clone(),
        Saved::OnStack { .. } => {
            let held =
                in_registers.iter().copied().filter(|value| sightings.contexts.binary_search(value).is_ok());
            sightings.owners.iter().map(|&(context, _)| context).chain(held).collect()
        }
    };
    contexts.sort();
    contexts.dedup();
    let mut rest = &sightings.owners[..];
    let with_owners = |context: u64| {
        let own;
        (own, rest) = rest.split_at(rest.iter().take_while(|&&(other, _)| other == context).count());
        let owners: Vec<u64> = own.iter().map(|&(_, owner)| owner).filter(is_live).collect();
        let is_in_register = in_registers.contains(&context);
        let is_owned = matches!(saved, Saved::InRecord) || !owners.is_empty() || is_in_register;
        (is_owned && is_live(&context)).then_some(Owned { context, owners, is_in_register })
    };
    contexts.into_iter().filter_map(with_owners).collect()
}

pub(super) struct Sieve<'a, M> {
    pub method: M,
    graph: CallGraph<'a>,
    liveness: Liveness,
    running: Running,
    walker: Walker,
    frames: Vec<Frame>,
    paths: HashMap<Rc<[u64]>, Fit>,
    stacks: Vec<Walked>,
    /// The index in `stacks` for each base.
    places: HashMap<u64, usize>,
    /// The trace for each path of return addresses, shared by all stacks with that path.
    traces: HashMap<Rc<[u64]>, Arc<Trace>>,
    /// The walks that ended in code with no CFI, each with its presumed base: the nearest known base above its last frame or,
    /// if the runtime's bases have no fixed return address ([`Method::stub`]), an address just above that frame.
    cut_short: Vec<(u64, Registers, Option<Box<Fingerprint>>)>,
    own_stacks: Vec<((Fit, Life), OwnStack)>,
    has_reached_a_base: bool,
}

impl<M: Method> Sieve<'_, M> {
    fn to_read(&self, batch: &[Owned]) -> Vec<Range<u64>> {
        const DEEP: u64 = 8 << 10;
        /// Bytes to read past the base, where runtimes keep their own records.
        const PAST_BASE: u64 = 640;
        const RECORD: u64 = 256;
        let up_to_base = |from: u64| {
            let page_end = |base: u64| base.next_multiple_of(4096).min(base + PAST_BASE);
            from..self.liveness.base_above(from, DEEP).map_or(from.saturating_add(RECORD), page_end)
        };
        batch.iter().map(|owned| up_to_base(owned.context)).collect()
    }

    /// Walks from one context and, if it passes steps 3 to 6 of `search.rs`, keeps it unless its stack has a better one.
    fn add(&mut self, cx: &mut Context<'_>, owned: &Owned) -> Option<()> {
        let (modules, memory) = (cx.modules, &mut cx.memory);
        let registers = self.method.registers(memory, owned.context)?;
        let (pc, sp) = (registers.pc(), registers.sp());
        if self.liveness.of(sp) == Life::Dead || !modules.is_code(pc) {
            return None;
        }
        let end = self.walker.walk_to_base(modules, memory, registers, &mut self.frames);
        let last = *self.frames.last()?;
        let stub = self.method.stub();
        let is_base = match stub {
            Some(stub) => end == End::NoParent && last.address == stub,
            None => matches!(end, End::NoParent | End::NullReturnAddress),
        };
        let (path, fit) = self.consistent_path(self.frames.len() - usize::from(is_base && stub.is_some()))?;

        // A context with no frames is a remnant of the fiber's initial context, which stays on the stack after it has started.
        if path.is_empty() && matches!(self.method.saved(), Saved::OnStack { .. }) {
            return None;
        }
        let rank = (fit, self.life(owned, sp..if is_base { last.sp } else { sp })?);
        let fingerprint = cx.fingerprint(|| self.fingerprint(owned));
        if !is_base {
            match end {
                End::Root => self.own_stacks.push((rank, OwnStack { registers, root: last })),
                // Keep a cut-short walk only on good evidence: on a reused stack, any value can pass for a return address.
                End::NoCfi | End::NoModule if rank.1 == Life::Kept && self.returns_follow_calls(cx) => {
                    let base =
                        stub.map_or(last.sp.checked_add(16), |_| self.liveness.base_above(last.sp, 1 << 20));
                    self.cut_short.extend(base.map(|base| (base, registers, fingerprint)));
                }
                _ => {}
            }
            return None;
        }
        self.has_reached_a_base = true;
        // A stack that is only guessed to be a thread's parent may be suspended. Doubt the guess if the heap or a global
        // points to the context, as is seldom so for a true resumer.
        let may_be_resumer = matches!(self.method.saved(), Saved::InRecord) || rank.1 < Life::Kept;
        if self.running.surely_on(sp, last.sp) || may_be_resumer && self.running.by_guess_on(sp, last.sp) {
            return None;
        }
        let candidate =
            Candidate { context: owned.context, base: last.sp, owners: &owned.owners, path: &path };
        let state = self.method.state(&mut self.graph, &mut cx.memory, &candidate);
        let root_sp = if stub.is_some() { last.sp.wrapping_sub(8) } else { last.sp };
        self.frames.last_mut()?.boundary = true;
        let new_trace = || Arc::new(Trace::new(&self.frames, End::Root));
        let trace = Some(self.traces.entry(path.clone()).or_insert_with(new_trace).clone());
        let walked = Walked { registers, root_sp, path, trace, state, rank, is_doubtful: false, fingerprint };
        self.keep_best(last.sp, walked);
        Some(())
    }

    /// Whether each return address of the last walk comes after a call.
    fn returns_follow_calls(&self, cx: &mut Context<'_>) -> bool {
        let mut returns = self.frames.iter().filter(|frame| frame.after_call && !frame.guessed);
        returns.all(|frame| CallSite::before(frame.address, cx.modules, &mut cx.memory).is_some())
    }

    fn fingerprint(&self, owned: &Owned) -> Fingerprint {
        let surest = owned.owners.iter().copied().max_by_key(|&owner| self.liveness.of(owner));
        // Only a pointer in the heap or a global may be re-found nearby later: in a frame, that could be an old copy.
        let movable_owner = surest.filter(|&owner| self.liveness.of(owner) == Life::Kept);
        let fixed = surest.filter(|_| movable_owner.is_none()).map(|owner| (owner, owned.context));
        Fingerprint { context: owned.context, movable_owner, ..Fingerprint::of(fixed) }
    }

    /// How surely a context is current, by where it or the pointers to it lie. `frames` spans its own fiber's frames.
    fn life(&self, owned: &Owned, frames: Range<u64>) -> Option<Life> {
        let life = |address: u64| {
            if frames.contains(&address) { Life::InOwnFrame } else { self.liveness.of(address) }
        };
        let in_register = owned.is_in_register.then_some(Life::Passing);
        let rank = match self.method.saved() {
            Saved::OnStack { .. } => owned.owners.iter().copied().map(life).chain(in_register).max()?,
            Saved::InRecord => life(owned.context),
        };
        (rank != Life::Dead).then_some(rank)
    }

    /// The addresses of the first `len` frames, and how surely the first has called a switch. `None` if it cannot have,
    /// or if some frame cannot have called the frame before it.
    fn consistent_path(&mut self, len: usize) -> Option<(Rc<[u64]>, Fit)> {
        let frames = &self.frames[..len];
        let path: Vec<u64> = frames.iter().map(|frame| frame.address).collect();
        if !self.paths.contains_key(&path[..]) {
            let fit =
                path.first().map_or(Fit::Sure, |&site| self.method.saved().is_made_at(&mut self.graph, site));
            let is_possible = fit != Fit::Impossible && self.graph.is_consistent(frames);
            self.paths.insert(path[..].into(), if is_possible { fit } else { Fit::Impossible });
        }
        let (path, &fit) = self.paths.get_key_value(&path[..])?;
        (fit != Fit::Impossible).then(|| (path.clone(), fit))
    }

    fn keep_best(&mut self, base: u64, new: Walked) {
        let place = *self.places.entry(base).or_insert(self.stacks.len());
        let Some(old) = self.stacks.get_mut(place) else { return self.stacks.push(new) };
        let is_doubtful = old.rank == new.rank && (old.is_doubtful || old.path != new.path);
        // On equal rank prefer a context that would be listed, and then the shallower: the deeper is the likelier to be stale.
        let merit = |it: &Walked| (it.rank, it.state != FiberState::Unwanted, it.registers.sp());
        if merit(&new) > merit(old) {
            *old = Walked { is_doubtful, ..new };
        } else {
            old.is_doubtful |= is_doubtful;
        }
    }

    /// Drops unwanted fibers, and those of unknown state that `pool.rs` judges idle. Returns how many were only probably idle.
    fn drop_idle(&mut self, cx: &Context<'_>) -> usize {
        let on_threads =
            cx.threads.iter().flat_map(|thread| thread.frames.split_inclusive(|frame| frame.boundary));
        let on_threads = on_threads.filter_map(|frames| {
            let (_, own) =
                frames.split_last().filter(|(base, _)| Some(base.address) == self.method.stub())?;
            Some(own.iter().map(|frame| frame.address).collect())
        });
        let unknown = self.stacks.iter().filter(|it| it.state == FiberState::Unknown);
        let unknown: HashSet<Rc<[u64]>> = unknown.map(|it| it.path.clone()).collect();
        let others: Vec<Vec<u64>> = unknown.iter().map(|path| path.to_vec()).chain(on_threads).collect();
        let judge = |path: Rc<[u64]>| (path.clone(), pool::judge(&mut self.graph, &path, &others));
        let verdicts: HashMap<Rc<[u64]>, Verdict> = unknown.into_iter().map(judge).collect();
        let mut unsure = 0;
        self.stacks.retain(|walked| {
            let verdict = verdicts.get(&walked.path).filter(|_| walked.state == FiberState::Unknown);
            unsure += usize::from(verdict == Some(&Verdict::ProbablyIdle));
            walked.state != FiberState::Unwanted
                && verdict.is_none_or(|&verdict| verdict == Verdict::Suspended)
        });
        unsure
    }

    pub fn has_unknown(&self) -> bool {
        self.stacks.iter().any(|it| it.state == FiberState::Unknown)
    }

    pub fn finish(mut self, cx: &mut Context<'_>) -> Search {
        for (base, registers, fingerprint) in std::mem::take(&mut self.cut_short) {
            if !self.running.surely_on(registers.sp(), base) && !self.places.contains_key(&base) {
                let walked = Walked {
                    registers,
                    root_sp: base - 8,
                    path: Rc::default(),
                    trace: None,
                    state: FiberState::Suspended,
                    rank: (Fit::Possible, Life::Kept),
                    is_doubtful: false,
                    fingerprint,
                };
                self.keep_best(base, walked);
            }
        }
        let unsure = self.drop_idle(cx);
        let mut seen = self.warnings(cx, unsure);

        let to_suspended = |walked @ Walked { registers, is_doubtful, .. }| Suspended {
            stack: walked.trace.map_or(Stack::Saved(registers), |trace| Stack::Walked(registers, trace)),
            root_sp: walked.root_sp,
            unstarted: walked.state == FiberState::Unstarted,
            fingerprint: walked.fingerprint.map(|it| Box::new(Fingerprint { is_doubtful, ..*it })),
            ..Suspended::default()
        };
        let suspended = self.stacks.into_iter().map(to_suspended).collect();
        self.own_stacks.sort_by_key(|(rank, own)| Reverse((*rank, own.registers.sp())));
        let method = self.method;
        let check: Check = Box::new(move |memory, fingerprint, top, _| {
            let now = method.registers(memory, fingerprint.context);
            now.is_some_and(|now| (now.pc(), now.sp()) == (top.pc(), top.sp()))
        });
        seen.own_stacks.extend(self.own_stacks.into_iter().map(|(_, own)| own));
        Search::done(Found { check: Some(check), suspended, ..Found::default() }).with(seen)
    }

    fn warnings(&self, cx: &Context<'_>, unsure: usize) -> Observations {
        let (name, mut seen) = (self.method.title(), Observations::default());
        if unsure > 0 {
            seen.warn(Cause::MayBeMissing, format!(
                "up to {unsure} continuations of {name} may be missing: they have nothing left to do after their switch, \
                 so they are taken to have finished or to lie in a pool"
            ));
        }
        if let doubtful @ 1.. = self.stacks.iter().filter(|it| it.is_doubtful && !cx.is_running).count() {
            seen.warn(Cause::MayBeStale, format!(
                "{doubtful} continuations of {name} may be shown where they waited before: each has several saved contexts \
                 that look current"
            ));
        }
        if let ended @ 1.. = self.stacks.iter().filter(|it| it.state == FiberState::MayHaveEnded).count() {
            seen.warn(Cause::MayHaveEnded, format!(
                "{ended} continuations of {name} may have finished: their entry function ends in a jump to another \
                 context, which leaves its frames as they were"
            ));
        }
        if self.has_unknown()
            && let Some(cause) = self.liveness.doubt(cx)
        {
            let text =
                format!("continuations of {name} that were freed while suspended may be listed too: {cause}");
            seen.warn(Cause::MayBeFreed, text);
        }
        let is_idle_stack = |&base: &u64| {
            self.liveness.of(base) != Life::Dead && !self.running.surely_on(base - 4096.min(base), base)
        };
        let lacks_contexts = !self.has_reached_a_base && self.liveness.bases().iter().any(is_idle_stack);
        if let Some(text) = self.method.if_stacks_lack_contexts().filter(|_| lacks_contexts) {
            seen.warn(Cause::Unsupported, text.into());
        }
        seen
    }
}
