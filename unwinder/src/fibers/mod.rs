//! Finds the fibers of each runtime that a target uses, and mends the known gaps in its CFI.

mod corosensei;
mod fiberscope;
mod generator;
mod liveness;
mod ocaml;
mod program;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

pub(crate) use self::program::Program;
use crate::cfi::Mender;
use crate::target::memory::Cache;
use crate::target::modules::{Image, Module, Modules};
use crate::target::source::{BATCH, Mapping, Source, words};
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

/// What a runtime may look at.
pub(crate) struct Stopped<'a> {
    pub program: &'a Program,
    pub source: &'a Source,
    pub memory: Cache,
    /// Where each thread stands, and its frames.
    pub threads: Vec<(Registers, Vec<Frame>)>,
    /// The rsp of every frame of every thread, in order.
    running: Vec<u64>,
    /// What its monotonic clock reads.
    pub now: Option<Duration>,
    /// When it was stopped, if it is waiting for us to finish.
    pub paused_at: Option<Instant>,
    mappings: Option<Arc<[Mapping]>>,
    /// What keeps fibers from being found.
    pub warnings: Vec<String>,
}

impl<'a> Stopped<'a> {
    /// A live process is searched for no longer than this.
    const SEARCH_LIMIT: Duration = Duration::from_secs(5);

    pub fn new(
        program: &'a Program,
        source: &'a Source,
        memory: Cache,
        threads: Vec<(Registers, Vec<Frame>)>,
    ) -> Self {
        let mut running: Vec<u64> =
            threads.iter().flat_map(|(_, frames)| frames).map(|frame| frame.sp).collect();
        running.sort_unstable();
        let now = match source {
            Source::Live(tid) => crate::target::procfs::monotonic_clock(*tid),
            Source::Core(core) => core.now,
        };
        Self {
            program,
            source,
            memory,
            threads,
            running,
            now,
            paused_at: None,
            mappings: None,
            warnings: Vec::new(),
        }
    }

    /// The lowest rsp that any thread's frame has among these addresses.
    fn lowest_frame_in(&self, stack: Range<u64>) -> Option<u64> {
        self.running
            .get(self.running.partition_point(|&sp| sp < stack.start))
            .copied()
            .filter(|&sp| sp < stack.end)
    }

    fn runs_on(&self, stack: Range<u64>) -> bool {
        self.lowest_frame_in(stack).is_some()
    }

    /// Each address in `ranges` that has one of `values`, with that value, by address.
    fn find_words(&mut self, ranges: &[Range<u64>], values: &HashSet<u64>) -> Vec<(u64, u64)> {
        let Some(lowest) = values.iter().copied().min() else { return Vec::new() };
        let span = values.iter().map(|value| value - lowest).max().unwrap_or(0);
        let mut found: Vec<(u64, u64)> = Vec::new();
        self.search(ranges, |address, page| {
            found.extend(
                words(address, page)
                    .filter(|(_, value)| value.wrapping_sub(lowest) <= span && values.contains(value)),
            );
            0
        });
        found
    }

    fn mappings(&mut self) -> Arc<[Mapping]> {
        self.mappings.get_or_insert_with(|| self.source.mappings().unwrap_or_default().into()).clone()
    }

    /// Scans the resident parts of `ranges`, as [`Source::scan`] does, unless the time is up.
    fn search(&mut self, ranges: &[Range<u64>], mut visit: impl FnMut(u64, &[u8]) -> u64) {
        let mut is_late = false;
        self.source.scan(&self.source.resident(ranges), |address, page| {
            is_late = self.paused_at.is_some_and(|start| start.elapsed() > Self::SEARCH_LIMIT);
            if is_late { u64::MAX } else { visit(address, page) }
        });
        if is_late {
            self.warnings.push(format!(
                "continuations may be missing or wrong: the search for them was ended after {} s, to let the process run; \
                 `fiberscope core` has no such limit",
                Self::SEARCH_LIMIT.as_secs()
            ));
        }
    }
}

/// The fibers that a search of memory has found.
#[derive(Default)]
struct Found {
    suspended: Vec<Suspended>,
    /// The rsp of each fiber's base frame and its id, in order.
    ids: Vec<(u64, u64)>,
}

impl Fibers for Found {
    fn next_batch(&mut self, target: &mut Stopped<'_>) -> Option<Vec<Suspended>> {
        const FIRST_READ: u64 = 2048;
        const PAST_BASE: u64 = 160;
        let batch = self.suspended.split_off(self.suspended.len().saturating_sub(BATCH));
        target.memory.clear();
        target.memory.prefetch(batch.iter().filter_map(|suspended| {
            let sp = suspended.registers?.sp();
            let len = suspended.root_sp.checked_sub(sp).filter(|&depth| depth < FIRST_READ).unwrap_or(0);
            Some(sp.checked_sub(16)?..sp.checked_add(len + PAST_BASE)?)
        }));
        Some(batch).filter(|batch| !batch.is_empty())
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        let index = self.ids.binary_search_by_key(&sp, |&(base, _)| base).ok()?;
        Some(Fiber { base: sp, id: Some(self.ids[index].1), ..Fiber::default() })
    }
}

/// Where `needle` stands in the code of a module that rustc may have built.
fn search_rust_code<'a>(image: &'a Image, needle: &'a [u8]) -> impl Iterator<Item = u64> {
    let compilers = image.elf.section(".comment");
    let may_be_rust =
        compilers.is_none_or(|section| memchr::memmem::find(&section.bytes, b"rustc").is_some());
    may_be_rust.then(|| image.elf.search(needle, |segment| segment.executable)).into_iter().flatten()
}
