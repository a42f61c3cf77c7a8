//! The threads and continuations that a search finds, put together for showing.

use std::sync::Arc;

use super::label::{count_of, duration_label, fibers_label, printable};
use super::search::{group_texts, member_texts, thread_texts};
use super::wait::{WaitsFor, due_label, id_label};
use crate::model::{Detail, Fiber, Sort, Wait};
use crate::snapshot::{Group, Snapshot, Thread};

/// Continuations of one group that are shown together.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    /// The group, which has the continuations' stack and effect.
    pub group: &'a Group,
    /// The number of continuations.
    pub count: usize,
    /// The index of the first continuation among the members of the group.
    pub first: usize,
    /// One chain of fibers, ordered as in [`Group::members`], with only what all the continuations share, and the longest wait.
    pub fibers: Vec<Fiber>,
    /// The ids of the first few resources that the continuations wait for.
    pub wait_ids: Vec<u64>,
    /// The continuations' own ids, sorted.
    pub ids: Vec<u64>,
}

/// The threads for which `matches` accepts one of their `thread_texts`, such as a function's name. A crashed one is first.
pub fn threads<'a>(snapshot: &'a Snapshot, matches: &dyn Fn(&str) -> bool) -> Vec<&'a Thread> {
    let found = |thread: &&Thread| thread_texts(snapshot, thread).any(|text| matches(&text));
    let mut threads: Vec<&Thread> = snapshot.threads.iter().filter(found).collect();
    threads.sort_by_key(|thread| !has_crashed(snapshot, thread));
    threads
}

/// Whether `thread` took the signal that ended the process.
pub fn has_crashed(snapshot: &Snapshot, thread: &Thread) -> bool {
    snapshot.signal.is_some_and(|signal| signal.tid == thread.tid)
}

/// The continuations with a name, function or other text that `matches` accepts. There is one entry per group, largest
/// first, or with `each` one per continuation.
pub fn entries<'a>(snapshot: &'a Snapshot, matches: &dyn Fn(&str) -> bool, each: bool) -> Vec<Entry<'a>> {
    let mut entries: Vec<Entry<'a>> = Vec::new();
    for group in &snapshot.groups {
        // A summary's members are copies, so what matches one stands for all.
        let of_summary =
            group.members().take(group.is_summary.into()).flat_map(|fibers| member_texts(snapshot, fibers));
        let all_match = group_texts(group).chain(of_summary).any(|text| matches(&text));
        let is_found =
            |fibers: &[Fiber]| all_match || member_texts(snapshot, fibers).any(|text| matches(&text));
        let mut members = group.members().enumerate().filter(|(_, fibers)| is_found(fibers));
        let single = |(first, fibers): (usize, &[Fiber])| Entry {
            group,
            first,
            count: 1,
            fibers: fibers.to_vec(),
            wait_ids: Vec::from_iter(wait_id(fibers)),
            ids: Vec::from_iter(fibers.last().and_then(|outermost| outermost.id)),
        };
        if each && !group.is_summary {
            entries.extend(members.map(single));
        } else if let Some(first) = members.next() {
            let mut entry = members.fold(single(first), |entry, (_, fibers)| entry.with(fibers));
            entry.ids.sort_unstable();
            entries.push(entry);
        }
    }
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.count));
    entries
}

