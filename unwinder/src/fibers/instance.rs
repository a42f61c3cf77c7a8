//! One loaded copy of a runtime, and the data that reading it gives.

use std::sync::Arc;

use super::context::Context;
use super::fingerprint::Fingerprint;
use super::trace::Trace;
use crate::model::graph::{InstanceId, WaitGraph};
use crate::model::{AwaitTree, Cause, Fiber, Warning};
use crate::target::memory::Cache;
use crate::walk::{self, Registers};

/// The fibers of one copy of a runtime, in one target. Whatever an instance learns, it returns.
pub(crate) trait Instance {
    /// The next few suspended continuations, with their stacks fetched, or `None` after the last.
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch>;

    /// Takes a second look at the continuations with these [handles](Suspended::handle), and gives those that are still
    /// suspended. This is only for a target that [runs](Context::is_running), or has run since the search.
    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch;

    /// After a search while the process ran: makes [`next_batch`](Self::next_batch) give, as they are in this stop,
    /// the continuations that are still where they were found. Returns how many have moved on.
    /// A runtime that keeps a list of its fibers is not asked.
    fn read_in_stop(&mut self, _cx: &mut Context<'_>) -> (usize, Observations) {
        (0, Observations::default())
    }

    fn proof(&self) -> Proof;

    /// The fiber whose base frame has this rsp, if it is one of this runtime's.
    fn fiber_at(&mut self, _memory: &mut Cache, _sp: u64) -> Option<Fiber> {
        None
    }
}

/// What a second look is for. The holders of locks can take long to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Stacks,
    WaitGraph,
}

/// What shows that a continuation was not torn by being read while the process ran.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    /// It is marked as suspended, and counts its resumptions. Two equal looks are enough.
    Count,
    /// It is marked as suspended, but may have gone on and come back between two looks.
    Flag,
    /// One that runs can look suspended. Only where the threads stand can tell.
    Threads,
}

/// What one read has given.
#[derive(Default)]
pub(crate) struct Batch {
    /// Each with its outermost fiber, unless [`Instance::fiber_at`] is to be asked for that.
    pub continuations: Vec<(Suspended, Option<Fiber>)>,
    pub observations: Observations,
}

impl FromIterator<(Suspended, Option<Fiber>)> for Batch {
    fn from_iter<I: IntoIterator<Item = (Suspended, Option<Fiber>)>>(continuations: I) -> Self {
        Self { continuations: Vec::from_iter(continuations), observations: Observations::default() }
    }
}

/// What a search or a read has learnt besides the continuations themselves.
#[derive(Clone, Default)]
pub(crate) struct Observations {
    pub graph: WaitGraph,
    pub warnings: Vec<Warning>,
    /// The contexts that are saved on the threads' own stacks, the likeliest to be current first.
    pub own_stacks: Vec<OwnStack>,
    /// The rsp of each thread's root that is also the base of a fiber.
    pub bases_at_roots: Vec<u64>,
}

impl Observations {
    /// Adds a warning, unless there is one with the same text.
    pub fn warn(&mut self, cause: Cause, text: String) {
        if !self.warnings.iter().any(|known| known.text == text) {
            self.warnings.push(Warning { cause, instance: None, text });
        }
    }

    /// Adds the observations of `instance`. A second search or look repeats the warnings of the first with other
    /// counts, so a warning is dropped if that instance has given one for the same cause before.
    pub fn absorb(&mut self, mut other: Self, instance: Option<InstanceId>) {
        other.warnings.iter_mut().for_each(|new| new.instance = new.instance.or(instance));
        other.warnings.retain(|new| !self.warnings.iter().any(|known| new.repeats(known)));
        self.warnings.append(&mut other.warnings);
        self.graph.append(other.graph);
        self.own_stacks.append(&mut other.own_stacks);
        self.bases_at_roots.append(&mut other.bases_at_roots);
    }
}

/// Where a thread left its own stack, to run fibers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OwnStack {
    pub registers: Registers,
    /// The frame that a walk from there ends at.
    pub root: walk::Frame,
}

/// A suspended continuation.
#[derive(Clone, Debug, Default)]
pub(crate) struct Suspended {
    pub stack: Stack,
    /// The rsp of its outermost frame. If an unwind program identifies that frame, the address of its return-address slot instead.
    /// For ready-made frames, any address that no other continuation has.
    pub root_sp: u64,
    pub effect: Option<Arc<str>>,
    pub unstarted: bool,
    pub leaked: bool,
    /// The pc at which a debugger finds its variables, if that is not the one to walk from.
    pub debugger_pc: Option<u64>,
    /// The word that would lead a debugger from its base to whoever resumed it last.
    pub stale_link: Option<u64>,
    /// The address of its record, if its stack can move.
    pub record: Option<u64>,
    /// For [`Proof::Threads`], in a process that runs.
    pub fingerprint: Option<Box<Fingerprint>>,
}

impl Suspended {
    /// What tells it from the others of its runtime for as long as it stays suspended.
    pub fn handle(&self) -> u64 {
        self.record.unwrap_or(self.root_sp)
    }
}

/// Where a continuation's frames come from.
#[derive(Clone, Debug, Default)]
pub(crate) enum Stack {
    #[default]
    Unreadable,
    /// The frames are walked from these registers.
    Saved(Registers),
    /// The search has walked from these registers already, to the base of its only fiber.
    Walked(Registers, Arc<Trace>),
    /// The continuation has no stack of its own, so its runtime has made the frames.
    Made(Arc<AwaitTree>),
}

impl Stack {
    pub fn registers(&self) -> Option<Registers> {
        if let Self::Saved(registers) | Self::Walked(registers, _) = self { Some(*registers) } else { None }
    }
}

impl From<Option<Registers>> for Stack {
    fn from(registers: Option<Registers>) -> Self {
        registers.map_or(Self::Unreadable, Self::Saved)
    }
}
