//! Walks the threads one at a time, without stopping the whole process.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::fibers::{Attached, Context, Observations, Proof};
use crate::model::{Fiber, Wait};
use crate::runtimes::Program;
use crate::runtimes::probing;
use crate::runtimes::thread_walk::{ThreadWalk, ThreadWalker};
use crate::snapshot::capture::{self, CapturedThread};
use crate::target::memory::Cache;
use crate::target::pause::{self, Caution, PausedThread, ThreadState};
use crate::target::procfs::Status;
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::target::{Error, Process, ptrace};
use crate::walk::{End, Registers, Walker};

/// How long to wait for threads that cannot be stopped to fall asleep, since a sleeping thread can be read with no stop.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long threads that a stop has woken are given to sleep again.
const TO_SLEEP_AGAIN: Duration = Duration::from_millis(5);
const BETWEEN_LOOKS: Duration = Duration::from_micros(100);

pub(super) struct Seen {
    pub thread: PausedThread,
    pub walk: Option<ThreadWalk>,
    /// The memory that the walk has read. Kept only if the walk met a fiber.
    memory: Option<Cache>,
    /// The id of the fiber that the thread was running, if the runtime could tell at the time of the walk.
    id: Option<u64>,
}

struct Watcher<'a> {
    program: &'a Program,
    source: Source,
    walker: Walker,
    seen: BTreeMap<u32, Seen>,
}

pub(super) struct Threads {
    /// The threads, sorted by id.
    pub seen: Vec<Seen>,
    /// The longest stop of a single thread.
    pub pause: Duration,
    pub warnings: Vec<String>,
}

impl Threads {
    pub fn all_sleep(&self) -> bool {
        self.seen.iter().all(|it| matches!(it.thread.state, ThreadState::Asleep(_)))
    }
}

/// Which sleeping threads are stopped for their registers, if that is harmless.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stopping {
    IfWalkNeeds,
    /// Also those that may wait for a lock, since the search for its holder runs them on.
    AlsoOnLocks,
}

