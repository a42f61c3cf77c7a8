//! Everything that is particular to a runtime: its fibers, the gaps in its CFI, its names, and which frames are its own.
//!
//! Each runtime is one module with a `Family`, and one line in `FAMILIES`. `runtime.rs` has the traits.

pub(crate) mod blocked;
mod corosensei;
mod false_roots;
mod fiberscope;
mod found;
mod generator;
mod go;
mod marks;
mod mentions;
pub(crate) mod namer;
mod native;
mod ocaml;
mod program;
pub(crate) mod pthreads;
mod running;
mod runtime;
pub(crate) mod rust;
mod search;
mod stopped;
#[cfg(test)]
mod tests;
mod tokio;
mod unreadable;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::program::{MAX_SAMPLED_NAME, Program, own_rows, runtimes_in};
use self::runtime::Family;
pub(crate) use self::runtime::{AwaitTree, Fibers, OwnStack, Preparation, Proof, Runtime, Stack, Suspended};
pub(crate) use self::search::{Search, finish_searches};
pub(crate) use self::stopped::Stopped;
use crate::symbols::Frame;

const FAMILIES: &[&dyn Family] = &[
    &fiberscope::Fiberscope,
    &ocaml::Ocaml,
    &corosensei::Corosensei,
    &generator::Generator,
    &native::Fcontext,
    &native::Ucontext,
    &native::Qemu,
    &native::Libcoro,
    &native::Unlisted,
    &tokio::Tokio,
    &go::Go,
    &unreadable::Unreadable,
];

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
    /// If it awaits several things at once, what each of its group's `branches` waits for.
    pub(crate) other_waits: Option<Arc<Vec<Option<Wait>>>>,
    pub(crate) sort: Sort,
}

/// What a runtime's users call a [`Fiber`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Sort {
    #[default]
    Fiber,
    Task,
    Future,
    Goroutine,
}

impl Sort {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Fiber => "fiber",
            Self::Task => "task",
            Self::Future => "future",
            Self::Goroutine => "goroutine",
        }
    }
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
    pub(crate) detail: Detail,
}

impl Wait {
    pub(crate) fn new(kind: Arc<str>, id: Option<u64>) -> Self {
        Self { kind, id, created_at: None, duration: None, detail: Detail::None }
    }

    /// Keeps what is true of `other` too: the longest duration, and the earliest end.
    pub(crate) fn narrow(&mut self, other: &Self) {
        self.id.take_if(|id| Some(*id) != other.id);
        self.duration = self.duration.max(other.duration);
        self.detail = self.detail.min(other.detail);
    }

    /// The same for each pair that has both.
    pub(crate) fn narrow_each(all: &mut [Option<Self>], others: &[Option<Self>]) {
        let pairs = all.iter_mut().zip(others).filter_map(|(wait, other)| wait.as_mut().zip(other.as_ref()));
        pairs.for_each(|(wait, other)| wait.narrow(other));
    }
}

/// What else is known of a [`Wait`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Detail {
    None,
    /// The id is the thing's address.
    Address,
    /// It ends in this many milliseconds, or should have ended that long ago.
    Due(i64),
}

impl Detail {
    pub fn due(deadline: Duration, now: Duration) -> Self {
        let [deadline, now] = [deadline, now].map(|time| i64::try_from(time.as_millis()).unwrap_or(i64::MAX));
        Self::Due(deadline - now)
    }
}

/// A place in the source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Site {
    /// As the compiler was given it.
    pub file: Arc<str>,
    /// From 1.
    pub line: u32,
    /// From 1, or 0 where the runtime keeps none.
    pub column: u32,
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)?;
        if self.column == 0 { Ok(()) } else { write!(f, ":{}", self.column) }
    }
}

/// Whose code a frame is.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The program's own.
    User,
    /// The code of a library that the program has chosen.
    Dependency,
    /// A fiber runtime's.
    Runtime,
    /// A language's standard library, the C library, the loader or the vDSO.
    System,
}

/// The owner of a frame, if any runtime claims it.
pub(crate) fn owner(frame: &Frame) -> Option<Owner> {
    FAMILIES.iter().find_map(|family| family.owner(frame))
}

/// What to call a thread with these frames, if it is a runtime's and has nothing to do.
pub(crate) fn idle_thread(frames: &[Frame]) -> Option<&'static str> {
    FAMILIES.iter().find_map(|family| family.idle_thread(frames))
}

/// Whether a `main` that calls this function is the compiler's, and not the programmer's.
pub(crate) fn starts_program(function: &str) -> bool {
    FAMILIES.iter().any(|family| family.starts_program(function))
}

/// Whether a boundary in this function leads to the system stack, and not to another fiber.
pub(crate) fn is_external_call(function: &str) -> bool {
    FAMILIES.iter().any(|family| family.is_external_call(function))
}

/// Whether the function with this symbol keeps the callee-saved registers.
pub(crate) fn preserves_registers(symbol: &str) -> bool {
    FAMILIES.iter().all(|family| family.preserves_registers(symbol))
}
