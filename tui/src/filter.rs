//! Which threads and continuations a search finds.

use std::sync::Arc;

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::snapshot::{Group, Snapshot, Thread};
use fiberscope_unwinder::symbols::Stack;

/// Continuations of one group that are shown together.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    /// Has their stack and their effect.
    pub group: &'a Group,
    /// How many they are.
    pub count: usize,
    /// What is true of the fibers of all of them, as in [`Group::members`].
    pub fibers: Vec<Fiber>,
}

/// The threads for which `matches` accepts the name, a function, a file, or a fiber's name or site.
pub fn threads<'a>(snapshot: &'a Snapshot, matches: &dyn Fn(&str) -> bool) -> Vec<&'a Thread> {
    let found = |thread: &&Thread| {
        matches(thread.name.as_deref().unwrap_or_default())
            || in_stack(&thread.stack, matches)
            || in_sites(&thread.fibers, matches)
            || in_names(&thread.fibers, matches)
    };
    snapshot.threads.iter().filter(found).collect()
}

/// The continuations for which `matches` accepts the effect, a function, a file, or a fiber's name
/// or site: in groups with the largest first or, with `each`, one by one.
pub fn entries<'a>(snapshot: &'a Snapshot, matches: &dyn Fn(&str) -> bool, each: bool) -> Vec<Entry<'a>> {
    let mut entries: Vec<Entry<'a>> = Vec::new();
    for group in &snapshot.groups {
        let all_match = matches(group.effect.as_deref().unwrap_or_default())
            || in_stack(&group.stack, matches)
            || group.members().take(1).any(|fibers| in_sites(fibers, matches));
        let members = group.members().filter(|fibers| all_match || in_names(fibers, matches));
        let single = |fibers: &[Fiber]| Entry { group, count: 1, fibers: fibers.to_vec() };
        if each {
            entries.extend(members.map(single));
        } else {
            entries.extend(members.fold(None, |entry: Option<Entry<'a>>, fibers| {
                Some(entry.map_or_else(|| single(fibers), |entry| entry.with(fibers)))
            }));
        }
    }
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.count));
    entries
}

impl Entry<'_> {
    fn with(mut self, member: &[Fiber]) -> Self {
        self.count += 1;
        for (shared, fiber) in self.fibers.iter_mut().zip(member) {
            shared.id = None;
            shared.resumes.take_if(|resumes| Some(*resumes) != fiber.resumes);
            shared.name.take_if(|name| Some(&*name) != fiber.name.as_ref());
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
