//! What a poll has done around a slot, from which a runtime's module tells what is awaited there.

use std::sync::Arc;

use super::panics::{site_of_panic, sites_near};
use super::trace::{Node, Slot, Trace};
use super::wakers::Wakers;
use crate::emulate::{Access, AccessKind, Sandbox, Trial};
use crate::fibers::rust::crate_file;
use crate::model::Wait;

/// Knows a runtime's futures.
pub(crate) trait Slots {
    /// What is awaited in a slot. `None` if the slot is only the runtime's own plumbing.
    fn read(&mut self, sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>) -> Option<Leaf>;
}

/// One wait of a task.
#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    pub wait: Wait,
    pub slot: u64,
    pub awaited: Awaited,
    /// For the leaf's frame: the name of the hand-written future, or else a source file near its code.
    pub future: Option<&'static str>,
    pub file: Option<Arc<str>>,
}

/// What could end a wait, as far as the search for holders cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaited {
    /// Permits of a semaphore, whose address is the wait's id.
    Permits,
    /// A message from any of a channel's senders.
    Message,
    /// A message from a channel's only sender.
    Reply,
    /// The end of the task at this address.
    Task(u64),
    Other,
    /// Nothing is known but where the code is from.
    Unknown,
}

/// A slot, and the poll that has used it.
pub(crate) struct Surroundings<'a> {
    pub trace: &'a Trace,
    pub node: &'a Node,
    pub slot: &'a Slot,
    /// The trial as it was before the poll.
    pub start: &'a Trial,
    pub wakers: &'a Wakers,
}

impl Surroundings<'_> {
    /// The accesses before the slot's first use, latest first.
    pub fn before(&self) -> impl Iterator<Item = &Access> {
        self.trace.accesses[..self.slot.accesses].iter().rev().take(48)
    }

    pub fn after(&self) -> impl Iterator<Item = &Access> {
        self.trace.accesses[self.slot.accesses..].iter().take(48)
    }

    /// Whether the poll has used the word at `address` in this way, shortly before the slot.
    pub fn has_used(&self, kind: AccessKind, address: u64) -> bool {
        self.before().any(|it| (it.kind, it.size, it.address) == (kind, 8, address))
    }

    /// The address of the mutex under which the slot was used.
    pub fn lock(&self) -> Option<u64> {
        let is_lock = |access: &&Access| access.kind == AccessKind::Atomic && access.size <= 4;
        self.before().find(is_lock).map(|access| access.address)
    }

    /// The files of the assertions that the poll has passed just before the slot, nearest first, and of one just after it.
    /// Its first `skipped` branches are left out.
    pub fn assertions(&self, sandbox: &mut Sandbox<'_>, skipped: usize) -> Vec<Arc<str>> {
        const REACH: usize = 24;
        let (before, after) = self.trace.untaken.split_at(self.node.branches);
        let near = before.iter().skip(skipped).rev().take(REACH).chain(after.first());
        let sites = near.filter_map(|&untaken| site_of_panic(sandbox, untaken));
        sites.map(|site| site.file).filter(|file| is_telling(file)).collect()
    }

    /// The source files of the code around the slot, nearest first: of its assertions, and then of its innermost functions.
    pub fn files(&self, sandbox: &mut Sandbox<'_>) -> Vec<Arc<str>> {
        const FUNCTIONS: usize = 4;
        let mut files = self.assertions(sandbox, self.trace.branches_before(self.node));
        for &call in self.trace.calls(self.node).iter().rev().take(FUNCTIONS) {
            files.extend(
                sites_near(sandbox, call).into_iter().map(|site| site.file).filter(|file| is_telling(file)),
            );
        }
        files
    }
}

/// Whether code in this file says something of a wait. That of std, and a runtime's for any task or any waker, does not.
fn is_telling(path: &str) -> bool {
    const PLUMBING: [&str; 7] =
        ["loom/", "runtime/task/", "runtime/context", "runtime/coop", "task/coop", "sync/task/", "util/"];
    match crate_file(path) {
        Some(("tokio", file)) => !PLUMBING.iter().any(|start| file.starts_with(start)),
        Some(("async-task" | "async-executor" | "atomic-waker" | "concurrent-queue" | "slab", _)) => false,
        _ => !path.starts_with("/rustc/") && !path.starts_with("library/") && !path.contains("/rustlib/"),
    }
}
