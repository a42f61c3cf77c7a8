//! The stacks and continuations of a saved dump.

use std::cmp::Reverse;
use std::num::NonZeroU64;
use std::sync::Arc;

use foldhash::HashMap;

use super::parties::Parties;
use super::{format, instance, waits};
use crate::model::locals::Locals;
use crate::model::{AwaitTree, Fiber, Sort};
use crate::snapshot::Group;
use crate::symbols::{Frame, Stack};
use crate::walk::End;

/// The deepest that a task's branches may fork again.
const MAX_FORKS: usize = 200;

fn frame(saved: &format::Frame) -> Frame {
    let text = |text: &Option<format::Text>| text.clone().map(|it| it.0);
    Frame {
        address: saved.address.0,
        function: text(&saved.function),
        file: text(&saved.file),
        line: saved.line,
        module: text(&saved.module),
        mapping: None,
        module_address: saved.module_address.map(|it| it.0),
        function_start: saved.function_address.map(|it| it.0),
        inlined: saved.inlined,
        boundary: saved.fiber.is_some(),
        guessed: saved.guessed,
        same_code_as: saved.shares_code.then(|| "others".into()),
        is_interrupted: saved.interrupted,
    }
}

pub(super) fn stack(frames: &[format::Frame], stop_reason: Option<&str>) -> (Stack, Option<Locals>) {
    let end = stop_reason.map_or(End::Root, |code| End::with_code(code).unwrap_or(End::Damaged));
    let locals = Vec::from_iter(
        frames.iter().enumerate().filter_map(|(index, frame)| Some((index, frame.locals.clone()?))),
    );
    (
        Stack { frames: frames.iter().map(frame).collect(), end },
        (!locals.is_empty()).then(|| Arc::new(locals)),
    )
}

pub(super) fn fiber(saved: &format::Fiber, runtime: &str, parties: &mut Parties) -> Fiber {
    let name = saved.name.clone().map(|it| it.0);
    let sort = match runtime {
        "go" => Sort::Goroutine,
        "tokio" | "async-task" if name.is_some() => Sort::Future,
        "tokio" | "async-task" | "asyncio" | "cpp20" => Sort::Task,
        "greenlet" => Sort::Greenlet,
        _ => Sort::Fiber,
    };
    let labels =
        Vec::from_iter(saved.labels.iter().map(|(name, value)| (Arc::from(&**name), value.0.clone())));
    Fiber {
        id: saved.id,
        name,
        resumes: saved.resumes,
        created_at: saved.created_at.as_ref().map(waits::site),
        wait: saved.wait.as_ref().map(|wait| Box::new(parties.own_wait(wait))),
        parent: saved.parent.and_then(NonZeroU64::new),
        labels: (!labels.is_empty()).then(|| Arc::new(labels)),
        sort,
        ..Fiber::default()
    }
}

/// The groups of process `pid`. Continuations that were saved singly are grouped again.
pub(super) fn all(saved: Vec<format::Continuation>, pid: u32, parties: &mut Parties) -> Vec<Group> {
    let (mut groups, mut places) = (Vec::<Group>::new(), HashMap::default());
    for mut group in saved.into_iter().filter(|it| it.count > 0).map(|it| group(&it, pid, parties)) {
        let waits = group
            .member(0)
            .last()
            .and_then(|it| it.wait.as_ref())
            .map(|it| (it.kind.clone(), it.created_at.clone()));
        let sites = Vec::from_iter(group.member(0).iter().map(|fiber| fiber.created_at.clone()));
        let key = (
            group.runtime,
            group.stack.clone(),
            group.tree.clone(),
            group.effect.clone(),
            [group.started, group.leaked],
            waits,
            sites,
        );
        let place = if group.is_summary { groups.len() } else { *places.entry(key).or_insert(groups.len()) };
        match groups.get_mut(place) {
            Some(known) => known.fibers.append(&mut group.fibers),
            None => groups.push(group),
        }
    }
    groups.sort_by_key(|group| Reverse(group.count()));
    groups
}

