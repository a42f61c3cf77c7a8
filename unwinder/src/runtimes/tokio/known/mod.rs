//! Reads a module's tasks, by their types or else by emulation, and keeps what that has taught of the module's file.

mod beside_types;

use std::sync::{Mutex, PoisonError};

use foldhash::{HashMap, HashSet};

use super::awaits::{FutureReader, Objects};
use super::compile::Plans;
use super::kinds::{Kind, LazySymbols, SymbolNames};
use super::listed::{BlockOn, Listed};
use super::tasks::{Module, Task, Vtables};
use super::untyped::{self, Rules, Waiter};
use super::{block_on, executors, locks, running};
use crate::fibers::{Context, ThreadStack};
use crate::model::Cause;
use crate::model::graph::{Gap, Party, WaitGraph};
use crate::runtimes::polling::{self, Emulation, Memo, Pollable, Reader, ResumePoints, Sieve, WakerVtables};
use crate::runtimes::shapes::future_of;
use crate::spare_memory::{self, Step};
use crate::symbols::types::Types;
use crate::target::modules::Image;
use crate::target::source::BATCH;

const BUILD_WITH_TYPES: &str = "build it with `debug = true` under `[profile.release]` in Cargo.toml, and keep that debug \
                                information in it or beside it";

/// A module in one process, with what emulating its code has taught so far. A module with types has no emulation.
pub(super) struct Subject {
    pub module: Module,
    pub emulation: Option<Emulation>,
}

/// Caches for one module. Addresses are relative to the file.
pub(super) struct Known {
    plans: Plans,
    symbols: LazySymbols,
    /// Each kind of task, by the address of its vtable's `poll`.
    kinds: HashMap<u64, Kind>,
    objects: Objects,
    block_on: block_on::Known,
    has_types: Option<bool>,
    /// What is known of the file before any poll.
    for_polls: Option<(WakerVtables, ResumePoints)>,
    memo: Memo,
}

impl Known {
    pub fn new(Module { image, name, .. }: &Module) -> Self {
        Self {
            plans: Plans::new(Types::new(&image.elf, &image.root, &image.path), name),
            symbols: LazySymbols::default(),
            kinds: HashMap::default(),
            objects: Objects::default(),
            block_on: block_on::Known::default(),
            has_types: None,
            for_polls: None,
            memo: Memo::default(),
        }
    }

    /// Calls `act` with the caches for `module`, which are made first if need be.
    pub fn with<T>(known: &Mutex<Option<Self>>, module: &Module, act: impl FnOnce(&mut Self) -> T) -> T {
        act(known.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_with(|| Self::new(module)))
    }

    pub fn lacks_types(&self) -> bool {
        self.has_types == Some(false)
    }

    /// The vtables by which to search for wakers. `None` if the module has DWARF types, and so needs no such search.
    pub fn waker_vtables(&mut self, Module { image, vtables, .. }: &Module) -> Option<WakerVtables> {
        let is_typed =
            |poll: u64| self.plans.types.calls_at(poll).first().is_some_and(|it| !it.parameters.is_empty());
        let is_any_typed = || vtables.in_file.values().any(|vtable| is_typed(vtable.poll));
        let has_types = *self.has_types.get_or_insert_with(is_any_typed);
        (!has_types).then(|| self.for_polls(image).0.loaded_at(image.bias))
    }

    fn for_polls(&mut self, image: &Image) -> &(WakerVtables, ResumePoints) {
        self.for_polls
            .get_or_insert_with(|| (WakerVtables::of_file(&image.elf), ResumePoints::new(&image.elf)))
    }

    /// Prepares to emulate the tasks that have these [`polls_of`], and whose wakers `sieve` has collected.
    pub fn emulation(
        &mut self,
        cx: &mut Context<'_>,
        Module { image, vtables, .. }: &Module,
        polls: HashSet<u64>,
        sieve: Sieve,
    ) -> Emulation {
        Emulation::new(
            cx,
            self.for_polls(image).1.clone(),
            sieve,
            Box::new(Rules::new(vtables.clone())),
            polls,
        )
    }

