//! Finds the fibers of each runtime that a target uses, and mends the known gaps in its CFI.

mod corosensei;
mod fiberscope;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::walk::{End, Frame, Registers, Walker};

/// What a runtime knows about one fiber.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fiber {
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
pub(crate) struct Suspended {
    /// `None` if its stack cannot be read.
    pub registers: Option<Registers>,
    /// The rsp of its outermost frame.
    pub root_sp: u64,
    pub effect: Option<Arc<str>>,
}

/// One runtime in one stopped target.
pub(crate) trait Runtime {
    fn name(&self) -> &'static str;

    /// The next few suspended continuations, with their stacks fetched into `memory`, or `None`
    /// after the last. `running` has the rsp of every frame of every thread, in order.
    fn next_batch(&mut self, memory: &mut Cache, running: &[u64]) -> Option<Vec<Suspended>>;

    /// The fiber whose base frame has this rsp, if it is one of this runtime's.
    fn fiber_at(&mut self, memory: &mut Cache, sp: u64) -> Option<Fiber>;
}

/// Every runtime in the target, whose monotonic clock reads `now`. What keeps fibers from being found
/// goes into `warnings`.
pub(crate) fn detect(
    modules: &Modules,
    memory: &mut Cache,
    now: Option<Duration>,
    warnings: &mut Vec<String>,
) -> Vec<Box<dyn Runtime>> {
    fiberscope::detect(modules, memory, now, warnings)
}

/// Walks a thread that was stopped anywhere, even where a runtime's CFI is known to be wrong.
pub(crate) fn walk_thread(
    walker: &mut Walker,
    modules: &Modules,
    memory: &mut Cache,
    registers: Registers,
    frames: &mut Vec<Frame>,
) -> End {
    let registers = corosensei::mend(modules, memory, registers).unwrap_or(registers);
    walker.walk(modules, memory, registers, frames)
}
