//! Finds the fibers of each runtime that a target uses, and mends the known gaps in its CFI.

mod corosensei;
mod fiberscope;
mod generator;
mod liveness;
mod ocaml;
mod program;
mod stopped;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::program::Program;
use self::stopped::Found;
pub(crate) use self::stopped::Stopped;
use crate::cfi::Mender;
use crate::target::memory::Cache;
use crate::target::modules::{Image, Module, Modules};
use crate::walk::{Frame, Registers};

/// What a runtime knows about one fiber.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fiber {
    /// An address at the base of its stack, which tells fibers apart where there is no `id`.
    pub base: u64,
    /// No other fiber of the same runtime has had it.
    pub id: Option<u64>,
    /// The name that the program gave it.
    pub name: Option<Arc<str>>,
    /// How often it has been started or resumed as the outermost fiber of a continuation.
    pub resumes: Option<u64>,
    /// Where the program created it.
    pub created_at: Option<Arc<Site>>,
    /// On the outermost fiber of a continuation, what its handler says that it waits for.
    pub wait: Option<Box<Wait>>,
}

/// What a continuation waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wait {
    /// The sort of thing, such as `socket`.
    pub kind: Arc<str>,
    /// Which one of that kind.
    pub id: Option<u64>,
    /// Where that thing was created.
    pub created_at: Option<Arc<Site>>,
    /// It has waited at least this long.
    pub duration: Option<Duration>,
}

/// A place in the source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Site {
    /// As the compiler was given it.
    pub file: Arc<str>,
    /// From 1.
    pub line: u32,
    /// From 1.
    pub column: u32,
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}

/// A suspended continuation, ready to be walked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Suspended {
    /// `None` if its stack cannot be read.
    pub registers: Option<Registers>,
    /// The rsp of its outermost frame or, if only a walk can find that, an address just above it.
    pub root_sp: u64,
    pub effect: Option<Arc<str>>,
    pub unstarted: bool,
    pub leaked: bool,
    /// The pc at which a debugger finds its variables, if that is not the one to walk from.
    pub debugger_pc: Option<u64>,
    /// The word that would lead a debugger from its base to whoever resumed it last.
    pub stale_link: Option<u64>,
}

/// Gives a runtime, if the module has it.
type Recognise = fn(&Image) -> Option<Arc<dyn Runtime>>;

const RUNTIMES: [Recognise; 4] =
    [fiberscope::recognise, ocaml::recognise, corosensei::recognise, generator::recognise];

/// One runtime, as one module has it.
pub(crate) trait Runtime: Send + Sync {
    fn name(&self) -> &'static str;

    /// Corrects the module's rows.
    fn mender(&self) -> Option<Mender> {
        None
    }

    /// Fills in its part.
    fn hint(&self, _hints: &mut Hints) {}

    /// The fiber's base at which a walk has failed, if the CFI does not lead past it.
    fn base(&self, _walk: &mut Failed<'_>) -> Option<Base> {
        None
    }

    /// Looks for its fibers in a stopped target.
    fn fibers(&self, target: &mut Stopped<'_>, module: &Module) -> Box<dyn Fibers>;
}

/// A sample keeps this many bytes of a fiber's name.
pub(crate) const MAX_SAMPLED_NAME: usize = 64;

/// What a sampler needs to know of a process's runtimes, besides their rows. Zero where one is absent.
#[derive(Clone, Copy, Default)]
pub(crate) struct Hints {
    /// In a header of our runtime, to which the word at the rsp of a base frame points.
    pub stack_base_offset: u32,
    pub name_offset: u32,
    pub ocaml_saved_size: u32,
    pub generator_layout: u32,
}

/// A walk that did not reach its root.
pub(crate) struct Failed<'a> {
    modules: &'a Modules,
    memory: &'a mut Cache,
    /// What it began with.
    top: &'a Registers,
    frames: &'a [Frame],
}

pub(crate) struct Base {
    /// Its place among the frames. Any after it are wrong.
    index: usize,
    /// [`Suspended::root_sp`], were this the outermost fiber of a continuation.
    root_sp: u64,
    parent: Option<Registers>,
}

/// The fibers of one runtime in one stopped target.
pub(crate) trait Fibers {
    /// The next few suspended continuations, with their stacks fetched, or `None` after the last.
    fn next_batch(&mut self, target: &mut Stopped<'_>) -> Option<Vec<Suspended>>;

    /// The fiber whose base frame has this rsp, if it is one of this runtime's.
    fn fiber_at(&mut self, memory: &mut Cache, sp: u64) -> Option<Fiber>;
}

/// Where `needle` stands in the code of a module that rustc may have built.
fn search_rust_code<'a>(image: &'a Image, needle: &'a [u8]) -> impl Iterator<Item = u64> {
    may_be_rust(image).then(|| image.elf.search(needle, |segment| segment.executable)).into_iter().flatten()
}

fn may_be_rust(image: &Image) -> bool {
    image
        .elf
        .section(".comment")
        .is_none_or(|compilers| memchr::memmem::find(&compilers.bytes, b"rustc").is_some())
}
