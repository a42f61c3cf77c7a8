//! Checks CFI against what really happens, one instruction at a time.
//!
//! The method extends that of Bastian, Kell and Zappa Nardelli (OOPSLA 2019) to whole walks and to
//! any number of stacks.

mod children;
mod compare;
mod observe;
mod pinning;
mod program;
mod session;
mod shadow;
mod trap_handler;

use std::collections::VecDeque;
use std::process::Command;
use std::thread;

use nix::sys::ptrace::Options as Trace;

use self::session::{Restart, Session};
use super::{Options, Report};
use crate::target::launch::{self, Failure};
use crate::target::ptrace::{self, Event};
use crate::target::{Error, Process, procfs};

/// Runs a program, and at each of its instructions compares the whole walk with the calls in progress.
///
/// The check follows threads, `exec` and `dlopen`. Child processes run unchecked.
pub fn run(command: Command, options: &Options<'_>) -> Result<Report, Error> {
    crate::target::check_proc()?;
    crate::truncation::survive();
    let (held, gate) = launch::hold(command)?;
    let (spawned, traced) = thread::scope(|scope| {
        let tracer = scope.spawn(|| ptrace::as_tracer(|| trace(gate.open_after(attach)?, options)));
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

fn attach(pid: u32) -> Result<u32, Error> {
    // `EXITKILL` kills the program if we die, since it could not run on with our breakpoints in it.
    let trace = Trace::PTRACE_O_TRACECLONE
        | Trace::PTRACE_O_TRACEFORK
        | Trace::PTRACE_O_TRACEVFORK
        | Trace::PTRACE_O_TRACEVFORKDONE
        | Trace::PTRACE_O_TRACEEXEC
        | Trace::PTRACE_O_TRACESYSGOOD
        | Trace::PTRACE_O_EXITKILL;
    ptrace::seize_all(&Process::open(pid)?, trace, |_| ())?;
    Ok(pid)
}

fn trace(pid: u32, options: &Options<'_>) -> Result<Report, Error> {
    let (mut session, mut limit_reached) = (Session::new(pid, options), false);
    let mut failure: Option<Error> = None;
    let mut stopped: VecDeque<(u32, Event)> = VecDeque::new();
    // Threads are handled in rounds, so that a spinning thread cannot starve the thread that it waits for.
    let mut is_alive = true;
    while is_alive {
        is_alive = collect_events(pid, &mut stopped);
        while let Some((tid, event)) = stopped.pop_front() {
            if event == Event::Exec && is_alive {
                failure = Process::open(pid).err();
            }
            limit_reached |= is_alive && session.steps >= options.max_steps;
            if (limit_reached || failure.is_some()) && !procfs::is_another_process(pid, tid) {
                ptrace::kill(pid);
                continue;
            }
            match session.handle(tid, event) {
                Restart::Step(signal) => ptrace::step(tid, signal),
                Restart::StepAlone(signal) => {
                    ptrace::step(tid, signal);
                    while is_alive && !stopped.iter().any(|&(other, _)| other == tid) {
                        is_alive = collect_events(pid, &mut stopped);
                    }
                }
                Restart::Run(signal) => ptrace::resume(tid, signal),
                Restart::RunToCall(signal) => ptrace::resume_to_call(tid, signal),
                Restart::Listen => ptrace::listen(tid),
                Restart::Gone => {}
            }
        }
    }
    failure.map_or_else(|| Ok(Report { limit_reached, ..session.into_report() }), Err)
}

/// Waits for an event, and adds all pending events to `events`. Returns false once the process has exited.
fn collect_events(pid: u32, events: &mut VecDeque<(u32, Event)>) -> bool {
    let mut next = ptrace::await_event(None);
    loop {
        match next {
            Ok(Some((tid, event))) if (tid, event) != (pid, Event::Exited) => {
                ptrace::reap(tid);
                events.push_back((tid, event));
            }
            Ok(None) => return true,
            Ok(Some(_)) | Err(_) => return false,
        }
        next = ptrace::peek(None);
    }
}
