//! Adds what a build's types do not show, by polling some of its tasks in the emulator: the fields of spans, and holds such
//! as of a guard in a box or of a channel's sender.

use foldhash::HashSet;

use super::{Known, pollable};
use crate::fibers::Context;
use crate::model::graph::{Party, WaitGraph};
use crate::model::{Cause, Fiber, WaitKind};
use crate::runtimes::polling::{Awaited, Emulation, Reading, Sieve};
use crate::runtimes::shapes::MadeTask;
use crate::runtimes::tokio::listed::Listed;
use crate::runtimes::tokio::locks;
use crate::runtimes::tokio::tasks::{Module, Task};
use crate::runtimes::tokio::untyped::{self, Waiter, Waiters};

/// The most tasks that are polled for their holds, and the most for their spans.
const MAX_POLLS: usize = 5_000;

impl Known {
    pub(super) fn add_what_types_lack(
        &mut self,
        cx: &mut Context<'_>,
        module: &Module,
        (polls, listed): (HashSet<u64>, &mut Listed),
        graph: &mut WaitGraph,
    ) {
        let vtables = self.for_polls(&module.image).0.loaded_at(module.image.bias);
        let learnt = &mut self.emulation(cx, module, polls, Sieve::new(vtables, &[]));
        let task_of = |cx: &mut Context<'_>, fiber: &Fiber| {
            module.vtables.task_at(&mut cx.memory, fiber.base).filter(|task| fiber.id == Some(task.id))
        };
        let (tasks, seen) = (&mut listed.tasks, &mut listed.seen);

        for &index in listed.with_spans.iter().take(MAX_POLLS) {
            let fiber = &mut tasks[index].fiber;
            fiber.labels = task_of(cx, fiber).and_then(|task| self.poll(cx, (module, learnt), &task)?.labels);
        }
        if listed.with_spans.len() > MAX_POLLS {
            let name = &module.name;
            seen.warn(
                Cause::NotSearched,
                format!("the fields of spans are read for only {MAX_POLLS} tokio tasks of {name}"),
            );
        }

        if tasks.iter().filter(|it| may_wait_for_task(&it.fiber)).count() > MAX_POLLS {
            return;
        }
        let mut waiters = Waiters::default();
        for MadeTask { fiber, tree, .. } in tasks.iter() {
            let Some(ref task) = task_of(cx, fiber) else { continue };
            let party = Party::Task { instance: module.id, id: task.id };
            if !may_wait_for_task(fiber) {
                waiters.add(Waiter::unpolled(party, task, tree.clone(), fiber.wait.as_deref().cloned()));
                continue;
            }
            let Some(reading) = self.poll(cx, (module, learnt), task) else { continue };
            // With no search for wakers, a poll does not reach the children of a `FuturesUnordered`.
            let has_unseen = reading.leaves.iter().any(|leaf| leaf.awaited == Awaited::Unknown);
            let mut waiter = Waiter::new(party, Some(task), reading).with_tree(tree.clone());
            waiter.is_partial |= has_unseen;
            waiters.add(waiter);
        }
        locks::add_what_is_new(graph, untyped::wait_graph(cx, self.reader(module, learnt), &waiters.all));
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        (module, learnt): (&Module, &mut Emulation),
        task: &Task,
    ) -> Option<Reading> {
        let pollable = pollable(module, task, self.kinds.get(&task.vtable.poll)?);
        let reading = self.reader(module, learnt).task(cx, pollable);
        if let Some(leaf) = reading.leaves.first() {
            learnt.note_slot_of_task(cx, leaf.slot);
        }
        Some(reading)
    }
}

fn may_wait_for_task(fiber: &Fiber) -> bool {
    use WaitKind::{Channel, FullChannel, Mutex, OneshotChannel, RwLock, Semaphore, Task};
    fiber.waits().any(|wait| {
        matches!(wait.typed_kind, Mutex | RwLock | Semaphore | Channel | FullChannel | OneshotChannel | Task)
    })
}
