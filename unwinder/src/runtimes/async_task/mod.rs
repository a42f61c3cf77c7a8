//! async-task, on which smol and async-std run. Its tasks are found by their wakers, and read by `polling`.
//!
//! An executor keeps a waker for each of its tasks. That waker's data is the task's header, which has a state, the waker of
//! whoever joins the task, and a pointer to a vtable, in an order that the compiler chooses.

mod turns;

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use self::turns::Turns;
use super::polling::{
    self, Awaited, Emulation, Leaf, Memo, Pollable, Reader, Reading, ResumePoints, Sieve, Slots,
    Surroundings, WakerVtables, libraries, machine_frame,
};
use super::shapes::{MadeTask, Shapes, future_of};
use crate::cfi::Amendments;
use crate::emulate::Sandbox;
use crate::fibers::sampling::Sampling;
use crate::fibers::search::Searcher;
use crate::fibers::{
    Batch, Context, Family, Instance, Loaded, Observations, Proof, Runtime, Search, ThreadStack, Wanted, rust,
};
use crate::model::{Cause, Detail, Fiber, Owner, Sort, Wait, WaitKind};
use crate::symbols::{Frame, Symbols};
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::{Scan, Source};
use crate::walk::{End, Memory};

const NAME: &str = "async-task";
/// The crates whose frames count as the runtime's.
const CRATES: [&str; 12] = [
    "async_process",
    "event_listener_strategy",
    "async_task",
    "async_executor",
    "async_global_executor",
    "async_io",
    "async_lock",
    "async_net",
    "async_std",
    "event_listener",
    "futures_lite",
    "smol",
];
const REMEDY: &str = "dump it again, or report this with its version of async-task";

const SCHEDULED: u64 = 1;
/// The bits of a task that is running, has completed or was cancelled.
const NOT_SUSPENDED: u64 = 0b1110;
const REFERENCE: u64 = 1 << 8;
/// A header has at most this many words.
const HEADER_WORDS: u64 = 5;

pub(super) struct AsyncTask;

impl Family for AsyncTask {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        // The path is put together here, so that Fiberscope's own binary is not recognised.
        let path = ["/async", "task-"].join("-");
        let has_path =
            rust::may_be_rust(file) && file.elf.search(path.as_bytes(), |it| !it.writable).next().is_some();
        has_path.then(|| {
            Arc::new(InFile { for_polls: OnceLock::new(), turns: Turns::new(file) }) as Arc<dyn Runtime>
        })
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        rust::runtime_if_in(frame, &CRATES)
    }
}

struct InFile {
    for_polls: OnceLock<(WakerVtables, ResumePoints)>,
    turns: Turns,
}

impl Amendments for InFile {}

impl Runtime for InFile {
    fn name(&self) -> &'static str {
        NAME
    }

    fn sampling(&self) -> Option<&dyn Sampling> {
        Some(&self.turns)
    }

    fn bytes_to_search(&self, _: &Source, _: &Image) -> u64 {
        u64::MAX
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        if cx.is_in_stop {
            return Search::impossible(format!(
                "the {NAME} tasks of {module} are missing: they are not read during a stop, and the process could not be \
                 copied; use `dump --nonblocking`, or dump a core"
            ));
        }
        let (vtables, resume_points) =
            self.for_polls.get_or_init(|| (WakerVtables::of_file(&image.elf), ResumePoints::new(&image.elf)));
        let data = cx.data_ranges();
        let pass = Pass {
            sieve: Sieve::new(vtables.loaded_at(image.bias), &data),
            resume_points: resume_points.clone(),
            image: Image::new(image.file.clone(), image.bias),
            module: module.into(),
        };
        Search::pass(data, Box::new(pass)).seeking(cx.pointer_values())
    }
}

struct Pass {
    sieve: Sieve,
    resume_points: ResumePoints,
    image: Image,
    module: String,
}

impl Searcher for Pass {
    fn visit(&mut self, address: u64, page: &[u8]) -> Scan {
        self.sieve.visit(address, page);
        Scan::Next
    }

