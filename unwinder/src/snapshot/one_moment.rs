//! Takes a snapshot of one moment of a live process, with the least stop that gives it: none if all threads sleep, one in which
//! memory is only copied, or one in which the fibers are read. docs/runtimes.md has the rules.

use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::capture::{self, Capture, Purpose, Walks};
use super::early_search::{self, EarlySearch, LONGEST_HOLD, Outcome};
use super::target::{Hold, Target};
use super::{Snapshot, locals, nonblocking};
use crate::fibers::Wishes;
use crate::fibers::interpreter::Interpreted;
use crate::model::Cause;
use crate::model::graph::{Gap, WaitGraph};
use crate::runtimes::Program;
use crate::target::copy::{MemoryCopy, Room};
use crate::target::pause::{self, Moment, PausedThread, Stop, ThreadState};
use crate::target::sleep::Call;
use crate::target::source::Source;
use crate::target::{Error, Process, beside};

/// A process with more bytes than the first is not copied if all its threads sleep, nor one with more than the second at all,
/// unless only a copy can give what is wanted.
const LARGE_COPY: u64 = 256 << 20;
const MAX_COPY: u64 = 1 << 30;

/// What has been read during the stop.
enum Taken {
    Whole(Box<Capture>),
    /// Only the threads have been walked. The fibers will be searched for in the copy of memory, after the stop.
    Threads(Walks),
}

/// What has been made ready before the stop.
struct Plan {
    room: Option<Room>,
    early_search: Option<EarlySearch>,
    /// What can be done with a copy of memory, and what without one.
    with_copy: Wishes,
    without_copy: Wishes,
}

impl Target {
    pub(super) fn stop_and_read(&mut self, pid: u32, hold: Hold) -> Result<Snapshot, Error> {
        let process = self.open(pid)?;
        let (size, wanted) = (capture::size_of_copy(&self.program, &process), self.program.wishes);
        let is_brief = hold == Hold::Briefly;
        let spares_copy = is_brief && !wanted.needs_copy() && size.is_some_and(|it| it > LARGE_COPY);
        if spares_copy
            && let Some((capture, pause)) =
                nonblocking::read_if_asleep(&self.program, &process, &mut self.caution)
        {
            return Ok(self.name_live(capture, &process, process.live_thread, pause));
        }
        let start = Instant::now();
        let mut room =
            size.and_then(|size| Room::new(size, if wanted.needs_copy() { u64::MAX } else { MAX_COPY }));
        // For a short stop, make no copy if allocating its buffer was slow: copying would take about as long.
        room.take_if(|_| is_brief && start.elapsed() > LONGEST_HOLD);
        let without_copy = if is_brief { wanted.without_copy() } else { wanted };
        self.program.wishes = if room.is_some() { wanted } else { without_copy };
        let mut early_search: Option<EarlySearch> = None;
        if is_brief && room.is_none() {
            match early_search::search(&self.program, &process, (!spares_copy).then_some(&mut self.caution)) {
                Outcome::Quick => {}
                Outcome::Whole(mut capture, pause) => {
                    warn_of_unmet(wanted, self.program.wishes, &mut capture);
                    return Ok(self.name_live(capture, &process, process.live_thread, pause));
                }
                Outcome::Found(search) => early_search = Some(search),
            }
        } else {
            capture::prepare(&self.program, &process, room.is_none());
        }
        self.carry_out(Plan { room, early_search, with_copy: wanted, without_copy }, &process)
    }

    fn carry_out(&mut self, mut plan: Plan, process: &Process) -> Result<Snapshot, Error> {
        let (program, mut copy) = (&mut self.program, None::<MemoryCopy>);
        let ((taken, tid), pause) = pause::while_paused(process, &mut self.caution, Stop::All, |moment| {
            let (tid, start) = (thread_to_read(program, process, moment)?, Instant::now());
            if let Some(spare) = plan.room.take().or(copy.take().map(MemoryCopy::into_room)) {
                let calls = moment.threads.iter().filter_map(PausedThread::call);
                let futexes = Vec::from_iter(calls.filter(Call::may_be_futex).map(|call| call.arguments[0]));
                copy = MemoryCopy::take((process.pid, tid), spare, &futexes).ok();
            }
            program.wishes = if copy.is_some() { plan.with_copy } else { plan.without_copy };
            let source = Source::Live(tid);
            let taken = if copy.is_some() {
                Taken::Threads(capture::walk_in_current_code(program, &source, &moment.threads))
            } else if let Some(search) = &mut plan.early_search
                && let walks = capture::walk_in_current_code(program, &source, &moment.threads)
                && search.fits(program)
            {
                Taken::Whole(search.read(program, &source, walks, start).into())
            } else {
                let mut capture = capture::read(program, &source, moment, Purpose::Look(start));
                locals::add(&mut capture, program, &source, &mut self.names.in_root_of(tid));
                Taken::Whole(capture.into())
            };
            Ok((taken, tid))
        })?;
        let mut capture = match taken {
            Taken::Whole(capture) => *capture,
            Taken::Threads(walks) => self.search_copy(
                &copy.map_or(Source::Live(tid), |copy| Source::Copy(copy.into())),
                tid,
                walks,
            ),
        };
        capture.warn(Cause::Threads, pause.warnings);
        warn_of_unmet(plan.with_copy, self.program.wishes, &mut capture);
        let later_pause = self.add_emulated_holders(&mut capture, process).unwrap_or_default();
        Ok(self.name_live(capture, process, tid, pause.duration + later_pause))
    }

