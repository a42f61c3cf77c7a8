//! The part of a snapshot that is done while the target is stopped.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;

use super::own_stack;
use super::thread_walk::{ThreadWalk, ThreadWalker};
use crate::fibers::blocked::Ties;
use crate::fibers::namer::Trace;
use crate::fibers::{
    AwaitTree, Fiber, Fibers, Preparation, Program, Runtime, Search, Site, Stack, Stopped, Suspended, Wait,
    finish_searches, pthreads,
};
use crate::target::memory::Cache;
use crate::target::modules::Module;
use crate::target::pause::{Moment, PausedThread, State};
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::target::{Process, procfs};
use crate::walk::{End, Frame, Registers, Tables, Walker};

pub(super) struct Capture {
    pub threads: Vec<CapturedThread>,
    pub groups: HashMap<GroupKey, Members>,
    pub warnings: Vec<String>,
    pub ties: Ties,
}

pub(super) struct CapturedThread {
    pub tid: u32,
    /// The registers that its walk began with.
    pub top: Option<Registers>,
    pub trace: Trace,
    pub fibers: Vec<Fiber>,
    pub wait: Option<Wait>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct GroupKey {
    pub runtime: &'static str,
    pub trace: Trace,
    /// In place of `trace`, if the runtime has made the frames.
    pub made: Option<Arc<AwaitTree>>,
    pub effect: Option<Arc<str>>,
    pub unstarted: bool,
    pub leaked: bool,
    /// The kind of thing that they wait for, and where it was created.
    wait: Option<(Arc<str>, Option<Arc<Site>>)>,
    /// One for each fiber of the chain, so never empty.
    pub sites: Vec<Option<Arc<Site>>>,
}

/// Equal texts are nearly always the same `Arc`, so comparing them is quicker than hashing them.
impl Hash for GroupKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.trace.hash(state);
        self.made.hash(state);
        let sites = self.sites.iter().chain(self.wait.iter().map(|(_, site)| site));
        sites.flatten().for_each(|site| site.line.hash(state));
    }
}

#[derive(Default)]
pub(super) struct Members {
    pub fibers: Vec<Fiber>,
    /// One for each continuation, for a core only.
    pub saved: Vec<Suspended>,
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// The process has been stopped since then, and searches must not keep it for long.
    Look(Instant),
    ReadCore,
    WriteCore,
}

pub(super) fn read(program: &mut Program, source: &Source, moment: &Moment, purpose: Purpose) -> Capture {
    let mut memory = Cache::new(source.clone());
    let mut walks = walk_threads(program, &mut memory, &moment.threads);
    // The modules were read before the stop, to keep it short. One may have been loaded since.
    let in_new_code = |frame: &Frame| !program.modules.is_code(frame.instruction());
    if walks.iter().flatten().any(|walk| walk.frames.iter().any(in_new_code))
        && let Ok(now) = program.modules.reload(source)
    {
        *program = Program::new(now);
        walks = walk_threads(program, &mut memory, &moment.threads);
    }

    let mut target = stopped(program, source, memory, &moment.threads, &walks);
    target.expiry = moment.expiry.clone();
    if let Purpose::Look(start) = purpose {
        target.paused_at = Some(start);
    }
    if source.tid().is_some() {
        target.warnings.extend(program.modules.iter().filter_map(|module| module.warning()));
    }
    warn_of_dropped_threads(&mut target);
    let mut all = find(&mut target, |_| true);
    let calls = Vec::from_iter(moment.threads.iter().filter_map(|thread| Some((thread.tid, thread.call()?))));
    let mut waits = pthreads::waits(&mut target, &calls);
    let threads = moment.threads.iter().zip(walks).map(|(thread, mut walk)| {
        walk.iter_mut().for_each(|walk| own_stack::append(&mut target, &all, thread.tid, walk));
        // A continuation that serves a callback ends where its thread does.
        if let Some(root) =
            walk.as_mut().and_then(|walk| walk.frames.last_mut()).filter(|root| !root.boundary)
        {
            root.boundary = all.iter().any(|fibers| fibers.ends_with_thread(root.sp));
        }
        let (frames, end) =
            walk.as_ref().map_or((&[][..], End::NoRegisters), |walk| (&walk.frames, walk.end));
        CapturedThread {
            tid: thread.tid,
            top: walk.as_ref().map(|walk| walk.top),
            trace: Trace::new(frames, end),
            wait: waits.remove(&thread.tid),
            fibers: boundaries(frames).map(|sp| fiber_at(&mut all, &mut target.memory, sp)).collect(),
        }
    });
    let threads = threads.collect();
    let groups = group_suspended(&mut target, &mut all, matches!(purpose, Purpose::WriteCore));
    target.warnings.dedup();
    Capture { threads, groups, warnings: target.warnings, ties: target.ties }
}

/// Lets the runtimes learn what they can while the process runs, so that its pause is short.
pub(super) fn prepare(program: &Program, process: &Process) {
    let wants_rehearsal = |runtime: &dyn Runtime| runtime.prepare() == Preparation::NeedsRehearsal;
    if !program.runtimes.iter().any(|(_, runtime)| wants_rehearsal(&**runtime)) {
        return;
    }
    let asleep = |tid: u32| Some(PausedThread { tid, state: State::Asleep(Sleep::of(tid)?) });
    let threads =
        Vec::from_iter(procfs::threads(process.pid).unwrap_or_default().into_iter().filter_map(asleep));
    let source = Source::Live(process.live_thread);
    let mut memory = Cache::new(source.clone());
    let walks = walk_threads(program, &mut memory, &threads);
    find(&mut stopped(program, &source, memory, &threads, &walks), wants_rehearsal);
}

