//! Prints the groups of threads and of continuations, for one process or merged over several.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::net::SocketAddr;

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::snapshot::{Snapshot, Thread};
use fiberscope_unwinder::symbols::Stack;
use fiberscope_unwinder::view::{
    Change, Entry, Owner, Part, Variables, WaitsFor, branches, call_notes, called_frame, count_of,
    entry_frame, fiber_label, fiber_noun, fibers_label, frame_under_dependencies, has_crashed, has_gil,
    has_named_fibers, holder_notes, idle_label, is_saved, marked_label, object_notes, outline, owner,
    peer_notes, peers, printable, thread_call, thread_doings, thread_outline, thread_wait, top_frame, tree,
};

use super::changes::unmoved_note;
use super::{Printer, Styles};
use crate::dump::Selection;

/// A group's entry in one process, with its change if there is a base.
type InProcess<'a> = (&'a Snapshot, &'a Entry<'a>, Option<&'a Change>);

/// How many threads or processes are named in a list.
const NAMED: usize = 8;

/// Joins the first few texts with commas.
pub(super) fn first_few(texts: impl Iterator<Item = String>) -> String {
    let mut texts = Vec::from_iter(texts.take(NAMED + 1));
    if let Some(beyond) = texts.get_mut(NAMED) {
        *beyond = "...".into();
    }
    texts.join(", ")
}

/// Puts items with equal keys together, in the order of their first appearance. An item with no key stays alone.
pub(super) fn by_key<T, K: Eq + Hash>(
    items: impl Iterator<Item = T>,
    key: impl Fn(&T) -> Option<K>,
) -> Vec<Vec<T>> {
    let (mut groups, mut places) = (Vec::<Vec<T>>::new(), HashMap::<K, usize>::new());
    for item in items {
        let place = key(&item).map_or(groups.len(), |key| *places.entry(key).or_insert(groups.len()));
        match groups.get_mut(place) {
            Some(group) => group.push(item),
            None => groups.push(vec![item]),
        }
    }
    groups
}

/// A key for a stack that is the same in all processes of a program, wherever each has loaded its modules.
fn likeness(stack: &Stack) -> impl Eq + Hash {
    let frames = stack.frames.iter().map(|it| {
        (&it.module, it.module_address.unwrap_or(it.address), &it.function, it.line, it.guessed, it.boundary)
    });
    (Vec::from_iter(frames), stack.end)
}