    /// Adds `tasks` to `listed`. A task that is being polled is left out, because its thread's frames show it.
    pub fn add_tasks(
        &mut self,
        cx: &mut Context<'_>,
        subject: &mut Subject,
        mut tasks: Vec<Task>,
        listed: &mut Listed,
    ) {
        let (module, count) = (&subject.module, tasks.len());
        tasks.reverse();
        while let Some(batch) = take_batch(&mut tasks) {
            if batch.len() + tasks.len() < count && !spare_memory::allows(Step::Finding, 0) {
                let (left_out, name) = (batch.len() + tasks.len(), &module.name);
                let seen = &mut listed.seen;
                seen.warn(Cause::OutOfMemory, spare_memory::warning_about_continuations());
                let warning = format!("{left_out} of the {count} tasks of {name} are not listed");
                seen.warn(Cause::OutOfMemory, warning);
                break;
            }
            cx.memory.clear();
            cx.memory.prefetch(batch.iter().map(Task::first_bytes));
            let is_late = cx.is_late();
            for task in batch.iter().filter(|task| !task.state.is_running() && !task.is_blocking()) {
                let poll = task.vtable.poll;
                let describe = || Kind::of(&mut self.plans, &self.symbols, module, poll);
                let kind = self.kinds.entry(poll).or_insert_with(describe);
                let (party, fiber) =
                    (Party::Task { instance: module.id, id: task.id }, listed.fiber(cx, task));
                let pollable = pollable(module, task, kind);
                let reading = match &mut subject.emulation {
                    _ if self.has_types == Some(true) || is_late => None,
                    Some(learnt) if !cx.is_in_stop => Some(self.reader(module, learnt).task(cx, pollable)),
                    _ => self.memo.recall(cx, (task.header, task.id)),
                };
                if let Some(reading) = reading {
                    self.memo.keep(cx, (task.header, task.id), &reading);
                    listed.add_reading(fiber, &reading, Some(task));
                    listed.waiters.add(Waiter::new(party, Some(task), reading));
                } else {
                    let reader =
                        &mut FutureReader::new(&mut self.plans, &mut self.objects, cx, &module.vtables);
                    listed.add_task(reader, (party, fiber), task, &self.kinds[&poll], is_late);
                }
            }
        }
    }

    fn reader<'a>(&'a mut self, module: &'a Module, learnt: &'a mut Emulation) -> Reader<'a> {
        let symbols = &self.symbols.get_or_init(|| SymbolNames::new(&module.image)).symbols;
        Reader { image: &module.image, shapes: &mut self.plans.shapes, symbols, learnt }
    }

    /// Lists `tasks` and the futures passed to `block_on`, and builds their wait-for graph.
    pub fn list(&mut self, cx: &mut Context<'_>, subject: &mut Subject, tasks: Vec<Task>) -> Listed {
        let (mut listed, threads) = (Listed::default(), running::find_threads(cx, &subject.module, &tasks));
        let (executors, polls) =
            (executors::busy(subject.module.id, &threads, &tasks), polls_of(&subject.module, &tasks));
        if !cx.is_in_stop {
            self.memo = Memo::of_process(cx.pid);
        }
        self.add_tasks(cx, subject, tasks, &mut listed);
        if cx.is_late() {
            listed.seen.warn(Cause::OutOfTime, Context::lateness());
        } else if self.lacks_types() {
            self.add_polled_block_ons(cx, subject, cx.threads.clone(), &mut listed);
            warn_of_partial_polls(cx, subject, &mut listed);
        } else if listed.unread > 0 {
            listed.seen.warn(Cause::NoTypes, format!(
                "{} tokio tasks of {} have no await backtraces, nor are deadlocks among them or the future of \
                 `block_on` found: it has types for only some of its crates; {BUILD_WITH_TYPES}",
                listed.unread, subject.module.name
            ));
        } else {
            self.add_block_ons(cx, &subject.module, &mut listed);
        }
        let mut graph = self.wait_graph(cx, subject, &mut listed);
        if !(self.lacks_types() || cx.is_in_stop || cx.is_running || cx.wishes.is_for_profile) {
            self.add_what_types_lack(cx, &subject.module, (polls, &mut listed), &mut graph);
        }
        graph.executors = executors;
        graph.running = threads.polled(cx, subject.module.id);
        listed.seen.graph = graph;
        self.plans.shapes.forget_shapes();
        listed
    }

    pub fn wait_graph(
        &mut self,
        cx: &mut Context<'_>,
        subject: &mut Subject,
        listed: &mut Listed,
    ) -> WaitGraph {
        let waiters = std::mem::take(&mut listed.waiters);
        // The graph of a rehearsal is thrown away, as is all of a read that has expired.
        let is_wanted = !(cx.wishes.is_for_profile || cx.is_rehearsal || cx.expiry.has_passed());
        if let Some(learnt) = subject.emulation.as_mut().filter(|_| is_wanted && !cx.is_in_stop) {
            return untyped::wait_graph(cx, self.reader(&subject.module, learnt), &waiters.all);
        }
        let mut graph = locks::explain(cx, &self.plans.shapes, std::mem::take(&mut listed.involved));
        if is_wanted && !cx.is_for_core {
            graph
                .gaps
                .extend(waiters.all.iter().any(Waiter::waits_for_other).then_some(Gap::EmulatedHolders));
            graph.gaps.extend(cx.is_in_stop.then_some(Gap::GuardsInTasks));
        }
        graph
    }

    pub fn add_polled_block_ons(
        &mut self,
        cx: &mut Context<'_>,
        subject: &mut Subject,
        threads: Vec<ThreadStack>,
        listed: &mut Listed,
    ) {
        let mut memo = std::mem::take(&mut self.memo);
        let reader = subject.emulation.as_mut().map(|learnt| self.reader(&subject.module, learnt));
        let (readings, missing) = memo.block_ons(cx, reader, threads);
        self.memo = memo;
        if let Some(missing) = missing {
            polling::warn_of_block_on(&mut listed.seen, missing, BUILD_WITH_TYPES);
        }
        for (thread, reading) in readings {
            listed.add_reading(future_of(&thread, thread.top.sp()), &reading, None);
            listed.waiters.add(Waiter::new(cx.thread(thread.tid), None, reading));
        }
    }

    fn add_block_ons(&mut self, cx: &mut Context<'_>, module: &Module, listed: &mut Listed) {
        let mut missing: Vec<String> = Vec::new();
        for thread in cx.threads.clone() {
            let Some(future) = self.block_on.suspended_in(&self.plans.types, &module.image, &thread.frames)
            else {
                continue;
            };
            let waiter = BlockOn { thread, future };
            match self.add_block_on(cx, &module.vtables, &waiter, listed) {
                Some(base) => listed.block_ons.push((base, waiter)),
                None => missing.push(waiter.thread.tid.to_string()),
            }
        }
        if !missing.is_empty() {
            listed.seen.warn(Cause::MayBeMissing, format!(
                "the future of `block_on` was not found in thread {}: it is found by a timer, socket, lock, channel or \
                 task that it waits for, and none was seen; give it to `tokio::spawn` to have it listed",
                missing.join(", ")
            ));
        }
    }

    /// Finds the future that `waiter` is blocked on, adds it to `listed`, and returns its address.
    pub fn add_block_on(
        &mut self,
        cx: &mut Context<'_>,
        vtables: &Vtables,
        waiter: &BlockOn,
        listed: &mut Listed,
    ) -> Option<u64> {
        let party = cx.thread(waiter.thread.tid);
        let mut reader = FutureReader::new(&mut self.plans, &mut self.objects, cx, vtables);
        let (base, walk) = self.block_on.find(&mut reader, waiter.future, &waiter.thread.frames)?;
        listed.add_walk(&mut reader, party, future_of(&waiter.thread, base), walk);
        Some(base)
    }
}

