//! Which threads and continuations a search finds.

use std::sync::Arc;

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::snapshot::{Group, Snapshot, Thread};
use fiberscope_unwinder::symbols::Stack;

use crate::label::{count_of, duration_label, printable};

/// Continuations of one group that are shown together.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    /// Has their stack and their effect.
    pub group: &'a Group,
    /// How many they are.
    pub count: usize,
    /// The place of the first among the members of the group.
    pub first: usize,
    /// What is true of the fibers of all of them, as in [`Group::members`]. A wait's duration is
    /// the longest.
    pub fibers: Vec<Fiber>,
    /// The ids of the first few things that they wait for.
    pub wait_ids: Vec<u64>,
}

/// The threads for which `matches` accepts the name, a function, a file, or a fiber's name or site.
/// One that has crashed comes first.
pub fn threads<'a>(snapshot: &'a Snapshot, matches: &dyn Fn(&str) -> bool) -> Vec<&'a Thread> {
    let found = |thread: &&Thread| {
        matches(thread.name.as_deref().unwrap_or_default())
            || in_stack(&thread.stack, matches)
            || in_sites(&thread.fibers, matches)
            || in_names(&thread.fibers, matches)
    };
    let mut threads: Vec<&Thread> = snapshot.threads.iter().filter(found).collect();
    threads.sort_by_key(|thread| !has_crashed(snapshot, thread));
    threads
}

/// Whether this is the thread that took the signal that ended the process.
pub fn has_crashed(snapshot: &Snapshot, thread: &Thread) -> bool {
    snapshot.signal.is_some_and(|signal| signal.tid == thread.tid)
}

/// The continuations for which `matches` accepts the effect, the wait, a function, a file, or a fiber's
/// name or site: in groups with the largest first or, with `each`, one by one.
pub fn entries<'a>(snapshot: &'a Snapshot, matches: &dyn Fn(&str) -> bool, each: bool) -> Vec<Entry<'a>> {
    let mut entries: Vec<Entry<'a>> = Vec::new();
    for group in &snapshot.groups {
        let all_match = matches(group.effect.as_deref().unwrap_or_default())
            || (group.leaked && matches("leaked"))
            || in_stack(&group.stack, matches)
            || group.members().take(1).any(|fibers| in_sites(fibers, matches));
        let members = group
            .members()
            .enumerate()
            .filter(|(_, fibers)| all_match || in_names(fibers, matches) || in_wait(fibers, matches));
        let single = |(first, fibers): (usize, &[Fiber])| Entry {
            group,
            first,
            count: 1,
            fibers: fibers.to_vec(),
            wait_ids: Vec::from_iter(wait_id(fibers)),
        };
        if each {
            entries.extend(members.map(single));
        } else {
            entries.extend(members.fold(None, |entry: Option<Entry<'a>>, member| {
                Some(entry.map_or_else(|| single(member), |entry| entry.with(member.1)))
            }));
        }
    }
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.count));
    entries
}

impl Entry<'_> {
    const WAIT_IDS: usize = 5;

    /// "3 continuations waiting on mvar 7, created at src/main.rs:9:5, for 2.0 s". Safe to print.
    pub fn heading(&self) -> String {
        let mut text = count_of(
            self.count as u64,
            if self.group.leaked { "leaked continuation" } else { "continuation" },
        );
        match (self.fibers.last().and_then(|outermost| outermost.wait.as_ref()), &self.group.effect) {
            (None, None) if self.group.started => text += &format!(" of {}", self.group.runtime),
            (None, None) => text += " not started",
            (None, Some(effect)) => text += &format!(" waiting on {effect}"),
            (Some(wait), _) => {
                text += &format!(" waiting on {}", wait.kind);
                for (index, id) in self.wait_ids.iter().enumerate() {
                    let id = if index + 1 < Self::WAIT_IDS { id.to_string() } else { "...".into() };
                    text += &format!("{} {id}", if index > 0 { "," } else { "" });
                }
                text.extend(wait.created_at.as_ref().map(|site| format!(" (created at {site})")));
                let up_to = if self.count > 1 { "up to " } else { "" };
                text.extend(wait.duration.map(|time| format!(" for {up_to}{}", duration_label(time))));
            }
        }
        printable(&text).into()
    }

    fn with(mut self, member: &[Fiber]) -> Self {
        self.count += 1;
        let has_room = self.wait_ids.len() < Self::WAIT_IDS;
        let new_id = wait_id(member).filter(|id| has_room && !self.wait_ids.contains(id));
        self.wait_ids.extend(new_id);
        for (shared, fiber) in self.fibers.iter_mut().zip(member) {
            shared.id = None;
            shared.resumes.take_if(|resumes| Some(*resumes) != fiber.resumes);
            shared.name.take_if(|name| Some(&*name) != fiber.name.as_ref());
            if let (Some(shared), Some(wait)) = (&mut shared.wait, &fiber.wait) {
                shared.id.take_if(|id| Some(*id) != wait.id);
                shared.duration = shared.duration.max(wait.duration);
            }
        }
        self
    }
}

fn in_stack(stack: &Stack, matches: &dyn Fn(&str) -> bool) -> bool {
    stack
        .frames
        .iter()
        .flat_map(|frame| [&frame.function, &frame.file])
        .flatten()
        .any(|text: &Arc<str>| matches(text))
}

fn in_sites(fibers: &[Fiber], matches: &dyn Fn(&str) -> bool) -> bool {
    fibers.iter().filter_map(|fiber| fiber.created_at.as_ref()).any(|site| matches(&site.to_string()))
}

fn in_names(fibers: &[Fiber], matches: &dyn Fn(&str) -> bool) -> bool {
    fibers.iter().filter_map(|fiber| fiber.name.as_deref()).any(matches)
}

fn in_wait(fibers: &[Fiber], matches: &dyn Fn(&str) -> bool) -> bool {
    fibers.last().and_then(|outermost| outermost.wait.as_ref()).is_some_and(|wait| match wait.id {
        Some(id) => matches(&format!("{} {id}", wait.kind)),
        None => matches(&wait.kind),
    })
}

fn wait_id(fibers: &[Fiber]) -> Option<u64> {
    fibers.last()?.wait.as_ref()?.id
}
