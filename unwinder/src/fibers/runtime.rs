//! What a runtime can supply. The steps are in "Add a runtime", in docs/architecture.md.

use std::ops::Range;
use std::sync::Arc;

use super::fingerprint::Fingerprint;
use super::trace::Trace;
use super::{Context, Search};
use crate::cfi::Amendments;
use crate::cfi::program::UnwindProgram;
use crate::model::graph::Blocked;
use crate::model::{AwaitTree, Fiber, Owner};
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;
use crate::walk::{self, Registers};

/// A runtime in any version. Methods that need only names are here, so that they work on folded text too.
pub(crate) trait Family: Sync {
    /// Gives the runtime, if the file has it. This is called once for each file.
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>>;

    /// The owner of a frame, if it belongs to this runtime or to its language's libraries.
    fn owner(&self, frame: &Frame) -> Option<Owner>;

    /// The name in the source, if `symbol` is in this language's mangling.
    fn demangle(&self, _symbol: &str) -> Option<String> {
        None
    }

    /// See [`crate::runtimes::idle_thread`].
    fn idle_thread(&self, _frames: &[Frame]) -> Option<&'static str> {
        None
    }

    /// See [`crate::runtimes::starts_program`].
    fn starts_program(&self, _function: &str) -> bool {
        false
    }

    /// See [`crate::runtimes::is_external_call`].
    fn is_external_call(&self, _function: &str) -> bool {
        false
    }

    /// See [`crate::runtimes::preserves_registers`].
    fn preserves_registers(&self, _symbol: &str) -> bool {
        true
    }
}

/// The runtime found in one file. Every process with that file shares it, so its addresses are the file's.
///
/// As [`Amendments`] it corrects the file's rows, adds rows of its own, and gives rows a [`UnwindProgram`] out of a stack's base.
pub(crate) trait Runtime: Amendments {
    /// As in a dump's JSON.
    fn name(&self) -> &'static str;

    /// The calls at `address`, innermost first, if its own tables have that code. ELF and DWARF are then not asked.
    fn own_names(&self, _address: u64, _is_in_call: bool) -> Option<Vec<Frame>> {
        None
    }

    /// Puts names from its own tables on `frames`, which are what ELF and DWARF say of an instruction.
    /// `function` is the range of the enclosing function. `return_address` is given if the instruction is a call.
    fn rename(&self, _frames: &mut Vec<Frame>, _function: Option<Range<u64>>, _return_address: Option<u64>) {}

    /// A way from the rsp of a fiber's base frame to the fiber's name, for samples.
    fn name_program(&self) -> Option<&'static UnwindProgram> {
        None
    }

    /// Reads what it can of the file, before a process is stopped.
    fn prepare(&self) -> Preparation {
        Preparation::Done
    }

    /// About how many bytes of a live process `find` reads and sifts, or more if that is all of them.
    /// If it is a fair part, the process is stopped only to be copied.
    fn bytes_to_search(&self, _source: &Source) -> u64 {
        0
    }

    /// Whether its [own functions](Amendments::own_functions) are those that it unwinds itself, and so need no CFI.
    fn has_own_tables(&self) -> bool {
        false
    }

    /// Whether the runtime has a list of its fibers, so that `find` searches no memory.
    fn lists_its_fibers(&self) -> bool {
        false
    }

    /// The id of the fiber that a thread runs, read while that is at rest. `bias` is the file's.
    fn id_on_thread(&self, _memory: &mut Cache, _top: &Registers, _bias: u64) -> Option<u64> {
        None
    }

    /// Looks for its fibers in a target that has loaded the file as `image`, under the name `module`.
    fn find(&self, cx: &mut Context<'_>, image: &Image, module: &str) -> Search;
}

#[derive(PartialEq, Eq)]
pub(crate) enum Preparation {
    Done,
    /// What to read depends on the process, as types do. So `find` is first called while that still runs, and its result is dropped.
    NeedsRehearsal,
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

/// The fibers of one runtime in one target.
pub(crate) trait Instance {
    /// The next few suspended continuations, with their stacks fetched, or `None` after the last.
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Vec<Suspended>>;

    /// Reads afresh those with these [handles](Suspended::handle), and gives the ones that are still suspended.
    /// This is only for a target that [runs](Context::is_running), or has run since the search.
    fn look_again(&mut self, cx: &mut Context<'_>, handles: &[u64]) -> Vec<Suspended>;

    /// After a search while the process ran: makes [`next_batch`](Self::next_batch) give, as they are in this stop,
    /// the continuations that are still where they were found. Returns how many have moved on.
    /// A runtime that [lists its fibers](Runtime::lists_its_fibers) is not asked.
    fn read_in_stop(&mut self, _target: &mut Context<'_>) -> usize {
        0
    }

    fn proof(&self) -> Proof;

    /// From now on, `look_again` keeps what [`tie_again`](Self::tie_again) needs.
    fn collect_ties(&mut self) {}

    /// Adds to the target's ties those of the looks since `collect_ties`, where [`blocked`](Self::blocked) does not give them.
    fn tie_again(&mut self, _target: &mut Context<'_>) {}

    /// The fiber whose base frame has this rsp, if it is one of this runtime's.
    fn fiber_at(&mut self, memory: &mut Cache, sp: u64) -> Option<Fiber>;

    /// Whether the root of a thread, which has this rsp, is also the base of one of its fibers.
    fn ends_with_thread(&self, _sp: u64) -> bool {
        false
    }

    /// The wait of a continuation with this effect and these fibers, if only another continuation can end it.
    fn blocked(&self, _effect: Option<&str>, _chain: &[Fiber]) -> Option<Blocked> {
        None
    }

    /// The contexts that are saved on the threads' own stacks, the likeliest to be current first.
    fn own_stacks(&self) -> &[OwnStack] {
        &[]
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
    /// The rsp of its outermost frame. If a way identifies that frame, the address of its return-address slot instead.
    /// For ready-made frames, any address by which [`Instance::fiber_at`] knows it.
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
