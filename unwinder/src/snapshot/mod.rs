//! Every thread and every suspended continuation of a process, at one moment.
//!
//! ```no_run
//! let snapshot = fiberscope_unwinder::snapshot::Snapshot::of_process(4021)?;
//! for group in &snapshot.groups {
//!     println!("{} waiting on {:?}", group.count(), group.effect);
//! }
//! # Ok::<(), fiberscope_unwinder::target::Error>(())
//! ```

mod capture;

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use crate::fibers::Fiber;
use crate::symbols::Stack;
use crate::target::namer::Namer;
use crate::target::{Error, Process, pause, procfs};

/// The stacks of a process at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The process.
    pub pid: u32,
    /// The name of its main thread.
    pub name: String,
    /// How long it was stopped.
    pub pause: Duration,
    /// The main thread, and then the others by id.
    pub threads: Vec<Thread>,
    /// The suspended continuations, the largest group first.
    pub groups: Vec<Group>,
    /// What may be missing, and why.
    pub warnings: Vec<String>,
}

/// A thread, with the fibers that it is running.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Thread {
    /// Its id, as we see it.
    pub tid: u32,
    /// `None` if it has exited since.
    pub name: Option<String>,
    /// Through all of its fibers.
    pub stack: Stack,
    /// One for each boundary in `stack`.
    pub fibers: Vec<Fiber>,
}

/// Suspended continuations with the same calls, effect, creation sites and kind of wait.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Group {
    /// Whose they are.
    pub runtime: &'static str,
    /// The type name of the effect that they wait on. `None` before they start.
    pub effect: Option<Arc<str>>,
    /// Nothing can resume them any more. False where the runtime cannot tell.
    pub leaked: bool,
    /// From where they are suspended out to the base of their outermost fiber.
    pub stack: Stack,
    /// `chain_len` for each continuation.
    fibers: Vec<Fiber>,
    chain_len: usize,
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
}

impl Snapshot {
    /// Stops a process, reads its stacks and lets it go. Names are looked up after that.
    pub fn of_process(pid: u32) -> Result<Self, Error> {
        // In the middle of an `exec`, a process looks as if it had exited.
        const RETRIES: usize = 3;
        let is_final = |result: &Result<Self, Error>| !matches!(result, Err(Error::Exited { .. }));
        (0..RETRIES).map(|_| Self::attempt(pid)).find(is_final).unwrap_or_else(|| Self::attempt(pid))
    }

    fn attempt(pid: u32) -> Result<Self, Error> {
        let process = Process::open(pid)?;
        let (pid, modules) = (process.pid, process.modules()?);
        let (capture, pause) = pause::while_paused(&process, |threads| Ok(capture::read(modules, threads)))?;

        let mut namer = Namer::new(process.live_thread);
        let mut threads: Vec<Thread> = Vec::new();
        for (tid, trace, fibers) in capture.threads {
            let stack = namer.name(&capture.modules, &trace);
            threads.push(Thread { tid, name: procfs::thread_name(pid, tid), stack, fibers });
        }
        threads.sort_by_key(|thread| (thread.tid != pid, thread.tid));
        let mut groups: Vec<Group> = Vec::new();
        for (key, fibers) in capture.groups {
            let stack = namer.name(&capture.modules, &key.trace);
            let (runtime, effect, chain_len) = (key.runtime, key.effect, key.sites.len());
            groups.push(Group { runtime, effect, leaked: false, stack, fibers, chain_len });
        }
        groups.sort_by_cached_key(|group| {
            (Reverse(group.count()), group.fibers.iter().map(|fiber| fiber.id).min())
        });
        Ok(Self { pid, name: process.name, pause, threads, groups, warnings: capture.warnings })
    }
}
