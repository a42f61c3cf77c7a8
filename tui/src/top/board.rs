//! A snapshot, summarised once so that no key press has to look at every continuation.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::snapshot::{Group, Snapshot};
use fiberscope_unwinder::view::search::{group_texts, member_texts, thread_texts};
use fiberscope_unwinder::view::{
    WaitsFor, branches, entry_frame, findings, marked_label, printable, top_frame,
};
use foldhash::HashSet;
use foldhash::quality::FixedState;

/// A continuation is *unmoved* if it has not run since the previous snapshot. The first snapshot has no previous one, so
/// there a continuation counts as unmoved if it has waited this long.
const LONG_WAIT: Duration = Duration::from_secs(1);

/// What the continuations in one row of the list have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Grouping {
    #[default]
    Stack,
    Effect,
    Site,
}

/// The summary of one of a snapshot's groups of continuations with equal stacks. A *member* is one of those continuations.
pub(super) struct Summary {
    /// A hash for each [`Grouping`]: groups with equal keys share a row. Keys are stable from one snapshot to the next.
    pub keys: [u64; 3],
    /// For each of `keys`, the change in the number of continuations with that key. `None` in the first snapshot.
    pub changes: Option<[i64; 3]>,
    pub unmoved: usize,
    pub longest: Option<Duration>,
    /// `waits_on`, `site` and `top` are the texts of columns, already escaped for the terminal.
    pub waits_on: String,
    pub site: String,
    pub top: String,
    /// Each continuation's index in the group, and whether it has not run since the previous snapshot. Longest wait first.
    pub members: Vec<(u32, bool)>,
    /// The searchable text that all the group's continuations share, in lower case.
    pub text: String,
    /// The searchable text of each of `members`, one line per member, in lower case.
    pub member_text: String,
}

/// A snapshot, ready to be shown.
pub struct Board {
    /// The snapshot that the board summarises.
    pub snapshot: Snapshot,
    /// The time between this snapshot and the next. `None` if there will be no next snapshot, as for a core.
    pub interval: Option<Duration>,
    pub(super) groups: Vec<Summary>,
    /// The searchable text of each thread, in lower case.
    pub(super) thread_text: Vec<String>,
    /// The title and the sentences of each finding.
    pub(super) findings: Vec<(String, Vec<String>)>,
    /// Whether there was an earlier snapshot to compare with.
    pub(super) has_history: bool,
    /// Whether the snapshot was taken to read variables.
    pub(super) has_variables: bool,
}

/// What is kept of the previous snapshot, to compare the next snapshot with.
#[derive(Default)]
pub struct History {
    counts: Option<HashMap<u64, i64>>,
    /// A fingerprint of each continuation: its identity, where it was suspended, and how often it had been resumed.
    fingerprints: HashSet<u64>,
}

impl Board {
    /// Summarises `snapshot` and compares it with the previous snapshot in `history`, then updates `history`.
    pub fn new(snapshot: Snapshot, history: &mut History) -> Self {
        let before = std::mem::take(history);
        let mut groups: Vec<Summary> = snapshot
            .groups
            .iter()
            .map(|group| summarise(&snapshot, group, &before, &mut history.fingerprints))
            .collect();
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
                let text = format!("{} {}", thread.tid, lines(thread_texts(&snapshot, thread)));
                text.to_lowercase()
            })
            .collect();
        let findings =
            findings(&snapshot).into_iter().map(|finding| (finding.title, finding.sentences)).collect();
        Self {
            snapshot,
            interval: None,
            findings,
            groups,
            thread_text,
            has_history: before.counts.is_some(),
            has_variables: false,
        }
    }
}

fn summarise(
    snapshot: &Snapshot,
    group: &Group,
    before: &History,
    fingerprints: &mut HashSet<u64>,
) -> Summary {
    let first = group.members().next().unwrap_or_default();
    let waits_on = WaitsFor::in_column(group);
    let sites: Vec<String> =
        first.iter().filter_map(|fiber| fiber.created_at.as_ref()).map(|site| site.to_string()).collect();
    // Where the runtime keeps no creation site, use the function that the fiber was started with.
    let entry = || entry_frame(&group.stack).map(|frame| marked_label(&group.stack, frame));
    let site: String = sites.last().cloned().or_else(entry).unwrap_or_default();
    // An async task's frames have no addresses, so the key also covers lines and function names.
    let others = branches(group, first).into_iter().skip(1).map(|branch| branch.stack);
    let frames = [&group.stack].into_iter().chain(others).flat_map(|stack| &stack.frames);
    let places = Vec::from_iter(frames.map(|it| (it.address, it.module_address, it.line, &it.function)));
    let key = hash((0, &places, &waits_on, &group.effect, &sites));

    let mut members: Vec<(Reverse<Option<Duration>>, u32, bool)> = Vec::with_capacity(group.count());
    for (place, outermost) in (0..).zip(group.members().filter_map(<[Fiber]>::last)) {
        let fingerprint = hash((key, outermost.base, outermost.id, outermost.resumes));
        fingerprints.insert(fingerprint);
        let waited = outermost.wait.as_ref().and_then(|wait| wait.duration);
        let is_unmoved = if before.counts.is_some() {
            before.fingerprints.contains(&fingerprint)
        } else {
            waited >= Some(LONG_WAIT)
        };
        members.push((Reverse(waited), place, is_unmoved));
    }
    members.sort_unstable_by_key(|&(waited, place, _)| {
        (waited, group.member(place as usize).last().map(|fiber| fiber.id))
    });
    let mut member_text = String::new();
    for &(_, place, _) in &members {
        for text in member_texts(snapshot, group.member(place as usize)) {
            member_text.extend([&printable(&text), "\t"]);
        }
        member_text.push('\n');
    }
    Summary {
        keys: [key, hash((1, &waits_on)), hash((2, &site))],
        changes: None,
        unmoved: members.iter().filter(|&&(.., unmoved)| unmoved).count(),
        longest: members.first().and_then(|(Reverse(longest), ..)| *longest),
        text: format!("{waits_on}\n{}", lines(group_texts(group))).to_lowercase(),
        member_text: member_text.to_lowercase(),
        waits_on: printable(&waits_on).into(),
        site: printable(&site).into(),
        top: top_frame(&group.stack).map(|frame| marked_label(&group.stack, frame)).unwrap_or_default(),
        members: members.into_iter().map(|(_, place, unmoved)| (place, unmoved)).collect(),
    }
}

/// Joins the texts, one per line. A repeated text, as from recursion, is kept only once.
fn lines<'a>(texts: impl Iterator<Item = Cow<'a, str>>) -> String {
    let mut seen: HashSet<Cow<'_, str>> = HashSet::default();
    texts.filter(|text| seen.insert(text.clone())).collect::<Vec<_>>().join("\n")
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}
