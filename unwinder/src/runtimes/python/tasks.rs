//! Lists asyncio's tasks, and reads what they and the interpreter's threads hold and wait for.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::build::Build;
use super::frames::{PyFrame, State, Trees};
use super::graph::{self, Actor};
use super::heap::{Heap, Known};
use super::layout::fixed;
use super::waits::{Awaiting, TASK_GROUP, Waiting};
use super::{cancellers, instances, splice, unverified};
use crate::fibers::{Batch, Context, Instance, Loaded, Observations, Proof, Search, ThreadStack, Wanted};
use crate::model::graph::{Executor, InstanceId, Party, Polled, Queue, WaitGraph};
use crate::model::{AwaitTree, Cause, Detail, Fiber, Sort, Wait, WaitKind};
use crate::runtimes::shapes::MadeTask;
use crate::symbols::Frame;
use crate::target::modules::Modules;
use crate::walk::End;

/// The types of tasks: the one in C, the one in Python, and their subclasses. Empty unless asyncio has been imported.
pub(super) fn types(heap: &mut Heap<'_>) -> Vec<u64> {
    [heap.classes("_asyncio", "Task"), heap.classes("asyncio.tasks", "_PyTask")].concat()
}

pub(super) fn find(
    cx: &mut Context<'_>,
    build: &Arc<Build>,
    Loaded { id, image, module }: Loaded<'_>,
) -> Search {
    let (build, bias, mut known) = (build.clone(), image.bias, Known::default());
    let heap = &mut Heap::new(&build, bias, &mut cx.memory, &mut known);
    let Some(interpreter) = heap.interpreter() else { return Search::found(Vec::new()) };
    if heap.module("sys").is_none() {
        return unverified(module, "a Python that is starting or ending, or an unusual build");
    }
    let has_others = heap.word(heap.runtime(), heap.layout.interpreters) != Some(interpreter);
    let types = types(heap);
    let search = instances::search(cx, types, move |cx, candidates| {
        let (trees, ids) = (Trees::default(), HashMap::default());
        let mut listing = Listing {
            build,
            bias,
            id,
            known,
            trees,
            tasks: Vec::new(),
            ids,
            loops: Vec::new(),
            unread: None,
        };
        let observations = listing.read_all(cx, candidates);
        Search::done(listing).with(observations)
    });
    search.warning_if(has_others, Cause::MayBeMissing, || {
        format!("{module} has subinterpreters, whose frames and tasks are missing; only the main interpreter is read")
    })
}

/// The fields of a task that has not finished.
struct Task {
    coroutine: u64,
    /// The future that will wake the task.
    waiter: Option<u64>,
    name: u64,
    event_loop: u64,
}

/// A task that has been read, and its id.
struct Identified {
    address: u64,
    id: u64,
    task: Task,
    name: Option<Arc<str>>,
}

impl Heap<'_> {
    fn task(&mut self, object: u64) -> Option<Task> {
        self.word(object, 0).filter(|&references| references != 0 && self.is_pending(object))?;
        let of_type = self.type_of(object)?;
        let task = match of_type.lineage().find(|it| &*it.name == "_asyncio.Future") {
            Some(future) => {
                let [waiter, coroutine, name] =
                    self.memory.read_words(object.wrapping_add(future.size + self.layout.task_fields))?;
                Task {
                    coroutine,
                    waiter: Some(waiter).filter(|&it| it != 0),
                    name,
                    event_loop: self.word(object, fixed::FUTURE_LOOP)?,
                }
            }
            None => Task {
                coroutine: self.attribute(object, "_coro")?,
                waiter: self.attribute(object, "_fut_waiter"),
                name: self.attribute(object, "_name")?,
                event_loop: self.attribute(object, "_loop")?,
            },
        };
        [task.coroutine, task.name, task.event_loop]
            .into_iter()
            .all(|it| self.type_of(it).is_some())
            .then_some(task)
    }

    /// Whether a future has neither a result nor been cancelled.
    fn is_pending(&mut self, future: u64) -> bool {
        /// Early releases of 3.10 have a smaller future, so there the state is found from the end.
        const OLD_STATE_TO_END: u64 = 64;
        let Some(of_type) = self.type_of(future) else { return false };
        match of_type.lineage().find(|it| &*it.name == "_asyncio.Future") {
            Some(base) if self.layout.minor == 10 => {
                self.int(future, base.size.wrapping_sub(OLD_STATE_TO_END)) == Some(0)
            }
            Some(_) => self.int(future, self.layout.future_state) == Some(0),
            None => self
                .attribute(future, "_state")
                .and_then(|it| self.name(it))
                .is_none_or(|it| &*it == "PENDING"),
        }
    }

    /// From 3.12, a task that was given no name keeps only its number.
    fn task_name(&mut self, task: &Task) -> Option<Arc<str>> {
        self.text(task.name).or_else(|| Some(format!("Task-{}", self.integer(task.name)?).into()))
    }
}

