//! Deadlocks, and the holders of locks.

use super::label::{fiber_id_label, location_label, printable};
use super::peers;
use super::wait::{resource_label, wait_label};
use super::who::{Who, process_label, processes_label};
use crate::model::finding::Finding;
use crate::model::graph::{Blocked, Party, Resource};
use crate::model::survey::{Endpoint, MutexOwner, Others};
use crate::model::{Detail, Wait, WaitKind};
use crate::runtimes::owner::idle_label;
use crate::snapshot::{Group, Snapshot, Thread};

/// One wait of a deadlock.
#[derive(Clone, Copy, Debug)]
pub struct Link<'a> {
    /// Who waits.
    pub waiter: Who<'a>,
    /// What `waiter` waits for.
    pub wait: &'a Wait,
    /// Who blocks `waiter`, and waits next in the cycle: it holds the resource, is the awaited task, or is ahead in the queue.
    pub holder: Who<'a>,
    /// Whether `holder` is only ahead of `waiter` in the resource's queue, and does not hold the resource.
    pub is_behind: bool,
    snapshot: &'a Snapshot,
}

/// The snapshot's sure deadlocks, each as its cycle of waits.
pub fn deadlocks(snapshot: &Snapshot) -> Vec<Vec<Link<'_>>> {
    snapshot.findings.iter().filter_map(Finding::sure_deadlock).map(|cycle| links(snapshot, cycle)).collect()
}

pub(super) fn links<'a>(snapshot: &'a Snapshot, cycle: &'a [Blocked]) -> Vec<Link<'a>> {
    let link = |(blocked, next): (&'a Blocked, &'a Blocked)| {
        let needed = blocked.needs.resources().iter().find(|resource| next.keeps.contains(resource));
        let is_behind = matches!(needed, Some(Resource::Turn(_)));
        let mut known =
            possible_holders(snapshot, blocked.party.process(), &blocked.wait).map(|(who, _)| who);
        let holding = known.find(|who| who.party == next.party).filter(|_| !is_behind);
        Link {
            waiter: Who::at(snapshot, blocked.party, blocked.frame.as_deref()),
            wait: &blocked.wait,
            holder: holding.unwrap_or_else(|| Who::at(snapshot, next.party, next.frame.as_deref())),
            is_behind,
            snapshot,
        }
    };
    cycle.iter().zip(cycle.iter().cycle().skip(1)).map(link).collect()
}

/// The known holders of the lock that `wait` is for, each with the holder's own wait.
pub fn holders<'a>(
    snapshot: &'a Snapshot,
    wait: &Wait,
) -> impl Iterator<Item = (Who<'a>, Option<&'a Wait>)> + use<'a> {
    holders_in(snapshot, snapshot.pid, wait)
}

/// As [`holders`], for a wait in any `process` that the snapshot knows of.
pub fn holders_in<'a>(
    snapshot: &'a Snapshot,
    process: u32,
    wait: &Wait,
) -> impl Iterator<Item = (Who<'a>, Option<&'a Wait>)> + use<'a> {
    possible_holders(snapshot, process, wait).filter(|(who, _)| !who.is_doubtful())
}

/// As [`holders_in`], with those that are not sure.
fn possible_holders<'a>(
    snapshot: &'a Snapshot,
    process: u32,
    wait: &Wait,
) -> impl Iterator<Item = (Who<'a>, Option<&'a Wait>)> + use<'a> {
    let lock = wait.address().map(|address| (process, address));
    let all = snapshot.of_process(process).map_or(&[][..], |own| &own.graph.holders);
    let read_with_stacks =
        &all[all.partition_point(|it| Some(it.lock) < lock)..all.partition_point(|it| Some(it.lock) <= lock)];
    let owner = snapshot
        .survey
        .mutex_owner(process, wait)
        .filter(|owner| owner.is_sure && read_with_stacks.is_empty());
    let owner = owner.and_then(|owner| Some(Party::Thread { process: owner.process?, tid: owner.tid }));
    let lockers = file_lock(snapshot, process, wait).into_iter().flat_map(|(_, lockers)| &lockers.processes);
    let surveyed = owner.into_iter().chain(lockers.copied().map(Party::Process));
    let holders = read_with_stacks.iter().map(|it| (Who::holding(snapshot, it), it.wait.as_ref()));
    holders.chain(surveyed.map(|party| (Who::at(snapshot, party, None), None)))
}

