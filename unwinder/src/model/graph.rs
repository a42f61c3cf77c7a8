//! The wait-for graph: who waits for whom, in terms that all runtimes share.

use std::sync::Arc;

use foldhash::HashMap;

use super::wait::Wait;
use crate::symbols::Frame;

/// One loaded copy of a runtime.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstanceId {
    pub process: u32,
    pub runtime: &'static str,
    /// Its place among the runtimes of the process.
    pub place: u32,
}

/// A thread, or a task by the id of its outermost fiber.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Party {
    Thread { process: u32, tid: u32 },
    Task { instance: InstanceId, id: u64 },
}

/// An address in a process, after that process's id.
pub(crate) type Address = (u32, u64);

/// What one party can keep another from having.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Resource {
    Lock(Address),
    /// A reader's part in a lock.
    Share(Address),
    /// A place in a queue.
    Turn(Address),
    End(Party),
    /// The end of the async task at this address. Two versions of a runtime in one module number their tasks alike.
    EndOfTask(Address),
}

/// Which of its resources a wait must get in order to end.
#[derive(Clone, Debug)]
pub(crate) enum Needs {
    AllOf(Vec<Resource>),
    /// The list must be complete: a way out that is not listed makes the wait no more than likely to last.
    #[cfg_attr(not(test), expect(dead_code, reason = "no runtime's reader follows alternatives yet"))]
    AnyOf(Vec<Resource>),
}

impl Needs {
    pub fn resources(&self) -> &[Resource] {
        let (Self::AllOf(resources) | Self::AnyOf(resources)) = self;
        resources
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Certainty {
    Likely,
    Sure,
}

/// What shows that a wait lasts for as long as its needs are kept from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// A thread sleeps with no timeout on a word that names whom it waits for.
    Futex,
    /// The scheduler has recorded the wait, and that nothing can cancel it.
    SchedulerRecord,
    /// The task's futures show the wait, and none of them gives up on it.
    AwaitedFuture,
    /// The wait was seen, but a timeout or a race may end it.
    Cancellable,
}

impl Evidence {
    pub fn certainty(self) -> Certainty {
        if self == Self::Cancellable { Certainty::Likely } else { Certainty::Sure }
    }
}

/// A wait for other parties: the edges from one party to the resources that it needs.
#[derive(Clone, Debug)]
pub(crate) struct Blocked {
    pub party: Party,
    pub wait: Wait,
    /// Where the party waits, if its stack does not say.
    pub frame: Option<Arc<Frame>>,
    pub needs: Needs,
    /// What the party surely keeps until the wait ends, besides its own end.
    pub keeps: Vec<Resource>,
    pub evidence: Evidence,
}

/// A party that surely has a lock which another waits for.
#[derive(Clone, Debug)]
pub(crate) struct Holder {
    pub lock: Address,
    pub party: Party,
    /// The frame with the guard.
    pub frame: Option<Frame>,
    /// What the holder itself waits for.
    pub wait: Option<Wait>,
}

/// The task that a thread polls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Polled {
    pub task: Party,
    pub address: Address,
}

/// The waits and holders of any number of runtimes and processes.
#[derive(Clone, Debug, Default)]
pub(crate) struct WaitGraph {
    pub blocked: Vec<Blocked>,
    pub holders: Vec<Holder>,
    /// By the thread.
    pub running: HashMap<Party, Polled>,
}

impl WaitGraph {
    pub fn append(&mut self, mut other: Self) {
        self.blocked.append(&mut other.blocked);
        self.holders.append(&mut other.holders);
        self.running.extend(other.running);
    }

    /// All that the party of `blocked` keeps from others while that wait lasts. A task cannot end while the thread that
    /// polls it waits.
    pub fn kept_by<'a>(&self, blocked: &'a Blocked) -> impl Iterator<Item = Resource> + use<'a> {
        let polled = self.running.get(&blocked.party).map(|polled| Resource::EndOfTask(polled.address));
        blocked.keeps.iter().copied().chain([Resource::End(blocked.party)]).chain(polled)
    }
}
