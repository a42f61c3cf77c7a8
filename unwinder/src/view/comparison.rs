//! How the groups of a snapshot differ from those of an earlier one.

use std::hash::Hash;

use foldhash::HashMap;

use super::branches::branches;
use super::entry::Entry;
use super::wait::WaitsFor;
use crate::model::Owner;
use crate::runtimes::owner::owner;
use crate::snapshot::{LoadedModule, Snapshot};
use crate::symbols::Frame;

/// How one entry has changed.
#[derive(Clone, Debug, Default)]
pub struct Change {
    /// How many more continuations it has.
    pub count: i64,
    /// The ids of those that waited in the same place before, and are not known to have run since. `None` if there are no ids to go by.
    pub unmoved: Option<Vec<u64>>,
}

/// A snapshot's entries against those of a base.
#[derive(Clone, Debug)]
pub struct Comparison<'a> {
    /// The change of each entry.
    pub changes: Vec<Change>,
    /// The base's entries that have no counterpart.
    pub gone: Vec<Entry<'a>>,
    /// Async tasks were read from their types on one side only, so that their stacks may differ for no other reason.
    pub is_uneven: bool,
    /// The earlier snapshot.
    pub base: &'a Snapshot,
}

/// What makes two frames the same.
#[derive(Clone, Copy)]
struct Likeness {
    by_address: bool,
    is_uneven: bool,
}

/// Whether async tasks were read by polling, which gives their frames addresses in a file. `None` if there are no such tasks.
fn were_tasks_polled(snapshot: &Snapshot) -> Option<bool> {
    let frames =
        snapshot.groups.iter().flat_map(|group| &group.stack.frames).filter(|frame| frame.address == 0);
    frames.map(|frame| frame.module_address.is_some()).max()
}

/// Compares `entries` of `snapshot` with `earlier` ones of `base`.
pub fn compare<'a>(
    snapshot: &Snapshot,
    entries: &[Entry<'_>],
    base: &'a Snapshot,
    earlier: Vec<Entry<'a>>,
) -> Comparison<'a> {
    // Addresses do not depend on which names each side has, but only names hold from one build to the next.
    let has_same_files = |one: &Snapshot, other: &Snapshot| {
        let is_replaced = |it: &LoadedModule| {
            other
                .modules
                .iter()
                .any(|them| them.path.file_name() == it.path.file_name() && them.build_id != it.build_id)
        };
        !one.modules.is_empty() && !other.modules.is_empty() && !one.modules.iter().any(is_replaced)
    };
    let is_uneven =
        were_tasks_polled(snapshot).zip(were_tasks_polled(base)).is_some_and(|(now, before)| now != before);
    let likeness = Likeness { by_address: has_same_files(snapshot, base), is_uneven };
    let mut before: HashMap<_, Vec<usize>> = HashMap::default();
    earlier
        .iter()
        .enumerate()
        .for_each(|(index, entry)| before.entry(key(entry, likeness)).or_default().push(index));

    let is_same_process = (snapshot.pid, &snapshot.name) == (base.pid, &base.name);
    let keys = Vec::from_iter(entries.iter().map(|entry| key(entry, likeness)));
    let mut unspent: HashMap<_, usize> = before
        .iter()
        .map(|(key, indices)| (key, indices.iter().map(|&it| earlier[it].count).sum()))
        .collect();
    let last_with: HashMap<_, usize> = keys.iter().zip(0..).collect();
    let change = |(index, (entry, key)): (usize, (&Entry<'_>, _))| {
        // Entries that cannot be told apart share the base's count, each taking no more than it has, and the last the rest.
        let left = unspent.entry(key).or_default();
        let had = if last_with[key] == index { *left } else { entry.count.min(*left) };
        *left -= had;
        let counterparts = before.get(key).into_iter().flatten().map(|&index| &earlier[index]);
        let unmoved =
            (is_same_process && !entry.ids.is_empty()).then(|| unmoved(entry, counterparts)).flatten();
        Change { count: entry.count as i64 - had as i64, unmoved }
    };
    let changes = entries.iter().zip(&keys).enumerate().map(change).collect();
    let gone =
        earlier.iter().filter(|entry| !last_with.contains_key(&key(entry, likeness))).cloned().collect();
    Comparison { changes, gone, is_uneven, base }
}

/// `None` if the earlier entries have no ids, as in the dumps of older releases.
fn unmoved<'a>(entry: &Entry<'_>, earlier: impl Iterator<Item = &'a Entry<'a>>) -> Option<Vec<u64>> {
    let resumes = |entry: &Entry<'_>| -> HashMap<u64, Option<u64>> {
        let members =
            entry.group.members().filter_map(|fibers| Some((fibers.last()?.id?, fibers.last()?.resumes)));
        members.filter(|(id, _)| entry.ids.binary_search(id).is_ok()).collect()
    };
    let (now, mut before) = (resumes(entry), HashMap::<u64, Option<u64>>::default());
    for entry in earlier {
        before.extend(Some(resumes(entry)).filter(|ids| !ids.is_empty())?);
    }
    let is_unmoved = |id: &u64| {
        before.get(id).is_some_and(|before| before.zip(now[id]).is_none_or(|(before, now)| before == now))
    };
    Some(entry.ids.iter().copied().filter(is_unmoved).collect())
}

/// What two entries have in common if they are the same group.
fn key(
    Entry { group, fibers, .. }: &Entry<'_>,
    Likeness { by_address, is_uneven }: Likeness,
) -> impl Eq + Hash + use<> {
    let place = |frame: &Frame| {
        if is_uneven && frame.address == 0 {
            return (frame.function.clone(), None, None);
        }
        let name = frame.function.clone().filter(|_| !by_address || frame.module_address.is_none());
        let address = frame.module_address.filter(|_| name.is_none());
        (name, address, frame.line.filter(|_| address.is_none()))
    };
    let others = branches(group, fibers).into_iter().skip(1).map(|branch| branch.stack);
    let frames =
        [&group.stack].into_iter().chain(others).flat_map(|stack| &stack.frames).filter(|frame| {
            !frame.inlined && (!is_uneven || frame.address != 0 || owner(frame) == Owner::User)
        });
    let sites = Vec::from_iter(fibers.iter().map(|fiber| fiber.created_at.clone()));
    // Only a dump that looks for leaks knows of them, so they do not tell groups apart.
    let wait = WaitsFor::of(group, fibers).in_heading();
    (group.runtime, wait, Vec::from_iter(frames.map(place)), sites)
}
