//! Builds the wait-for graph of tasks and threads from what each holds and waits for.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::frames::PyFrame;
use super::locks::Blocks;
use super::owner;
use super::waits::Waiting;
use crate::model::graph::{Blocked, Evidence, Hold, Holder, Needs, Party, Resource, WaitGraph};
use crate::model::{Owner, Wait, WaitKind};
use crate::symbols::Frame;

/// The most holders of one semaphore that are named.
const MAX_HOLDERS: usize = 64;

/// A task or a thread that holds something, or waits for a lock or for others.
pub(super) struct Actor {
    pub party: Party,
    /// The address of the task, or of the task that the thread runs. Zero if there is none.
    pub task: u64,
    /// The address of the event loop that runs the task, or that the thread is in a callback of. Zero if there is none.
    pub event_loop: u64,
    /// Outermost first.
    pub chain: Vec<PyFrame>,
    pub blocks: Blocks,
    /// Its `futures` are all tasks that have not finished.
    pub waiting: Option<Waiting>,
}

impl Actor {
    fn wait(&self) -> Option<&Wait> {
        self.waiting.as_ref().map(|waiting| &waiting.wait)
    }

    /// Whether the actor can go on only after another has.
    pub fn waits_for_other(&self) -> bool {
        self.waiting.as_ref().is_some_and(|it| {
            it.wait.typed_kind == WaitKind::Mutex || !it.futures.is_empty() && !it.has_others
        })
    }

    /// The innermost frame outside the standard library.
    fn frame(&self) -> Option<Frame> {
        self.chain.iter().rev().map(PyFrame::named).find(|frame| owner::of(frame) != Some(Owner::System))
    }
}

/// `owners` has the recursive locks that threads wait for, each with the thread that has it.
pub(super) fn of(pid: u32, actors: &[Actor], owners: &HashMap<u64, Party>) -> WaitGraph {
    let mut graph = WaitGraph::default();
    let is_held = |wait: &&Wait| matches!(wait.typed_kind, WaitKind::Mutex | WaitKind::Semaphore);
    let wanted: HashMap<u64, WaitKind> = actors
        .iter()
        .filter_map(Actor::wait)
        .filter(is_held)
        .filter_map(|it| Some((it.id?, it.typed_kind)))
        .collect();
    let mut holds: HashMap<u64, usize> = HashMap::default();
    actors.iter().flat_map(|it| &it.blocks.held).for_each(|held| *holds.entry(held.lock).or_default() += 1);
    let (timed, mut named) = (timed_tasks(actors), HashMap::<u64, usize>::default());
    let is_stuck =
        |actor: &&Actor| actor.party.is_thread() && actor.event_loop != 0 && actor.waiting.is_some();
    let stuck_loops: HashMap<u64, Party> =
        actors.iter().filter(is_stuck).map(|it| (it.event_loop, it.party)).collect();

    let mut sharers: HashMap<u64, Vec<Resource>> = HashMap::default();
    for (actor, held) in
        actors.iter().flat_map(|actor| actor.blocks.held.iter().map(move |held| (actor, held)))
    {
        if wanted.get(&held.lock) == Some(&WaitKind::Semaphore) && holds[&held.lock] <= MAX_HOLDERS {
            sharers.entry(held.lock).or_default().push(Resource::End(actor.party));
        }
    }

    for actor in actors {
        let Actor { party, blocks, .. } = actor;
        let mut keeps = Vec::from_iter((actor.task != 0).then_some(Resource::EndOfTask((pid, actor.task))));
        let mut may_keep: Vec<Resource> = Vec::new();
        let mut add_holder = |lock: u64, frame: Option<Frame>, is_sure: bool| {
            let hold = if is_sure { Hold::Plain } else { Hold::Until { unlock: None, is_sure } };
            graph.holders.push(Holder {
                lock: (pid, lock),
                party: *party,
                frame,
                wait: actor.wait().cloned(),
                hold,
            });
        };
        for held in &blocks.held {
            let Some(&kind) = wanted.get(&held.lock) else { continue };
            // A mutex has one holder, so if two seem to hold it, one has released it inside its block.
            let is_sure = held.is_sure && (kind == WaitKind::Semaphore || holds[&held.lock] == 1);
            let count = named.entry(held.lock).or_default();
            if std::mem::replace(count, *count + 1) < MAX_HOLDERS {
                add_holder(held.lock, Some(actor.chain[held.frame].named()), is_sure);
            }
            if kind == WaitKind::Mutex && holds[&held.lock] == 1 {
                if is_sure { &mut keeps } else { &mut may_keep }.push(Resource::Lock((pid, held.lock)));
            }
        }
        for (&lock, _) in owners.iter().filter(|(_, owner)| *owner == party) {
            add_holder(lock, None, true);
            keeps.push(Resource::Lock((pid, lock)));
        }

        // A task that has a thread's lock across an `await` can release it only when its loop's thread is free.
        let has_threads_lock = blocks.held.iter().any(|it| it.is_of_threads && wanted.contains_key(&it.lock));
        let (wait, sure, likely) = match (stuck_loops.get(&actor.event_loop), &actor.waiting) {
            (Some(&thread), _) if has_threads_lock && !party.is_thread() => {
                let wait = Wait::with_name("its event loop".into(), WaitKind::Worker, None);
                (wait, Some(Needs::AllOf(vec![Resource::End(thread)])), None)
            }
            (_, Some(waiting)) => {
                let (sure, likely) = (sure_needs(pid, waiting), likely_needs(*party, waiting, &sharers));
                let is_timed = waiting.is_timed || !party.is_thread() && timed.contains(&actor.task);
                if is_timed {
                    (waiting.wait.clone(), None, likely.or(sure))
                } else {
                    (waiting.wait.clone(), sure, likely)
                }
            }
            _ => continue,
        };
        let likely = likely.or_else(|| sure.as_ref().filter(|_| !may_keep.is_empty()).cloned());
        let frame = party.is_thread().then(|| actor.frame().map(Arc::new)).flatten();
        let edge = |needs: Needs, keeps: Vec<Resource>, evidence: Evidence| Blocked {
            party: *party,
            wait: wait.clone(),
            frame: frame.clone(),
            needs,
            keeps,
            evidence,
        };
        let evidence = if party.is_thread() { Evidence::Futex } else { Evidence::AwaitedFuture };
        graph.blocked.extend(sure.map(|needs| edge(needs, keeps.clone(), evidence)));
        graph
            .blocked
            .extend(likely.map(|needs| edge(needs, [keeps, may_keep].concat(), Evidence::Cancellable)));
    }
    graph
}

