//! One loaded copy of tokio, in one snapshot.

use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashSet;

use super::known::{Known, Subject, polls_of, take_batch};
use super::listed::{BlockOn, Listed};
use super::tasks::{Module, Task};
use crate::fibers::{Batch, Context, Instance, Observations, Proof, Wanted};
use crate::runtimes::polling::Sieve;
use crate::runtimes::shapes::MadeTask;

pub(super) struct Listing {
    subject: Subject,
    known: Arc<Mutex<Option<Known>>>,
    /// The tasks that have not been given out yet, in reverse order.
    unread: Vec<MadeTask>,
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
        tasks: Vec<Task>,
        sieve: Option<Sieve>,
    ) -> (Self, Observations) {
        let headers = tasks.iter().filter(|_| cx.is_running).map(|task| task.header).collect();
        let emulation = Known::with(&known, &module, |known| {
            Some(known.emulation(cx, &module, polls_of(&module, &tasks), sieve?))
        });
        let subject = Subject { module, emulation };
        let mut listing = Self { subject, known, unread: Vec::new(), block_ons: Vec::new(), headers };
        let seen = listing.list(cx, tasks);
        (listing, seen)
    }

    /// Whether a future keeps wakers for its children, as `FuturesUnordered` does. Those may be anywhere in memory, but for
    /// a `JoinSet`'s, whose data are among `joiners`.
    pub fn may_have_far_wakers(&self, joiners: &HashSet<u64>) -> bool {
        self.subject.emulation.as_ref().is_some_and(|emulation| emulation.has_relays_other_than(joiners))
    }

    fn with_known<T>(&mut self, act: impl FnOnce(&mut Known, &mut Subject) -> T) -> T {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        act(known.get_or_insert_with(|| Known::new(&self.subject.module)), &mut self.subject)
    }

    fn list(&mut self, cx: &mut Context<'_>, tasks: Vec<Task>) -> Observations {
        self.unread = Vec::new();
        let Listed { block_ons, tasks, seen, .. } =
            self.with_known(|known, subject| known.list(cx, subject, tasks));
        (self.block_ons, self.unread) = (block_ons, tasks);
        self.unread.reverse();
        seen
    }
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        Some(take_batch(&mut self.unread)?.into_iter().map(MadeTask::into_continuation).collect())
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch {
        let (mut listed, block_ons) = (Listed::default(), std::mem::take(&mut self.block_ons));
        let tasks = self.subject.module.vtables.tasks_at(&mut cx.memory, handles);
        self.with_known(|known, subject| {
            known.add_tasks(cx, subject, tasks, &mut listed);
            for (_, waiter) in block_ons.iter().filter(|(base, _)| handles.contains(base)) {
                known.add_block_on(cx, &subject.module.vtables, waiter, &mut listed);
            }
            if known.lacks_types() {
                let threads =
                    cx.threads.iter().filter(|thread| handles.contains(&thread.top.sp())).cloned().collect();
                known.add_polled_block_ons(cx, subject, threads, &mut listed);
            }
            if wanted == Wanted::WaitGraph {
                listed.seen.graph = known.wait_graph(cx, subject, &mut listed);
            }
        });
        self.block_ons = block_ons;
        Batch {
            observations: listed.seen,
            ..listed.tasks.into_iter().map(MadeTask::into_continuation).collect()
        }
    }

    /// Rereads the tasks found earlier. Tasks never move, so one that is gone has finished, and the count of moved ones is 0.
    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        let tasks = self.subject.module.vtables.tasks_at(&mut cx.memory, &self.headers);
        (0, self.list(cx, tasks))
    }

    /// A task's running flag is set before its future is polled, and cleared only afterwards.
    fn proof(&self) -> Proof {
        Proof::Flag
    }
}
