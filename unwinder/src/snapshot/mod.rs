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
mod groups;
mod naming;
mod nonblocking;
mod own_stack;
mod target;
mod thread_walk;
mod write_core;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

pub use self::target::Target;
pub use self::write_core::UnfinishedCore;
use crate::fibers::Suspended;
use crate::model::graph::{Holder, InstanceId, Party};
use crate::model::{AwaitTree, Fiber, Finding, Wait};
use crate::symbols::Stack;

/// The stacks of a process: at one moment, unless it has a count of those that were [`moving`](Self::moving).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The process.
    pub pid: u32,
    /// The name of its main thread.
    pub name: String,
    /// How long it was stopped. `None` for a core.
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
    pub(crate) findings: Vec<Finding>,
    /// By lock.
    pub(crate) holders: Vec<Holder>,
    /// Where each party of `findings` and `holders` is, unless those give its frame.
    pub(crate) places: HashMap<Party, Place>,
}

/// Where a [`Snapshot`] has a thread or a continuation.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Place {
    Thread(usize),
    Member { group: usize, member: usize },
}

impl Snapshot {
    /// The longest that any thread was stopped in all.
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
    /// Such as 11.
    pub number: i32,
    /// Such as `SIGSEGV`.
    pub name: &'static str,
    /// The thread that took it.
    pub tid: u32,
    /// The address at fault. `None` if the signal was sent, or the processor gave no address.
    pub address: Option<u64>,
}

/// A thread, with the fibers that it is running.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Thread {
    /// Its id, as we see it.
    pub tid: u32,
    /// `None` if it has exited since, or the core does not say.
    pub name: Option<String>,
    /// Through all of its fibers. It is whole and has no frames if the thread is a worker of the kernel's,
    /// as for io_uring.
    pub stack: Stack,
    /// One for each boundary in `stack`.
    pub fibers: Vec<Fiber>,
    /// The mutex or the thread that it waits for.
    pub(crate) wait: Option<Wait>,
    /// The task that it polls.
    pub(crate) task: Option<Party>,
}

/// Suspended continuations with the same calls, effect, creation sites and kind of wait.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Group {
    /// The name of the runtime that owns them.
    pub runtime: &'static str,
    /// The copy of that runtime.
    instance: InstanceId,
    /// The type name of the effect that they wait on. `None` before they start, and where the
    /// runtime does not keep it.
    pub effect: Option<Arc<str>>,
    /// They have run.
    pub started: bool,
    /// Nothing can resume them any more. False where the runtime cannot tell.
    pub leaked: bool,
    /// From where they are suspended out to the base of their outermost fiber.
    pub stack: Stack,
    /// If they await several things at once, the whole path from each but the first, which is `stack`.
    pub(crate) branches: Vec<Stack>,
    /// What those paths are made from.
    pub(crate) tree: Option<Arc<AwaitTree>>,
    /// `chain_len` for each continuation.
    fibers: Vec<Fiber>,
    chain_len: usize,
    /// One for each continuation, while a core is being written.
    saved: Vec<Suspended>,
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

    /// One of [`members`](Self::members), or nothing past the last.
    pub fn member(&self, index: usize) -> &[Fiber] {
        self.fibers.chunks_exact(self.chain_len).nth(index).unwrap_or_default()
    }
}
