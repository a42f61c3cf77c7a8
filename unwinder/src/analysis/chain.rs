//! Follows a wait to its holder, and that holder's wait to the next, as far as the root.

use std::cell::{Cell, OnceCell};

use foldhash::{HashMap, HashSet};

use super::LONG;
use super::scene::{Scene, Task};
use crate::model::finding::{Chain, Finding, Root, Step};
use crate::model::graph::{Address, Holder, Party};
use crate::model::survey::{Debt, Endpoint, Object, Socket};
use crate::model::{Detail, Wait, WaitKind};

const MAX_STEPS: usize = 32;
/// Indexing the tasks takes about as long as so many scans for one of them.
const SCANS_PER_INDEX: usize = 16;

pub(super) struct Follower<'a> {
    pub scene: &'a Scene<'a>,
    deadlocked: HashSet<Party>,
    /// The first holder of each lock.
    holders: HashMap<Address, &'a Holder>,
    /// The thread that polls each running task.
    pollers: HashMap<Party, Party>,
    /// Every task. This is filled only once `scans_left` is zero.
    tasks: OnceCell<HashMap<Party, Task<'a>>>,
    scans_left: Cell<usize>,
}

/// Whether the socket's peer owes us something, and has long been silent.
pub(super) fn is_stalled(socket: &Socket) -> bool {
    socket.debt != Debt::Nothing && socket.silence >= Some(LONG)
}

impl<'a> Follower<'a> {
    pub fn new(scene: &'a Scene<'a>, cycles: &[Finding]) -> Self {
        let deadlocked =
            cycles.iter().filter_map(Finding::sure_deadlock).flatten().map(|it| it.party).collect();
        let holders = scene
            .graph
            .holders
            .iter()
            .rev()
            .filter(|holder| holder.hold.is_sure())
            .map(|holder| (holder.lock, holder))
            .collect();
        let pollers =
            scene.threads.iter().filter_map(|(&party, thread)| Some((thread.task?, party))).collect();
        Self {
            scene,
            deadlocked,
            holders,
            pollers,
            tasks: OnceCell::new(),
            scans_left: SCANS_PER_INDEX.into(),
        }
    }