fn stopped<'a>(
    program: &'a Program,
    source: &'a Source,
    memory: Cache,
    threads: &[PausedThread],
    walks: &[Option<ThreadWalk>],
) -> Stopped<'a> {
    let walked = threads.iter().zip(walks).filter_map(|(thread, walk)| Some((thread.tid, walk.as_ref()?)));
    let (tids, tops) = walked.map(|(tid, walk)| (tid, (walk.top, walk.frames.clone()))).unzip();
    let mut target = Stopped::new(program, source, memory, tops);
    target.tids = tids;
    target
}

/// The fibers of each of the program's runtimes, or none where that is not `wanted`.
fn find(target: &mut Stopped<'_>, wanted: fn(&dyn Runtime) -> bool) -> Vec<Box<dyn Fibers>> {
    let program = target.program;
    let start = |(module, runtime): &(Arc<Module>, Arc<dyn Runtime>)| match &module.image {
        Some(image) if wanted(&**runtime) => runtime.find(target, image, &module.name),
        _ => Search::found(Vec::new()),
    };
    let searches: Vec<Search> = program.runtimes.iter().map(start).collect();
    finish_searches(target, searches)
}

/// Since glibc 2.42 a thread's stack has the kind of guard at which gcore gives up, and leaves zeroes.
fn warn_of_dropped_threads(target: &mut Stopped<'_>) {
    let is_from_gdb = matches!(target.source, Source::Core(core) if core.is_from_gdb);
    let is_blank = |(top, _): &&(Registers, Vec<Frame>)| {
        is_from_gdb && target.memory.read_words(top.sp()) == Some([0; 32])
    };
    let count = target.threads.iter().filter(is_blank).count();
    if count > 0 {
        target.warnings.push(format!(
            "the core lacks the stacks of {count} threads; gcore drops stacks whose guards are made by madvise, so use `fiberscope core`"
        ));
    }
}

fn walk_threads(program: &Program, memory: &mut Cache, threads: &[PausedThread]) -> Vec<Option<ThreadWalk>> {
    let mut walker = ThreadWalker { program, memory, walker: Walker::default() };
    let walk = |thread: &PausedThread| {
        thread.with_stack(|top| {
            if matches!(thread.state, State::Restless(_)) {
                walker.memory.clear();
            }
            walker.walk(top)
        })
    };
    threads.iter().map(walk).collect()
}

fn group_suspended(
    target: &mut Stopped<'_>,
    all: &mut [Box<dyn Fibers>],
    keep_saved: bool,
) -> HashMap<GroupKey, Members> {
    let mut groups: HashMap<GroupKey, Members> = HashMap::default();
    let (mut walker, mut frames, mut chain) = (Walker::default(), Vec::<Frame>::new(), Vec::<Fiber>::new());
    let program = target.program;
    for (index, (_, runtime)) in program.runtimes.iter().enumerate() {
        let (runtime, trace) = (runtime.name(), Trace::new(&[], End::Root));
        let mut key = GroupKey {
            runtime,
            trace,
            made: None,
            effect: None,
            unstarted: false,
            leaked: false,
            wait: None,
            sites: Vec::new(),
        };
        while !target.expiry.has_passed()
            && let Some(batch) = all[index].next_batch(target)
        {
            for mut suspended in batch {
                let (memory, root_sp) = (&mut target.memory, suspended.root_sp);
                frames.clear();
                let (end, made) = match &suspended.stack {
                    Stack::Unreadable => (End::Unreadable, None),
                    &Stack::Saved(top) => {
                        (walker.walk_suspended(&program.modules, memory, top, root_sp, &mut frames), None)
                    }
                    Stack::Walked(..) => (End::Root, None),
                    Stack::Made(tree) => (End::Root, Some(tree.clone())),
                };
                let unreached_root = (!end.is_complete() || frames.is_empty()).then_some(root_sp);
                key.made = made;
                chain.extend(boundaries(&frames).chain(unreached_root).map(|sp| fiber_at(all, memory, sp)));
                match &suspended.stack {
                    Stack::Walked(_, trace) => key.trace.clone_from(trace),
                    _ => key.trace.set(&frames, end),
                }
                (key.effect, key.unstarted, key.leaked) =
                    (suspended.effect.take(), suspended.unstarted, suspended.leaked);
                let wait = chain.last().and_then(|outermost| outermost.wait.as_ref());
                key.wait = wait.map(|wait| (wait.kind.clone(), wait.created_at.clone()));
                target.ties.blocked.extend(all[index].blocked(key.effect.as_deref(), &chain));
                key.sites.clear();
                key.sites.extend(chain.iter().map(|fiber| fiber.created_at.clone()));
                let members = match groups.get_mut(&key) {
                    Some(members) => members,
                    None => groups.entry(key.clone()).or_default(),
                };
                members.fibers.append(&mut chain);
                members.saved.extend(keep_saved.then_some(suspended));
            }
        }
    }
    groups
}

fn boundaries(frames: &[Frame]) -> impl Iterator<Item = u64> {
    frames.iter().filter(|frame| frame.boundary).map(|frame| frame.sp)
}

fn fiber_at(all: &mut [Box<dyn Fibers>], memory: &mut Cache, sp: u64) -> Fiber {
    all.iter_mut()
        .find_map(|fibers| fibers.fiber_at(memory, sp))
        .unwrap_or(Fiber { base: sp, ..Fiber::default() })
}
