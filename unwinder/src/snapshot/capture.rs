//! Reads a target as it is at one moment.

use std::sync::Arc;
use std::time::Instant;

use super::groups::{GroupKey, Groups, Members, boundaries, fiber_at};
use super::own_stack;
use super::thread_walk::{ThreadWalk, ThreadWalker};
use crate::fibers::trace::Trace;
use crate::fibers::{Context, Instance, Preparation, Runtime, Search, finish_searches};
use crate::model::graph::WaitGraph;
use crate::model::{Fiber, Wait};
use crate::runtimes::{Program, pthreads};
use crate::spare_memory::Step;
use crate::target::copy::Room;
use crate::target::memory::Cache;
use crate::target::modules::Module;
use crate::target::pause::{Moment, PausedThread, State};
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::target::{Process, procfs};
use crate::walk::{End, Frame, Registers, Tables, Walker};

/// A snapshot with no names yet.
pub(super) struct Capture {
    pub threads: Vec<CapturedThread>,
    pub groups: Vec<(GroupKey, Members)>,
    pub warnings: Vec<String>,
    pub ties: WaitGraph,
}

pub(super) struct CapturedThread {
    pub tid: u32,
    /// The registers that its walk began with.
    pub top: Option<Registers>,
    pub trace: Trace,
    pub fibers: Vec<Fiber>,
    pub wait: Option<Wait>,
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// The process has been stopped since then, and searches must not keep it for long.
    Look(Instant),
    /// Nothing waits for us.
    LookAtLeisure,
    WriteCore,
}

/// The threads of a moment, each with its walk if it has registers.
pub(super) type Walks = Vec<(PausedThread, Option<ThreadWalk>)>;

pub(super) fn read(program: &mut Program, source: &Source, moment: &Moment, purpose: Purpose) -> Capture {
    let walks = walk_in_current_code(program, source, &moment.threads);
    let mut cx = context(program, source, &walks);
    cx.expiry = moment.expiry.clone();
    read_fibers(cx, walks, purpose)
}

/// The modules were read before the stop, to keep it short. One may have been loaded since.
pub(super) fn walk_in_current_code(
    program: &mut Program,
    source: &Source,
    threads: &[PausedThread],
) -> Walks {
    let walks = walk_threads(program, source, threads);
    let in_new_code = |frame: &Frame| !program.modules.is_code(frame.instruction());
    if walks.iter().flat_map(|(_, walk)| walk).any(|walk| walk.frames.iter().any(in_new_code))
        && let Ok(now) = program.modules.reload(source)
    {
        *program = Program::new(now);
        return walk_threads(program, source, threads);
    }
    walks
}

pub(super) fn read_fibers(mut cx: Context<'_>, walks: Walks, purpose: Purpose) -> Capture {
    if let Purpose::Look(start) = purpose {
        cx.paused_at = Some(start);
    }
    warn_of_gaps(&mut cx);
    let mut all = find(&mut cx, |_| true);
    read_found(cx, &mut all, walks, purpose)
}

/// `all` has the fibers of each of the program's runtimes.
pub(super) fn read_found(
    mut cx: Context<'_>,
    all: &mut [Box<dyn Instance>],
    walks: Walks,
    purpose: Purpose,
) -> Capture {
    let calls = Vec::from_iter(walks.iter().filter_map(|(thread, _)| Some((thread.tid, thread.call()?))));
    let mut waits = pthreads::waits(&mut cx, &calls);
    let with_wait = |(thread, walk): (PausedThread, Option<ThreadWalk>)| CapturedThread {
        wait: waits.remove(&thread.tid),
        ..thread_with_fibers(&mut cx, all, thread.tid, walk)
    };
    let threads = walks.into_iter().map(with_wait).collect();
    let (mut groups, mut chain) = (Groups::new(), Vec::<Fiber>::new());
    for runtime in 0..all.len() {
        while !cx.expiry.has_passed()
            && let Some(batch) = all[runtime].next_batch(&mut cx)
            && !cx.is_short_of_memory(Step::Grouping)
        {
            for mut suspended in batch {
                let place = groups.walk(&mut cx, (all, runtime), &mut suspended, &mut chain);
                let members = &mut groups.members[place];
                members.fibers.append(&mut chain);
                members.saved.extend(matches!(purpose, Purpose::WriteCore).then_some(suspended));
            }
        }
    }
    cx.warnings.dedup();
    Capture { threads, groups: groups.into_filled(), warnings: cx.warnings, ties: cx.ties }
}

pub(super) fn thread_with_fibers(
    cx: &mut Context<'_>,
    all: &mut [Box<dyn Instance>],
    tid: u32,
    mut walk: Option<ThreadWalk>,
) -> CapturedThread {
    walk.iter_mut().for_each(|walk| own_stack::append(cx, all, tid, walk));
    // A continuation that serves a callback ends where its thread does.
    if let Some(root) = walk.as_mut().and_then(|walk| walk.frames.last_mut()).filter(|root| !root.boundary) {
        root.boundary = all.iter().any(|fibers| fibers.ends_with_thread(root.sp));
    }
    let (frames, end) = walk.as_ref().map_or((&[][..], End::NoRegisters), |walk| (&walk.frames, walk.end));
    CapturedThread {
        tid,
        top: walk.as_ref().map(|walk| walk.top),
        trace: Trace::new(frames, end),
        wait: None,
        fibers: boundaries(frames).map(|sp| fiber_at(all, &mut cx.memory, sp)).collect(),
    }
}