fn ends(pid: u32, tasks: &[u64]) -> Vec<Resource> {
    tasks.iter().map(|&task| Resource::EndOfTask((pid, task))).collect()
}

/// What the wait cannot end without.
fn sure_needs(pid: u32, Waiting { wait, futures, has_others, .. }: &Waiting) -> Option<Needs> {
    match wait.typed_kind {
        WaitKind::Mutex => Some(Needs::AllOf(vec![Resource::Lock((pid, wait.id?))])),
        WaitKind::Thread => {
            Some(Needs::AllOf(vec![Resource::End(Party::Thread { process: pid, tid: wait.id? as u32 })]))
        }
        _ => (!futures.is_empty() && !has_others).then(|| Needs::AnyOf(ends(pid, futures))),
    }
}

/// What more the wait needs, unless a task fails or a permit comes from elsewhere. `sharers` has each semaphore's holders.
fn likely_needs(party: Party, waiting: &Waiting, sharers: &HashMap<u64, Vec<Resource>>) -> Option<Needs> {
    let Waiting { wait, futures, has_others, .. } = waiting;
    match wait.typed_kind {
        WaitKind::Semaphore => {
            // A cycle is shown through the first of these, so each holder leads on to the next, and all are in one.
            let mut holders = sharers.get(&wait.id?)?.clone();
            let next = holders.iter().position(|&it| it == Resource::End(party)).map_or(0, |own| own + 1);
            holders.rotate_left(next);
            Some(Needs::AnyOf(holders))
        }
        WaitKind::Group if futures.len() + usize::from(*has_others) > 1 => {
            Some(Needs::AllOf(ends(party.process(), futures)))
        }
        _ => None,
    }
}

/// The tasks that may be cancelled: by a timeout of their own, by the failure of a task of their group that can go on, or with
/// any task that would pass its cancellation on to them.
fn timed_tasks(actors: &[Actor]) -> HashSet<u64> {
    let cancelled_with = |actor: &'_ Actor| -> Vec<u64> {
        let awaited = actor.waiting.iter().filter(|it| it.passes_cancellation).flat_map(|it| &it.futures);
        awaited.chain(&actor.blocks.children).copied().collect()
    };
    let by_task: HashMap<u64, &Actor> = actors.iter().map(|actor| (actor.task, actor)).collect();
    let can_go_on = |task: &u64| by_task.get(task).is_none_or(|actor| !actor.waits_for_other());
    let may_fail = |Actor { task, blocks, .. }: &Actor| {
        !blocks.children.is_empty() && blocks.children.iter().chain([task]).any(can_go_on)
    };
    let mut pending = Vec::from_iter(
        actors.iter().filter(|it| it.task != 0 && (it.blocks.is_timed || may_fail(it))).map(|it| it.task),
    );
    pending.extend(
        actors.iter().filter(|it| it.waiting.as_ref().is_some_and(|it| it.is_timed)).flat_map(cancelled_with),
    );
    let mut timed: HashSet<u64> = HashSet::default();
    while let Some(task) = pending.pop() {
        if let Some(&actor) = by_task.get(&task).filter(|_| timed.insert(task)) {
            pending.extend(cancelled_with(actor));
        }
    }
    timed
}