impl Entry<'_> {
    const WAIT_IDS: usize = 5;

    /// "3 continuations waiting on mvar 7, created at src/main.rs:9:5, for 2.0 s". Safe to print.
    pub fn heading(&self) -> String {
        // Use the runtime's word, such as "task". Plain fibers are called a continuation, since there may be a chain of them.
        let sort = self.fibers.last().map(|it| it.sort).filter(|&sort| sort != Sort::Fiber);
        let noun = sort.map_or("continuation", Sort::noun);
        let mut text =
            count_of(self.count as u64, &format!("{}{noun}", if self.group.leaked { "leaked " } else { "" }));
        let waits_for = WaitsFor::of(self.group, &self.fibers);
        text += &match waits_for {
            WaitsFor::Resumption(runtime) if runtime == noun => " waiting to be resumed".into(),
            _ => format!(" {}", waits_for.in_heading()),
        };
        if let WaitsFor::Resource(wait) = waits_for {
            // List fewer ids if they are addresses, which are long and tell a reader little.
            let shown = if wait.detail == Detail::Address { 3 } else { Self::WAIT_IDS };
            // Objects that are described have lines of their own.
            for (index, id) in self.wait_ids.iter().take(shown).enumerate().filter(|_| wait.objects.is_none())
            {
                let id = if index + 1 < shown { id_label(wait, *id) } else { "...".into() };
                text += &format!("{} {id}", if index > 0 { "," } else { "" });
            }
            text.extend(wait.created_at.as_ref().map(|site| format!(" (created at {site})")));
            let up_to = if self.count > 1 { "up to " } else { "" };
            text.extend(wait.duration.map(|time| format!(" for {up_to}{}", duration_label(time))));
            text += &due_label(wait, if self.count > 1 { "the first " } else { "" });
        }
        let others = self.group.branches.len() as u64;
        if others > 0 && matches!(waits_for, WaitsFor::Resumption(_)) {
            text += &format!(", awaiting {} things", others + 1);
        } else if others > 0 {
            text += &format!(", and on {}", count_of(others, "other thing"));
        }
        printable(&text).into()
    }

    fn with(mut self, member: &[Fiber]) -> Self {
        self.count += 1;
        let has_room = self.wait_ids.len() < Self::WAIT_IDS;
        let new_id = wait_id(member).filter(|id| has_room && !self.wait_ids.contains(id));
        self.wait_ids.extend(new_id);
        self.ids.extend(member.last().and_then(|outermost| outermost.id));
        self.keep_shared(member);
        self
    }

    /// Drops from `fibers` what `member` does not have too.
    fn keep_shared(&mut self, member: &[Fiber]) {
        for (shared, fiber) in self.fibers.iter_mut().zip(member) {
            shared.id = None;
            shared.resumes.take_if(|resumes| Some(*resumes) != fiber.resumes);
            shared.parent.take_if(|parent| Some(*parent) != fiber.parent);
            shared.name.take_if(|name| Some(&*name) != fiber.name.as_ref());
            if let Some(labels) = shared.labels.as_mut().filter(|it| Some(&**it) != fiber.labels.as_ref()) {
                Arc::make_mut(labels)
                    .retain(|label| fiber.labels.as_ref().is_some_and(|all| all.contains(label)));
            }
            if let (Some(shared), Some(wait)) = (&mut shared.wait, &fiber.wait) {
                shared.narrow(wait);
            }
            if let (Some(shared), Some(waits)) = (&mut shared.other_waits, &fiber.other_waits) {
                Wait::narrow_each(Arc::make_mut(shared).as_mut_slice(), waits);
            }
        }
    }

    /// The label under the outermost frame of several tasks or goroutines, which lists their first few ids. Otherwise `None`.
    pub fn base_label(&self) -> Option<String> {
        let outermost = self.fibers.last().filter(|it| it.sort != Sort::Fiber && self.ids.len() > 1)?;
        Some(fibers_label(outermost, &self.ids[..self.ids.len().min(Self::WAIT_IDS)], self.count))
    }

    /// The wait of each branch, which has the descriptors of all the continuations.
    pub fn shared_waits(&self) -> impl Iterator<Item = &Wait> {
        self.fibers.last().into_iter().flat_map(Fiber::waits)
    }

    /// Counts in an entry of another process, and forgets the ids, which mean nothing outside one process.
    pub fn merge(&mut self, other: &Entry<'_>) {
        self.count += other.count;
        (self.ids, self.wait_ids) = (Vec::new(), Vec::new());
        self.keep_shared(&other.fibers);
    }

    /// What the entry waits for: a copy of the first branch's wait for each id in `wait_ids`, then the other branches' waits.
    pub fn waits(&self) -> Vec<Wait> {
        let mut waits = self.fibers.last().into_iter().flat_map(Fiber::branch_waits);
        let first = waits.next().flatten();
        let firsts = self.wait_ids.iter().filter_map(|&id| Some(Wait { id: Some(id), ..first?.clone() }));
        firsts.chain(waits.flatten().cloned()).collect()
    }
}

/// Sorted `ids` as ranges, each with its first and last.
pub fn id_ranges(ids: &[u64]) -> Vec<[u64; 2]> {
    ids.chunk_by(|one, next| one.checked_add(1) == Some(*next))
        .map(|run| [run[0], run[run.len() - 1]])
        .collect()
}

fn wait_id(fibers: &[Fiber]) -> Option<u64> {
    fibers.last()?.wait.as_ref()?.id
}
