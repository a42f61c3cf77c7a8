//! Reads a process while it runs. docs/nonblocking.md has the promise and the method.
//!
//! `threads.rs` sees each thread by itself. If all of them sleep, and go on sleeping, the process is read as if it
//! were stopped. Otherwise `looks.rs` takes the continuations that look the same twice, `confirm.rs` makes sure of
//! each call chain among them, and `ties.rs` of each deadlock.

mod confirm;
mod looks;
mod threads;
mod ties;

use std::time::Duration;

use self::looks::Looks;
use self::threads::Seen;
use super::capture::{self, Capture, Purpose, Walks};
use crate::runtimes::{Program, pthreads};
use crate::target::pause::{self, Caution, Moment};
use crate::target::sleep::Sleep;
use crate::target::source::Source;
use crate::target::{Error, Process};

pub(super) struct Outcome {
    pub capture: Capture,
    pub moving: usize,
    /// That of the stop to confirm.
    pub pause: Duration,
}

/// Gives the longest that a thread was stopped by itself too.
pub(super) fn read(
    program: &mut Program,
    process: &Process,
    caution: &mut Caution,
) -> Result<(Outcome, Duration), Error> {
    capture::prepare(program, process, false);
    let (program, source) = (&*program, Source::Live(process.live_thread));
    let mut threads = threads::see_each(program, process, caution)?;
    let (mut outcome, mut thread_pause) = (None, threads.pause);
    if threads.all_sleep() {
        outcome = read_asleep(program, process, &source, &threads.seen);
        if outcome.is_none() {
            threads = threads::see_each(program, process, caution)?;
            thread_pause += threads.pause;
        }
    }
    let mut outcome =
        outcome.map_or_else(|| read_running(program, process, caution, &source, threads.seen), Ok)?;
    outcome.capture.warnings.extend(threads.warnings);
    // A process that has ended reads as nothing.
    if process.runs_same_program() {
        Ok((outcome, thread_pause))
    } else {
        Err(Error::Exited { pid: process.pid })
    }
}

/// Nothing, unless every thread sleeps throughout. The result is then of one moment.
pub(super) fn read_if_asleep(
    program: &Program,
    process: &Process,
    caution: &mut Caution,
) -> Option<(Capture, Duration)> {
    if !process.threads().ok()?.into_iter().all(|tid| Sleep::of(tid).is_some()) {
        return None;
    }
    let threads = threads::see_each(program, process, caution).ok().filter(threads::Threads::all_sleep)?;
    let mut capture =
        read_asleep(program, process, &Source::Live(process.live_thread), &threads.seen)?.capture;
    capture.warnings.extend(threads.warnings);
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
        capture::read_fibers(cx, walks, Purpose::LookAtLeisure)
    };
    let capture = pause::while_asleep(process, seen.iter().map(|it| it.thread.clone()).collect(), read)?;
    Some(Outcome { capture, moving: 0, pause: Duration::ZERO })
}

fn read_running(
    program: &Program,
    process: &Process,
    caution: &mut Caution,
    source: &Source,
    seen: Vec<Seen>,
) -> Result<Outcome, Error> {
    let mut cx = capture::context(program, source, &walks(&seen));
    cx.is_running = true;
    capture::warn_of_gaps(&mut cx);
    let mut all = capture::find(&mut cx, |_| true);
    let calls = Vec::from_iter(seen.iter().filter_map(|it| Some((it.thread.tid, it.thread.call()?))));
    cx.memory.clear();
    let mut waits = pthreads::waits(&mut cx, &calls);
    let sleepers = Vec::from_iter(seen.iter().map(|it| it.thread.clone()).filter(|it| it.is_still_asleep()));
    let (mut threads, mut ties) = (Vec::new(), std::mem::take(&mut cx.ties));
    for one in seen {
        let tid = one.thread.tid;
        let has_slept = sleepers.binary_search_by_key(&tid, |it| it.tid).is_ok();
        let wait = waits.remove(&tid).filter(|_| has_slept);
        if !has_slept {
            ties.running.remove(&tid);
        }
        threads.push(one.with_fibers(&mut cx, &mut all, has_slept, wait));
    }

    let mut looks = Looks::new(all);
    looks.settle_all(&mut cx);
    ties.holders.append(&mut cx.ties.holders);
    let pause = confirm::chains(&mut looks, &mut cx, process, caution)?;
    ties.blocked.append(&mut looks.blocked);
    let ties = ties::confirmed(ties, &mut looks, &mut cx, &sleepers);
    if let doubtful @ 1.. = looks.members.iter().flatten().filter(|member| member.is_doubtful).count() {
        cx.warnings.push(format!(
            "{doubtful} continuations may have leaked, or be shown where they waited before: nothing was seen that surely \
             owns them; a dump that stops the process can tell more"
        ));
    }
    let (moving, groups) = (looks.moving, looks.groups.into_filled());
    Ok(Outcome {
        capture: Capture { threads, groups, warnings: capture::without_repeats(cx.warnings), ties },
        moving,
        pause,
    })
}