    /// Reads the process again as it runs, for the holders and the deadlocks that a stop cannot show. Returns how long that
    /// has stopped any thread.
    fn add_emulated_holders(&mut self, capture: &mut Capture, process: &Process) -> Option<Duration> {
        const MAX_FIBERS: usize = 50_000;
        let count: usize = capture.groups.iter().map(|(_, members)| members.fibers.len()).sum();
        if !capture.seen.graph.gaps.contains(&Gap::EmulatedHolders) || count > MAX_FIBERS {
            return None;
        }
        let (later, thread_pause) = nonblocking::read(&mut self.program, process, &mut self.caution).ok()?;
        let (graph, warnings) = (&mut capture.seen.graph, &capture.seen.warnings);
        // The second read's warnings are about stacks that are not shown, so a new kind of trouble only keeps the gap.
        if later.capture.seen.warnings.iter().all(|new| warnings.iter().any(|old| old.cause == new.cause)) {
            graph.gaps.remove(&Gap::EmulatedHolders);
        }
        let WaitGraph { blocked, holders, gaps, .. } = later.capture.seen.graph;
        let known_waiters = HashSet::from_iter(graph.blocked.iter().map(|it| it.party));
        let known_locks = HashSet::from_iter(graph.holders.iter().map(|it| it.lock));
        graph.blocked.extend(blocked.into_iter().filter(|it| !known_waiters.contains(&it.party)));
        graph.holders.extend(holders.into_iter().filter(|it| !known_locks.contains(&it.lock)));
        graph.gaps.extend(gaps);
        Some(later.pause + thread_pause)
    }

    fn search_copy(&self, copy: &Source, tid: u32, walks: Walks) -> Capture {
        let (program, names) = (&self.program, &self.names);
        let cx = capture::context(program, copy, &walks);
        let threads = walks.iter().flat_map(|(_, walk)| walk);
        let traces = Vec::from_iter(threads.map(|it| Interpreted::trace(None, &it.frames, it.end)));
        // Naming the threads reads the debug information, which is then ready when the search ends.
        let name_threads = || {
            let mut namer = names.in_root_of(tid);
            traces.iter().for_each(|trace| _ = namer.name(&program.modules, trace));
        };
        let search = || capture::read_fibers(program, cx, walks, Purpose::LookAtLeisure);
        let (mut capture, ()) = beside::run(search, name_threads);
        locals::add(&mut capture, program, copy, &mut names.in_root_of(tid));
        capture
    }
}

fn warn_of_unmet(wanted: Wishes, met: Wishes, capture: &mut Capture) {
    let unmet = [
        (wanted.wants_leaks != met.wants_leaks, "leaks were not looked for"),
        (wanted.locals_per_group != met.locals_per_group, "variables were not read"),
    ];
    for (_, what) in unmet.into_iter().filter(|&(is_unmet, _)| is_unmet) {
        capture.seen.warn(Cause::NotSearched, format!(
            "{what}: the process is too large to copy in a short stop, or in the memory that can be spared; add --blocking, or dump a \
             core from `fiberscope core`"
        ));
    }
}

/// The thread through which a paused process is read. After an `exec`, this also reloads `program`.
pub(super) fn thread_to_read(
    program: &mut Program,
    process: &Process,
    moment: &Moment,
) -> Result<u32, Error> {
    // A stopped thread is the least likely to exit meanwhile.
    let stopped = moment.threads.iter().find(|thread| matches!(thread.state, ThreadState::Stopped(_)));
    let tid = stopped.or(moment.threads.first()).map_or(process.pid, |thread| thread.tid);
    if !process.runs_same_program() {
        let modules = program.modules.reload(&Source::Live(tid));
        program.reload(modules.map_err(|_| Error::Exited { pid: process.pid })?);
    }
    Ok(tid)
}