struct Listing {
    build: Arc<Build>,
    bias: u64,
    id: InstanceId,
    known: Known,
    trees: Trees,
    /// The addresses of the tasks, sorted, and the id of each.
    tasks: Vec<u64>,
    ids: HashMap<u64, u64>,
    /// The event loops that have been met. A task's `executor` is one more than its loop's index.
    loops: Vec<u64>,
    unread: Option<Batch>,
}

/// What one reading of the tasks has found for the wait-for graph.
#[derive(Default)]
struct Cast {
    actors: Vec<Actor>,
    /// The address and the loop of each task that is running, by the address of its outermost frame.
    running: HashMap<u64, (u64, u64)>,
    /// The addresses of the tasks that will wake by themselves.
    waking: Vec<u64>,
}

impl Cast {
    /// The task becomes an actor if it holds anything, or waits for a lock or for other tasks.
    fn add_task(
        &mut self,
        heap: &mut Heap<'_>,
        (party, task, event_loop): (Party, u64, u64),
        chain: &[PyFrame],
        mut waiting: Option<Waiting>,
        ids: &HashMap<u64, u64>,
    ) {
        let mut blocks = heap.blocks(chain);
        if let Some(Waiting { wait, futures, has_others, is_timed, .. }) = &mut waiting {
            futures.retain(|&future| heap.is_pending(future));
            *has_others = futures.extract_if(.., |future| !ids.contains_key(future)).count() > 0;
            blocks.children.extend(futures.iter().filter(|_| &*wait.kind == TASK_GROUP));
            let is_due = *is_timed || matches!(wait.typed_kind, WaitKind::Timer | WaitKind::Turn);
            if is_due || blocks.is_timed || chain.iter().any(|frame| frame.code.mentions_impatience) {
                self.waking.push(task);
            }
        }
        let is_blocked = |it: &Waiting| {
            !it.futures.is_empty() || matches!(it.wait.typed_kind, WaitKind::Mutex | WaitKind::Semaphore)
        };
        if waiting.as_ref().is_some_and(is_blocked) || !blocks.held.is_empty() || !blocks.children.is_empty()
        {
            self.actors.push(Actor { party, task, event_loop, chain: chain.to_vec(), blocks, waiting });
        }
    }
}

impl Listing {
    /// Keeps the candidates that are tasks. The id of `Task-7` is 7, and that of a task with another name is its address.
    fn identify(&mut self, cx: &mut Context<'_>, candidates: Vec<u64>) -> Vec<Identified> {
        let (heap, mut numbers) = (
            &mut Heap::new(&self.build, self.bias, &mut cx.memory, &mut self.known),
            HashSet::<u32>::default(),
        );
        let identified = |address: u64| {
            let task = heap.task(address)?;
            let name = heap.task_name(&task)?;
            let number =
                name.strip_prefix("Task-").and_then(|it| it.parse().ok()).filter(|&it| numbers.insert(it));
            Some(Identified { address, id: number.map_or(address, u64::from), task, name: Some(name) })
        };
        let tasks = Vec::from_iter(candidates.into_iter().filter_map(identified));
        self.ids = tasks.iter().map(|it| (it.address, it.id)).collect();
        self.tasks = tasks.iter().map(|it| it.address).collect();
        tasks
    }

    fn read_all(&mut self, cx: &mut Context<'_>, candidates: Vec<u64>) -> Observations {
        let wanted = if cx.wishes.is_for_profile { Wanted::Stacks } else { Wanted::WaitGraph };
        let tasks = self.identify(cx, candidates);
        let Batch { continuations, observations } = self.list(cx, tasks, wanted);
        self.unread = Some(continuations.into_iter().collect());
        observations
    }

