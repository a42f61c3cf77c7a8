//! Stops every thread of a process for a moment.

use std::thread;
use std::time::{Duration, Instant};

use nix::sys::ptrace::Options;

use super::ptrace::{self, Event};
use super::{Error, Process, procfs};
use crate::walk::Registers;

/// How long the other threads stay stopped for one that sleeps where nothing can wake it, and for
/// one that only has to be given a processor. Neither runs user code before it stops.
const PATIENCE_IF_BLOCKED: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);

const OPTIONS: Options = Options::PTRACE_O_TRACECLONE;

pub(crate) struct PausedThread {
    pub tid: u32,
    /// `None` if it did not stop in time.
    pub registers: Option<Registers>,
}

/// Runs `read` while the process is stopped. Returns its result, and how long the pause was.
///
/// A process that has replaced its program since it was opened counts as having exited.
pub(crate) fn while_paused<T: Send>(
    process: &Process,
    read: impl FnOnce(&[PausedThread]) -> Result<T, Error> + Send,
) -> Result<(T, Duration), Error> {
    ptrace::as_tracer(|| {
        let (mut stops, start) = ptrace::despite_exec(process.pid, || stop_all(process))??;
        stops.retain(|&(_, event)| event != Some(Event::Exited));
        let threads: Vec<PausedThread> =
            stops.iter().map(|&(tid, _)| PausedThread { tid, registers: ptrace::registers(tid) }).collect();
        let result = if threads.is_empty() || !process.runs_same_program() {
            Err(Error::Exited { pid: process.pid })
        } else {
            // A stopped process can still be killed, and then reads as nothing.
            let was_killed = || {
                threads
                    .iter()
                    .any(|thread| thread.registers.is_some() && ptrace::registers(thread.tid).is_none())
            };
            read(&threads).and_then(|result| {
                if was_killed() { Err(Error::Exited { pid: process.pid }) } else { Ok(result) }
            })
        };
        for (tid, event) in stops {
            if let Some(event) = event {
                ptrace::detach(tid, event.signal());
            }
        }
        Ok((result?, start.elapsed()))
    })
}

/// Threads by id, each with what it stopped for.
type Stops = Vec<(u32, Option<Event>)>;

/// Also returns when the first thread was stopped.
fn stop_all(process: &Process) -> Result<(Stops, Instant), Error> {
    // Seizing stops nothing, so a target that we may not trace in full is not disturbed.
    let mut seized: Vec<u32> = Vec::new();
    ptrace::seize_all(process, OPTIONS, |tid| seized.push(tid))?;
    let start = Instant::now();
    let mut stops = Stops::new();
    while !seized.is_empty() {
        seized.iter().copied().for_each(ptrace::interrupt);
        stops.extend(seized.iter().map(|&tid| (tid, wait_for_stop(process.pid, tid, start))));
        stops.sort_unstable_by_key(|&(tid, _)| tid);
        seized = process.threads()?;
        seized.retain(|tid| stops.binary_search_by_key(tid, |&(tid, _)| tid).is_err());
        // A new thread is traced from birth, unless its maker was seized while making it.
        seized.iter().for_each(|&tid| drop(ptrace::seize(tid, OPTIONS)));
    }
    Ok((stops, start))
}

fn wait_for_stop(pid: u32, tid: u32, start: Instant) -> Option<Event> {
    const SPIN: Duration = Duration::from_micros(500);
    loop {
        match ptrace::peek(Some(tid)) {
            Ok(Some((_, event))) => {
                ptrace::restart_wait(tid, event);
                return Some(event);
            }
            Ok(None) => {}
            Err(_) => return Some(Event::Exited),
        }
        let waited = start.elapsed();
        if waited < SPIN {
            thread::yield_now();
            continue;
        }
        match procfs::thread_state(pid, tid) {
            // A main thread that has exited reports nothing while other threads live.
            None | Some(b'Z' | b'X') => return Some(Event::Exited),
            Some(b'D') if waited > PATIENCE_IF_BLOCKED => return None,
            _ if waited > PATIENCE => return None,
            _ => thread::sleep(waited / 16),
        }
    }
}