    fn task(&self, party: Party) -> Option<Task<'a>> {
        if !matches!(party, Party::Task { .. }) {
            return None;
        }
        if let Some(left) = self.scans_left.get().checked_sub(1) {
            self.scans_left.set(left);
            return self.scene.tasks().filter(|task| task.party == party).last();
        }
        let index = || self.scene.tasks().map(|task| (task.party, task)).collect();
        self.tasks.get_or_init(index).get(&party).copied()
    }

    /// The one party that must act before a wait can end. Of several, such as readers of a lock, this is the first.
    pub fn awaited(&self, waiter: Party, wait: &Wait) -> Option<Party> {
        let (process, survey) = (waiter.process(), self.scene.survey);
        if let Some(holder) = wait.address().and_then(|address| self.holders.get(&(process, address))) {
            return Some(holder.party);
        }
        if let Some(owner) = survey.mutex_owner(process, wait) {
            return Some(Party::Thread { process: owner.process.unwrap_or(process), tid: owner.tid });
        }
        match (waiter, wait.typed_kind, wait.id) {
            (Party::Task { instance, .. }, WaitKind::Task, Some(id)) => Some(Party::Task { instance, id }),
            (Party::Thread { .. }, WaitKind::Thread, Some(tid)) => {
                Some(Party::Thread { process, tid: tid as u32 })
            }
            _ => {
                let mut processes = survey.awaited_processes(process, wait);
                // A process and its forks all have a lock that it took. Follow one that does not wait for that lock too.
                processes.sort_by_key(|&other| {
                    self.telling_thread(other).is_some_and(|it| self.wants_file_lock(it))
                });
                let is_telling = processes.len() == 1 || wait.typed_kind == WaitKind::FileLock;
                processes.first().filter(|_| is_telling).map(|&other| Party::Process(other))
            }
        }
    }

    fn wants_file_lock(&self, thread: Party) -> bool {
        self.scene.view(thread).is_some_and(|view| matches!(view.object, Object::FileLock(_)))
    }

    /// The chain that starts with `party`, which waits on `wait`.
    pub fn follow(&self, party: Party, wait: Option<Wait>) -> Chain {
        let mut chain = self.follow_to_end(party, wait);
        // Whoever reads from another process may only be waiting for a job. So unless that process can never write, what
        // it does is beside the point.
        let root_at = |step: &Step| self.root(step.party, step.wait.as_ref());
        let reads = |step: &Step| {
            step.wait.as_ref().is_some_and(|it| it.descriptors().next().is_some())
                && root_at(step) == Root::MaybeIdle
        };
        if let Some(place) = chain.steps.iter().position(reads).filter(|_| chain.root > Root::Exited) {
            chain.steps.truncate(place + 1);
            chain.root = Root::MaybeIdle;
        }
        chain
    }

    fn follow_to_end(&self, party: Party, wait: Option<Wait>) -> Chain {
        let mut steps = vec![Step { party, wait }];
        loop {
            let Step { party, ref wait } = steps[steps.len() - 1];
            let next = match (party, wait) {
                (Party::Process(process), _) => self.telling_thread(process),
                (_, Some(wait)) => self.awaited(party, wait),
                (_, None) => self.pollers.get(&party).copied(),
            };
            let Some(next) = next.filter(|_| steps.len() < MAX_STEPS) else {
                return Chain { root: self.root(party, wait.as_ref()), steps };
            };
            let owner = wait.as_ref().and_then(|wait| self.scene.survey.mutex_owner(party.process(), wait));
            let end = match next {
                _ if owner.is_some_and(|owner| owner.process.is_none()) => Some(Root::Exited),
                _ if self.deadlocked.contains(&next) => Some(Root::Deadlocked),
                _ if steps.iter().any(|step| step.party == next) => Some(Root::Cycle),
                _ if next.process() != party.process()
                    && self.scene.survey.halt(next.process()).is_some() =>
                {
                    Some(Root::Halted)
                }
                _ => None,
            };
            let wait = if end.is_some() { None } else { self.wait_of(next) };
            steps.push(Step { party: next, wait });
            if let Some(root) = end {
                return Chain { steps, root };
            }
        }
    }

    /// What a party waits for. Of several things, this is the one that leads furthest.
    fn wait_of(&self, party: Party) -> Option<Wait> {
        let Some(task) = self.task(party) else {
            // A future that a thread blocks on is not a task. What it awaits is recorded with the lock that it holds.
            let of_future =
                || self.scene.graph.holders.iter().find(|holder| holder.party == party)?.wait.clone();
            return self.scene.wait_of_thread(party).or_else(of_future);
        };
        let is_dull = |wait: &&Wait| {
            (
                self.awaited(party, wait).is_none(),
                wait.descriptors().next().is_none(),
                wait.typed_kind == WaitKind::Timer,
            )
        };
        task.fiber.waits().min_by_key(is_dull).cloned()
    }

    /// The thread that stands for a process: its only one, or else one that waits for another process or a silent peer.
    fn telling_thread(&self, process: u32) -> Option<Party> {
        let view = self.scene.survey.processes.get(&process)?;
        let is_telling =
            |object: &Object| match (object, object.descriptor().and_then(|it| view.descriptors.get(&it))) {
                (_, Some(Endpoint::Internet(socket))) => is_stalled(socket),
                (
                    Object::FileLock(_) | Object::Writing(_) | Object::Mutex { .. } | Object::Children(_),
                    _,
                ) => true,
                _ => false,
            };
        let mut threads = view.threads.iter();
        let (&tid, _) =
            threads.find(|(_, it)| view.threads.len() == 1 || !it.has_woken && is_telling(&it.object))?;
        Some(Party::Thread { process, tid })
    }

    /// What a party is doing, where its wait leads to nobody else.
    fn root(&self, party: Party, wait: Option<&Wait>) -> Root {
        if self.scene.has_woken(party) {
            return Root::Busy;
        } else if let Party::Process(_) = party {
            return Root::MaybeIdle;
        }
        let object = self.scene.view(party).filter(|view| view.call.is_some()).map(|view| &view.object);
        let endpoints = wait.into_iter().flat_map(|wait| self.scene.survey.endpoints(party.process(), wait));
        let by_endpoint = |(_, endpoint): (u32, &Endpoint)| match endpoint {
            Endpoint::Internet(socket) if is_stalled(socket) => Root::Stalled,
            _ if endpoint.is_listening() => Root::Accepting,
            Endpoint::Internet(Socket { debt, .. }) if *debt != Debt::Nothing => Root::Waiting,
            Endpoint::File { .. } | Endpoint::Pipe { is_for_writing: true, .. } => Root::Waiting,
            _ if matches!(object, Some(Object::Writing(_))) => Root::Waiting,
            _ => Root::MaybeIdle,
        };
        if let Some(root) = endpoints.map(by_endpoint).min() {
            return root;
        }
        match (wait.map(|wait| (wait.typed_kind, wait.detail)), object) {
            (Some((kind, _)), _) if kind.is_ready() => Root::Busy,
            (Some((_, Detail::Due(left))), _) if left >= LONG.as_millis() as i64 => Root::Stalled,
            (Some((kind, _)), _) if kind.is_lock() => Root::Waiting,
            (Some((WaitKind::Timer | WaitKind::Process | WaitKind::FullChannel, _)), _) => Root::Waiting,
            (Some(_), _) | (None, Some(Object::Futex(_) | Object::Polling(_))) => Root::MaybeIdle,
            (None, Some(&Object::Time(time))) if time >= LONG => Root::Stalled,
            (None, Some(_)) => Root::Waiting,
            (None, None) => Root::Busy,
        }
    }

    /// Whether two parties were started to do the same work, as the workers of a pool are.
    pub fn are_alike(&self, one: Party, other: Party) -> bool {
        let origin = |party: Party| {
            self.scene
                .threads
                .get(&party)
                .map(|it| it.origin)
                .or_else(|| Some(self.task(party)?.group.origin))
        };
        let name = |party: Party| self.scene.survey.processes.get(&party.process()).map(|view| &view.name);
        origin(one).zip(origin(other)).map_or_else(|| name(one) == name(other), |(one, other)| one == other)
    }
}
