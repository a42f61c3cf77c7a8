//! One loaded copy of a runtime, and the data that reading it gives.

use std::sync::Arc;

use foldhash::HashSet;

use super::context::Context;
use super::fingerprint::Fingerprint;
use super::trace::Trace;
use crate::model::graph::{InstanceId, WaitGraph};
use crate::model::{AwaitTree, Cause, Fiber, Warning};
use crate::target::memory::Cache;
use crate::target::source::Source;
use crate::walk::{self, Registers};

/// The fibers of one copy of a runtime, in one target. An instance returns what it learns, and does not store
/// that in the [`Context`].
pub(crate) trait Instance {
    /// The next few suspended continuations, with their stacks fetched, or `None` after the last.
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch>;

    /// Takes a second look at the continuations with these [handles](Suspended::handle), and gives those that are still
    /// suspended. This is only for a target that [runs](Context::is_running), or has run since the search.
    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch;

    /// Rereads, during a stop, what was found while the process ran. [`next_batch`](Self::next_batch) then gives the
    /// continuations that are still where they were found. Returns how many have moved on.
    /// This is not called for a runtime that keeps a list of its fibers.
    fn read_in_stop(&mut self, _cx: &mut Context<'_>) -> (usize, Observations) {
        (0, Observations::default())
    }

    fn proof(&self) -> Proof;

    /// The fiber whose base (outermost) frame has this rsp, if the fiber belongs to this runtime.
    fn fiber_at(&mut self, _memory: &mut Cache, _sp: u64) -> Option<Fiber> {
        None
    }
}

/// What [`Instance::read`] must read: stacks alone, or the wait-for graph too, whose lock holders can be slow to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Stacks,
    WaitGraph,
}

/// How to show that a continuation did not change while it was read from a running process (that the read was not *torn*).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    /// The runtime flags a continuation as suspended, and counts its resumptions. So two reads that agree are proof.
    Count,
    /// The runtime has the flag but no count, so the continuation may have resumed and suspended again between two reads.
    Flag,
    /// A running fiber can look suspended. Only the threads' stack pointers, read in a stop, can tell.
    Threads,
}

/// The result of one read of an [`Instance`].
#[derive(Default)]
pub(crate) struct Batch {
    /// Each continuation with its outermost fiber, or with `None` if [`Instance::fiber_at`] is to supply the fiber.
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
    /// The registers that threads saved on their own stacks when they switched to fibers, the least likely to be stale first.
    pub own_stacks: Vec<OwnStack>,
    /// The rsps at which a thread's outermost frame is to be marked as a fiber's outermost frame too, as for a call into Go.
    pub bases_at_roots: HashSet<u64>,
    pub postponed: Vec<Postponed>,
}

/// A search for holders that is too slow for a pause. It is called afterwards, with the memory of a target that may have run since.
pub(crate) type Postponed = Arc<dyn Fn(&Source) -> WaitGraph + Send + Sync>;

impl Observations {
    /// Adds a warning, unless a warning with the same text has been added.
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
        self.postponed.append(&mut other.postponed);
        self.own_stacks.append(&mut other.own_stacks);
        self.bases_at_roots.extend(other.bases_at_roots);
    }
}

/// Where a thread left its own stack, to run fibers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OwnStack {
    pub registers: Registers,
    /// The frame at which a walk from `registers` ends.
    pub root: walk::Frame,
}

/// A suspended continuation.
#[derive(Clone, Debug, Default)]
pub(crate) struct Suspended {
    pub stack: Stack,
    /// The rsp of the outermost frame, or the address of that frame's return-address slot if an unwind program
    /// identifies the frame. For [`Stack::Made`], any address that no other continuation has.
    pub root_sp: u64,
    pub effect: Option<Arc<str>>,
    pub unstarted: bool,
    pub leaked: bool,
    /// The pc at which a debugger finds the continuation's variables, if that differs from the pc to walk from.
    pub debugger_pc: Option<u64>,
    /// The address of a word that still points to whatever last resumed the continuation. It is zeroed in a core that we
    /// write, so that a debugger's backtrace ends at the continuation's outermost frame.
    pub stale_link: Option<u64>,
    /// The address of the runtime's record of the continuation. Set if the stack can move, to serve as a stable handle.
    pub record: Option<u64>,
    /// The low byte of a count of the continuation's suspensions, read before its stack. It spares most of the looks of [`Proof::Flag`].
    pub turns: Option<u8>,
    /// Words that show the continuation has not moved. Set only in a running process, for runtimes with [`Proof::Threads`].
    pub fingerprint: Option<Box<Fingerprint>>,
}

impl Suspended {
    /// A value that identifies the continuation within its runtime for as long as it stays suspended.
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
    /// The search has walked from these registers already, to the base of the continuation's only fiber.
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
