//! Turns the tasks that have been read into continuations.

use std::sync::Arc;

use foldhash::HashMap;

use super::awaits::{FutureReader, Start, Walk};
use super::drop_glue::Dropper;
use super::kinds::Kind;
use super::locals;
use super::locks::Involved;
use super::tasks::Task;
use super::untyped::Waiters;
use crate::fibers::{Context, Observations, ThreadStack, rust};
use crate::model::graph::Party;
use crate::model::locals::MAX_WITH_LOCALS;
use crate::model::{AwaitTree, Fiber, Site, Sort, Wait, WaitKind};
use crate::runtimes::polling::{Failure, Reading};
use crate::runtimes::shapes::MadeTask;
use crate::symbols::types::EntryId;
use crate::walk::{End, Memory};

/// A thread in `block_on`, and the type of the future that it waits for.
pub(super) struct BlockOn {
    pub thread: ThreadStack,
    pub future: EntryId,
}

/// The result of one reading of the tasks.
#[derive(Default)]
pub(super) struct Listed {
    /// The threads in `block_on`, each with the address of its future.
    pub block_ons: Vec<(u64, BlockOn)>,
    pub tasks: Vec<MadeTask>,
    pub seen: Observations,
    pub involved: Vec<Involved>,
    pub waiters: Waiters,
    /// The indices of the `tasks` in whose types spans were found.
    pub with_spans: Vec<usize>,
    /// How many tasks have only their outermost frame.
    pub unread: usize,
    /// Why each poll that failed did so.
    pub failures: Vec<Failure>,
    /// The spawn sites, by the address of their `Location`.
    sites: HashMap<u64, Option<Arc<Site>>>,
}

impl Listed {
    pub fn fiber(&mut self, cx: &mut Context<'_>, task: &Task) -> Fiber {
        let location =
            task.vtable.spawn_site.and_then(|at| cx.memory.read_word(task.header.wrapping_add(at)));
        let site = |at: u64| {
            self.sites.entry(at).or_insert_with(|| rust::location(&mut cx.memory, at).map(Arc::new)).clone()
        };
        Fiber {
            base: task.header,
            id: Some(task.id),
            created_at: location.and_then(site),
            sort: Sort::Task,
            executor: task.owner as u32,
            ..Fiber::default()
        }
    }

    /// Adds a task as its types show it, or else with one frame.
    pub fn add_task(
        &mut self,
        reader: &mut FutureReader<'_>,
        (party, fiber): (Party, Fiber),
        task: &Task,
        kind: &Kind,
        is_late: bool,
    ) {
        self.unread += usize::from(kind.future.is_none());
        let header = task.header;
        let dropper =
            Dropper { function: task.vtable.dealloc.wrapping_add(reader.vtables.bias), argument: header };
        let start = kind.future.as_ref().filter(|_| !is_late).and_then(|future| {
            let address = future.locate(reader.memory, header)?;
            Some(Start { plan: future.found, address, waker: Some(header), dropper })
        });
        let mut walk = start.map(|start| reader.walk(&start)).unwrap_or_default();
        if walk.root.is_none() {
            walk.root = Some(reader.join(kind.frame, Vec::new()));
            walk.end = if kind.future.is_none() || is_late { End::NoTypes } else { End::Damaged };
        }
        if task.state.is_notified() && !walk.is_unstarted {
            walk.stuck.clear();
            if let Some(root) = &mut walk.root {
                root.waits[0] = Some(Wait::new(WaitKind::Worker, None));
            }
        }
        self.add_walk(reader, party, fiber, walk);
        self.mark_if_leaked(task);
    }

    pub fn add_walk(&mut self, reader: &mut FutureReader<'_>, party: Party, mut fiber: Fiber, walk: Walk) {
        let Walk { root: Some(root), is_unstarted, end, guards, mut stuck, has_spans, .. } = walk else {
            return;
        };
        if self.tasks.len() < MAX_WITH_LOCALS {
            fiber.locals = locals::read(&reader.plans.types, reader.memory, &root.coroutines);
        }
        if has_spans {
            self.with_spans.push(self.tasks.len());
        }
        if !guards.is_empty() || !stuck.is_empty() {
            stuck.shrink_to_fit();
            self.involved.push(Involved { party, address: fiber.base, shape: root.shape, guards, stuck });
        }
        let mut tree = reader.plans.shapes.tree(root.shape, end);
        if fiber.sort == Sort::Future {
            let mut guess = AwaitTree::clone(&tree);
            guess.frames[0].guessed = true;
            tree = Arc::new(guess);
        }
        self.tasks.push(MadeTask { unstarted: is_unstarted, ..MadeTask::new(fiber, tree, root.waits) });
    }

    pub fn add_reading(&mut self, fiber: Fiber, reading: &Reading, task: Option<&Task>) {
        self.failures.extend(reading.failure);
        self.tasks.push(reading.task(fiber, task.is_some_and(|it| it.state.is_notified())));
        task.into_iter().for_each(|task| self.mark_if_leaked(task));
    }

    /// Marks the continuation that was added last, which is `task`, if nothing can wake it.
    fn mark_if_leaked(&mut self, task: &Task) {
        if let Some(last) = self.tasks.last_mut() {
            last.leaked = !task.state.is_notified() && task.state.most_wakers() == 0;
        }
    }
}
