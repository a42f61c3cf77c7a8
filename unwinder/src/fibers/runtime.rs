//! What a runtime supplies. The steps are in "Add a runtime", in docs/architecture.md.
//!
//! A runtime's support has three lifetimes: a [`Family`] is for all versions, a [`Runtime`] for one file, and an
//! [`Instance`](super::instance::Instance) for one loaded copy in one snapshot.

use std::ops::Range;
use std::sync::Arc;

use super::context::Context;
use super::search::Search;
use crate::cfi::Amendments;
use crate::cfi::program::UnwindProgram;
use crate::model::Owner;
use crate::model::graph::InstanceId;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;
use crate::walk::Registers;

/// A runtime in any version. Methods that need only names are here, so that they work on folded text too.
pub(crate) trait Family: Sync {
    /// Gives the runtime, if the file has it. This is called once for each file.
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>>;

    /// The owner of a frame, if the frame belongs to this runtime or to its language's libraries.
    fn owner(&self, frame: &Frame) -> Option<Owner>;

    /// What to call a thread with these frames, if it is this runtime's and has nothing to do.
    fn idle_thread(&self, _frames: &[Frame]) -> Option<&'static str> {
        None
    }

    /// Whether a boundary in this function leads to the system stack, and not to another fiber.
    fn is_external_call(&self, _function: &str) -> bool {
        false
    }

    fn language(&self) -> Option<&dyn Language> {
        None
    }
}

/// For a runtime whose compiler gives ELF symbols to functions that do not follow C's conventions.
pub(crate) trait Language {
    /// The name in the source, if `symbol` is in this language's mangling.
    fn demangle(&self, symbol: &str) -> Option<String>;

    /// Whether a `main` that calls this function is the compiler's, and not the programmer's.
    fn starts_program(&self, function: &str) -> bool;

    /// Whether the function with this symbol keeps the callee-saved registers.
    fn preserves_registers(&self, symbol: &str) -> bool;
}

/// The runtime found in one file. Every process with that file shares it, so its addresses are the file's.
///
/// As [`Amendments`] it corrects the file's rows, adds rows of its own, and gives the rows at a stack's base an
/// [`UnwindProgram`].
pub(crate) trait Runtime: Amendments {
    /// As in a dump's JSON.
    fn name(&self) -> &'static str;

    /// Looks for the fibers of one loaded copy.
    fn find(&self, cx: &mut Context<'_>, copy: Loaded<'_>) -> Search;

    /// Reads what it can of the file, before a process is stopped.
    fn prepare(&self) -> Preparation {
        Preparation::Done
    }

    /// Whether the runtime has a list of its fibers, so that `find` searches no memory.
    fn lists_its_fibers(&self) -> bool {
        false
    }

    /// About how many bytes of a live process `find` searches, or more if it searches all of them.
    /// If that is a fair part of the process, the process is stopped only to be copied.
    fn bytes_to_search(&self, _source: &Source) -> u64 {
        0
    }

    /// The calls at an instruction, innermost first, if the runtime's own tables know better than ELF and DWARF.
    /// `from_elf` gives what those say.
    fn own_names(&self, _at: &CodeAddress, _from_elf: &dyn Fn() -> Vec<Frame>) -> Option<Vec<Frame>> {
        None
    }

    /// A program that leads from the rsp of a fiber's base frame to the fiber's name, for samples.
    fn name_program(&self) -> Option<&'static UnwindProgram> {
        None
    }

    fn managed(&self) -> Option<&dyn Managed> {
        None
    }
}

/// For a runtime that runs all of its language's code on fibers, and unwinds that code by tables of its own. Its
/// [own functions](Amendments::own_functions) need no CFI.
pub(crate) trait Managed {
    /// The id of the fiber that a thread runs, read while the thread is at rest. `bias` is the file's.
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

/// An instruction to be named. The addresses are those in the file.
pub(crate) struct CodeAddress {
    pub address: u64,
    /// `address` is the last byte of a call.
    pub is_in_call: bool,
    /// The enclosing function, by the CFI.
    pub function: Option<Range<u64>>,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Preparation {
    Done,
    /// What to read depends on the process, as types do. So `find` is first called while the process still runs, and
    /// the result is dropped.
    NeedsRehearsal,
}

/// The runtimes that have been recognised in a file. That is done as a target's modules are loaded.
pub(crate) fn recognised_in(file: &ModuleFile) -> &[Arc<dyn Runtime>] {
    file.runtimes
        .get()
        .and_then(|found| found.downcast_ref::<Vec<Arc<dyn Runtime>>>())
        .map_or(&[], Vec::as_slice)
}
