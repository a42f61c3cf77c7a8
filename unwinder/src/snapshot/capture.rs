//! Reads a target as it is at one moment.

use std::time::Instant;

use super::groups::{GroupKey, Groups, Members, boundaries, fiber_at};
use super::own_stack;
use crate::fibers::interpreter::Interpreted;
use crate::fibers::trace::Trace;
use crate::fibers::{Attached, Context, Observations, Preparation, ThreadStack};
use crate::model::locals::Locals;
use crate::model::{Cause, Fiber, Wait};
use crate::runtimes::thread_walk::{ThreadWalk, ThreadWalker};
use crate::runtimes::{Program, pthreads};
use crate::target::memory::Cache;
use crate::target::pause::{Moment, PausedThread, ThreadState};
use crate::target::sleep::{Call, Sleep};
use crate::target::source::Source;
use crate::target::{Process, procfs};
use crate::walk::{End, Frame, Registers, Tables, Walker};

/// What has been read of a target. Its stacks are addresses, and have no names yet.
pub(super) struct Capture {
    pub threads: Vec<CapturedThread>,
    pub groups: Vec<(GroupKey, Members)>,
    pub seen: Observations,
}

impl Capture {
    /// Makes the searches that the runtimes have left until after the pause.
    pub fn catch_up(&mut self, source: &Source) {
        for search in std::mem::take(&mut self.seen.postponed) {
            self.seen.graph.append(search(source));
        }
    }

    pub fn warn(&mut self, cause: Cause, texts: Vec<String>) {
        texts.into_iter().for_each(|text| self.seen.warn(cause, text));
    }
}

pub(super) struct CapturedThread {
    pub tid: u32,
    /// The registers that the thread's walk began with.
    pub top: Option<Registers>,
    pub trace: Trace,
    pub has_gil: bool,
    pub fibers: Vec<Fiber>,
    pub wait: Option<Wait>,
    /// The system call that the thread was in at the time of its walk.
    pub call: Option<Call>,
    pub locals: Option<Locals>,
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// A snapshot of a process that has been stopped since this instant, so searches have a time limit.
    Look(Instant),
    /// A snapshot for which no process is kept stopped, so searches have no time limit.
    LookAtLeisure,
    WriteCore,
}

/// The threads of a [`Moment`], each with its walk if the thread's registers are known.
pub(super) type Walks = Vec<(PausedThread, Option<ThreadWalk>)>;

pub(super) fn read(program: &mut Program, source: &Source, moment: &Moment, purpose: Purpose) -> Capture {
    let walks = walk_in_current_code(program, source, &moment.threads);
    let mut cx = context(program, source, &walks);
    cx.expiry = moment.expiry.clone();
    read_fibers(program, cx, walks, purpose)
}

/// Walks the threads. The modules were read before the stop, to keep the stop short, so if a frame is in unknown code
/// this reloads the modules and walks again.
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
        program.reload(now);
        return walk_threads(program, source, threads);
    }
    walks
}

pub(super) fn read_fibers(program: &Program, mut cx: Context<'_>, walks: Walks, purpose: Purpose) -> Capture {
    if let Purpose::Look(start) = purpose {
        cx.paused_at = Some(start);
    }
    cx.is_in_stop = !matches!(purpose, Purpose::LookAtLeisure);
    cx.is_for_core = matches!(purpose, Purpose::WriteCore);
    let mut seen = gaps(&mut cx);
    let mut all = program.attach(&mut cx, &mut seen, |_| true);
    read_found(cx, (&mut all, seen), walks, purpose)
}

/// Reads the threads and continuations once the searches are done. `all` has an instance for each of the program's
/// runtimes, and `seen` is what the searches have learnt.
pub(super) fn read_found(
    mut cx: Context<'_>,
    (all, mut seen): (&mut [Attached], Observations),
    walks: Walks,
    purpose: Purpose,
) -> Capture {
    let (mut waits, graph) = pthreads::waits(&mut cx, &calls(walks.iter().map(|(thread, _)| thread)));
    seen.graph.append(graph);
    let with_wait = |(thread, walk): (PausedThread, Option<ThreadWalk>)| CapturedThread {
        wait: seen.graph.thread_waits.get(&cx.thread(thread.tid)).cloned().or(waits.remove(&thread.tid)),
        ..thread_with_fibers(&mut cx, (all, &seen), &thread, walk)
    };
    let threads = walks.into_iter().map(with_wait).collect();
    let (mut groups, mut chain) = (Groups::default(), Vec::<Fiber>::new());
    for runtime in 0..all.len() {
        while let Some(batch) = all[runtime].next_batch(&mut cx, &mut seen) {
            for (mut suspended, outermost) in batch {
                let place = groups.walk(&mut cx, (all, runtime), (&mut suspended, outermost), &mut chain);
                groups.members[place].fibers.append(&mut chain);
                if matches!(purpose, Purpose::WriteCore)
                    || groups.members[place].saved.len() < cx.wishes.locals_per_group
                {
                    groups.members[place].saved.push(suspended);
                }
            }
        }
    }
    Capture { threads, groups: groups.into_filled(), seen }
}

/// The id and the system call of each thread that is in a system call.
pub(super) fn calls<'a>(threads: impl Iterator<Item = &'a PausedThread>) -> Vec<(u32, Call)> {
    threads.filter_map(|thread| Some((thread.tid, thread.call()?))).collect()
}