impl Printer<'_> {
    pub(super) fn groups(&mut self, processes: &[&Selection<'_>]) -> io::Result<()> {
        if self.brief {
            writeln!(self.out)?;
        }
        if processes.iter().any(|it| it.comparison.is_some()) {
            self.entry_groups(processes)?;
            self.thread_groups(processes)
        } else {
            self.thread_groups(processes)?;
            self.entry_groups(processes)
        }
    }

    fn thread_groups(&mut self, processes: &[&Selection<'_>]) -> io::Result<()> {
        let (full, each) = (self.full, self.each);
        let threads = processes.iter().flat_map(|it| it.threads.iter().map(|&thread| (it.snapshot, thread)));
        // A thread stays alone if it has crashed, or runs named fibers, whose names must show. A runtime's idle threads
        // form one group, even if their stacks differ.
        let thread_groups = by_key(threads, |&(snapshot, thread)| {
            let is_single =
                each || has_gil(thread) || has_named_fibers(&thread.fibers) || has_crashed(snapshot, thread);
            (!is_single)
                .then(|| idle_label(&thread.stack).filter(|_| !full).ok_or_else(|| likeness(&thread.stack)))
        });
        thread_groups.iter().try_for_each(|threads| self.threads(threads))
    }

    fn entry_groups(&mut self, processes: &[&Selection<'_>]) -> io::Result<()> {
        let entries = processes
            .iter()
            .flat_map(|it| it.changed_entries().map(|(entry, change)| (it.snapshot, entry, change)));
        let mut entry_groups = by_key(entries, |&(_, Entry { group, fibers, .. }, _)| {
            (processes.len() > 1).then(|| {
                let others =
                    Vec::from_iter(branches(group, fibers).into_iter().map(|branch| likeness(branch.stack)));
                let sites = Vec::from_iter(fibers.iter().map(|fiber| &fiber.created_at));
                (group.runtime, WaitsFor::in_column(group), likeness(&group.stack), others, sites)
            })
        });
        entry_groups.sort_by_cached_key(|entries| {
            // Those that only serve another, in a library's code, would bury the ones that matter.
            let is_late =
                self.brief && !entries[0].1.group.stack.frames.iter().any(|it| owner(it) == Owner::User);
            // What has grown comes first, then what has shrunk.
            let change = total_change(entries).unwrap_or(0);
            let count: usize = entries.iter().map(|(_, entry, _)| entry.count).sum();
            (Reverse((change > 0, change.abs())), is_late, Reverse(count))
        });
        let changed =
            entry_groups.partition_point(|entries| total_change(entries).is_some_and(|change| change != 0));
        entry_groups[..changed]
            .iter()
            .try_for_each(|entries| self.continuations(entries, processes.len(), false))?;
        for comparison in processes.iter().filter_map(|it| it.comparison.as_ref()) {
            comparison
                .gone
                .iter()
                .try_for_each(|entry| self.continuations(&[(comparison.base, entry, None)], 1, true))?;
        }
        entry_groups[changed..]
            .iter()
            .try_for_each(|entries| self.continuations(entries, processes.len(), false))
    }

    /// Prints a group's heading with its notes: below it, or with `--brief` on the same line.
    fn heading(&mut self, title: &str, notes: &[String]) -> io::Result<()> {
        let Styles { heading, boundary, .. } = self.styles;
        if self.brief {
            let notes = String::from_iter(notes.iter().flat_map(|note| ["; ", note]));
            return writeln!(self.out, "{heading}{title}{heading:#}{boundary}{notes}{boundary:#}");
        }
        writeln!(self.out, "\n{heading}{title}{heading:#}")?;
        notes.iter().try_for_each(|note| writeln!(self.out, "  {boundary}{note}{boundary:#}"))
    }

    /// ", in app::serve", which with `--brief` stands for the whole stack.
    fn brief_place(&self, stack: &Stack) -> Option<String> {
        if !self.brief {
            return None;
        }
        let frame = top_frame(stack).filter(|frame| matches!(owner(frame), Owner::User | Owner::Dependency));
        frame.map(|frame| format!(", in {}", marked_label(stack, frame)))
    }

    fn threads(&mut self, all: &[(&Snapshot, &Thread)]) -> io::Result<()> {
        let ((snapshot, first), threads) = (all[0], Vec::from_iter(all.iter().map(|&(_, thread)| thread)));
        let names = first_few(threads.iter().map(|thread| match &thread.name {
            Some(name) => format!("{} ({})", thread.tid, printable(name)),
            None => thread.tid.to_string(),
        }));
        let mut heading = match threads.len() {
            1 => format!("thread {names}"),
            count => format!("{count} threads: {names}"),
        };
        if let Some(idle) = idle_label(&first.stack).filter(|_| !self.full) {
            self.has_folded = true;
            // An idle thread's call says nothing, unless the thread polls network sockets that no task stands for.
            let is_telling = |&(snapshot, thread): &(&Snapshot, &Thread)| {
                let peers =
                    thread_wait(thread).map(|wait| peers(snapshot, snapshot.pid, wait)).unwrap_or_default();
                peers.iter().any(|(name, _)| name.parse::<SocketAddr>().is_ok())
                    || thread_call(snapshot, thread).state.is_some()
            };
            let notes = call_notes(&Vec::from_iter(all.iter().copied().filter(is_telling)));
            return self.heading(&format!("{heading}: {}", count_of(threads.len() as u64, idle)), &notes);
        }
        let parts = thread_outline(&first.stack, self.full);
        if let Some(Part::Callee(frames)) = parts.first()
            && let Some(called) = called_frame(frames)
        {
            heading += &format!(" in {}", self.function(called));
        }
        if let Some(signal) = snapshot.signal.filter(|_| has_crashed(snapshot, first)) {
            heading += &format!(", which took {}", signal.name);
        }
        heading.extend(thread_doings(&threads).iter().flat_map(|doing| [", ", doing]));
        heading.extend(self.brief_place(&first.stack));
        let mut notes =
            holder_notes(all.iter().filter_map(|&(snapshot, thread)| Some((snapshot, thread_wait(thread)?))));
        notes.extend(call_notes(all));
        let variables = if self.locals { Variables::of_thread(first) } else { Variables::default() };
        notes.extend(
            (threads.len() > 1 && !variables.is_empty())
                .then(|| format!("variables are those of thread {}", first.tid)),
        );
        self.heading(&heading, &notes)?;
        if self.brief {
            Ok(())
        } else {
            self.stack(&first.stack, &parts, &shared_fiber_labels(&threads), (&[], 0), variables)
        }
    }

    /// Prints one group of continuations. `all` has its entry in each process that has it, of `process_count`. With `is_gone`, the
    /// group is only in the base.
    fn continuations(
        &mut self,
        all: &[InProcess<'_>],
        process_count: usize,
        is_gone: bool,
    ) -> io::Result<()> {
        let mut entry = Cow::Borrowed(all[0].1);
        all[1..].iter().for_each(|(_, other, _)| entry.to_mut().merge(other));
        let stack = &entry.group.stack;
        let parts = outline(stack, self.full);
        // If no effect or wait says what the continuations wait for, name the library function that the program called.
        let has_known_wait =
            entry.group.effect.is_some() || entry.fibers.last().is_some_and(|it| it.wait.is_some());
        let called = match parts.first() {
            Some(Part::Callee([.., called])) if !has_known_wait => called.function.as_ref().and(Some(called)),
            _ => None,
        };
        // If a stack has none of the program's frames, name the function that it started in, to tell the groups apart.
        let entry_of_library =
            entry_frame(stack).filter(|frame| has_known_wait && owner(frame) == Owner::Dependency);
        let place = frame_under_dependencies(stack).or(called).or(entry_of_library);
        let place =
            place.map(|frame| format!(", in {}", self.function(frame))).or_else(|| self.brief_place(stack));

        let waits = Vec::from_iter(all.iter().map(|&(snapshot, entry, _)| (snapshot, entry.waits())));
        let mut notes = object_notes(entry.shared_waits(), self.full);
        notes.extend(holder_notes(
            waits.iter().flat_map(|(snapshot, waits)| waits.iter().map(|wait| (*snapshot, wait))),
        ));
        notes.extend(peer_notes(
            all.iter()
                .flat_map(|&(snapshot, entry, _)| entry.shared_waits().map(move |wait| (snapshot, wait))),
        ));
        if all.len() < process_count {
            let noun = if all.len() == 1 { "process" } else { "processes" };
            notes.push(format!(
                "only in {noun} {}",
                first_few(all.iter().map(|(snapshot, ..)| snapshot.pid.to_string()))
            ));
        }
        if let [(_, _, Some(change))] = all {
            notes.extend(unmoved_note(change, entry.count));
        }
        let variables =
            if self.locals && !is_gone { Variables::of_member(&entry.fibers) } else { Variables::default() };
        if let Some(shown) =
            entry.group.member(entry.first).last().filter(|_| entry.count > 1 && !variables.is_empty())
        {
            let id = shown.id.filter(|_| !is_saved(all[0].0));
            notes.push(format!(
                "variables are those of {}",
                id.map_or("one of them".into(), |id| format!("{} {id}", fiber_noun(shown)))
            ));
        }
        let change = match total_change(all) {
            _ if is_gone => format!("-{} gone: ", entry.count),
            Some(change) => format!("{change:+} now "),
            None => String::new(),
        };
        self.heading(&format!("{change}{}{}", entry.heading(), place.unwrap_or_default()), &notes)?;
        if self.brief {
            return Ok(());
        }
        let mut fibers: Vec<String> = entry.fibers.iter().map(fiber_label).collect();
        if let Some((outermost, label)) = fibers.last_mut().zip(entry.base_label()) {
            *outermost = label;
        }
        match tree(&entry, self.full) {
            Some((lines, trunk)) => self.stack(
                &trunk,
                &outline(&trunk, self.full),
                &fibers,
                (&lines, stack.frames.len() - trunk.frames.len()),
                variables,
            ),
            None => self.stack(stack, &parts, &fibers, (&[], 0), variables),
        }
    }
}

fn total_change(entries: &[InProcess<'_>]) -> Option<i64> {
    entries.iter().filter_map(|&(.., change)| Some(change?.count)).reduce(|sum, count| sum + count)
}

/// A label for each fiber on the stack that these threads share, with only what is true for all of them.
fn shared_fiber_labels(threads: &[&Thread]) -> Vec<String> {
    let mut fibers: Vec<Fiber> = threads[0].fibers.clone();
    for (place, other) in threads[1..].iter().flat_map(|thread| thread.fibers.iter().enumerate()) {
        let Some(shared) = fibers.get_mut(place) else { continue };
        shared.id = None;
        shared.created_at.take_if(|site| Some(&*site) != other.created_at.as_ref());
    }
    let mut labels: Vec<String> = fibers.iter().map(fiber_label).collect();
    let ids = Vec::from_iter(threads.iter().filter_map(|thread| thread.fibers.last()?.id).take(NAMED));
    if let Some((label, shared)) = labels.last_mut().zip(fibers.last()).filter(|_| ids.len() > 1) {
        *label = fibers_label(shared, &ids, threads.len());
    }
    labels
}
