//! Turns the tasks that were found into continuations.

use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashMap;

use super::awaits::{FutureReader, Objects, Start, Walk};
use super::drop_glue::Dropper;
use super::kinds::{Kind, LazySymbols};
use super::locks::{self, Involved};
use super::plan::Plans;
use super::tasks::{HEADER_SIZE, Task, Vtables};
use super::{NAME, block_on, running};
use crate::fibers::{Context, Instance, Proof, Stack, Suspended};
use crate::model::graph::Party;
use crate::model::{AwaitTree, Fiber, Site, Sort, Wait};
use crate::spare_memory::Step;
use crate::symbols::types::{EntryId, Types};
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::target::source::BATCH;
use crate::walk::{End, Frame, Memory};

/// This much of each task is read ahead.
const FIRST_READ: u64 = 2048;

/// What has been learnt of a module. Addresses are those in the file.
pub(super) struct Known {
    plans: Plans,
    symbols: LazySymbols,
    /// By the address of `poll`.
    kinds: HashMap<u64, Kind>,
    objects: Objects,
    block_on: block_on::Known,
    has_types: Option<bool>,
}

/// A module as one process has loaded it.
pub(super) struct Module {
    pub known: Arc<Mutex<Option<Known>>>,
    pub image: Image,
    pub name: String,
    pub vtables: Vtables,
}

impl Module {
    fn with_known<T>(&self, act: impl FnOnce(&mut Known) -> T) -> T {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        act(known.get_or_insert_with(|| Known::new(&self.image, &self.name)))
    }

    /// `tasks` are by address.
    pub fn list(self, cx: &mut Context<'_>, tasks: &[Task]) -> Listing {
        let mut listed = self.with_known(|known| known.list(cx, &self, tasks));
        let headers = if cx.is_running { tasks.iter().map(|task| task.header).collect() } else { Vec::new() };
        Listing {
            block_ons: std::mem::take(&mut listed.block_ons),
            listed,
            module: self,
            headers,
            involved: None,
        }
    }

    /// Those of the tasks at `headers` that have not finished.
    fn tasks_at(&self, memory: &mut Cache, headers: &[u64]) -> Vec<Task> {
        let mut tasks: Vec<Task> = Vec::new();
        memory.clear();
        for headers in headers.chunks(BATCH) {
            memory.prefetch(headers.iter().map(|&header| header..header.saturating_add(HEADER_SIZE)));
            let read = headers.iter().filter_map(|&header| self.vtables.task_at(memory, header));
            tasks.extend(read.filter(Task::seems_alive));
            memory.clear();
        }
        tasks
    }
}

impl Known {
    fn new(image: &Image, module: &str) -> Self {
        let (symbols, kinds, objects, block_on, has_types) = Default::default();
        let plans = Plans::new(Types::new(&image.elf, &image.root, &image.path), module);
        Self { plans, symbols, kinds, objects, block_on, has_types }
    }

    /// This tells when there is no task to go by.
    fn has_types(&mut self, vtables: &Vtables) -> bool {
        let is_typed =
            |poll: u64| self.plans.types.calls_at(poll).first().is_some_and(|it| !it.parameters.is_empty());
        let is_any_typed = || vtables.in_file.values().any(|vtable| is_typed(vtable.poll));
        self.kinds.values().any(|kind| kind.future.is_some())
            || *self.has_types.get_or_insert_with(is_any_typed)
    }

