//! Searches a large process while it runs, so that it is stopped only to read what was found.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::capture::{self, Capture, Purpose, Walks};
use super::nonblocking;
use crate::fibers::{Attached, Observations, Preparation};
use crate::model::Cause;
use crate::model::graph::WaitGraph;
use crate::runtimes::Program;
use crate::target::modules::Module;
use crate::target::pause::Caution;
use crate::target::source::Source;
use crate::target::{Process, procfs};

/// If a short stop is wanted, the longest that a search or a copy of memory may be expected to take during the stop.
pub(super) const LONGEST_HOLD: Duration = Duration::from_millis(250);
/// A process with fewer bytes of memory than this is quick to search on any machine, so it gets no timed trial search.
const WORTH_TIMING: u64 = 32 << 20;

/// The result of a search that would have kept the process stopped for too long.
pub(super) struct EarlySearch {
    /// The module of each of the program's runtimes, at the time of the search.
    modules: Vec<Arc<Module>>,
    all: Vec<Attached>,
    /// What the search has learnt, without the wait-for graph, which is read again in the stop.
    seen: Observations,
    duration: Duration,
}

/// The result of a search before the stop.
pub(super) enum Outcome {
    /// The search is quick enough to be made during the stop. The runtimes are prepared.
    Quick,
    /// Every thread slept through the search, so no stop is needed. The duration is the longest stop of a single thread.
    Whole(Capture, Duration),
    Found(EarlySearch),
}

/// With no `caution`, the process is known not to be asleep.
pub(super) fn search(program: &Program, process: &Process, caution: Option<&mut Caution>) -> Outcome {
    let is_large = procfs::own_memory(process.live_thread).is_some_and(|size| size >= WORTH_TIMING);
    if !is_large || program.runtimes.iter().all(|(_, runtime)| runtime.lists_its_fibers()) {
        capture::prepare(program, process, true);
        return Outcome::Quick;
    }
    let start = Instant::now();
    match caution.and_then(|caution| nonblocking::read_if_asleep(program, process, caution)) {
        Some((capture, pause)) if start.elapsed() > LONGEST_HOLD => Outcome::Whole(capture, pause),
        Some(_) => Outcome::Quick,
        None => EarlySearch::make(program, process).map_or(Outcome::Quick, Outcome::Found),
    }
}

impl EarlySearch {
    /// Searches the running process. Returns `None` if the search was quick enough to repeat in the stop.
    fn make(program: &Program, process: &Process) -> Option<Self> {
        let preparations = Vec::from_iter(program.runtimes.iter().map(|(_, runtime)| runtime.prepare()));
        let source = Source::Live(process.live_thread);
        let mut cx = capture::with_sleepers(program, process, &source);
        cx.is_running = true;
        let start = Instant::now();
        let mut seen = Observations::default();
        let all = program.attach(&mut cx, &mut seen, |place| !program.runtimes[place].1.lists_its_fibers());
        // Estimate the time of a second search. If this one also read debug information, now cached, count only memory passes.
        let was_rehearsal = preparations.contains(&Preparation::NeedsRehearsal);
        let duration = if was_rehearsal { cx.time_in_passes } else { start.elapsed() };
        let modules = program.runtimes.iter().map(|(module, _)| module.clone()).collect();
        seen.graph = WaitGraph::default();
        (duration > LONGEST_HOLD).then_some(Self { modules, all, seen, duration })
    }

    /// Whether the process still has the runtimes that were searched for.
    pub fn fits(&self, program: &Program) -> bool {
        let now = program.runtimes.iter().map(|(module, _)| Arc::as_ptr(module));
        now.eq(self.modules.iter().map(Arc::as_ptr))
    }

    /// Reads what was found, in a process that has been stopped since `start`.
    pub fn read(&mut self, program: &Program, source: &Source, walks: Walks, start: Instant) -> Capture {
        let mut cx = capture::context(program, source, &walks);
        (cx.paused_at, cx.is_in_stop) = (Some(start), true);
        let mut seen = capture::gaps(&mut cx);
        let has_list = |place: usize| program.runtimes[place].1.lists_its_fibers();
        let mut moved = 0;
        for (place, listed) in program.attach(&mut cx, &mut seen, has_list).into_iter().enumerate() {
            if has_list(place) {
                self.all[place] = listed;
            } else {
                let (count, in_stop) = self.all[place].instance.read_in_stop(&mut cx);
                seen.absorb(in_stop, Some(listed.id));
                moved += count;
            }
        }
        seen.absorb(self.seen.clone(), None);
        let mut capture = capture::read_found(cx, (&mut self.all, seen), walks, Purpose::Look(start));
        let moved =
            if moved > 0 { format!(", and {moved} that were found have moved on") } else { String::new() };
        capture.seen.warn(Cause::Moved, format!(
            "continuations that began or moved in the last {:.1} s may be missing, as may marks of leaks{moved}: the search took that long, so the \
             process ran meanwhile; `dump --blocking` searches during the stop",
            self.duration.as_secs_f64()
        ));
        capture
    }
}
