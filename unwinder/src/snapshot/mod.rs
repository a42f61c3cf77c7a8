//! Every thread and every suspended continuation of a process, at one moment.
//!
//! ```
//! use fiberscope_unwinder::{snapshot::Target, target::Files};
//!
//! let mut child = std::process::Command::new("sleep").arg("60").spawn()?;
//! let snapshot = Target::process(child.id(), &Files::default()).and_then(|mut target| target.snapshot());
//! child.kill()?;
//! child.wait()?;
//!
//! let snapshot = snapshot?;
//! assert_eq!(snapshot.threads[0].tid, child.id());
//! for group in &snapshot.groups {
//!     println!("{} waiting on {:?}", group.count(), group.effect);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod capture;
mod early_search;
mod explain;
mod groups;
mod locals;
mod lock_holders;
mod naming;
mod nonblocking;
mod one_moment;
mod own_stack;
#[doc(hidden)]
pub mod saved;
mod second_look;
mod subject;
mod survey_note;
mod target;
mod tree;
mod write_core;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

pub(crate) use self::target::Inquiry;
pub use self::target::Target;
pub use self::write_core::UnfinishedCore;
use crate::fibers::Suspended;
use crate::model::finding::Finding;
use crate::model::graph::{InstanceId, Party, WaitGraph};
use crate::model::locals::Locals;
use crate::model::survey::Survey;
use crate::model::{AwaitTree, Fiber, Wait};
use crate::survey::Subject;
use crate::symbols::{Frame, Stack};

/// The stacks of a process. They are all from one moment, unless [`moving`](Self::moving) is `Some`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The process's id.
    pub pid: u32,
    /// The name of the process's main thread.
    pub name: String,
    /// How long the process was stopped. `None` for a core.
    pub pause: Option<Duration>,
    /// From [`Target::snapshot_nonblocking`], how many continuations are left out because they kept moving.
    /// Otherwise `None`.
    pub moving: Option<usize>,
    /// The longest stop of a single thread in a nonblocking snapshot. Otherwise zero.
    pub thread_pause: Duration,
    /// For the core of a crash, what ended the process.
    pub signal: Option<Signal>,
    /// The main thread, and then the others by id.
    pub threads: Vec<Thread>,
    /// The suspended continuations, the largest group first.
    pub groups: Vec<Group>,
    /// What may be missing, and why.
    pub warnings: Vec<String>,
    /// What is wrong with the process, or with any in `children`, the most serious first.
    pub(crate) findings: Vec<Finding>,
    /// The waits and holders that were read with the stacks. The holders are sorted by lock.
    pub(crate) graph: WaitGraph,
    /// What the kernel said after the pause. The snapshots of a tree share one survey.
    pub(crate) survey: Arc<Survey>,
    /// What a second survey of the process needs. `None` for a core.
    subject: Option<Subject>,
    /// If a whole tree was read, the snapshots of the process's children.
    pub(crate) children: Option<Vec<Snapshot>>,
    /// Where to find the stack of every thread, and of each task that is a holder or is in a finding.
    pub(crate) places: HashMap<Party, Place>,
    pub(crate) modules: Vec<LoadedModule>,
    /// Set if the snapshot was read from a saved dump.
    pub(crate) saved: Option<Saved>,
}

/// This is for the `fiberscope` command, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoadedModule {
    pub path: PathBuf,
    pub build_id: Option<String>,
    /// The address of the file's first byte.
    pub load_address: u64,
}

/// What a saved dump has only as text.
#[derive(Clone, Debug, Default)]
pub(crate) struct Saved {
    pub unchecked: Vec<String>,
    /// The text of each sure deadlock. Those are the first findings, in this order.
    pub deadlocks: Vec<String>,
    /// The frames of findings' parties that have got names since, as they were and as they are.
    pub renamed: Vec<[Frame; 2]>,
}

/// The index of a thread or a continuation in a [`Snapshot`].
/// This is for the `fiberscope` command, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Thread(usize),
    Member { group: usize, member: usize },
}

impl Snapshot {
    /// This snapshot and those of the process's descendants, each before its children.
    pub(crate) fn tree(&self) -> Vec<&Self> {
        [self].into_iter().chain(self.children.iter().flatten().flat_map(Self::tree)).collect()
    }

