//! The texts by which a search finds a thread or a continuation.

use std::borrow::Cow;

use super::wait::{resource_label, waits_of};
use crate::model::Fiber;
use crate::snapshot::{Group, Thread};
use crate::symbols::Stack;

/// A thread's name, its functions and files, what it waits for, and its fibers' sites and names.
pub fn thread_texts(thread: &Thread) -> impl Iterator<Item = Cow<'_, str>> {
    let name = thread.name.as_deref().unwrap_or_default();
    let of_fibers = sites(&thread.fibers).chain(member_texts(&thread.fibers));
    let wait = thread.wait.iter().map(resource_label);
    [name.into()].into_iter().chain(stack_texts(&thread.stack)).chain(of_fibers).chain(wait)
}

/// The texts that all members of a group share: the effect, `leaked`, the functions and files, and the creation sites.
pub fn group_texts(group: &Group) -> impl Iterator<Item = Cow<'_, str>> {
    let words =
        [group.effect.as_deref().unwrap_or_default()].into_iter().chain(group.leaked.then_some("leaked"));
    let stacks = [&group.stack].into_iter().chain(&group.branches).flat_map(stack_texts);
    words.map(Cow::from).chain(stacks).chain(group.members().take(1).flat_map(sites))
}

/// The texts of one member of a group: its fibers' names, and the resources that it waits for.
pub fn member_texts(fibers: &[Fiber]) -> impl Iterator<Item = Cow<'_, str>> {
    let names = fibers.iter().filter_map(|fiber| fiber.name.as_deref()).map(Cow::from);
    names.chain(fibers.iter().flat_map(waits_of).flatten().map(resource_label))
}

/// Each frame's function, its file, and `file:line` as the outputs show it.
fn stack_texts(stack: &Stack) -> impl Iterator<Item = Cow<'_, str>> {
    stack.frames.iter().flat_map(|frame| {
        let [function, file] = [&frame.function, &frame.file].map(|text| text.as_deref().map(Cow::from));
        let place = frame.file.as_ref().zip(frame.line).map(|(file, line)| format!("{file}:{line}").into());
        [function, file, place].into_iter().flatten()
    })
}

fn sites(fibers: &[Fiber]) -> impl Iterator<Item = Cow<'_, str>> {
    fibers.iter().filter_map(|fiber| fiber.created_at.as_ref()).map(|site| site.to_string().into())
}
