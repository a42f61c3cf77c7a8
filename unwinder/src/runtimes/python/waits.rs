//! Says what a suspended task waits for, from the future that it awaits and from its innermost frames.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::frames::PyFrame;
use super::heap::Heap;
use crate::model::{Detail, Wait, WaitKind};

pub(super) const TASK_GROUP: &str = "task group";

/// The methods in which asyncio's classes wait: the class, the method, and the wait's kind with any name of its own.
const METHODS: [(&str, &str, WaitKind, Option<&str>); 9] = [
    ("Lock", "acquire", WaitKind::Mutex, None),
    ("Semaphore", "acquire", WaitKind::Semaphore, None),
    ("Event", "wait", WaitKind::Notification, Some("event")),
    ("Condition", "wait", WaitKind::Notification, Some("condition")),
    ("Queue", "get", WaitKind::Channel, Some("queue")),
    ("Queue", "put", WaitKind::FullChannel, Some("full queue")),
    ("TaskGroup", "__aexit__", WaitKind::Group, Some(TASK_GROUP)),
    ("TaskGroup", "_aexit", WaitKind::Group, Some(TASK_GROUP)),
    ("Server", "serve_forever", WaitKind::Notification, Some("server to close")),
];

pub(super) struct Waiting {
    pub wait: Wait,
    /// The futures of which the first to fail, or else the last to finish, ends the wait.
    pub futures: Vec<u64>,
    /// There are more such futures, which are not tasks and may be ended by anything.
    pub has_others: bool,
    /// Cancelling the waiter cancels those too.
    pub passes_cancellation: bool,
    /// The wait has a timeout of its own.
    pub is_timed: bool,
}

impl From<Wait> for Waiting {
    fn from(wait: Wait) -> Self {
        Self { wait, futures: Vec::new(), has_others: false, passes_cancellation: true, is_timed: false }
    }
}

/// What a task's wait is read from.
pub(super) struct Awaiting<'a> {
    /// The task's frames, outermost first.
    pub chain: &'a [PyFrame],
    /// The pending future that will wake the task.
    pub future: u64,
    /// The id of each task, by its address.
    pub ids: &'a HashMap<u64, u64>,
    pub now: Option<Duration>,
}

fn on_object(kind: WaitKind, name: Option<&str>, address: u64) -> Wait {
    let wait = name.map_or_else(
        || Wait::new(kind, Some(address)),
        |name| Wait::with_name(name.into(), kind, Some(address)),
    );
    wait.with(Detail::Address)
}

impl Heap<'_> {
    pub fn waiting(&mut self, awaiting: &Awaiting<'_>) -> Waiting {
        let &Awaiting { chain, future, ids, .. } = awaiting;
        if let Some(waiting) = self.for_tasks(future, ids) {
            return waiting;
        }
        // A future that is written in Python adds a frame of its own.
        let chain = &chain[..chain.len()
            - usize::from(chain.last().is_some_and(|it| it.code.is("asyncio/futures.py", "__await__")))];
        let in_asyncio = chain
            .last()
            .filter(|it| it.code.file.contains("/asyncio/"))
            .and_then(|it| self.in_asyncio(it, awaiting));
        // A library may wait for its socket by an event that its protocol sets.
        let socket_frame = match &in_asyncio {
            None => chain.last(),
            Some(waiting) if &*waiting.wait.kind == "event" => chain.iter().nth_back(1),
            Some(_) => None,
        };
        // uvloop has futures of its own, which have their socket.
        let has_socket = self.type_of(future).is_some_and(|it| it.name.contains("Socket"));
        let on_socket = socket_frame
            .and_then(|frame| self.socket_wait_in(frame))
            .or_else(|| has_socket.then(|| self.socket_wait_of(future)).flatten());
        let plain = || on_object(WaitKind::Notification, Some("future"), future).into();
        on_socket.map(Waiting::from).or(in_asyncio).unwrap_or_else(plain)
    }

    /// The wait for a future that is a task, or that `gather` has made of several.
    fn for_tasks(&mut self, future: u64, ids: &HashMap<u64, u64>) -> Option<Waiting> {
        if let Some(&id) = ids.get(&future) {
            return Some(Waiting { futures: vec![future], ..Wait::new(WaitKind::Task, Some(id)).into() });
        }
        let (mut pending, mut futures) = (self.gathered(future)?, Vec::<u64>::new());
        let mut nested = HashSet::from_iter([future]);
        while let Some(child) = pending.pop() {
            match self.gathered(child) {
                Some(children) if nested.insert(child) => pending.extend(children),
                Some(_) => {}
                None => futures.push(child),
            }
        }
        futures.reverse();
        Some(Waiting { futures, ..on_object(WaitKind::Group, Some("gather"), future).into() })
    }

    /// The futures that were given to `gather`, if that has made `future`.
    pub fn gathered(&mut self, future: u64) -> Option<Vec<u64>> {
        self.type_of(future).filter(|it| &*it.name == "_GatheringFuture")?;
        Some(self.attribute(future, "_children").and_then(|it| self.items(it)).unwrap_or_default())
    }

    /// The wait in one of asyncio's own functions.
    fn in_asyncio(&mut self, frame: &PyFrame, awaiting: &Awaiting<'_>) -> Option<Waiting> {
        let name = frame.code.plain_name();
        if frame.code.file.ends_with("/tasks.py") {
            return self.in_tasks_module(frame, awaiting);
        }
        let object = self.local(frame, "self")?;
        let of_type = self.type_of(object)?;
        let &(class, _, kind, own_name) =
            METHODS.iter().find(|(class, method, ..)| *method == name && of_type.inherits(class))?;
        let tasks = (class == "TaskGroup").then(|| self.tasks_of_group(object));
        Some(Waiting { futures: tasks.unwrap_or_default(), ..on_object(kind, own_name, object).into() })
    }

    pub fn tasks_of_group(&mut self, group: u64) -> Vec<u64> {
        self.attribute(group, "_tasks").and_then(|tasks| self.items(tasks)).unwrap_or_default()
    }

    fn in_tasks_module(
        &mut self,
        frame: &PyFrame,
        &Awaiting { future, ids, now, .. }: &Awaiting<'_>,
    ) -> Option<Waiting> {
        let is_timed = self.local(frame, "timeout").is_some();
        Some(match frame.code.plain_name() {
            "sleep" => {
                let when = self
                    .local(frame, "h")
                    .and_then(|it| self.attribute(it, "_when"))
                    .and_then(|it| self.float(it));
                let due = when.and_then(|when| Duration::try_from_secs_f64(when).ok()).zip(now);
                Wait::new(WaitKind::Timer, None)
                    .with(due.map_or(Detail::None, |(when, now)| Detail::due(when, now)))
                    .into()
            }
            // Up to 3.11 this makes a task of a coroutine, and waits for a future of its own.
            "wait_for" => {
                let awaited = self.local(frame, "fut")?;
                Waiting { is_timed, ..self.for_tasks(awaited, ids)? }
            }
            "_wait" => {
                let futures = self.local(frame, "fs").and_then(|it| self.items(it)).unwrap_or_default();
                let wait = on_object(WaitKind::JoinSet, Some("set of tasks"), future);
                Waiting { futures, passes_cancellation: false, is_timed, ..wait.into() }
            }
            _ => return None,
        })
    }
}