/// Room for a copy of the process, if copying it takes less time than the search would.
pub(super) fn room_for_copy(program: &Program, process: &Process) -> Option<Room> {
    /// To search memory takes at least this many times as long as to copy it.
    const SLOWER: u64 = 4;
    let source = Source::Live(process.live_thread);
    let searched = program.runtimes.iter().map(|(_, runtime)| runtime.bytes_to_search(&source)).max()?;
    let size = procfs::own_memory(process.live_thread).filter(|&size| searched > size / SLOWER)?;
    Room::new(size)
}

/// Lets the runtimes learn what they can while the process runs, so that its pause is short.
pub(super) fn prepare(program: &Program, process: &Process, may_rehearse: bool) {
    let preparations = Vec::from_iter(program.runtimes.iter().map(|(_, runtime)| runtime.prepare()));
    if !may_rehearse || !preparations.contains(&Preparation::NeedsRehearsal) {
        return;
    }
    let source = Source::Live(process.live_thread);
    let mut cx = with_sleepers(program, process, &source);
    find(&mut cx, |runtime| preparations[runtime] == Preparation::NeedsRehearsal);
}

/// A process that runs, with those of its threads that sleep.
pub(super) fn with_sleepers<'a>(program: &'a Program, process: &Process, source: &'a Source) -> Context<'a> {
    let asleep = |tid: u32| Some(PausedThread { tid, state: State::Asleep(Sleep::of(tid)?) });
    let threads =
        Vec::from_iter(procfs::threads(process.pid).unwrap_or_default().into_iter().filter_map(asleep));
    context(program, source, &walk_threads(program, source, &threads))
}

/// Two searches can give one warning with different counts.
pub(super) fn without_repeats(mut warnings: Vec<String>) -> Vec<String> {
    let mut seen = foldhash::HashSet::<String>::default();
    let is_count = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
    warnings.retain(|warning| seen.insert(warning.split(' ').filter(|word| !is_count(word)).collect()));
    warnings
}

pub(super) fn context<'a>(program: &'a Program, source: &'a Source, walks: &Walks) -> Context<'a> {
    let walked = walks.iter().filter_map(|(thread, walk)| Some((thread.tid, walk.as_ref()?)));
    let (tids, tops) = walked.map(|(tid, walk)| (tid, (walk.top, walk.frames.clone()))).unzip();
    let mut cx = Context::new(program, source, tops);
    cx.tids = tids;
    cx
}

/// The fibers of each of the program's runtimes, or none where its place is not `wanted`.
pub(super) fn find(cx: &mut Context<'_>, wanted: impl Fn(usize) -> bool) -> Vec<Box<dyn Instance>> {
    let program = cx.program;
    let start = |(place, (module, runtime)): (usize, &(Arc<Module>, Arc<dyn Runtime>))| match &module.image {
        Some(image) if wanted(place) => runtime.find(cx, image, &module.name),
        _ => Search::found(Vec::new()),
    };
    let searches: Vec<Search> = program.runtimes.iter().enumerate().map(start).collect();
    finish_searches(cx, searches)
}

pub(super) fn warn_of_gaps(cx: &mut Context<'_>) {
    if cx.source.tid().is_some() {
        cx.warnings.extend(cx.program.modules.iter().filter_map(|module| module.warning()));
    }
    warn_of_dropped_threads(cx);
}

/// Since glibc 2.42 a thread's stack has the kind of guard at which gcore gives up, and leaves zeroes.
fn warn_of_dropped_threads(cx: &mut Context<'_>) {
    let is_from_gdb = matches!(cx.source, Source::Core(core) if core.is_from_gdb);
    let is_blank =
        |(top, _): &&(Registers, Vec<Frame>)| is_from_gdb && cx.memory.read_words(top.sp()) == Some([0; 32]);
    let count = cx.threads.iter().filter(is_blank).count();
    if count > 0 {
        cx.warnings.push(format!(
            "the core lacks the stacks of {count} threads; gcore drops stacks whose guards are made by madvise, so use `fiberscope core`"
        ));
    }
}

pub(super) fn walk_threads(program: &Program, source: &Source, threads: &[PausedThread]) -> Walks {
    let mut memory = Cache::new(source.clone());
    let mut walker = ThreadWalker { program, memory: &mut memory, walker: &mut Walker::default() };
    let walk = |thread: &PausedThread| {
        let walk = thread.with_stack(|top| {
            if matches!(thread.state, State::Restless(_)) {
                walker.memory.clear();
            }
            walker.walk(top)
        });
        (thread.clone(), walk)
    };
    threads.iter().map(walk).collect()
}