    fn walker<'a>(
        plans: &'a mut Plans,
        objects: &'a mut Objects,
        cx: &'a mut Context<'_>,
        vtables: &'a Vtables,
    ) -> FutureReader<'a> {
        let (modules, now) = (&cx.program.modules, cx.now);
        FutureReader {
            plans,
            objects,
            memory: &mut cx.memory,
            modules,
            vtables,
            now,
            scratch: Default::default(),
        }
    }

    /// Returns how many have no type. One that is being polled is left out: it is in its thread's frames.
    fn add_tasks(
        &mut self,
        cx: &mut Context<'_>,
        module: &Module,
        tasks: &[Task],
        listed: &mut Listed,
    ) -> usize {
        let Module { name, vtables, .. } = module;
        let mut untyped = 0;
        for (index, batch) in tasks.chunks(BATCH).enumerate() {
            if index > 0 && cx.is_short_of_memory(Step::Finding) {
                let (count, left_out) = (tasks.len(), tasks.len() - index * BATCH);
                cx.warnings.push(format!("{left_out} of the {count} tasks of {name} are not listed"));
                break;
            }
            cx.memory.clear();
            cx.memory.prefetch(
                batch.iter().map(|it| it.header..it.header.saturating_add(it.vtable.trailer.min(FIRST_READ))),
            );
            let is_late = cx.is_late();
            let mut walker = Self::walker(&mut self.plans, &mut self.objects, cx, vtables);
            for task in batch.iter().filter(|task| !task.state.is_running()) {
                let poll = task.vtable.poll;
                let kind = self
                    .kinds
                    .entry(poll)
                    .or_insert_with(|| Kind::of(walker.plans, &self.symbols, module, poll));
                untyped += usize::from(kind.future.is_none());
                listed.add_task(&mut walker, task, kind, is_late);
            }
        }
        untyped
    }

    fn list(&mut self, cx: &mut Context<'_>, module: &Module, tasks: &[Task]) -> Listed {
        let mut listed = Listed::default();
        let untyped = self.add_tasks(cx, module, tasks, &mut listed);
        let Module { image, name: module, vtables, .. } = module;
        if cx.is_late() {
            cx.warn_of_lateness();
        } else if untyped > 0 || !self.has_types(vtables) {
            cx.warnings.push(format!(
                "the tokio tasks of {module} have no await backtraces, nor are deadlocks among them or the future of \
                 `block_on` found: it has no types; build it with `debug = true` under `[profile.release]` in Cargo.toml, and \
                 keep that debug information in it or beside it"
            ));
        } else {
            self.add_block_ons(cx, image, vtables, &mut listed);
        }
        running::find_threads(cx, image, tasks);
        locks::explain(cx, &self.plans.shapes, std::mem::take(&mut listed.involved));
        self.plans.shapes.forget_shapes();
        listed.sort();
        listed
    }

    fn add_block_ons(&mut self, cx: &mut Context<'_>, image: &Image, vtables: &Vtables, listed: &mut Listed) {
        let mut missing: Vec<String> = Vec::new();
        for (tid, (_, frames)) in cx.tids.clone().into_iter().zip(cx.threads.clone()) {
            let Some(future) = self.block_on.suspended_in(&self.plans.types, image, &frames) else {
                continue;
            };
            let waiter = BlockOn { tid, future, frames };
            match self.add_block_on(cx, vtables, &waiter, listed) {
                Some(base) => listed.block_ons.push((base, waiter)),
                None => missing.push(tid.to_string()),
            }
        }
        if !missing.is_empty() {
            cx.warnings.push(format!(
                "the future of `block_on` was not found in thread {}: it is found by a timer, socket, lock, channel or \
                 task that it waits for, and none was seen; give it to `tokio::spawn` to have it listed",
                missing.join(", ")
            ));
        }
    }

    /// Returns the future's address.
    fn add_block_on(
        &mut self,
        cx: &mut Context<'_>,
        vtables: &Vtables,
        waiter: &BlockOn,
        listed: &mut Listed,
    ) -> Option<u64> {
        let mut walker = Self::walker(&mut self.plans, &mut self.objects, cx, vtables);
        let (base, walk) = self.block_on.find(&mut walker, waiter.future, &waiter.frames)?;
        let name = Some(format!("block_on in thread {}", waiter.tid).into());
        listed.add(
            &mut walker,
            Party::Thread(waiter.tid),
            Fiber { base, name, sort: Sort::Future, ..Fiber::default() },
            walk,
        );
        Some(base)
    }
}

/// A thread that waits for a future of this type.
struct BlockOn {
    tid: u32,
    future: EntryId,
    frames: Vec<Frame>,
}

/// What one look has given.
#[derive(Default)]
struct Listed {
    /// Each with the address of its future.
    block_ons: Vec<(u64, BlockOn)>,
    suspended: Vec<Suspended>,
    /// By address. Each is given out once.
    fibers: Vec<(u64, Option<Fiber>)>,
    involved: Vec<Involved>,
    /// By the address of each `Location`.
    sites: HashMap<u64, Option<Arc<Site>>>,
}

impl Listed {
    fn sort(&mut self) {
        self.fibers.sort_by_key(|(base, _)| *base);
    }

