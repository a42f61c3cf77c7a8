//! What a runtime supplies. The steps are in "Add a runtime", in docs/architecture.md.
//!
//! A runtime's support has three lifetimes: a [`Family`] is for all versions, a [`Runtime`] for one file, and an
//! [`Instance`](super::instance::Instance) for one loaded copy in one snapshot.

use std::ops::Range;
use std::sync::Arc;

use super::context::Context;
use super::interpreter::Interpreter;
use super::sampling::Sampling;
use super::search::Search;
use crate::cfi::Amendments;
use crate::model::graph::{Executor, InstanceId};
use crate::model::{Owner, WaitKind};
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;
use crate::walk::Registers;

/// Support for all versions of a runtime. Methods that need only names are here, so that they work on folded stacks too.
pub(crate) trait Family: Sync {
    /// Returns the runtime, if the file contains it. This is called once for each file.
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>>;

    /// Whose code a frame is, if the frame belongs to this runtime or to its language's libraries.
    fn owner(&self, frame: &Frame) -> Option<Owner>;

    /// What to call a thread with these frames, if the thread belongs to this runtime and is idle.
    fn idle_thread(&self, _frames: &[Frame]) -> Option<&'static str> {
        None
    }

    /// Whether a stack switch in this function is a call out to the thread's system stack, and not a switch between fibers.
    fn is_external_call(&self, _function: &str) -> bool {
        false
    }

    /// Whether this function only passes a call on, and so says nothing about what a thread is doing.
    fn is_plumbing(&self, _function: &str) -> bool {
        false
    }

    fn language(&self) -> Option<&dyn Language> {
        None
    }
}

/// Implemented by a runtime whose compiler gives ELF symbols to functions that do not follow C's conventions.
pub(crate) trait Language {
    /// The name in the source, if `symbol` is in this language's mangling.
    fn demangle(&self, symbol: &str) -> Option<String>;

    /// Whether a `main` that calls this function was supplied by the compiler, and not written by the programmer.
    fn starts_program(&self, function: &str) -> bool;

    /// Whether the function with this symbol preserves the callee-saved registers.
    fn preserves_registers(&self, symbol: &str) -> bool;
}

/// The runtime found in one file. All processes that load the file share this value, so it holds file addresses.
///
/// Through [`Amendments`] a runtime corrects the file's rows, adds rows of its own, and gives the rows at a stack's base an
/// [`UnwindProgram`](crate::cfi::program::UnwindProgram).
pub(crate) trait Runtime: Amendments {
    /// The runtime's name, as it appears in a dump's JSON.
    fn name(&self) -> &'static str;

    /// Starts the search for the fibers of `copy`, which is this runtime as one process has loaded it.
    fn find(&self, cx: &mut Context<'_>, copy: Loaded<'_>) -> Search;

    /// Does the slow reading of the file ahead of time, before the process is stopped.
    fn prepare(&self) -> Preparation {
        Preparation::Done
    }

    /// Whether the runtime has a list of its fibers, so that `find` searches no memory.
    fn lists_its_fibers(&self) -> bool {
        false
    }

    /// About how many bytes of a live process `find` searches. If `find` searches everything, any larger number will do.
    /// If this is a large share of the process's memory, the memory is copied in the stop, and the copy searched afterwards.
    fn bytes_to_search(&self, _source: &Source, _image: &Image) -> u64 {
        0
    }

    /// Whether `find` searches all memory if [leaks are wanted](super::Wishes::wants_leaks).
    fn searches_for_leaks(&self) -> bool {
        false
    }

    /// The named frames for an instruction, inlined calls first, if the runtime's own tables know better than ELF and DWARF.
    /// `from_elf` returns the frames according to ELF and DWARF.
    fn own_names(&self, _at: &CodeAddress, _from_elf: &dyn Fn() -> Vec<Frame>) -> Option<Vec<Frame>> {
        None
    }

    /// The executors whose threads are all inside tasks, if the runtime can tell only from a finished snapshot. A runtime
    /// that can tell as it reads puts them in its `WaitGraph` instead.
    fn busy_executors(&self, _roster: &Roster<'_>) -> Vec<Executor> {
        Vec::new()
    }

    fn managed(&self) -> Option<&dyn Managed> {
        None
    }

    fn interpreter(&self) -> Option<&dyn Interpreter> {
        None
    }

    fn sampling(&self) -> Option<&dyn Sampling> {
        None
    }
}

/// A snapshot's threads, and the tasks of one copy of a runtime.
pub(crate) struct Roster<'a> {
    pub instance: InstanceId,
    pub threads: &'a [RosterThread<'a>],
    /// Counts the tasks that have a kind of wait.
    pub count_waiting: &'a dyn Fn(WaitKind) -> usize,
}

pub(crate) struct RosterThread<'a> {
    pub tid: u32,
    pub name: &'a str,
    pub runs_fiber: bool,
    /// The thread is in a system call, and not in one that polls descriptors.
    pub is_blocked: bool,
}

/// Implemented by a runtime that runs all of its language's code on fibers, and unwinds that code by tables of its own.
/// Its [own functions](Amendments::own_functions) need no CFI.
pub(crate) trait Managed {
    /// The id of the fiber that a thread runs, read while the thread is stopped or asleep. `bias` is the file's load bias.
    fn id_on_thread(&self, memory: &mut Cache, top: &Registers, bias: u64) -> Option<u64>;
}

/// A runtime's file, as one process has loaded it.
#[derive(Clone, Copy)]
pub(crate) struct Loaded<'a> {
    pub id: InstanceId,
    pub image: &'a Image,
    /// The module's name, for warnings.
    pub module: &'a str,
}

/// An instruction to be named. The addresses are file addresses, without the load bias.
pub(crate) struct CodeAddress {
    pub address: u64,
    /// Whether `address` is the last byte of a call instruction.
    pub is_in_call: bool,
    /// The range of the enclosing function, according to the CFI.
    pub function: Option<Range<u64>>,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Preparation {
    Done,
    /// What must be read, such as which DWARF types, depends on the process. So `find` is first called while the process
    /// still runs, to fill caches, and its result is dropped.
    NeedsRehearsal,
}

/// The runtimes that have been recognised in a file. Recognition happens when a target's modules are loaded.
pub(crate) fn recognised_in(file: &ModuleFile) -> &[Arc<dyn Runtime>] {
    let runtimes = file.runtimes.get().and_then(|found| found.downcast_ref::<Vec<Arc<dyn Runtime>>>());
    runtimes.map_or(&[], Vec::as_slice)
}