/// The path of the file that `wait` wants a lock on, and who has that lock.
fn file_lock<'a>(snapshot: &'a Snapshot, process: u32, wait: &Wait) -> Option<(&'a str, &'a Others)> {
    match snapshot.survey.endpoints(process, wait).next().filter(|_| wait.typed_kind == WaitKind::FileLock)? {
        (_, Endpoint::File { path, lockers }) => Some((path, lockers)),
        _ => None,
    }
}

/// The party that must act before a wait can end: the holder, or what is joined. `group` is the waiter's, unless that is a thread.
pub fn blocker<'a>(snapshot: &'a Snapshot, group: Option<&Group>, wait: &Wait) -> Option<Who<'a>> {
    let joined = || match (wait.typed_kind, group, wait.id?) {
        (WaitKind::Task, Some(group), id) => Some(Party::Task { instance: group.instance, id }),
        (WaitKind::Thread, None, tid) => Some(Party::Thread { process: snapshot.pid, tid: tid as u32 }),
        _ => snapshot.survey.awaited_processes(snapshot.pid, wait).first().copied().map(Party::Process),
    };
    holders(snapshot, wait).next().map(|(who, _)| who).or_else(|| Some(Who::at(snapshot, joined()?, None)))
}

/// How the owner of a mutex has gone, to follow "which".
pub(super) fn departure_label(owner: MutexOwner) -> &'static str {
    if owner.is_before_fork { "is in a parent process, and held it during a fork" } else { "has exited" }
}

/// What `waiter` waits for, where `holder` must act first: "a mutex held by task 4", or "process 12 (cc) to end".
pub(super) fn awaited_label(snapshot: &Snapshot, (waiter, wait): (Party, &Wait), holder: &Who<'_>) -> String {
    let (survey, process) = (&*snapshot.survey, waiter.process());
    match (file_lock(snapshot, process, wait), wait.typed_kind) {
        (Some((path, _)), _) => {
            format!("a lock on {} held by {}", printable(path), process_label(survey, holder.process()))
        }
        (_, WaitKind::Process) => format!("{} to end", process_label(survey, holder.process())),
        (_, kind) if kind.is_lock() => {
            format!("a {} held by {}{}", wait.noun(), holder.label(), holder.function())
        }
        (_, WaitKind::Socket | WaitKind::Descriptor | WaitKind::Other) => {
            peers::descriptor_label(survey, process, wait)
        }
        _ => format!("{} to end{}", holder.label(), holder.function()),
    }
}

/// A sentence on who holds a lock, where no holder was read together with the stacks.
fn surveyed_holder_note(snapshot: &Snapshot, wait: &Wait) -> Option<String> {
    let (survey, lock) = (&*snapshot.survey, wait_label(wait));
    if let Some((path, lockers)) = file_lock(snapshot, snapshot.pid, wait) {
        let taker =
            lockers.exited_taker.map(|pid| format!("; it was taken by process {pid}, which has exited"));
        let others = Vec::from_iter(lockers.processes.iter().copied().filter(|&pid| pid != snapshot.pid));
        let holders = match processes_label(survey, &others) {
            label if others.len() == lockers.processes.len() => label,
            _ if others.is_empty() => "this process, through another descriptor".into(),
            label => format!("{label}, and through another descriptor by this process"),
        };
        return Some(format!("the lock on {path} is held by {holders}{}", taker.unwrap_or_default()));
    }
    let Some(owner) = survey.mutex_owner(snapshot.pid, wait) else {
        let is_lock = wait.address().is_some() && wait.typed_kind.is_lock();
        return is_lock.then(|| format!("the holder of {lock} was not found"));
    };
    let holder = match owner.process {
        Some(process) => Who::at(snapshot, Party::Thread { process, tid: owner.tid }, None).label(),
        None => format!("thread {}, which {}", owner.tid, departure_label(owner)),
    };
    Some(format!("{lock} {} held by {holder}", if owner.is_sure { "is" } else { "may be" }))
}