    fn list(&mut self, cx: &mut Context<'_>, tasks: Vec<Identified>, wanted: Wanted) -> Batch {
        let (mut batch, mut cast, mut chain) = (Batch::default(), Cast::default(), Vec::<PyFrame>::new());
        let heap = &mut Heap::new(&self.build, self.bias, &mut cx.memory, &mut self.known);
        batch.continuations.reserve(tasks.len());
        for Identified { address, id, task, name } in tasks {
            let state = match heap.generator(task.coroutine) {
                Some((State::Running, frame)) => {
                    cast.running.insert(frame, (address, task.event_loop));
                    continue;
                }
                Some((State::Finished, _)) => continue,
                other => other.map(|(state, _)| state),
            };
            let end = heap.await_chain(task.coroutine, &mut chain);
            let waiting = match task.waiter.filter(|&future| heap.is_pending(future)) {
                Some(future) => {
                    Some(heap.waiting(&Awaiting { chain: &chain, future, ids: &self.ids, now: cx.now }))
                }
                None => (state != Some(State::Unstarted)).then(|| Wait::new(WaitKind::Turn, None).into()),
            };
            let fiber = Fiber {
                base: address,
                id: Some(id),
                name,
                sort: Sort::Task,
                executor: executor(&mut self.loops, task.event_loop),
                ..Fiber::default()
            };
            let tree = if chain.is_empty() {
                compiled(heap, task.coroutine, end)
            } else {
                self.trees.of(&chain, end)
            };
            let made = MadeTask::new(fiber, tree, vec![waiting.as_ref().map(|it| it.wait.clone())]);
            batch
                .continuations
                .push(MadeTask { unstarted: state == Some(State::Unstarted), ..made }.into_continuation());
            if wanted == Wanted::WaitGraph {
                let party = Party::Task { instance: self.id, id };
                cast.add_task(heap, (party, address, task.event_loop), &chain, waiting, &self.ids);
            }
        }
        if wanted == Wanted::WaitGraph {
            batch.observations = self.explain(cx, cast);
        }
        batch
    }

    /// Adds the threads to `cast`, and makes the graph.
    fn explain(&mut self, cx: &mut Context<'_>, Cast { mut actors, running, waking }: Cast) -> Observations {
        let (mut seen, mut owners) = (Observations::default(), HashMap::<u64, Party>::default());
        let heap = &mut Heap::new(&self.build, self.bias, &mut cx.memory, &mut self.known);
        let (states, pid) = (HashMap::from_iter(heap.thread_states()), cx.pid);
        let tids: HashMap<u64, u32> = cx.threads.iter().map(|it| (it.top.thread_pointer, it.tid)).collect();
        if actors.iter().any(Actor::waits_for_other) {
            let (mut frames, mut chain) = (Vec::<PyFrame>::new(), Vec::<PyFrame>::new());
            for address in waking {
                let Some(task) = heap.task(address) else { continue };
                heap.await_chain(task.coroutine, &mut chain);
                frames.append(&mut chain);
            }
            let targets = cancellers::targets(heap, &frames, &self.loops, &self.ids);
            actors.iter_mut().for_each(|actor| actor.blocks.is_timed |= targets.contains(&actor.task));
        }
        let mut graph = WaitGraph::default();
        for native in &cx.threads {
            let Some((mut actor, is_in_callback)) =
                thread_as_actor(heap, (pid, cx.modules), native, (&states, &tids))
            else {
                continue;
            };
            if let Some(&(task, event_loop)) =
                actor.chain.iter().rev().find_map(|frame| running.get(&frame.address))
            {
                (actor.task, actor.event_loop) = (task, event_loop);
                let polled = Polled {
                    task: Party::Task { instance: self.id, id: self.ids[&task] },
                    address: (pid, task),
                };
                graph.running.insert(actor.party, polled);
            }
            if actor.event_loop != 0 && is_in_callback {
                let queue = Queue::Tasks(executor(&mut self.loops, actor.event_loop));
                graph.executors.push(Executor {
                    instance: self.id,
                    threads: vec![native.tid],
                    queue,
                    witnesses: Vec::new(),
                });
            }
            if let Some(Waiting { wait, .. }) = &actor.waiting {
                let owner = wait.address().and_then(|lock| Some((lock, *tids.get(&heap.owner_of(lock)?)?)));
                owners.extend(owner.map(|(lock, tid)| (lock, Party::Thread { process: pid, tid })));
                graph.thread_waits.insert(actor.party, wait.clone());
            } else if !actor.chain.is_empty()
                && native.call.is_some()
                && is_in_interpreter(cx.modules, native, self.bias)
            {
                graph.wanting_no_lock.insert(actor.party);
            }
            if actor.chain.iter().any(|frame| frame.code.file.ends_with("/trio/_core/_run.py")) {
                seen.warn(Cause::Unsupported, "trio's tasks cannot be listed, and are missing; trio-monitor lists them from inside the program".into());
            }
            actors.push(actor);
        }
        graph.append(graph::of(pid, &actors, &owners));
        Observations { graph, ..seen }
    }
}

