//! Finds a party in a snapshot, and names it.

use super::label::{fiber_id_label, location_label, printable, short_function_label};
use crate::model::graph::{Hold, Holder, Party};
use crate::model::survey::Survey;
use crate::model::{Fiber, Site, Sort};
use crate::runtimes::owner::top_frame;
use crate::snapshot::{Place, Snapshot};
use crate::symbols::Frame;

/// A thread or a continuation, at one of its frames; or a process.
#[derive(Clone, Copy, Debug)]
pub struct Who<'a> {
    /// The party's identity.
    pub party: Party,
    /// The name that the program gave the thread or continuation.
    pub name: Option<&'a str>,
    /// The frame that waits, or that has the guard of a lock.
    pub frame: Option<&'a Frame>,
    /// How the party has a lock, if it is named as that lock's holder.
    hold: &'a Hold,
    /// "thread", "task", "goroutine" or "process".
    pub(super) noun: &'static str,
    /// The snapshot from whose point of view the party is named. A party of another process is named with that process.
    viewer: &'a Snapshot,
}

impl<'a> Who<'a> {
    /// Makes the `Who` for `party`, looking up its name. `frame` defaults to the [`top_frame`] of the party's stack.
    pub(super) fn at(viewer: &'a Snapshot, party: Party, frame: Option<&'a Frame>) -> Self {
        let find = |snapshot: &'a Snapshot| match *snapshot.places.get(&party)? {
            Place::Thread(place) => {
                snapshot.threads.get(place).map(|it| (it.name.as_deref(), &it.stack, None))
            }
            Place::Member { group, member } => {
                let group = snapshot.groups.get(group)?;
                let outermost = group.member(member).last()?;
                Some((outermost.name.as_deref(), &group.stack, Some(outermost.sort)))
            }
        };
        let on_thread = |snapshot: &'a Snapshot| {
            let is_party = |it: &Fiber| {
                it.sort == Sort::Goroutine && matches!(party, Party::Task { id, .. } if it.id == Some(id))
            };
            let thread = snapshot.threads.iter().find(|thread| thread.fibers.iter().any(is_party))?;
            Some((None, &thread.stack, Some(Sort::Goroutine)))
        };
        let found = viewer.of_process(party.process()).and_then(|it| find(it).or_else(|| on_thread(it)));
        let noun = match (party, found) {
            (Party::Process(_), _) => "process",
            (Party::Thread { .. }, _) => "thread",
            (_, Some((.., Some(sort @ Sort::Goroutine)))) => sort.noun(),
            (Party::Task { .. }, _) => "task",
        };
        let frame = frame.or_else(|| top_frame(found?.1));
        Self { party, name: found.and_then(|(name, ..)| name), frame, hold: &Hold::Plain, noun, viewer }
    }

    pub(super) fn holding(viewer: &'a Snapshot, holder: &'a Holder) -> Self {
        Self { hold: &holder.hold, ..Self::at(viewer, holder.party, holder.frame.as_ref()) }
    }

    /// Whether the party is only a possible holder of the lock for which it is named.
    pub(super) fn is_doubtful(&self) -> bool {
        !self.hold.is_sure()
    }

    /// The place at which a holder will unlock its lock, if that is known.
    pub fn unlock(&self) -> Option<&'a Site> {
        if let Hold::Until { unlock, .. } = self.hold { unlock.as_deref() } else { None }
    }

    /// The id of the party's process.
    pub fn process(&self) -> u32 {
        self.party.process()
    }

    /// "task 17", "thread 4021 (writer)", or "thread 4031 of process 4030 (worker)". Safe to print.
    pub fn label(&self) -> String {
        let (noun, process) = (self.noun, || process_label(&self.viewer.survey, self.process()));
        let id = match self.party {
            Party::Process(_) => return process(),
            Party::Thread { tid, process: pid } if tid == pid && pid != self.viewer.pid => return process(),
            Party::Thread { tid, .. } => tid.into(),
            Party::Task { id, .. } => id,
        };
        let name = self.name.map(|name| format!(" ({})", printable(name))).unwrap_or_default();
        let place =
            if self.process() == self.viewer.pid { String::new() } else { format!(" of {}", process()) };
        format!("{noun} {}{name}{place}", fiber_id_label(id))
    }

    /// ", in app::flush", or "" if the frame is not known. For a holder, this also says how it has the lock.
    pub(super) fn function(&self) -> String {
        let place =
            self.frame.map(|frame| format!(", in {}", short_function_label(frame))).unwrap_or_default();
        match self.hold {
            Hold::Plain | Hold::Until { unlock: None, .. } => place,
            Hold::Until { unlock: Some(site), is_sure } => {
                let line = Frame { file: Some(site.file.clone()), line: Some(site.line), ..Frame::default() };
                format!(
                    "{place} ({} unlock it at {})",
                    if *is_sure { "will" } else { "may" },
                    location_label(&line)
                )
            }
            Hold::Unpolled(None) => format!("{place}, through a future that it no longer polls"),
            Hold::Unpolled(Some(future)) => {
                format!(
                    "{place}, through a future that it no longer polls: {}, or one with the same drop code",
                    printable(future)
                )
            }
        }
    }
}

/// "process 4030 (worker)". Safe to print.
pub(super) fn process_label(survey: &Survey, pid: u32) -> String {
    processes_label(survey, &[pid])
}

/// "processes 4030 (worker), 4031 (worker)", for the first few. Safe to print.
pub(super) fn processes_label(survey: &Survey, pids: &[u32]) -> String {
    const NAMED: usize = 4;
    let with_name = |pid: &u32| match survey.processes.get(pid).filter(|view| !view.name.is_empty()) {
        Some(view) => format!("{pid} ({})", printable(&view.name)),
        None => pid.to_string(),
    };
    let named = Vec::from_iter(pids.iter().take(NAMED).map(with_name)).join(", ");
    match pids.len() {
        0 => "an unknown process".into(),
        1 => format!("process {named}"),
        2..=NAMED => format!("processes {named}"),
        count => format!("processes {named} and {} more", count - NAMED),
    }
}

/// As [`processes_label`], and says which of the processes are stopped or frozen. Safe to print.
pub(super) fn children_label(survey: &Survey, pids: &[u32]) -> String {
    let (halted, others): (Vec<u32>, Vec<u32>) = pids.iter().partition(|&&pid| survey.halt(pid).is_some());
    match (processes_label(survey, &others), &halted[..]) {
        (label, []) => label,
        _ if others.is_empty() => format!("{}, stopped", processes_label(survey, &halted)),
        (label, _) => format!("{label} and the stopped {}", processes_label(survey, &halted)),
    }
}

/// Where a party's stack is in the snapshot. For a task that is running, that is its thread's place.
pub fn place_of(snapshot: &Snapshot, party: Party) -> Option<Place> {
    let on_thread =
        || snapshot.threads.iter().position(|it| snapshot.task_on(it) == Some(party)).map(Place::Thread);
    let suspended = || snapshot.tasks().find(|&(task, _)| task == party).map(|(_, place)| place);
    snapshot.places.get(&party).copied().or_else(on_thread).or_else(suspended)
}