pub(super) fn thread_with_fibers(
    cx: &mut Context<'_>,
    (all, seen): (&mut [Attached], &Observations),
    thread: &PausedThread,
    mut walk: Option<ThreadWalk>,
) -> CapturedThread {
    let tid = thread.tid;
    if let Some(walk) = &mut walk {
        own_stack::append(cx, &seen.own_stacks, tid, walk);
        // If a C thread has called into Go, its outermost frame also stands for the goroutine's, so mark it as a fiber's base.
        if let Some(root) = walk.frames.last_mut() {
            root.boundary |= seen.bases_at_roots.contains(&root.sp);
        }
    }
    let (frames, end) = walk.as_ref().map_or((&[][..], End::NoRegisters), |walk| (&walk.frames, walk.end));
    let interpreted = walk.as_ref().and_then(|walk| walk.interpreted.as_ref());
    CapturedThread {
        tid,
        top: walk.as_ref().map(|walk| walk.top),
        trace: Interpreted::trace(interpreted, frames, end),
        has_gil: interpreted.is_some_and(|it| it.has_gil),
        wait: None,
        locals: None,
        call: thread.call(),
        fibers: boundaries(frames).map(|sp| fiber_at(all, &mut cx.memory, sp)).collect(),
    }
}

/// The size of a copy of the process, if one is needed, or takes less time than the search would.
pub(super) fn size_of_copy(program: &Program, process: &Process) -> Option<u64> {
    /// Searching memory takes at least this many times as long as copying it.
    const SLOWER: u64 = 4;
    let source = Source::Live(process.live_thread);
    let loaded =
        program.runtimes.iter().filter_map(|(module, runtime)| Some((runtime, module.image.as_ref()?)));
    let searched = loaded.map(|(runtime, image)| runtime.bytes_to_search(&source, image)).max().unwrap_or(0);
    procfs::own_memory(process.live_thread)
        .filter(|&size| program.wishes.needs_copy() || searched > size / SLOWER)
}

/// Lets the runtimes learn what they can while the process runs, so that the pause is short.
pub(super) fn prepare(program: &Program, process: &Process, may_rehearse: bool) {
    let preparations = Vec::from_iter(program.runtimes.iter().map(|(_, runtime)| runtime.prepare()));
    if !may_rehearse || !preparations.contains(&Preparation::NeedsRehearsal) {
        return;
    }
    let source = Source::Live(process.live_thread);
    let mut cx = with_sleepers(program, process, &source);
    program.attach(&mut cx, &mut Observations::default(), |runtime| {
        preparations[runtime] == Preparation::NeedsRehearsal
    });
}

/// Makes a [`Context`] for a process without stopping it. Only the sleeping threads are walked and included.
pub(super) fn with_sleepers<'a>(program: &'a Program, process: &Process, source: &'a Source) -> Context<'a> {
    let asleep = |tid: u32| Some(PausedThread { tid, state: ThreadState::Asleep(Sleep::of(tid)?) });
    let tids = procfs::threads(process.pid).unwrap_or_default();
    let threads = Vec::from_iter(tids.into_iter().filter_map(asleep));
    let mut cx = context(program, source, &walk_threads(program, source, &threads));
    cx.is_rehearsal = true;
    cx
}

pub(super) fn context<'a>(program: &'a Program, source: &'a Source, walks: &Walks) -> Context<'a> {
    let stack = |(thread, walk): &(PausedThread, Option<ThreadWalk>)| {
        let (walk, call) = (walk.as_ref()?, thread.call().filter(|call| call.number >= 0));
        Some(ThreadStack { tid: thread.tid, top: walk.top, frames: walk.frames.clone(), call })
    };
    program.context(source, walks.iter().filter_map(stack).collect())
}

/// Warnings about the target's missing files and stacks, which do not depend on any runtime.
pub(super) fn gaps(cx: &mut Context<'_>) -> Observations {
    let mut seen = Observations::default();
    if cx.source.tid().is_some() {
        let texts = cx.modules.iter().filter_map(|module| module.warning());
        texts.for_each(|text| seen.warn(Cause::Files, text));
    }
    // Since glibc 2.42 a thread's stack has a `madvise` guard. gcore gives up at such a guard, and writes zeroes.
    let is_from_gdb = matches!(cx.source, Source::Core(core) if core.is_from_gdb);
    let is_blank =
        |thread: &&ThreadStack| is_from_gdb && cx.memory.read_words(thread.top.sp()) == Some([0; 32]);
    if let count @ 1.. = cx.threads.iter().filter(is_blank).count() {
        seen.warn(Cause::Unreadable, format!(
            "the core lacks the stacks of {count} threads; gcore drops stacks whose guards are made by madvise, so use `fiberscope core`"
        ));
    }
    seen
}

pub(super) fn walk_threads(program: &Program, source: &Source, threads: &[PausedThread]) -> Walks {
    let mut memory = Cache::new(source.clone());
    let mut walker = ThreadWalker { program, memory: &mut memory, walker: &mut Walker::default() };
    let walk = |thread: &PausedThread| {
        let walk = thread.with_stack(|top| {
            if matches!(thread.state, ThreadState::Restless(_)) {
                walker.memory.clear();
            }
            walker.walk(top)
        });
        (thread.clone(), walk)
    };
    threads.iter().map(walk).collect()
}