    fn skips(&self) -> bool {
        false
    }

    fn finish(self: Box<Self>, cx: &mut Context<'_>) -> Search {
        let Self { sieve, resume_points, image, module } = *self;
        let mut runs: HashMap<u64, Option<u64>> = HashMap::default();
        let mut candidates = Vec::from_iter(sieve.found().filter_map(|(waker, header)| {
            let run = (0..HEADER_WORDS).find_map(|index| {
                let vtable = cx.memory.read_word(header.wrapping_add(8 * index))?;
                *runs.entry(vtable).or_insert_with(|| run_function(cx, vtable, waker))
            });
            Some((header, waker, run?))
        }));
        candidates.sort_unstable();
        let headers = Headers(candidates.iter().map(|&(header, ..)| header).collect(), HashMap::default());
        let polls = runs.into_values().flatten().collect();
        let mut emulation = Emulation::new(cx, resume_points, sieve, Box::new(headers), polls);
        let counted_at = &emulation.prepare(cx).1.counted_at;
        let task = |(header, waker, run)| Some(Task { header, run, state: header + counted_at.get(&waker)? });
        let mut tasks = Vec::from_iter(candidates.into_iter().filter_map(task));
        tasks.dedup_by_key(|task| task.header);
        let symbols = Symbols::new(image.elf.clone(), &image.root, &image.path);
        let (shapes, memo, unread) = (Shapes::default(), Memo::of_process(cx.pid), None);
        let mut listing = Listing { image, module, symbols, shapes, emulation, memo, tasks, unread };
        let Batch { continuations, observations } = listing.list(cx, &|_| true);
        listing.unread = Some(continuations.into_iter().collect());
        Search::done(listing).with(observations)
    }
}

/// The function that runs a task, if a task's vtable is at `vtable`. `waker` is the vtable of the task's waker.
///
/// The vtable ends with `run`, in some versions the waker's `clone`, and a pointer to the task's layout.
fn run_function(cx: &mut Context<'_>, vtable: u64, waker: u64) -> Option<u64> {
    const LONGEST: usize = 8;
    let (words, clone) = (cx.memory.read_words::<LONGEST>(vtable)?, cx.memory.read_word(waker)?);
    let is_code = |word: &u64| cx.modules.at(*word).is_some();
    let end = (1..LONGEST).find(|&index| !is_code(&words[index])).filter(|&end| end >= 4)?;
    let is_layout = is_layout(cx.memory.read_words(words[end])?);
    words[..end].iter().rfind(|&&function| function != clone).copied().filter(|_| is_layout)
}

/// A task's layout is an alignment, a size, and the offsets of a closure, of the future and of its output in the same place.
fn is_layout([_, _, closure, future, output]: [u64; 5]) -> bool {
    (24..=future).contains(&closure) && future == output && future < 1 << 30
}

#[derive(Clone, Copy)]
struct Task {
    header: u64,
    run: u64,
    /// The address of the task's state.
    state: u64,
}

/// The addresses of the tasks, sorted, and the source files around the slot that each chain of calls leads to.
struct Headers(Vec<u64>, HashMap<Box<[u64]>, Vec<Arc<str>>>);

impl Slots for Headers {
    fn read(&mut self, sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>) -> Option<Leaf> {
        let slot = around.slot.address;
        let before = self.0[..self.0.partition_point(|&header| header <= slot)].last();
        if let Some(&header) = before.filter(|&&header| slot - header < 8 * (HEADER_WORDS - 1)) {
            let wait = Wait::new(WaitKind::Task, Some(header)).with(Detail::Address);
            return Some(Leaf {
                wait,
                slot,
                awaited: Awaited::Task(header),
                future: Some("async_task::task::Task"),
                file: None,
            });
        }
        let files =
            self.1.entry(around.trace.calls(around.node).into()).or_insert_with(|| around.files(sandbox));
        Some(libraries::read(sandbox, around, files))
    }
}

