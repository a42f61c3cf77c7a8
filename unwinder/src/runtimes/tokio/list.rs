//! Turns the tasks that were found into continuations.

use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashMap;

use super::awaits::{FutureReader, Objects, Start, Walk};
use super::compile::Plans;
use super::drop_glue::Dropper;
use super::kinds::{Kind, LazySymbols};
use super::locks::{self, Involved};
use super::tasks::{Module, Task, Vtables};
use super::{block_on, executors, running};
use crate::fibers::{
    Batch, Context, Instance, Observations, Proof, Search, Stack, Suspended, ThreadStack, Wanted,
};
use crate::model::graph::Party;
use crate::model::{AwaitTree, Cause, Fiber, Site, Sort, Wait, WaitKind};
use crate::spare_memory::{self, Step};
use crate::symbols::types::{EntryId, Types};
use crate::target::memory::Cache;
use crate::target::source::BATCH;
use crate::walk::{End, Memory};

/// The most bytes of each task that are prefetched.
const FIRST_READ: u64 = 2048;

/// Caches for one module. Addresses are relative to the file.
pub(super) struct Known {
    plans: Plans,
    symbols: LazySymbols,
    /// Each kind of task, by the address of its vtable's `poll`.
    kinds: HashMap<u64, Kind>,
    objects: Objects,
    block_on: block_on::Known,
    has_types: Option<bool>,
}

impl Known {
    fn new(Module { image, name, .. }: &Module) -> Self {
        Self {
            plans: Plans::new(Types::new(&image.elf, &image.root, &image.path), name),
            symbols: LazySymbols::default(),
            kinds: HashMap::default(),
            objects: Objects::default(),
            block_on: block_on::Known::default(),
            has_types: None,
        }
    }

    /// Whether the module has DWARF types: a task's future was found by them, or some vtable's `poll` has type parameters.
    fn has_types(&mut self, vtables: &Vtables) -> bool {
        let is_typed =
            |poll: u64| self.plans.types.calls_at(poll).first().is_some_and(|it| !it.parameters.is_empty());
        let is_any_typed = || vtables.in_file.values().any(|vtable| is_typed(vtable.poll));
        self.kinds.values().any(|kind| kind.future.is_some())
            || *self.has_types.get_or_insert_with(is_any_typed)
    }

    /// Adds `tasks` to `listed`, and returns how many have no type. A task that is being polled is left out, because its
    /// thread's frames show it.
    fn add_tasks(
        &mut self,
        cx: &mut Context<'_>,
        module: &Module,
        tasks: &[Task],
        listed: &mut Listed,
    ) -> usize {
        let mut untyped = 0;
        for (index, batch) in tasks.chunks(BATCH).enumerate() {
            if index > 0 && !spare_memory::allows(Step::Finding, 0) {
                let (count, left_out, name) = (tasks.len(), tasks.len() - index * BATCH, &module.name);
                let seen = &mut listed.batch.observations;
                seen.warn(Cause::OutOfMemory, spare_memory::warning_about_continuations());
                let warning = format!("{left_out} of the {count} tasks of {name} are not listed");
                seen.warn(Cause::OutOfMemory, warning);
                break;
            }
            cx.memory.clear();
            cx.memory.prefetch(
                batch.iter().map(|it| it.header..it.header.saturating_add(it.vtable.trailer.min(FIRST_READ))),
            );
            let is_late = cx.is_late();
            let mut reader = FutureReader::new(&mut self.plans, &mut self.objects, cx, &module.vtables);
            for task in batch.iter().filter(|task| !task.state.is_running() && !task.is_blocking()) {
                let poll = task.vtable.poll;
                let describe = || Kind::of(reader.plans, &self.symbols, module, poll);
                let kind = self.kinds.entry(poll).or_insert_with(describe);
                untyped += usize::from(kind.future.is_none());
                let party = Party::Task { instance: module.id, id: task.id };
                listed.add_task(&mut reader, party, task, kind, is_late);
            }
        }
        untyped
    }

    /// Lists `tasks` and the futures passed to `block_on`, and builds their wait-for graph.
    fn list(&mut self, cx: &mut Context<'_>, module: &Module, tasks: &[Task]) -> Listed {
        let mut listed = Listed::default();
        let untyped = self.add_tasks(cx, module, tasks, &mut listed);
        if cx.is_late() {
            listed.batch.observations.warn(Cause::OutOfTime, Context::lateness());
        } else if untyped > 0 || !self.has_types(&module.vtables) {
            listed.batch.observations.warn(Cause::NoTypes, format!(
                "the tokio tasks of {} have no await backtraces, nor are deadlocks among them or the future of \
                 `block_on` found: it has no types; build it with `debug = true` under `[profile.release]` in Cargo.toml, and \
                 keep that debug information in it or beside it",
                module.name
            ));
        } else {
            self.add_block_ons(cx, module, &mut listed);
        }
        let graph = &mut listed.batch.observations.graph;
        *graph = locks::explain(cx, &self.plans.shapes, std::mem::take(&mut listed.involved));
        let threads = running::find_threads(cx, module, tasks);
        graph.executors = executors::busy(module.id, &threads, tasks);
        graph.running = threads.polled(cx, module.id);
        self.plans.shapes.forget_shapes();
        listed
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
            listed.batch.observations.warn(Cause::MayBeMissing, format!(
                "the future of `block_on` was not found in thread {}: it is found by a timer, socket, lock, channel or \
                 task that it waits for, and none was seen; give it to `tokio::spawn` to have it listed",
                missing.join(", ")
            ));
        }
    }

    /// Finds the future that `waiter` is blocked on, adds it to `listed`, and returns its address.
    fn add_block_on(
        &mut self,
        cx: &mut Context<'_>,
        vtables: &Vtables,
        waiter: &BlockOn,
        listed: &mut Listed,
    ) -> Option<u64> {
        let (party, name) =
            (cx.thread(waiter.thread.tid), format!("block_on in thread {}", waiter.thread.tid));
        let mut reader = FutureReader::new(&mut self.plans, &mut self.objects, cx, vtables);
        let (base, walk) = self.block_on.find(&mut reader, waiter.future, &waiter.thread.frames)?;
        let fiber = Fiber { base, name: Some(name.into()), sort: Sort::Future, ..Fiber::default() };
        listed.add(&mut reader, party, fiber, walk);
        Some(base)
    }
}