fn group(saved: &format::Continuation, pid: u32, parties: &mut Parties) -> Group {
    let instance = instance(pid, saved.runtime.as_deref().unwrap_or("fiberscope"));
    let (stack, locals) = stack(&saved.frames, saved.stop_reason.as_deref());
    // The last frame of a whole stack is the base of the outermost fiber, and so is that of any task.
    let has_outermost = stack.end.is_complete() || stack.frames.last().is_some_and(|last| last.address == 0);
    let inner = saved.frames[..saved.frames.len().saturating_sub(has_outermost.into())]
        .iter()
        .filter_map(|it| it.fiber.as_deref());
    let mut chain =
        Vec::from_iter(inner.chain([&saved.fiber]).map(|it| fiber(it, instance.runtime, parties)));
    let last = chain.len() - 1;
    let others =
        saved.branches.iter().skip(1).map(|branch| branch.wait.as_ref().map(|wait| parties.own_wait(wait)));
    chain[last].other_waits = Some(Vec::from_iter(others)).filter(|all| !all.is_empty()).map(Arc::new);

    let mut ids = saved.members.iter().flatten().flat_map(|&[first, last]| first..=last);
    let mut fibers: Vec<Fiber> = Vec::with_capacity(saved.count * chain.len());
    for member in 0..saved.count {
        fibers.extend_from_slice(&chain);
        let outermost = &mut fibers[member * chain.len() + last];
        (outermost.id, outermost.base) = (ids.next().or(outermost.id), member as u64);
    }
    fibers[last].locals = locals;

    let paths = Vec::from_iter(
        saved
            .branches
            .iter()
            .map(|branch| (Vec::from_iter(branch.frames.iter().rev().map(frame)), branch.count)),
    );
    let tree = (paths.len() > 1 || paths.iter().any(|&(_, count)| count > 1))
        .then(|| Arc::new(AwaitTree { end: stack.end, ..tree(&paths, 0, 0) }));
    let branches = paths.iter().skip(1).map(|(frames, _)| {
        let mut frames = Vec::from_iter(frames.iter().rev().cloned());
        frames.last_mut().into_iter().for_each(|outermost| outermost.boundary = true);
        Stack { frames, end: stack.end }
    });
    Group {
        runtime: instance.runtime,
        instance,
        effect: saved.effect.clone().map(|it| it.0),
        started: saved.started.unwrap_or(saved.effect.is_some()),
        leaked: saved.leaked,
        branches: branches.collect(),
        stack,
        tree,
        fibers,
        chain_len: chain.len(),
        saved: Vec::new(),
        is_summary: saved.count > 1,
    }
}

/// The tree whose leaves are `paths`, each outermost first and with a count. They agree on the frames before `depth`.
fn tree(paths: &[(Vec<Frame>, usize)], depth: usize, forks: usize) -> AwaitTree {
    let (first, times) = &paths[0];
    let node = |end: usize, branches: Vec<AwaitTree>, times: usize| AwaitTree {
        frames: first.get(depth..end).unwrap_or_default().to_vec(),
        branches,
        times,
        end: End::Root,
    };
    if paths.len() == 1 && forks > 0 {
        return node(first.len(), Vec::new(), *times);
    }
    // Each leaf keeps at least its own frame.
    let is_shared = |&index: &usize| {
        paths.iter().all(|(frames, _)| index + 1 < frames.len() && frames[index] == first[index])
    };
    let fork = depth + (depth..).take_while(is_shared).count();
    let goes_on = |frames: &[Frame]| fork + 1 < frames.len() && forks < MAX_FORKS;
    let branches =
        paths.chunk_by(|(one, _), (other, _)| goes_on(one) && goes_on(other) && one[fork] == other[fork]);
    node(fork, branches.map(|paths| tree(paths, fork, forks + 1)).collect(), 1)
}
