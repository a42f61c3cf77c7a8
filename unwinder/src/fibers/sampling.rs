//! What a runtime supplies so that a sample can say which task it is in.
//!
//! A *turn* is one poll of a task, or one run of a fiber up to its next suspension.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::notes::{Notes, Probes, Run};
use crate::model::Labels;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::walk::{End, Frame};

/// The most bytes of a fiber's name that a sample keeps.
pub(crate) const MAX_SAMPLED_NAME: usize = 64;

/// What a recording wants to know of each sample, beside its stack.
#[derive(Clone, Copy, Default)]
pub(crate) struct Questions {
    pub fiber_name: bool,
    pub turn: bool,
    pub labels: bool,
}

/// A process runs the first thread probe and the first base probe that its runtimes have.
pub(crate) trait Sampling {
    fn probes(&self, _file: &ModuleFile, _questions: Questions) -> Probes {
        Probes::default()
    }

    /// The turn that the sample is in. `None` in a scheduler, and on a thread that is meant to block.
    fn turn(&self, sighting: &Sighting<'_>) -> Option<Turn>;

    /// The name in the notes that this runtime's base probe has made.
    fn fiber_name(&self, _notes: Run<'_>) -> Option<Arc<str>> {
        None
    }

    /// The labels in the notes that this runtime's thread probe has made.
    fn labels(&self, _notes: Run<'_>) -> Option<Labels> {
        None
    }

    /// Whether `turn` judges every stack switch. Otherwise a fiber that no runtime claims is taken for a task.
    fn judges_all_fibers(&self) -> bool {
        false
    }

    /// Why this runtime has no stalls to be found, with what to do instead.
    fn why_no_stalls(&self) -> Option<&'static str> {
        None
    }
}

/// One sample, as a runtime sees it.
pub(crate) struct Sighting<'a> {
    /// The runtime's module.
    pub image: &'a Image,
    pub frames: &'a [Frame],
    pub end: End,
    /// Empty unless the runtime's own thread probe has run.
    pub of_thread: Run<'a>,
    /// Empty unless the runtime's own base probe has run.
    pub of_fibers: &'a Notes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Turn {
    pub kind: TaskKind,
    /// Equal in all samples of one turn.
    pub identity: u64,
    /// `identity` changes with each turn. Otherwise all turns of a task, or of its kind, may share it.
    pub is_counted: bool,
}

/// What the tasks of one kind have in common, before frames have names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TaskKind {
    /// A fiber with this name, and this many of the innermost frames.
    Named(Arc<str>, usize),
    /// The return address of the call that has created the task.
    CreatedAt(u64),
    /// A Rust future, whose poll is this many of the innermost frames.
    Future(usize),
    /// A Rust future that is not a task, or whose outer frames are missing.
    OtherFuture(&'static str),
    /// A fiber that has this many of the innermost frames.
    Fiber(usize),
}

impl Turn {
    pub fn new(kind: TaskKind, identity: impl Hash, is_counted: bool) -> Self {
        Self { kind, identity: foldhash::quality::FixedState::default().hash_one(identity), is_counted }
    }

    /// The turn of the innermost fiber, for a runtime that counts nothing. An outer fiber may be running a scheduler.
    pub fn of_innermost_fiber(frames: &[Frame], notes: &Notes) -> Option<Self> {
        let (base, (sp, _)) = frames.iter().position(|frame| frame.boundary).zip(notes.of_fibers().next())?;
        Some(Self::new(TaskKind::Fiber(base + 1), sp, false))
    }
}
