//! Walks each thread at a moment of its own.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::fibers::{Fiber, Fibers, Program, Proof, Stopped, Wait};
use crate::snapshot::capture::{self, CapturedThread};
use crate::snapshot::thread_walk::{ThreadWalk, ThreadWalker};
use crate::target::memory::Cache;
use crate::target::pause::{self, Caution, PausedThread, State};
use crate::target::procfs::Status;
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::target::{Error, Process, ptrace};
use crate::walk::{End, Registers, Walker};

/// How long threads that cannot be stopped are given to fall asleep.
const PATIENCE: Duration = Duration::from_millis(100);
const BETWEEN_LOOKS: Duration = Duration::from_micros(100);

pub(super) struct Seen {
    pub thread: PausedThread,
    pub walk: Option<ThreadWalk>,
    /// What the walk has read, if it has met a fiber.
    memory: Option<Cache>,
    /// That of the fiber that it ran, if the runtime could tell then.
    id: Option<u64>,
}

struct Watcher<'a> {
    program: &'a Program,
    source: Source,
    walker: Walker,
    seen: BTreeMap<u32, Seen>,
}

/// The threads by id, and warnings.
pub(super) fn see_each(
    program: &Program,
    process: &Process,
    caution: &mut Caution,
) -> Result<(Vec<Seen>, Vec<String>), Error> {
    let source = Source::Live(process.live_thread);
    let mut watcher = Watcher { program, source, walker: Walker::default(), seen: BTreeMap::new() };
    let mut left = process.threads()?;
    left.retain(|&tid| !watcher.is_gone_or_read_asleep(tid));
    // A sleeper's file in /proc lacks most registers.
    let lacks_registers = |it: &&Seen| it.walk.as_ref().is_some_and(|walk| walk.end == End::UnknownRegister);
    let mut to_stop = Vec::from_iter(watcher.seen.values().filter(lacks_registers).map(|it| it.thread.tid));
    to_stop.extend(&left);
    to_stop.retain(|&tid| Status::read(tid).is_ok_and(|status| status.tracer == 0));

    let mut warnings: Vec<String> = Vec::new();
    let mut refusal = ptrace::check_traceable(process).err();
    if !to_stop.is_empty() {
        match pause::one_by_one(process, caution, &to_stop, |thread| watcher.note(thread)) {
            Ok(theirs) => warnings = theirs,
            Err(error) if error.is_refusal() => refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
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
    warnings.extend(pause::about_threads(
        &left,
        &format!("kept running and could not be stopped, so the frames are missing: {cause}"),
    ));
    left.into_iter().for_each(|tid| watcher.note(&PausedThread { tid, state: State::Unknown }));
    Ok((watcher.seen.into_values().collect(), warnings))
}

impl Watcher<'_> {
    fn is_gone_or_read_asleep(&mut self, tid: u32) -> bool {
        if !Status::read(tid).is_ok_and(|status| !status.has_exited()) {
            return true;
        }
        let Some(sleep) = Sleep::of(tid) else { return false };
        let seen = self.walk(&PausedThread { tid, state: State::Asleep(sleep) });
        sleep.has_lasted(tid).then(|| self.seen.insert(tid, seen)).is_some()
    }

    fn note(&mut self, thread: &PausedThread) {
        let seen = self.walk(thread);
        let is_spoilt = matches!(thread.state, State::Asleep(_)) && !thread.is_still_asleep();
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
            // Once the thread has gone on, its fiber's name may be freed.
            program.fiber_name(&mut memory, &top, &walk.frames);
            id = program.runtimes.iter().find_map(|(module, runtime)| {
                runtime.id_on_thread(&mut memory, &top, module.image.as_ref()?.bias)
            });
            walk
        });
        let has_fiber = walk.as_ref().is_some_and(|walk| walk.frames.iter().any(|frame| frame.boundary));
        Seen { thread: thread.clone(), walk, memory: has_fiber.then_some(memory), id }
    }
}

impl Seen {
    /// `has_slept` says that it has not moved since its walk. Otherwise the search may have found other fibers on its stacks.
    pub fn with_fibers(
        self,
        target: &mut Stopped<'_>,
        all: &mut [Box<dyn Fibers>],
        has_slept: bool,
        wait: Option<Wait>,
    ) -> CapturedThread {
        let mut thread = capture::thread_with_fibers(target, all, self.thread.tid, self.walk);
        let mut memory = self.memory.unwrap_or_default();
        for fiber in thread.fibers.iter_mut().filter(|_| !has_slept) {
            let mut counted = all.iter_mut().filter(|fibers| fibers.proof() == Proof::Count);
            *fiber = match counted.find_map(|fibers| fibers.fiber_at(&mut memory, fiber.base)) {
                Some(as_it_was) => as_it_was,
                None if fiber.id == self.id => Fiber { wait: None, ..fiber.clone() },
                None => Fiber { base: fiber.base, sort: fiber.sort, ..Fiber::default() },
            };
        }
        CapturedThread { wait, ..thread }
    }
}
