//! Reads a process while it runs. docs/nonblocking.md has the guarantees and the method.
//!
//! `threads.rs` walks each thread separately. If all of them sleep, and go on sleeping, the process is read as if it
//! were stopped. Otherwise `looks.rs` takes the continuations that look the same twice, `confirm.rs` confirms
//! each of their call chains, and `cycles.rs` confirms each deadlock.

mod confirm;
mod cycles;
mod looks;
mod threads;

use std::time::Duration;

use self::looks::Looks;
use self::threads::{Seen, Stopping};
use super::capture::{self, Capture, CapturedThread, Purpose, Walks};
use crate::model::Cause;
use crate::runtimes::{Program, pthreads};
use crate::target::pause::{self, Caution, Moment};
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::target::{Error, Process};

pub(super) struct Outcome {
    pub capture: Capture,
    pub moving: usize,
    /// How long the process was stopped to confirm call chains.
    pub pause: Duration,
}

/// Reads the running process. Also returns the longest stop of a single thread.
pub(super) fn read(
    program: &mut Program,
    process: &Process,
    caution: &mut Caution,
) -> Result<(Outcome, Duration), Error> {
    capture::prepare(program, process, false);
    let (program, source) = (&*program, Source::Live(process.live_thread));
    let mut threads = threads::see_each(program, process, caution, Stopping::IfWalkNeeds)?;
    let (mut outcome, mut thread_pause) = (None, threads.pause);
    if threads.all_sleep() {
        outcome = read_asleep(program, process, &source, &threads.seen);
        if outcome.is_none() {
            threads = threads::see_each(program, process, caution, Stopping::IfWalkNeeds)?;
            thread_pause += threads.pause;
        }
    }
    let mut outcome =
        outcome.map_or_else(|| read_running(program, process, caution, &source, threads.seen), Ok)?;
    outcome.capture.warn(Cause::Threads, threads.warnings);
    // A process that has ended would otherwise give an empty snapshot, and no error.
    if process.runs_same_program() {
        Ok((outcome, thread_pause))
    } else {
        Err(Error::Exited { pid: process.pid })
    }
}

/// Reads the process as of one moment, and also returns the longest stop of a single thread. Returns `None` unless
/// every thread sleeps throughout.
pub(super) fn read_if_asleep(
    program: &Program,
    process: &Process,
    caution: &mut Caution,
) -> Option<(Capture, Duration)> {
    if !process.threads().ok()?.into_iter().all(|tid| Sleep::of(tid).is_some()) {
        return None;
    }
    let threads = threads::see_each(program, process, caution, Stopping::AlsoOnLocks)
        .ok()
        .filter(threads::Threads::all_sleep)?;
    let mut capture =
        read_asleep(program, process, &Source::Live(process.live_thread), &threads.seen)?.capture;
    capture.warn(Cause::Threads, threads.warnings);
    process.runs_same_program().then_some((capture, threads.pause))
}

fn walks(seen: &[Seen]) -> Walks {
    seen.iter().map(|it| (it.thread.clone(), it.walk.clone())).collect()
}

fn read_asleep(program: &Program, process: &Process, source: &Source, seen: &[Seen]) -> Option<Outcome> {
    let read = |moment: &Moment| {
        let walks = walks(seen);
        let mut cx = capture::context(program, source, &walks);
        cx.expiry = moment.expiry.clone();
        capture::read_fibers(program, cx, walks, Purpose::LookAtLeisure)
    };
    let capture = pause::while_asleep(process, seen.iter().map(|it| it.thread.clone()).collect(), read)?;
    Some(Outcome { capture, moving: 0, pause: Duration::ZERO })
}

fn read_running(
    program: &Program,
    process: &Process,
    caution: &mut Caution,
    source: &Source,
    walked: Vec<Seen>,
) -> Result<Outcome, Error> {
    let mut cx = capture::context(program, source, &walks(&walked));
    cx.is_running = true;
    let mut seen = capture::gaps(&mut cx);
    let mut all = program.attach(&mut cx, &mut seen, |_| true);
    cx.memory.clear();
    let (mut waits, graph) = pthreads::waits(&mut cx, &capture::calls(walked.iter().map(|it| &it.thread)));
    seen.graph.append(graph);
    let sleepers =
        Vec::from_iter(walked.iter().map(|it| it.thread.clone()).filter(|it| it.is_still_asleep()));
    let mut threads: Vec<CapturedThread> = Vec::new();
    for one in walked {
        let tid = one.thread.tid;
        let has_slept = sleepers.binary_search_by_key(&tid, |it| it.tid).is_ok();
        let wait = seen
            .graph
            .thread_waits
            .get(&cx.thread(tid))
            .cloned()
            .or(waits.remove(&tid))
            .filter(|_| has_slept);
        if !has_slept {
            seen.graph.running.remove(&cx.thread(tid));
        }
        threads.push(one.with_fibers(&mut cx, (&mut all, &seen), has_slept, wait));
    }

    let mut looks = Looks::new(all, seen);
    looks.settle_all(program, &mut cx);
    let pause = confirm::chains(&mut looks, (program, &mut cx), process, caution)?;
    cycles::confirm(&mut looks, &mut cx, &sleepers);
    if let doubtful @ 1.. = looks.members.iter().flatten().filter(|member| member.is_doubtful).count() {
        looks.seen.warn(Cause::MayBeStale, format!(
            "{doubtful} continuations may have leaked, or be shown where they waited before: nothing was seen that surely \
             owns them; a dump that stops the process can tell more"
        ));
    }
    let capture = Capture { threads, groups: looks.groups.into_filled(), seen: looks.seen };
    Ok(Outcome { capture, moving: looks.moving, pause })
}