    fn add_task(&mut self, walker: &mut FutureReader<'_>, task: &Task, kind: &Kind, is_late: bool) {
        let header = task.header;
        let dropper =
            Dropper { function: task.vtable.dealloc.wrapping_add(walker.vtables.bias), argument: header };
        let start = kind.future.as_ref().filter(|_| !is_late).and_then(|future| {
            Some(Start {
                plan: future.found,
                address: future.locate(walker.memory, header)?,
                waker: Some(header),
                dropper,
            })
        });
        let mut walk = start.map(|start| walker.walk(&start)).unwrap_or_default();
        if walk.root.is_none() {
            walk.root = Some(walker.join(kind.frame, Vec::new()));
            walk.end = if kind.future.is_none() || is_late { End::NoTypes } else { End::Damaged };
        }
        if task.state.is_notified() && !walk.is_unstarted {
            walk.stuck.clear();
            walk.root.iter_mut().for_each(|root| root.waits[0] = Some(Wait::new("a worker".into(), None)));
        }
        let location = task.vtable.spawn_site.and_then(|at| walker.memory.read_word(header.wrapping_add(at)));
        let created_at =
            location.and_then(|at| self.sites.entry(at).or_insert_with(|| site(walker.memory, at)).clone());
        let fiber =
            Fiber { base: header, id: Some(task.id), created_at, sort: Sort::Task, ..Fiber::default() };
        self.add(walker, Party::Continuation { runtime: NAME, id: task.id }, fiber, walk);
    }

    fn add(&mut self, walker: &mut FutureReader<'_>, party: Party, mut fiber: Fiber, walk: Walk) {
        let Walk { root: Some(root), is_unstarted, end, guards, stuck, .. } = walk else { return };
        let mut waits = root.waits.into_iter();
        fiber.wait = waits.next().flatten().map(Box::new);
        fiber.other_waits = (waits.len() > 0).then(|| Arc::new(waits.collect()));
        if !guards.is_empty() || !stuck.is_empty() {
            self.involved.push(Involved { party, address: fiber.base, shape: root.shape, guards, stuck });
        }
        let mut tree = walker.plans.shapes.tree(root.shape, end);
        if fiber.sort == Sort::Future {
            let mut guess = AwaitTree::clone(&tree);
            guess.frames[0].guessed = true;
            tree = Arc::new(guess);
        }
        self.suspended.push(Suspended {
            stack: Stack::Made(tree),
            root_sp: fiber.base,
            unstarted: is_unstarted,
            ..Suspended::default()
        });
        self.fibers.push((fiber.base, Some(fiber)));
    }
}

/// Reads a `core::panic::Location`.
fn site(memory: &mut Cache, location: u64) -> Option<Arc<Site>> {
    let [start, len @ ..=4096, numbers] = memory.read_words(location)? else { return None };
    let mut file = vec![0; len as usize];
    memory.read(start, &mut file)?;
    Some(Arc::new(Site {
        file: String::from_utf8(file).ok()?.into(),
        line: numbers as u32,
        column: (numbers >> 32) as u32,
    }))
}

pub(super) struct Listing {
    module: Module,
    /// The last look.
    listed: Listed,
    block_ons: Vec<(u64, BlockOn)>,
    /// If the process ran during the search, every task that was found.
    headers: Vec<u64>,
    /// What the looks since `collect_ties` have given.
    involved: Option<Vec<Involved>>,
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Vec<Suspended>> {
        Some(std::mem::take(&mut self.listed.suspended)).filter(|all| !all.is_empty())
    }

    fn look_again(&mut self, cx: &mut Context<'_>, handles: &[u64]) -> Vec<Suspended> {
        let (module, mut listed) = (&self.module, Listed::default());
        let tasks = module.tasks_at(&mut cx.memory, handles);
        module.with_known(|known| {
            known.add_tasks(cx, module, &tasks, &mut listed);
            for (_, waiter) in self.block_ons.iter().filter(|(base, _)| handles.contains(base)) {
                known.add_block_on(cx, &module.vtables, waiter, &mut listed);
            }
        });
        listed.sort();
        if let Some(involved) = &mut self.involved {
            involved.append(&mut listed.involved);
        }
        self.listed = listed;
        std::mem::take(&mut self.listed.suspended)
    }

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> usize {
        self.listed = Listed::default();
        let tasks = self.module.tasks_at(&mut cx.memory, &self.headers);
        self.listed = self.module.with_known(|known| known.list(cx, &self.module, &tasks));
        // A task never moves: those that are gone have finished.
        0
    }

    fn collect_ties(&mut self) {
        self.involved = Some(Vec::new());
    }

    /// A task is marked as running from before its future is polled until after that.
    fn proof(&self) -> Proof {
        Proof::Flag
    }

    fn tie_again(&mut self, cx: &mut Context<'_>) {
        let involved = self.involved.take().unwrap_or_default();
        self.module.with_known(|known| locks::explain(cx, &known.plans.shapes, involved));
    }

    fn fiber_at(&mut self, _: &mut Cache, base: u64) -> Option<Fiber> {
        let place = self.listed.fibers.binary_search_by_key(&base, |(base, _)| *base).ok()?;
        self.listed.fibers[place].1.take()
    }
}
