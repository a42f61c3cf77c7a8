//! The texts by which a search finds a thread or a continuation.

use std::borrow::Cow;

use super::calls::thread_call;
use super::label::{fiber_labels, parent_label};
use super::wait::resource_label;
use super::{objects, peers};
use crate::model::locals::Locals;
use crate::model::{Fiber, Wait};
use crate::snapshot::{Group, Snapshot, Thread};
use crate::symbols::Stack;

/// A thread's name, its functions and files, its system call and state, what it waits for, and its fibers' sites and names.
pub fn thread_texts<'a>(snapshot: &'a Snapshot, thread: &'a Thread) -> impl Iterator<Item = Cow<'a, str>> {
    let name = thread.name.as_deref().unwrap_or_default();
    let of_fibers = sites(&thread.fibers).chain(member_texts(snapshot, &thread.fibers));
    let wait = thread.wait.iter().flat_map(|wait| wait_texts(snapshot, wait));
    let call = std::iter::once_with(|| thread_call(snapshot, thread)).flat_map(|call| {
        let object = call
            .object
            .filter(|_| thread.wait.as_ref().is_none_or(|wait| wait.descriptors().next().is_none()));
        [call.name.map(Cow::from), call.state.map(Cow::from), object.map(Cow::from)].into_iter().flatten()
    });
    [name.into()]
        .into_iter()
        .chain(stack_texts(&thread.stack))
        .chain(of_fibers)
        .chain(wait)
        .chain(call)
        .chain(local_texts(thread.locals.as_ref()))
}

/// The texts that all members of a group share: the effect, `leaked`, the functions and files, and the creation sites.
pub fn group_texts(group: &Group) -> impl Iterator<Item = Cow<'_, str>> {
    let words =
        [group.effect.as_deref().unwrap_or_default()].into_iter().chain(group.leaked.then_some("leaked"));
    let stacks = [&group.stack].into_iter().chain(&group.branches).flat_map(stack_texts);
    words.map(Cow::from).chain(stacks).chain(group.members().take(1).flat_map(sites))
}

/// The texts of one member of a group: its fibers' names, labels and parents, its variables, and the resources that it waits for, with their peers.
pub fn member_texts<'a>(snapshot: &'a Snapshot, fibers: &'a [Fiber]) -> impl Iterator<Item = Cow<'a, str>> {
    let names = fibers.iter().filter_map(|fiber| fiber.name.as_deref()).map(Cow::from);
    let labels = fibers.iter().flat_map(fiber_labels).map(|(name, value)| format!("{name}={value}").into());
    let parents = fibers.iter().filter_map(parent_label).map(Cow::from);
    names
        .chain(labels)
        .chain(parents)
        .chain(fibers.iter().flat_map(|fiber| local_texts(fiber.locals.as_ref())))
        .chain(fibers.iter().flat_map(Fiber::waits).flat_map(|wait| wait_texts(snapshot, wait)))
}

fn wait_texts<'a>(snapshot: &'a Snapshot, wait: &'a Wait) -> impl Iterator<Item = Cow<'a, str>> {
    let peers =
        snapshot.survey.endpoints(snapshot.pid, wait).map(|(_, it)| peers::name(&snapshot.survey, it).into());
    let kind = (wait.noun() != &*wait.kind).then(|| Cow::from(&*wait.kind));
    [resource_label(wait)]
        .into_iter()
        .chain(kind)
        .chain(wait.objects().map(|it| objects::label(it).into()))
        .chain(peers)
        .chain(wait.saved_peers.iter().flat_map(|peers| peers.iter()).map(|(name, _)| Cow::from(name)))
}

/// Each frame's function, its file, and `file:line` as the outputs show it.
fn stack_texts(stack: &Stack) -> impl Iterator<Item = Cow<'_, str>> {
    stack.frames.iter().flat_map(|frame| {
        let [function, file] = [&frame.function, &frame.file].map(|text| text.as_deref().map(Cow::from));
        let place = frame.file.as_ref().zip(frame.line).map(|(file, line)| format!("{file}:{line}").into());
        [function, file, place].into_iter().flatten()
    })
}

fn local_texts(locals: Option<&Locals>) -> impl Iterator<Item = Cow<'_, str>> {
    let all = locals.into_iter().flat_map(|frames| frames.iter()).flat_map(|(_, variables)| variables);
    all.map(|local| format!("{} = {}", local.name, local.value).into())
}

fn sites(fibers: &[Fiber]) -> impl Iterator<Item = Cow<'_, str>> {
    fibers.iter().filter_map(|fiber| fiber.created_at.as_ref()).map(|site| site.to_string().into())
}