/// Takes the next items from a list in reverse order, and frees their room.
pub(super) fn take_batch<T>(reversed: &mut Vec<T>) -> Option<Vec<T>> {
    let batch = Vec::from_iter(reversed.drain(reversed.len().saturating_sub(BATCH)..).rev());
    reversed.shrink_to_fit();
    Some(batch).filter(|batch| !batch.is_empty())
}

/// The functions that poll `tasks`. A vtable that no task points to may be a trait object's, whose function polls a future.
pub(super) fn polls_of(module: &Module, tasks: &[Task]) -> HashSet<u64> {
    let mut polls: HashSet<u64> = HashSet::default();
    tasks.iter().for_each(|task| _ = polls.insert(task.vtable.poll.wrapping_add(module.vtables.bias)));
    polls
}

fn pollable(module: &Module, task: &Task, kind: &Kind) -> Pollable {
    Pollable {
        header: task.header,
        poll: task.vtable.poll.wrapping_add(module.vtables.bias),
        state: (task.header, task.state.scheduled()),
        is_woken: task.state.is_notified(),
        outermost: kind.frame,
    }
}

fn warn_of_partial_polls(cx: &Context<'_>, subject: &Subject, listed: &mut Listed) {
    let (seen, name) = (&mut listed.seen, &subject.module.name);
    polling::warn_of_failures(seen, ("tokio", name), &listed.failures, BUILD_WITH_TYPES);
    if cx.is_in_stop && !cx.is_for_core && listed.unread > 0 {
        seen.warn(Cause::NotSearched, format!(
            "{} tokio tasks of {name} that moved lately have no await backtraces: it has no types, and was too large to copy; \
             a core from `fiberscope core` would have them",
            listed.unread
        ));
    }
    if subject.emulation.as_ref().is_some_and(Emulation::lacks_wakers) {
        seen.warn(Cause::MayBeMissing, format!("{}; {BUILD_WITH_TYPES}", polling::too_many_futures(name)));
    }
}