    /// The snapshot in this tree of the process `pid`.
    pub(crate) fn of_process(&self, pid: u32) -> Option<&Self> {
        if pid == self.pid {
            Some(self)
        } else {
            self.children.iter().flatten().find_map(|child| child.of_process(pid))
        }
    }

    /// Each continuation that has an id, with its place.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = (Party, Place)> {
        self.groups.iter().enumerate().flat_map(|(place, group)| {
            group.members().enumerate().filter_map(move |(member, fibers)| {
                let party = Party::Task { instance: group.instance, id: fibers.last()?.id? };
                Some((party, Place::Member { group: place, member }))
            })
        })
    }

    pub(crate) fn is_live(&self) -> bool {
        self.subject.is_some()
    }

    /// The longest total time for which any one thread was stopped.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn longest_stop(&self) -> Duration {
        self.pause.unwrap_or_default() + self.thread_pause
    }
}

/// The signal that a process died of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signal {
    /// The signal's number, such as 11.
    pub number: i32,
    /// The signal's name, such as `SIGSEGV`.
    pub name: &'static str,
    /// The thread that received the signal.
    pub tid: u32,
    /// The faulting address. `None` if a process sent the signal, or the processor gave no address.
    pub address: Option<u64>,
}

/// A thread, with the fibers that it is running.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Thread {
    /// The thread's id. For a live process, this is the id in the caller's PID namespace.
    pub tid: u32,
    /// The thread's name. `None` if the thread has exited since, or the core does not say.
    pub name: Option<String>,
    /// The thread's stack, through all of its fibers. A kernel worker thread, as for io_uring, has a complete stack
    /// with no frames.
    pub stack: Stack,
    /// The fibers that the thread is running: one for each boundary in `stack`.
    pub fibers: Vec<Fiber>,
    /// The lock, thread, descriptor or child that this thread waits for.
    pub(crate) wait: Option<Wait>,
    /// The async task that this thread is polling.
    pub(crate) task: Option<Party>,
    /// The thread has the lock that lets one thread of an interpreter run at a time.
    pub(crate) has_gil: bool,
    pub(crate) locals: Option<Locals>,
}

/// Suspended continuations with the same calls, effect, creation sites and kind of wait.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Group {
    /// The name of the runtime that owns the continuations.
    pub runtime: &'static str,
    /// The loaded copy of the runtime that owns the continuations.
    pub(crate) instance: InstanceId,
    /// The type name of the effect that the continuations wait on. `None` before they start, and where the
    /// runtime does not record the effect.
    pub effect: Option<Arc<str>>,
    /// Whether the continuations have started to run.
    pub started: bool,
    /// Whether nothing can resume the continuations any more. False where the runtime cannot tell.
    pub leaked: bool,
    /// The frames from where the continuations are suspended out to the base of their outermost fiber.
    pub stack: Stack,
    /// If the tasks await several things at once, the full stack of each branch after the first. `stack` is the first.
    pub(crate) branches: Vec<Stack>,
    /// The await tree from which `stack` and `branches` were made.
    pub(crate) tree: Option<Arc<AwaitTree>>,
    /// The fibers of all the continuations, `chain_len` fibers for each.
    fibers: Vec<Fiber>,
    chain_len: usize,
    /// The saved state of each continuation. Empty unless a core is being written.
    saved: Vec<Suspended>,
    /// The group is from a saved dump, which has only what its members share, and their ids.
    pub(crate) is_summary: bool,
}

impl Group {
    /// How many continuations there are.
    pub fn count(&self) -> usize {
        self.fibers.len() / self.chain_len
    }

    /// The fibers of each continuation, innermost first: one for each boundary in `stack`, and
    /// then the outermost if the walk did not get that far.
    pub fn members(&self) -> impl ExactSizeIterator<Item = &[Fiber]> + Clone {
        self.fibers.chunks_exact(self.chain_len)
    }

    /// The fibers of one of the [`members`](Self::members). Empty if `index` is out of range.
    pub fn member(&self, index: usize) -> &[Fiber] {
        self.fibers.chunks_exact(self.chain_len).nth(index).unwrap_or_default()
    }
}
