//! One loaded copy of tokio, in one snapshot.

use std::sync::{Arc, Mutex, PoisonError};

use super::known::{Known, Subject};
use super::listed::{BlockOn, Listed};
use super::tasks::{Module, Task};
use crate::fibers::{Batch, Context, Instance, Observations, Proof, Suspended, Wanted};
use crate::model::Fiber;
use crate::runtimes::polling::Sieve;

pub(super) struct Listing {
    subject: Subject,
    known: Arc<Mutex<Option<Known>>>,
    /// The continuations that have not been given out yet.
    unread: Vec<(Suspended, Option<Fiber>)>,
    /// The threads in `block_on`, each with the address of its future.
    block_ons: Vec<(u64, BlockOn)>,
    /// The address of every task found, if the process ran during the search. Otherwise empty.
    headers: Vec<u64>,
}

impl Listing {
    /// Lists `tasks`, which are sorted by address.
    pub fn new(
        cx: &mut Context<'_>,
        module: Module,
        known: Arc<Mutex<Option<Known>>>,
        tasks: &[Task],
        sieve: Option<Sieve>,
    ) -> (Self, Observations) {
        let headers = tasks.iter().filter(|_| cx.is_running).map(|task| task.header).collect();
        let emulation =
            Known::with(&known, &module, |known| Some(known.emulation(cx, &module, tasks, sieve?)));
        let subject = Subject { module, emulation };
        let mut listing = Self { subject, known, unread: Vec::new(), block_ons: Vec::new(), headers };
        let seen = listing.list(cx, tasks);
        (listing, seen)
    }

    /// Whether a future keeps wakers for its children, as `FuturesUnordered` does. Those may be anywhere in memory, but for
    /// a `JoinSet`'s, which are in `tasks`.
    pub fn may_have_far_wakers(&self, cx: &mut Context<'_>, tasks: &[Task]) -> bool {
        self.subject.emulation.as_ref().is_some_and(|emulation| {
            let joined = tasks.iter().filter(|task| task.state.has_joiner());
            let joiners = joined.filter_map(|task| cx.memory.read_words(task.joiner().start));
            emulation.has_relays_other_than(&joiners.map(|[_vtable, data]| data).collect())
        })
    }

    fn with_known<T>(&mut self, act: impl FnOnce(&mut Known, &mut Subject) -> T) -> T {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        act(known.get_or_insert_with(|| Known::new(&self.subject.module)), &mut self.subject)
    }

    fn list(&mut self, cx: &mut Context<'_>, tasks: &[Task]) -> Observations {
        self.unread = Vec::new();
        let Listed { block_ons, batch, .. } =
            self.with_known(|known, subject| known.list(cx, subject, tasks));
        (self.block_ons, self.unread) = (block_ons, batch.continuations);
        batch.observations
    }
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        (!self.unread.is_empty()).then(|| std::mem::take(&mut self.unread).into_iter().collect())
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch {
        let (mut listed, block_ons) = (Listed::default(), std::mem::take(&mut self.block_ons));
        let tasks = self.subject.module.vtables.tasks_at(&mut cx.memory, handles);
        self.with_known(|known, subject| {
            known.add_tasks(cx, subject, &tasks, &mut listed);
            for (_, waiter) in block_ons.iter().filter(|(base, _)| handles.contains(base)) {
                known.add_block_on(cx, &subject.module.vtables, waiter, &mut listed);
            }
            if known.lacks_types() {
                let threads =
                    cx.threads.iter().filter(|thread| handles.contains(&thread.top.sp())).cloned().collect();
                known.add_polled_block_ons(cx, subject, threads, &mut listed);
            }
            if wanted == Wanted::WaitGraph {
                listed.batch.observations.graph = known.wait_graph(cx, subject, &mut listed);
            }
        });
        self.block_ons = block_ons;
        listed.batch
    }

    /// Rereads the tasks found earlier. Tasks never move, so one that is gone has finished, and the count of moved ones is 0.
    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        let tasks = self.subject.module.vtables.tasks_at(&mut cx.memory, &self.headers);
        (0, self.list(cx, &tasks))
    }

    /// A task's running flag is set before its future is polled, and cleared only afterwards.
    fn proof(&self) -> Proof {
        Proof::Flag
    }
}