/// Whether the thread's system call was made for the interpreter itself, by the C library, and not for an extension.
fn is_in_interpreter(modules: &Modules, thread: &ThreadStack, bias: u64) -> bool {
    let mut biases =
        thread.frames.iter().map(|frame| modules.at(frame.instruction())?.image.as_ref().map(|it| it.bias));
    let innermost = biases.next().flatten();
    innermost == Some(bias) || biases.find(|&other| other != innermost).flatten() == Some(bias)
}

fn executor(loops: &mut Vec<u64>, event_loop: u64) -> u32 {
    let index = loops.iter().position(|&known| known == event_loop).unwrap_or_else(|| {
        loops.push(event_loop);
        loops.len() - 1
    });
    index as u32 + 1
}

/// The tree of a task whose coroutine has no frames, as when Cython has compiled it. It has one frame, with the type's name.
fn compiled(heap: &mut Heap<'_>, coroutine: u64, end: End) -> Arc<AwaitTree> {
    let frame = Frame {
        function: heap.type_of(coroutine).map(|it| it.name.clone()),
        module: Some("compiled".into()),
        ..Frame::default()
    };
    Arc::new(AwaitTree { frames: vec![frame], branches: Vec::new(), times: 1, end })
}

/// The thread, and whether it is in a callback of an event loop. The maps have each thread's state and id, by thread pointer.
fn thread_as_actor(
    heap: &mut Heap<'_>,
    (pid, modules): (u32, &Modules),
    native: &ThreadStack,
    (states, tids): (&HashMap<u64, u64>, &HashMap<u64, u32>),
) -> Option<(Actor, bool)> {
    let thread = heap.thread(*states.get(&native.top.thread_pointer)?)?;
    let is_in_callback = splice::first_of_callback(&thread, modules, &native.frames).is_some();
    let chain = thread.frames;
    let waiting = native.call.filter(|call| call.may_be_futex()).and_then(|call| {
        let for_lock = heap
            .wanted_lock(chain.last()?, &call)
            .map(|lock| Wait::new(WaitKind::Mutex, Some(lock)).with(Detail::Address));
        let for_thread =
            || Some(Wait::new(WaitKind::Thread, Some((*tids.get(&heap.joined_thread(&chain)?)?).into())));
        Some(Waiting { is_timed: call.arguments[3] != 0, ..for_lock.or_else(for_thread)?.into() })
    });
    let of_loop = chain.iter().rfind(|frame| frame.code.is("asyncio/base_events.py", "_run_once"));
    let event_loop = of_loop.and_then(|frame| heap.local(frame, "self")).unwrap_or(0);
    let (party, blocks) = (Party::Thread { process: pid, tid: native.tid }, heap.blocks(&chain));
    Some((Actor { party, task: 0, event_loop, chain, blocks, waiting }, is_in_callback))
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        self.unread.take()
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch {
        cx.memory.clear();
        let heap = &mut Heap::new(&self.build, self.bias, &mut cx.memory, &mut self.known);
        let reread = |&address: &u64| {
            let (id, task) = (*self.ids.get(&address)?, heap.task(address)?);
            Some(Identified { address, id, name: heap.task_name(&task), task })
        };
        let tasks = handles.iter().filter_map(reread).collect();
        self.list(cx, tasks, wanted)
    }

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        let before = self.tasks.len();
        cx.memory.clear();
        // Another task may have taken the place of one that has finished, so the ids are found again.
        let candidates = std::mem::take(&mut self.tasks);
        let observations = self.read_all(cx, candidates);
        (before - self.tasks.len(), observations)
    }

    fn proof(&self) -> Proof {
        Proof::Flag
    }
}
