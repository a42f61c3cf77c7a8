//! Who waits for whom, in terms that all runtimes share. `snapshot/deadlock.rs` finds the cycles.

use std::sync::Arc;

use foldhash::HashMap;

use super::Wait;
use crate::symbols::Frame;

/// A thread, or a continuation by the id of its outermost fiber.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Party {
    Thread(u32),
    Continuation { runtime: &'static str, id: u64 },
}

/// What one wait can keep another from having. Locks are known by their addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Resource {
    Lock(u64),
    /// A reader's part in a lock.
    Share(u64),
    /// A place in a queue.
    Turn(u64),
    End(Party),
    /// The end of the async task at this address. Two copies of a runtime in one process number their tasks alike.
    EndOfTask(u64),
}

/// A wait that only what it needs can end: it has no timeout and no alternative.
#[derive(Clone, Debug)]
pub(crate) struct Blocked {
    pub party: Party,
    pub wait: Wait,
    /// Where it waits, if the party's stack does not say.
    pub frame: Option<Arc<Frame>>,
    /// It lasts as long as any of these is kept.
    pub needs: Vec<Resource>,
    /// What the party surely keeps until the wait ends, besides its own end.
    pub keeps: Vec<Resource>,
}

/// One who surely has a lock that is waited for.
#[derive(Clone, Debug)]
pub(crate) struct Holder {
    pub lock: u64,
    pub party: Party,
    /// The frame with the guard.
    pub frame: Option<Frame>,
    /// What it waits for itself.
    pub wait: Option<Wait>,
}

/// The task that a thread polls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Polled {
    pub task: Party,
    pub address: u64,
}

/// The wait-for graph.
#[derive(Clone, Debug, Default)]
pub(crate) struct WaitGraph {
    pub blocked: Vec<Blocked>,
    pub holders: Vec<Holder>,
    /// By the id of the thread.
    pub running: HashMap<u32, Polled>,
}