struct Listing {
    image: Image,
    module: String,
    symbols: Symbols,
    shapes: Shapes,
    emulation: Emulation,
    memo: Memo,
    tasks: Vec<Task>,
    unread: Option<Batch>,
}

impl Listing {
    /// Reads the tasks and the futures of `block_on` whose handles are wanted.
    fn list(&mut self, cx: &mut Context<'_>, is_wanted: &dyn Fn(u64) -> bool) -> Batch {
        let (mut batch, mut failures) = (Batch::default(), Vec::<polling::Failure>::new());
        let Self { image, symbols, shapes, emulation: learnt, memo, .. } = self;
        let mut reader = Reader { image, shapes, symbols, learnt };
        cx.memory.clear();
        for &Task { header, run, state: at } in self.tasks.iter().filter(|task| is_wanted(task.header)) {
            // An allocator overwrites the start of a freed task with pointers, which look like too many references.
            let is_suspended =
                |state: &u64| state & NOT_SUSPENDED == 0 && (1..1 << 20).contains(&(state / REFERENCE));
            let Some(state) = cx.memory.read_word(at).filter(is_suspended) else { continue };
            let (fiber, is_woken) =
                (Fiber { base: header, sort: Sort::Task, ..Fiber::default() }, state & SCHEDULED != 0);
            let outermost = reader.shapes.frame(machine_frame(cx.modules, run + 1));
            let reading = if cx.is_in_stop {
                memo.recall(cx, (header, run))
            } else {
                let state = (at, (state | SCHEDULED) + REFERENCE);
                Some(reader.task(cx, Pollable { header, poll: run, state, is_woken, outermost }))
            };
            let Some(reading) = reading else {
                let shape = reader.shapes.join(outermost, Vec::new()).shape;
                let tree = reader.shapes.tree(shape, End::NoTypes);
                batch.continuations.push(MadeTask::new(fiber, tree, Vec::new()).into_continuation());
                continue;
            };
            memo.keep(cx, (header, run), &reading);
            failures.extend(reading.failure);
            batch.continuations.push(reading.task(fiber, is_woken).into_continuation());
        }
        // If the module has tokio too, that finds the same futures.
        let has_tokio = cx.runtimes.iter().any(|&(name, other)| name == "tokio" && other.bias == image.bias);
        let is_listed = |thread: &&ThreadStack| !has_tokio && is_wanted(thread.top.sp());
        let threads = Vec::from_iter(cx.threads.iter().filter(is_listed).cloned());
        let (mut readings, missing) = memo.block_ons(cx, Some(reader), threads);
        // The executor's own threads are in `block_on` too.
        let is_runtimes = |frame: &Frame| frame.file.is_none() || rust::is_in_crate(frame, &CRATES);
        let is_executors = |reading: &Reading| {
            reading.tree.frames.iter().all(is_runtimes) && reading.tree.frames[0].line.is_some()
        };
        readings.retain(|(_, reading)| !is_executors(reading));
        failures.extend(readings.iter().filter_map(|(_, reading)| reading.failure));
        let futures = readings.iter().map(|(thread, it)| it.task(future_of(thread, thread.top.sp()), false));
        batch.continuations.extend(futures.map(MadeTask::into_continuation));
        let seen = &mut batch.observations;
        missing.into_iter().for_each(|missing| polling::warn_of_block_on(seen, missing, REMEDY));
        polling::warn_of_failures(seen, (NAME, &self.module), &failures, REMEDY);
        if self.emulation.lacks_wakers() {
            seen.warn(Cause::MayBeMissing, polling::too_many_futures(&self.module));
        }
        batch
    }
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        self.unread.take()
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], _: Wanted) -> Batch {
        let handles = foldhash::HashSet::from_iter(handles.iter().copied());
        self.list(cx, &|handle| handles.contains(&handle))
    }

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        let Batch { continuations, observations } = self.list(cx, &|_| true);
        self.unread = Some(continuations.into_iter().collect());
        (0, observations)
    }

    fn proof(&self) -> Proof {
        Proof::Flag
    }
}