/// "mutex 0x10 is held by task 17, in app::flush, waiting on timer", for the first few holders. Safe to print.
pub fn holder_notes<'a>(waits: impl Iterator<Item = (&'a Snapshot, &'a Wait)>) -> Vec<String> {
    const SHOWN: usize = 4;
    let mut notes: Vec<String> = Vec::new();
    let sentences = waits.flat_map(|(snapshot, wait)| {
        let held = possible_holders(snapshot, snapshot.pid, wait).filter(|_| wait.address().is_some()).map(
            |(who, own)| {
                let own = own.map(|own| format!(", waiting on {}", wait_label(own))).unwrap_or_default();
                let verb = if who.is_doubtful() { "may be" } else { "is" };
                format!("{} {verb} held by {}{}{own}", wait_label(wait), who.label(), who.function())
            },
        );
        let held: Vec<String> = held.collect();
        if held.is_empty() { Vec::from_iter(surveyed_holder_note(snapshot, wait)) } else { held }
    });
    for note in sentences.map(|sentence| printable(&sentence).into_owned()) {
        if notes.contains(&note) {
            continue;
        }
        if notes.len() == SHOWN {
            notes.push("...".into());
            break;
        }
        notes.push(note);
    }
    notes
}

/// The lock, thread, descriptor or child that a thread waits for.
pub fn thread_wait(thread: &Thread) -> Option<&Wait> {
    thread.wait.as_ref()
}

/// The id of the task that a thread polls, unless the thread is only an idle worker of a runtime.
pub fn thread_task(thread: &Thread) -> Option<u64> {
    let Party::Task { id, .. } = thread.task? else { return None };
    idle_label(&thread.stack).is_none().then_some(id)
}

/// Whether the thread has Python's global interpreter lock.
pub fn has_gil(thread: &Thread) -> bool {
    thread.has_gil
}

/// Phrases for a heading: "waiting on mutex 0x10" if all `threads` share that wait, and "running task 7, 9" for
/// the first few. The phrases hold no text from the target, so they need no escaping.
pub fn thread_doings(threads: &[&Thread]) -> Vec<String> {
    const NAMED: usize = 8;
    let mut doings: Vec<String> = Vec::new();
    if let Some(wait) = threads.first().and_then(|first| thread_wait(first))
        && matches!(wait.typed_kind, WaitKind::Mutex | WaitKind::RwLock | WaitKind::Thread)
        && threads.iter().all(|thread| thread_wait(thread) == Some(wait))
    {
        doings.push(format!("waiting on {}", resource_label(wait)));
    }
    let tasks =
        Vec::from_iter(threads.iter().filter_map(|it| thread_task(it)).take(NAMED).map(fiber_id_label));
    if !tasks.is_empty() {
        doings.push(format!("running task {}", tasks.join(", ")));
    }
    if threads.iter().all(|thread| thread.has_gil) {
        doings.push("has the GIL".into());
    }
    doings
}

impl Link<'_> {
    /// "task 3, in app::pay at src/main.rs:9, waits for mutex 0x10, held by task 4, in app::refund". Safe to print.
    pub fn sentence(&self) -> String {
        let Self { waiter, wait, holder, snapshot, .. } = self;
        let place = waiter.frame.map(|frame| format!("{} at {},", waiter.function(), location_label(frame)));
        let what = match wait.detail {
            _ if wait.objects.is_some() && !wait.typed_kind.is_lock() => {
                format!("{}, which only {} is seen to use", wait_label(wait), holder.label())
            }
            Detail::Address if self.is_behind => format!("{}, behind {}", wait_label(wait), holder.label()),
            Detail::Address => {
                let who = if holder.party == waiter.party { "itself".into() } else { holder.label() };
                let doubt = if holder.is_doubtful() { "perhaps " } else { "" };
                format!("{}, {doubt}held by {who}{}", wait_label(wait), holder.function())
            }
            _ if wait.typed_kind == WaitKind::Process || wait.descriptors().next().is_some() => {
                awaited_label(snapshot, (waiter.party, wait), holder)
            }
            _ if matches!(holder.party, Party::Thread { .. }) && wait.typed_kind != WaitKind::Thread => {
                format!("{}, which runs on {}", wait_label(wait), holder.label())
            }
            _ => format!("{} to end", holder.label()),
        };
        format!("{}{} waits for {what}", waiter.label(), place.unwrap_or_default())
    }
}