pub(super) fn see_each(
    program: &Program,
    process: &Process,
    caution: &mut Caution,
    stopping: Stopping,
) -> Result<Threads, Error> {
    let source = Source::Live(process.live_thread);
    let mut watcher = Watcher { program, source, walker: Walker::default(), seen: BTreeMap::new() };
    let mut left = process.threads()?;
    left.retain(|&tid| !watcher.is_gone_or_read_asleep(tid));
    let is_on_lock = |seen: &Seen| seen.thread.call().is_some_and(|call| call.may_be_futex());
    let is_unsure =
        |seen: &&Seen| seen.lacks_registers() || stopping == Stopping::AlsoOnLocks && is_on_lock(seen);
    let unsure = Vec::from_iter(watcher.seen.values().filter(is_unsure).map(|it| it.thread.tid));
    let mut to_stop = [&unsure[..], &left].concat();
    to_stop.retain(|&tid| Status::read(tid).is_ok_and(|status| status.tracer == 0));

    let (mut pause, mut warnings) = (Duration::ZERO, Vec::<String>::new());
    let mut refusal = ptrace::check_traceable(process).err();
    if !to_stop.is_empty() {
        match pause::one_by_one(process, caution, &to_stop, |thread| watcher.note(thread)) {
            Ok(stops) => (pause, warnings) = (stops.duration, stops.warnings),
            Err(error) if error.is_refusal() => refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
    watcher.see_asleep_again(unsure);
    left.retain(|tid| !watcher.seen.contains_key(tid));
    let start = Instant::now();
    loop {
        left.retain(|&tid| !watcher.is_gone_or_read_asleep(tid));
        if left.is_empty() || start.elapsed() > PATIENCE {
            break;
        }
        std::thread::sleep(BETWEEN_LOOKS);
    }
    let cause = refusal.map_or("another tracer has it".into(), |error| error.to_string());
    let problem = format!("kept running and could not be stopped, so the frames are missing: {cause}");
    warnings.extend(pause::about_threads(&left, &problem));
    left.into_iter().for_each(|tid| watcher.note(&PausedThread { tid, state: ThreadState::Unknown }));
    Ok(Threads { seen: watcher.seen.into_values().collect(), pause, warnings })
}

impl Watcher<'_> {
    fn is_gone_or_read_asleep(&mut self, tid: u32) -> bool {
        if !Status::read(tid).is_ok_and(|status| !status.has_exited()) {
            return true;
        }
        let Some(sleep) = Sleep::of(tid) else { return false };
        let seen = self.walk(&PausedThread { tid, state: ThreadState::Asleep(sleep) });
        sleep.has_lasted(tid).then(|| self.seen.insert(tid, seen)).is_some()
    }

    /// Waits briefly for `tids`, sleeping threads that were stopped only to read their registers, to go back to sleep.
    /// Marks each that does so with the same frames as asleep, and keeps its walk.
    fn see_asleep_again(&mut self, mut tids: Vec<u32>) {
        let start = Instant::now();
        let mut is_settled = |tid: u32| {
            let Some(Seen { thread, walk: Some(walk), .. }) = self.seen.get_mut(&tid) else { return true };
            let ThreadState::Stopped(_) = thread.state else { return true };
            let Some(sleep) = Sleep::of(tid) else { return false };
            let (program, memory) = (self.program, &mut Cache::new(self.source.clone()));
            let is_in_place = (sleep.call.pc, sleep.call.sp) == (walk.top.pc(), walk.top.sp())
                && ThreadWalker { program, memory, walker: &mut self.walker }.walk(walk.top).frames
                    == walk.frames;
            if is_in_place && sleep.has_lasted(tid) {
                thread.state = ThreadState::Asleep(sleep);
            }
            true
        };
        while !tids.is_empty() && start.elapsed() < TO_SLEEP_AGAIN {
            std::thread::sleep(BETWEEN_LOOKS);
            tids.retain(|&tid| !is_settled(tid));
        }
    }

    fn note(&mut self, thread: &PausedThread) {
        let seen = self.walk(thread);
        let is_spoilt = matches!(thread.state, ThreadState::Asleep(_)) && !thread.is_still_asleep();
        if !is_spoilt && (seen.walk.is_some() || !self.seen.contains_key(&thread.tid)) {
            self.seen.insert(thread.tid, seen);
        }
    }

    fn walk(&mut self, thread: &PausedThread) -> Seen {
        let (program, mut memory, mut id) = (self.program, Cache::new(self.source.clone()), None);
        let walk = thread.with_stack(|top: Registers| {
            memory.clear();
            let mut walker = ThreadWalker { program, memory: &mut memory, walker: &mut self.walker };
            let walk = walker.walk(top);
            // Read the fiber's name into the cache now: it may be freed once the thread runs on.
            probing::fiber_name(program, &mut memory, &top, &walk.frames);
            id = program.runtimes.iter().find_map(|(module, runtime)| {
                runtime.managed()?.id_on_thread(&mut memory, &top, module.image.as_ref()?.bias)
            });
            walk
        });
        let has_fiber = walk.as_ref().is_some_and(|walk| walk.frames.iter().any(|frame| frame.boundary));
        Seen { thread: thread.clone(), walk, memory: has_fiber.then_some(memory), id }
    }
}

impl Seen {
    /// Whether a stop could give a better walk. For a sleeping thread, /proc gives few registers, and no thread pointer.
    fn lacks_registers(&self) -> bool {
        let Some(ThreadWalk { frames, end, .. }) = &self.walk else { return false };
        matches!(end, End::UnknownRegister | End::NoParent | End::NoCfi | End::NoModule)
            || frames.windows(2).any(|pair| pair[1].guessed && !pair[0].boundary)
    }

    /// Returns the thread with its fibers identified. `has_slept` says that it has not run since its walk. If it has run, its
    /// stacks may now hold other fibers, so only details that are known to date from the walk are kept.
    pub fn with_fibers(
        self,
        cx: &mut Context<'_>,
        (all, seen): (&mut [Attached], &Observations),
        has_slept: bool,
        wait: Option<Wait>,
    ) -> CapturedThread {
        let mut thread = capture::thread_with_fibers(cx, (all, seen), &self.thread, self.walk);
        let mut memory = self.memory.unwrap_or_default();
        for fiber in thread.fibers.iter_mut().filter(|_| !has_slept) {
            let mut counted =
                all.iter_mut().map(|it| &mut it.instance).filter(|it| it.proof() == Proof::Count);
            *fiber = match counted.find_map(|instance| instance.fiber_at(&mut memory, fiber.base)) {
                Some(as_it_was) => as_it_was,
                None if fiber.id == self.id => Fiber { wait: None, ..fiber.clone() },
                None => Fiber { base: fiber.base, sort: fiber.sort, ..Fiber::default() },
            };
        }
        CapturedThread { wait, ..thread }
    }
}
