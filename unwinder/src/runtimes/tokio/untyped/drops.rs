//! Drops tasks, and the futures passed to `block_on`, in the emulator.
//!
//! An async function that is marked as having returned drops nothing. So a second drop with that mark shows whether the
//! function has what the first drop has released.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::releases::{Releases, Wanted};
use super::waiter::Waiter;
use crate::emulate::{Event, Sandbox, Trial};
use crate::fibers::ThreadStack;
use crate::model::AwaitTree;
use crate::model::graph::Party;
use crate::runtimes::ownerless::Sleeper;
use crate::runtimes::polling::{MAX_STEPS, State, Wakers};
use crate::runtimes::tokio::tasks::Task;

/// The most steps for the first drops of all tasks together, and as many again for their second drops.
const MAX_TOTAL_STEPS: usize = 4_000_000;
/// The state of an async function that has returned.
const RETURNED: u64 = 1;

pub(super) struct Dropper<'a> {
    pub sandbox: Sandbox<'a>,
    pub wakers: &'a Wakers,
    pub start: Trial,
    /// The load bias of the tasks' module.
    pub bias: u64,
    pub threads: &'a [ThreadStack],
    pub wanted: &'a Wanted,
    pub steps: usize,
}

impl Dropper<'_> {
    /// Drops waiters until the steps run out, and gives what each has released, by its index. A holder seldom looks like many
    /// others, so the rarest trees go first.
    pub fn drop_each(&mut self, all: &[Waiter]) -> BTreeMap<usize, Releases> {
        let mut counts: HashMap<*const AwaitTree, usize> = HashMap::default();
        all.iter().for_each(|waiter| *counts.entry(Arc::as_ptr(&waiter.tree)).or_default() += 1);
        let mut order = Vec::from_iter((0..all.len()).filter(|&index| self.wanted.may_be_with(&all[index])));
        order.sort_by_key(|&index| counts[&Arc::as_ptr(&all[index].tree)]);
        let drop = |index: usize| (self.steps < MAX_TOTAL_STEPS).then(|| (index, self.drop(&all[index])));
        order.into_iter().map_while(drop).collect()
    }

    fn drop(&mut self, waiter: &Waiter) -> Releases {
        let mut releases = self.drop_without(waiter, &[]);
        // A thread's frames have more than the future, such as the runtime with its tasks.
        if let (None, Some(outermost)) = (waiter.task, waiter.states.last()) {
            let by_others = self.drop_without(waiter, &[outermost.address]);
            releases.permits.retain(|&lock, _| !by_others.includes(lock));
            releases.locks_of_threads.clear();
            releases.closed.clear();
        }
        releases
    }

    /// The innermost of `states`, which are of `waiter`'s async functions, that has `lock` in it.
    pub fn keeper(&mut self, waiter: &Waiter, states: &[State], lock: u64) -> Option<State> {
        // A wait that is spared stays in its queue, and is given what its own task releases.
        let keeps = |state: &&State| {
            self.drop_again(waiter, &[state.address])
                .is_some_and(|rest| !rest.includes(lock) && !rest.collected.contains(&lock))
        };
        states.iter().find(keeps).copied()
    }

    /// As [`drop_without`](Self::drop_without), or `None` if the steps have run out.
    pub fn drop_again(&mut self, waiter: &Waiter, spared: &[u64]) -> Option<Releases> {
        (self.steps < 2 * MAX_TOTAL_STEPS).then(|| self.drop_without(waiter, spared))
    }

    /// Drops all of `waiter` but the async functions whose states are at the addresses `spared`, and what those await.
    fn drop_without(&mut self, waiter: &Waiter, spared: &[u64]) -> Releases {
        match waiter.task {
            Some(task) => self.shut_down(waiter, task, spared),
            None => self.unwind(waiter, spared).unwrap_or_default(),
        }
    }

    fn shut_down(&mut self, waiter: &Waiter, task: Task, spared: &[u64]) -> Releases {
        let (sandbox, mut trial) = (&mut self.sandbox, self.start.clone());
        spare(sandbox, &mut trial, spared);
        _ = trial.write(sandbox, task.header, 8, task.state.scheduled());
        trial.call(task.vtable.shutdown.wrapping_add(self.bias), &[task.header]);
        let (mut watcher, mut woken) = (self.wanted.watch(waiter), Vec::<u64>::new());
        while let Ok(event) = self.wakers.advance(sandbox, &mut trial, &mut woken) {
            watcher.see(sandbox, &trial, Some(event));
        }
        self.steps += MAX_STEPS - trial.steps_left;
        watcher.finish(&woken)
    }

    /// Unwinds a thread in `block_on` as far as the frame that drops its future. `None` if no frame does.
    fn unwind(&mut self, waiter: &Waiter, spared: &[u64]) -> Option<Releases> {
        let (sandbox, outermost) = (&mut self.sandbox, waiter.states.last()?.address);
        let is_waiter =
            |thread: &&ThreadStack| matches!(waiter.party, Party::Thread { tid, .. } if tid == thread.tid);
        let thread = self.threads.iter().find(is_waiter)?;
        let sleeper = Sleeper::new(sandbox, thread.tid, thread.top, thread.call?);
        let (mut unwinding, mut watcher) = (sleeper.unwinding(MAX_STEPS), self.wanted.watch(waiter));
        spare(sandbox, &mut unwinding.trial, spared);
        let (mut is_dropped, mut goes_on) = (false, true);
        while goes_on && !is_dropped {
            goes_on = unwinding.run_next_pad(sandbox, |sandbox, trial, event| {
                is_dropped |= matches!(event, Some(Event::Access(access)) if access.address == outermost);
                watcher.see(sandbox, trial, event);
            });
        }
        self.steps += MAX_STEPS - unwinding.trial.steps_left;
        is_dropped.then(|| watcher.finish(&[]))
    }
}

fn spare(sandbox: &mut Sandbox<'_>, trial: &mut Trial, states: &[u64]) {
    for &state in states {
        _ = trial.write(sandbox, state, 1, RETURNED);
    }
}
