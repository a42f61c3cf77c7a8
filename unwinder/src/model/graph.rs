//! The wait-for graph: who waits for whom, in terms that all runtimes share.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::code::Site;
use super::wait::Wait;
use crate::symbols::Frame;

/// One loaded copy of a runtime.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstanceId {
    pub process: u32,
    pub runtime: &'static str,
    /// The index of this copy among the runtimes of the process.
    pub place: u32,
}

/// A node of the wait-for graph: a thread, or a task, which is identified by the id of its outermost fiber. A whole
/// process is a party only as a holder, of a pipe's end or of a file lock.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Party {
    Thread { process: u32, tid: u32 },
    Task { instance: InstanceId, id: u64 },
    Process(u32),
}

impl Party {
    /// The id of the party's process.
    pub fn process(self) -> u32 {
        match self {
            Self::Thread { process, .. } | Self::Process(process) => process,
            Self::Task { instance, .. } => instance.process,
        }
    }

    pub(crate) fn is_thread(self) -> bool {
        matches!(self, Self::Thread { .. })
    }
}

/// A process id, and an address in that process.
pub(crate) type Address = (u32, u64);

/// Something that one party can hold while another party waits for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Resource {
    Lock(Address),
    /// A shared (read) hold on a lock.
    Share(Address),
    /// A place in a lock's queue of waiters, identified by the address of the waiter's node.
    Turn(Address),
    /// The termination of a thread or a task, which a join waits for.
    End(Party),
    /// The termination of the async task at this address. An id would be ambiguous: two versions of a runtime in one
    /// module use the same task ids.
    EndOfTask(Address),
}

/// The resources that a wait must get in order to end.
#[derive(Clone, Debug)]
pub(crate) enum Needs {
    AllOf(Vec<Resource>),
    /// Any one resource ends the wait. The list must be complete: if an alternative is missing, the wait is not `Sure`.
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

/// The evidence that a wait cannot end while other parties hold the resources that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// A thread sleeps with no timeout on a futex that identifies the thread being waited for.
    Futex,
    /// The runtime has recorded the wait as one that nothing can cancel.
    SchedulerRecord,
    /// The task's futures show the wait, and no enclosing timeout or select can cancel it.
    AwaitedFuture,
    /// A thread sleeps in a system call that only certain processes can end, and all of those are known.
    SystemCall,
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
    /// The frame in which the party waits, if the party's stack does not show that frame.
    pub frame: Option<Arc<Frame>>,
    pub needs: Needs,
    /// The resources that the party certainly holds until the wait ends. Its own [`Resource::End`] is implied.
    pub keeps: Vec<Resource>,
    pub evidence: Evidence,
}

/// A party that holds a lock for which another party waits.
#[derive(Clone, Debug)]
pub(crate) struct Holder {
    pub lock: Address,
    pub party: Party,
    /// The frame that has the lock's guard object, such as a `MutexGuard`, if the holder was found by its guard.
    pub frame: Option<Frame>,
    /// What the holder itself waits for.
    pub wait: Option<Wait>,
    pub hold: Hold,
}

/// How a holder has its lock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    Plain,
    /// The lock was granted to a future that the holder no longer polls. This has the name of the code that drops the future.
    Unpolled(Option<Arc<str>>),
    /// The holder's code would unlock the lock at `unlock`. Unless that is sure to happen, it may not be the holder.
    Until {
        unlock: Option<Arc<Site>>,
        is_sure: bool,
    },
}

impl Hold {
    pub fn is_sure(&self) -> bool {
        !matches!(self, Self::Until { is_sure: false, .. })
    }
}

/// Something that was not looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Gap {
    /// Goroutines that can never wake.
    Leaks,
    /// The holders of locks among some goroutines, for their number.
    SomeHolders,
    /// The holders of locks among tasks, which only emulation would show: the process was read during a stop.
    EmulatedHolders,
    /// The guards of threads' locks that tasks keep, for the same reason.
    GuardsInTasks,
    /// Cycles that are not sure. One was seen while the process ran, when only a sure one can be confirmed.
    UnsureCycles,
}

/// The task that a thread polls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Polled {
    pub task: Party,
    pub address: Address,
}

/// Threads that run a queue of tasks, or of blocking jobs, and that are all busy with one.
#[derive(Clone, Debug)]
pub(crate) struct Executor {
    pub instance: InstanceId,
    pub threads: Vec<u32>,
    pub queue: Queue,
    /// Words of the target's memory, by address, that keep these values while the queue does not move.
    pub witnesses: Vec<(u64, u64)>,
}

/// What waits for the threads of an [`Executor`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// The ready tasks that have this value in `Fiber::executor`.
    Tasks(u32),
    /// Every ready task of the runtime, which does not record on which thread each belongs.
    AllTasks,
    /// This many jobs for a pool of threads that may block.
    Jobs(usize, Certainty),
}

/// The waits and holders of any number of runtimes and processes.
#[derive(Clone, Debug, Default)]
pub(crate) struct WaitGraph {
    pub blocked: Vec<Blocked>,
    pub holders: Vec<Holder>,
    /// The task that each thread is polling, keyed by the thread.
    pub running: HashMap<Party, Polled>,
    pub executors: Vec<Executor>,
    /// What threads wait for, where a runtime knows better than the C library.
    pub thread_waits: HashMap<Party, Wait>,
    /// The threads that sleep on a futex, and are known not to wait for a lock.
    pub wanting_no_lock: HashSet<Party>,
    pub gaps: HashSet<Gap>,
}

impl WaitGraph {
    pub fn append(&mut self, mut other: Self) {
        if self.blocked.is_empty() {
            std::mem::swap(&mut self.blocked, &mut other.blocked);
        }
        self.blocked.append(&mut other.blocked);
        self.holders.append(&mut other.holders);
        self.wanting_no_lock.extend(other.wanting_no_lock);
        self.thread_waits.extend(other.thread_waits);
        self.gaps.extend(other.gaps);
        self.running.extend(other.running);
        self.executors.append(&mut other.executors);
    }

    /// Every resource that `blocked.party` holds while it waits. For a thread this includes the termination of the task
    /// that it is polling, since that task cannot finish meanwhile.
    pub fn kept_by<'a>(&self, blocked: &'a Blocked) -> impl Iterator<Item = Resource> + use<'a> {
        let polled = self.running.get(&blocked.party).map(|polled| Resource::EndOfTask(polled.address));
        blocked.keeps.iter().copied().chain([Resource::End(blocked.party)]).chain(polled)
    }
}
