//! A snapshot, summed up once so that no key press has to look at every continuation.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt::Write;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::snapshot::{Group, Snapshot};
use fiberscope_unwinder::symbols::Stack;
use foldhash::HashSet;
use foldhash::quality::FixedState;

use crate::label::{function_label, printable};
use crate::outline::top_frame;

/// Before there is a second snapshot, one that has waited this long counts as unmoved.
const LONG_WAIT: Duration = Duration::from_secs(1);

/// What the rows of continuations have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Grouping {
    #[default]
    Stack,
    Effect,
    Site,
}

/// One group of a snapshot.
pub(super) struct Summary {
    /// For each [`Grouping`], the same in every snapshot.
    pub keys: [u64; 3],
    /// For each, how the count with that key has changed.
    pub changes: Option<[i64; 3]>,
    pub unmoved: usize,
    pub longest: Option<Duration>,
    /// These are safe to print.
    pub waits_on: String,
    pub site: String,
    pub top: String,
    /// Each member's place in the group and whether it is unmoved, the longest wait first.
    pub members: Vec<(u32, bool)>,
    /// What a search finds the whole group by, in lower case.
    pub text: String,
    /// Likewise, a line for each of `members`.
    pub member_text: String,
}

/// A snapshot, ready to be shown.
pub struct Board {
    /// What it was made from.
    pub snapshot: Snapshot,
    /// How long until the next, if there will be one.
    pub interval: Option<Duration>,
    pub(super) groups: Vec<Summary>,
    /// What a search finds each thread by.
    pub(super) thread_text: Vec<String>,
    /// There was a snapshot before this one.
    pub(super) has_history: bool,
}

/// What the last snapshot had.
#[derive(Default)]
pub struct History {
    counts: Option<HashMap<u64, i64>>,
    /// Each continuation, with where it stood and how often it had been resumed.
    standing: HashSet<u64>,
}

impl Board {
    /// Compares `snapshot` with the last one that `history` has seen.
    pub fn new(snapshot: Snapshot, history: &mut History) -> Self {
        let before = std::mem::take(history);
        let mut groups: Vec<Summary> =
            snapshot.groups.iter().map(|group| summarise(group, &before, &mut history.standing)).collect();
        let counts = history.counts.insert(HashMap::new());
        for (summary, group) in groups.iter().zip(&snapshot.groups) {
            summary.keys.iter().for_each(|&key| *counts.entry(key).or_default() += group.count() as i64);
        }
        for summary in &mut groups {
            summary.changes = before
                .counts
                .as_ref()
                .map(|before| summary.keys.map(|key| counts[&key] - before.get(&key).unwrap_or(&0)));
        }
        let thread_text = (snapshot.threads.iter())
            .map(|thread| {
                let mut text = format!(
                    "{} {}\n{}",
                    thread.tid,
                    thread.name.as_deref().unwrap_or_default(),
                    stack_text(&thread.stack)
                );
                add_member_text(&mut text, &thread.fibers);
                text.to_lowercase()
            })
            .collect();
        Self { snapshot, interval: None, groups, thread_text, has_history: before.counts.is_some() }
    }
}

fn summarise(group: &Group, before: &History, standing: &mut HashSet<u64>) -> Summary {
    let first = group.members().next().unwrap_or_default();
    let wait = first.last().and_then(|outermost| outermost.wait.as_deref());
    let waits_on = match (wait, &group.effect) {
        _ if group.leaked => "nothing: leaked".into(),
        (Some(wait), _) => format!(
            "{}{}",
            wait.kind,
            wait.created_at.as_ref().map(|site| format!(" {}", short(&site.to_string()))).unwrap_or_default()
        ),
        (None, Some(effect)) => effect.to_string(),
        (None, None) if group.started => format!("({})", group.runtime),
        (None, None) => "(not started)".into(),
    };
    let sites: Vec<String> =
        first.iter().filter_map(|fiber| fiber.created_at.as_ref()).map(|site| site.to_string()).collect();
    // Where the runtime keeps no site, the function that the fiber was started with is the next best.
    let entry = || {
        group
            .stack
            .frames
            .iter()
            .rfind(|frame| crate::owner(frame) == crate::Owner::User)
            .map(|frame| function_label(frame).into())
    };
    let site: String = sites.last().cloned().or_else(entry).unwrap_or_default();
    let addresses: Vec<u64> = group.stack.frames.iter().map(|frame| frame.address).collect();
    let key = hash((0, &addresses, &waits_on, &group.effect, &sites));

    let mut members: Vec<(Reverse<Option<Duration>>, u32, bool)> = Vec::with_capacity(group.count());
    for (place, outermost) in (0..).zip(group.members().filter_map(<[Fiber]>::last)) {
        let mark = hash((key, outermost.base, outermost.id, outermost.resumes));
        standing.insert(mark);
        let waited = outermost.wait.as_ref().and_then(|wait| wait.duration);
        let is_unmoved =
            if before.counts.is_some() { before.standing.contains(&mark) } else { waited >= Some(LONG_WAIT) };
        members.push((Reverse(waited), place, is_unmoved));
    }
    members.sort_unstable_by_key(|&(waited, place, _)| {
        (waited, group.member(place as usize).last().map(|fiber| fiber.id))
    });
    let mut member_text = String::new();
    members.iter().for_each(|&(_, place, _)| add_member_text(&mut member_text, group.member(place as usize)));
    let effect = group.effect.as_deref().unwrap_or_default();
    Summary {
        keys: [key, hash((1, &waits_on)), hash((2, &site))],
        changes: None,
        unmoved: members.iter().filter(|&&(.., unmoved)| unmoved).count(),
        longest: members.first().and_then(|(Reverse(longest), ..)| *longest),
        text: format!("{waits_on}\n{effect}\n{}\n{}", sites.join("\n"), stack_text(&group.stack))
            .to_lowercase(),
        member_text: member_text.to_lowercase(),
        waits_on: printable(&waits_on).into(),
        site: printable(&site).into(),
        top: top_frame(&group.stack).map(function_label).unwrap_or_default().into(),
        members: members.into_iter().map(|(_, place, unmoved)| (place, unmoved)).collect(),
    }
}

/// A site's file and line.
fn short(site: &str) -> &str {
    let name = site.rsplit('/').next().unwrap_or(site);
    name.rsplit_once(':').map_or(name, |(without_column, _)| without_column)
}

fn stack_text(stack: &Stack) -> String {
    let mut texts: Vec<&str> = stack
        .frames
        .iter()
        .flat_map(|frame| [&frame.function, &frame.file])
        .flatten()
        .map(|text| &**text)
        .collect();
    texts.sort_unstable();
    texts.dedup();
    texts.join("\n")
}

/// One line, with the fibers' names and what they wait for.
fn add_member_text(text: &mut String, fibers: &[Fiber]) {
    for fiber in fibers {
        if let Some(name) = &fiber.name {
            text.extend([&printable(name), "\t"]);
        }
        if let Some((wait, id)) = fiber.wait.as_ref().and_then(|wait| Some((wait, wait.id?))) {
            let _ = write!(text, "{} {id}\t", printable(&wait.kind));
        }
    }
    text.push('\n');
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}
