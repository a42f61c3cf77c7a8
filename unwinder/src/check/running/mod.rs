//! Checks CFI against what really happens, one instruction at a time.
//!
//! The method extends that of Bastian, Kell and Zappa Nardelli (OOPSLA 2019) to whole walks and to
//! any number of stacks.

mod compare;
mod observe;
mod program;
mod session;
mod shadow;

use std::process::Command;
use std::thread;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::ptrace::Options as Trace;
use nix::unistd::Pid;

use self::session::{Restart, Session};
use super::{Options, Report};
use crate::target::launch::{self, Failure};
use crate::target::ptrace::{self, Event};
use crate::target::{Error, Process};

/// Runs a program, and at each of its instructions compares the whole walk with the calls that it has made.
///
/// It follows threads, `exec` and `dlopen`. Child processes run unchecked. Without
/// [`only`](Options::only) the program is kept on one processor, where stepping is fastest.
pub fn run(command: Command, options: &Options<'_>) -> Result<Report, Error> {
    let (held, gate) = launch::hold(command)?;
    let (spawned, traced) = thread::scope(|scope| {
        let tracer = scope
            .spawn(|| ptrace::as_tracer(|| trace(gate.open_after(|pid| attach(pid, options))?, options)));
        (held.spawn(), tracer.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
    });
    match spawned {
        Ok(mut child) => {
            let status = child.wait().ok();
            traced.map(|report| Report { status: status.filter(|_| !report.limit_reached), ..report })
        }
        Err(Failure::NotRunnable(error)) => Err(error),
        Err(Failure::Refused(error)) => Err(traced.err().unwrap_or(error)),
    }
}

fn attach(pid: u32, options: &Options<'_>) -> Result<u32, Error> {
    // With our breakpoints in it, the program cannot outlive us.
    let trace = Trace::PTRACE_O_TRACECLONE
        | Trace::PTRACE_O_TRACEFORK
        | Trace::PTRACE_O_TRACEEXEC
        | Trace::PTRACE_O_EXITKILL;
    ptrace::seize_all(&Process::open(pid)?, trace, |_| ())?;
    let mut here = CpuSet::new();
    if options.only.is_none() && sched_getcpu().and_then(|processor| here.set(processor)).is_ok() {
        let _ = [0, pid.cast_signed()].map(|id| sched_setaffinity(Pid::from_raw(id), &here));
    }
    Ok(pid)
}

fn trace(pid: u32, options: &Options<'_>) -> Result<Report, Error> {
    let (mut session, mut limit_reached) = (Session::new(pid, options), false);
    let mut failure: Option<Error> = None;
    let mut stopped: Vec<(u32, Event)> = Vec::new();
    // In rounds, so that a thread that spins cannot starve the one that it waits for.
    while collect_events(pid, &mut stopped) {
        for (tid, event) in stopped.drain(..) {
            if event == Event::Exec {
                failure = Process::open(pid).err();
            }
            limit_reached = session.steps >= options.max_steps;
            if limit_reached || failure.is_some() {
                ptrace::kill(pid);
                continue;
            }
            match session.handle(tid, event) {
                Restart::Step(signal) => ptrace::step(tid, signal),
                Restart::Run(signal) => ptrace::resume(tid, signal),
                Restart::Listen => ptrace::listen(tid),
                Restart::Gone => {}
            }
        }
    }
    failure.map_or_else(|| Ok(Report { limit_reached, ..session.into_report() }), Err)
}

/// Waits for one event, and takes all that there are. Returns false once the process has exited.
fn collect_events(pid: u32, events: &mut Vec<(u32, Event)>) -> bool {
    let mut next = ptrace::await_event();
    loop {
        match next {
            Ok(Some((tid, event))) if (tid, event) != (pid, Event::Exited) => {
                ptrace::reap(tid);
                events.push((tid, event));
            }
            Ok(None) => return true,
            Ok(Some(_)) | Err(_) => return false,
        }
        next = ptrace::peek(None);
    }
}