/// A thread in `block_on`, and the type of the future that it waits for.
struct BlockOn {
    thread: ThreadStack,
    future: EntryId,
}

/// The result of one reading of the tasks.
#[derive(Default)]
struct Listed {
    /// The threads in `block_on`, each with the address of its future.
    block_ons: Vec<(u64, BlockOn)>,
    batch: Batch,
    involved: Vec<Involved>,
    /// The spawn sites, by the address of their `Location`.
    sites: HashMap<u64, Option<Arc<Site>>>,
}

impl Listed {
    fn add_task(
        &mut self,
        reader: &mut FutureReader<'_>,
        party: Party,
        task: &Task,
        kind: &Kind,
        is_late: bool,
    ) {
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
        let location = task.vtable.spawn_site.and_then(|at| reader.memory.read_word(header.wrapping_add(at)));
        let created_at =
            location.and_then(|at| self.sites.entry(at).or_insert_with(|| site(reader.memory, at)).clone());
        let fiber = Fiber {
            base: header,
            id: Some(task.id),
            created_at,
            sort: Sort::Task,
            executor: task.owner as u32,
            ..Fiber::default()
        };
        self.add(reader, party, fiber, walk);
    }

    fn add(&mut self, reader: &mut FutureReader<'_>, party: Party, mut fiber: Fiber, walk: Walk) {
        let Walk { root: Some(root), is_unstarted, end, guards, stuck, .. } = walk else { return };
        let mut waits = root.waits.into_iter();
        fiber.wait = waits.next().flatten().map(Box::new);
        fiber.other_waits = (waits.len() > 0).then(|| Arc::new(waits.collect()));
        if !guards.is_empty() || !stuck.is_empty() {
            self.involved.push(Involved { party, address: fiber.base, shape: root.shape, guards, stuck });
        }
        let mut tree = reader.plans.shapes.tree(root.shape, end);
        if fiber.sort == Sort::Future {
            let mut guess = AwaitTree::clone(&tree);
            guess.frames[0].guessed = true;
            tree = Arc::new(guess);
        }
        let suspended = Suspended {
            stack: Stack::Made(tree),
            root_sp: fiber.base,
            unstarted: is_unstarted,
            ..Suspended::default()
        };
        self.batch.continuations.push((suspended, Some(fiber)));
    }
}

/// Reads a `core::panic::Location`.
fn site(memory: &mut Cache, location: u64) -> Option<Arc<Site>> {
    let [start, len @ ..=4096, numbers] = memory.read_words(location)? else { return None };
    let mut file = vec![0; len as usize];
    memory.read(start, &mut file)?;
    let file = String::from_utf8(file).ok()?.into();
    Some(Arc::new(Site { file, line: numbers as u32, column: (numbers >> 32) as u32 }))
}

pub(super) struct Listing {
    module: Module,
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
    pub fn start(
        cx: &mut Context<'_>,
        module: Module,
        known: Arc<Mutex<Option<Known>>>,
        tasks: &[Task],
    ) -> Search {
        let headers = tasks.iter().filter(|_| cx.is_running).map(|task| task.header).collect();
        let mut listing = Self { module, known, unread: Vec::new(), block_ons: Vec::new(), headers };
        let seen = listing.list(cx, tasks);
        Search::done(listing).with(seen)
    }

    fn with_known<T>(&self, act: impl FnOnce(&mut Known) -> T) -> T {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        act(known.get_or_insert_with(|| Known::new(&self.module)))
    }

    fn list(&mut self, cx: &mut Context<'_>, tasks: &[Task]) -> Observations {
        self.unread = Vec::new();
        let Listed { block_ons, batch, .. } = self.with_known(|known| known.list(cx, &self.module, tasks));
        (self.block_ons, self.unread) = (block_ons, batch.continuations);
        batch.observations
    }
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        (!self.unread.is_empty()).then(|| std::mem::take(&mut self.unread).into_iter().collect())
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch {
        let (module, mut listed) = (&self.module, Listed::default());
        let tasks = module.vtables.tasks_at(&mut cx.memory, handles);
        self.with_known(|known| {
            known.add_tasks(cx, module, &tasks, &mut listed);
            for (_, waiter) in self.block_ons.iter().filter(|(base, _)| handles.contains(base)) {
                known.add_block_on(cx, &module.vtables, waiter, &mut listed);
            }
            if wanted == Wanted::WaitGraph {
                listed.batch.observations.graph = locks::explain(cx, &known.plans.shapes, listed.involved);
            }
            listed.batch
        })
    }

    /// Rereads the tasks found earlier. Tasks never move, so one that is gone has finished, and the count of moved ones is 0.
    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        let tasks = self.module.vtables.tasks_at(&mut cx.memory, &self.headers);
        (0, self.list(cx, &tasks))
    }

    /// A task's running flag is set before its future is polled, and cleared only afterwards.
    fn proof(&self) -> Proof {
        Proof::Flag
    }
}
