//! Deadlocks, and the holders of locks.

use super::label::{location_label, printable, short_function_label};
use super::owner::{idle_label, top_frame};
use super::wait::{resource_label, wait_label};
use crate::model::graph::{Blocked, Party, Resource};
use crate::model::{Detail, Finding, Wait, WaitKind};
use crate::snapshot::{Place, Snapshot, Thread};
use crate::symbols::Frame;

/// A thread or a continuation, at one of its frames.
#[derive(Clone, Copy, Debug)]
pub struct Who<'a> {
    /// The thread's or the task's identity.
    pub party: Party,
    /// The name that the program gave the thread or continuation.
    pub name: Option<&'a str>,
    /// The frame that waits, or that has the guard of a lock.
    pub frame: Option<&'a Frame>,
}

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
}

/// The snapshot's deadlocks, each as its cycle of waits.
pub fn deadlocks(snapshot: &Snapshot) -> Vec<Vec<Link<'_>>> {
    snapshot.findings.iter().map(|Finding::Deadlock(cycle)| links(snapshot, cycle)).collect()
}

fn links<'a>(snapshot: &'a Snapshot, cycle: &'a [Blocked]) -> Vec<Link<'a>> {
    let link = |(blocked, next): (&'a Blocked, &'a Blocked)| {
        let needed = blocked.needs.resources().iter().find(|resource| next.keeps.contains(resource));
        let is_behind = matches!(needed, Some(Resource::Turn(_)));
        let mut known = holders(snapshot, &blocked.wait).map(|(who, _)| who);
        let holding = known.find(|who| who.party == next.party).filter(|_| !is_behind);
        Link {
            waiter: Who::at(snapshot, blocked.party, blocked.frame.as_deref()),
            wait: &blocked.wait,
            holder: holding.unwrap_or_else(|| Who::at(snapshot, next.party, next.frame.as_deref())),
            is_behind,
        }
    };
    cycle.iter().zip(cycle.iter().cycle().skip(1)).map(link).collect()
}

/// The known holders of the lock that `wait` is for, each with the holder's own wait.
pub fn holders<'a>(
    snapshot: &'a Snapshot,
    wait: &Wait,
) -> impl Iterator<Item = (Who<'a>, Option<&'a Wait>)> + use<'a> {
    let lock = wait.id.filter(|_| wait.detail == Detail::Address).map(|address| (snapshot.pid, address));
    let first = snapshot.holders.partition_point(|holder| Some(holder.lock) < lock);
    let holders = snapshot.holders[first..].iter().take_while(move |holder| Some(holder.lock) == lock);
    holders.map(|holder| (Who::at(snapshot, holder.party, holder.frame.as_ref()), holder.wait.as_ref()))
}

/// "mutex 0x10 is held by task 17, in app::flush, waiting on timer", for the first few holders. Safe to print.
pub fn holder_notes<'a>(snapshot: &Snapshot, waits: impl Iterator<Item = &'a Wait>) -> Vec<String> {
    const SHOWN: usize = 4;
    let mut notes: Vec<String> = Vec::new();
    let sentences = waits.flat_map(|wait| {
        let held = holders(snapshot, wait).map(|(who, own)| {
            let own = own.map(|own| format!(", waiting on {}", wait_label(own))).unwrap_or_default();
            format!("{} is held by {}{}{own}", wait_label(wait), who.label(), who.function())
        });
        let is_lock = wait.detail == Detail::Address && wait.id.is_some() && wait.typed_kind.is_lock();
        let mut held: Vec<String> = held.collect();
        if is_lock && held.is_empty() {
            held.push(format!("the holder of {} was not found", wait_label(wait)));
        }
        held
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

/// The mutex or the thread that a thread waits for.
pub fn thread_wait(thread: &Thread) -> Option<&Wait> {
    thread.wait.as_ref()
}

/// The id of the task that a thread polls, unless the thread is only an idle worker of a runtime.
pub fn thread_task(thread: &Thread) -> Option<u64> {
    let Party::Task { id, .. } = thread.task? else { return None };
    idle_label(&thread.stack).is_none().then_some(id)
}

/// Phrases for a heading: "waiting on mutex 0x10" if all `threads` share that wait, and "running task 7, 9" for
/// the first few. The phrases hold no text from the target, so they need no escaping.
pub fn thread_doings(threads: &[&Thread]) -> Vec<String> {
    const NAMED: usize = 8;
    let mut doings: Vec<String> = Vec::new();
    if let Some(wait) = threads.first().and_then(|first| thread_wait(first))
        && threads.iter().all(|thread| thread_wait(thread) == Some(wait))
    {
        doings.push(format!("waiting on {}", resource_label(wait)));
    }
    let tasks =
        Vec::from_iter(threads.iter().filter_map(|it| thread_task(it)).take(NAMED).map(|id| id.to_string()));
    if !tasks.is_empty() {
        doings.push(format!("running task {}", tasks.join(", ")));
    }
    doings
}

impl<'a> Who<'a> {
    /// Makes the `Who` for `party`, looking up its name. `frame` defaults to the [`top_frame`] of the party's stack.
    fn at(snapshot: &'a Snapshot, party: Party, frame: Option<&'a Frame>) -> Self {
        let found = snapshot.places.get(&party).and_then(|&place| match place {
            Place::Thread(place) => snapshot.threads.get(place).map(|it| (it.name.as_deref(), &it.stack)),
            Place::Member { group, member } => {
                let group = snapshot.groups.get(group)?;
                Some((group.member(member).last()?.name.as_deref(), &group.stack))
            }
        });
        let (name, stack) = found.unzip();
        Self { party, name: name.flatten(), frame: frame.or_else(|| top_frame(stack?)) }
    }

    /// "task 17", or "thread 4021 (writer)". Safe to print.
    pub fn label(&self) -> String {
        let name = self.name.map(|name| format!(" ({})", printable(name))).unwrap_or_default();
        match self.party {
            Party::Thread { tid, .. } => format!("thread {tid}{name}"),
            Party::Task { id, .. } => format!("task {id}{name}"),
        }
    }

    fn function(&self) -> String {
        self.frame.map(|frame| format!(", in {}", short_function_label(frame))).unwrap_or_default()
    }
}

impl Link<'_> {
    /// "task 3, in app::pay at src/main.rs:9, waits for mutex 0x10, held by task 4, in app::refund". Safe to print.
    pub fn sentence(&self) -> String {
        let Self { waiter, wait, holder, .. } = self;
        let place = waiter.frame.map(|frame| format!("{} at {},", waiter.function(), location_label(frame)));
        let what = match wait.detail {
            Detail::Address if self.is_behind => format!("{}, behind {}", wait_label(wait), holder.label()),
            Detail::Address if holder.party == waiter.party => {
                format!("{}, held by itself{}", wait_label(wait), holder.function())
            }
            Detail::Address => {
                format!("{}, held by {}{}", wait_label(wait), holder.label(), holder.function())
            }
            _ if matches!(holder.party, Party::Thread { .. }) && wait.typed_kind != WaitKind::Thread => {
                format!("{}, which runs on {}", wait_label(wait), holder.label())
            }
            _ => format!("{} to end", holder.label()),
        };
        format!("{}{} waits for {what}", waiter.label(), place.unwrap_or_default())
    }
}
