//! Everything that findings are derived from.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::slice::ChunksExact;

use crate::model::graph::{InstanceId, Party, WaitGraph};
use crate::model::survey::{Survey, ThreadView};
use crate::model::{Fiber, Wait};

pub(crate) struct Scene<'a> {
    /// The processes that were dumped. The survey may have others, which these wait for.
    pub processes: Vec<u32>,
    pub graph: Cow<'a, WaitGraph>,
    pub survey: &'a Survey,
    /// The threads of the dumped processes.
    pub threads: BTreeMap<Party, SceneThread<'a>>,
    pub groups: Vec<Tasks<'a>>,
}

pub(crate) struct SceneThread<'a> {
    pub wait: Option<&'a Wait>,
    /// The task that the thread runs.
    pub task: Option<Party>,
    /// A hash of the outermost frames, which is equal for threads that were started to do the same work.
    pub origin: u64,
}

/// A group of continuations.
pub(crate) struct Tasks<'a> {
    pub instance: InstanceId,
    pub is_started: bool,
    pub is_leaked: bool,
    /// As for [`SceneThread::origin`].
    pub origin: u64,
    /// The fibers of each continuation, the outermost last.
    pub members: ChunksExact<'a, Fiber>,
}

/// A continuation that has an id.
#[derive(Clone, Copy)]
pub(super) struct Task<'a> {
    pub party: Party,
    pub fiber: &'a Fiber,
    pub group: &'a Tasks<'a>,
}

impl<'a> Scene<'a> {
    pub(super) fn tasks(&self) -> impl Iterator<Item = Task<'_>> {
        self.groups.iter().flat_map(|group| {
            group.members.clone().filter_map(move |fibers| {
                let fiber = fibers.last()?;
                Some(Task { party: Party::Task { instance: group.instance, id: fiber.id? }, fiber, group })
            })
        })
    }

    /// Every wait of the dumped processes, with its waiter. A thread that woke during the second look is left out.
    pub(super) fn waits(&self) -> impl Iterator<Item = (Party, &Wait)> {
        let threads = self.threads.iter().filter(|&(&party, _)| !self.has_woken(party));
        threads.filter_map(|(&party, thread)| Some((party, thread.wait?))).chain(self.task_waits())
    }

    /// Every wait of the dumped processes' tasks, with its waiter.
    pub(super) fn task_waits(&self) -> impl Iterator<Item = (Party, &Wait)> {
        self.tasks().flat_map(|task| task.fiber.waits().map(move |wait| (task.party, wait)))
    }

    /// What the kernel says about a party that is a thread.
    pub(super) fn view(&self, party: Party) -> Option<&'a ThreadView> {
        if let Party::Thread { process, tid } = party { self.survey.thread(process, tid) } else { None }
    }

    pub(super) fn has_woken(&self, party: Party) -> bool {
        self.view(party).is_some_and(|view| view.has_woken)
    }

    /// What a thread of any surveyed process waits for.
    pub(super) fn wait_of_thread(&self, thread: Party) -> Option<Wait> {
        match self.threads.get(&thread) {
            Some(dumped) => dumped.wait.cloned(),
            None => self.survey.processes.get(&thread.process())?.wait_on(&self.view(thread)?.object),
        }
    }
}
