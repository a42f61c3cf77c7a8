//! Detaches from the program's child processes, once they cannot hit any of our breakpoints.
//!
//! A new process stops at its birth, and its parent stops to say how it was made. Either stop can come first.

use foldhash::HashSet;

use super::program::TracedProgram;
use crate::target::ptrace::{self, Event};

#[derive(Default)]
pub(super) struct Children {
    /// New processes that have stopped, and whose parent has not reported them yet.
    waiting: HashSet<u32>,
    /// New processes that their parent has reported, and that have not stopped yet.
    announced: HashSet<u32>,
}

impl Children {
    pub fn on_birth(&mut self, child: u32) {
        if self.announced.remove(&child) {
            ptrace::detach(child, 0);
        } else {
            self.waiting.insert(child);
        }
    }

    /// Handles a stop of `parent`. If `event` announces a child, rids it of breakpoints, and detaches if it has stopped.
    pub fn on_event(
        &mut self,
        parent: u32,
        event: Event,
        is_process: impl Fn(u32) -> bool,
        program: &mut TracedProgram<'_>,
    ) {
        let is_about_child = matches!(event, Event::Fork | Event::Vfork | Event::Other);
        let child =
            is_about_child.then(|| ptrace::new_child(parent)).flatten().filter(|&child| is_process(child));
        match (event, child) {
            (Event::Vfork | Event::VforkDone, _) => program.set_shared(event == Event::Vfork),
            (_, Some(child)) => program.clear_breakpoints_of(child),
            _ => {}
        }
        match child {
            Some(child) if self.waiting.remove(&child) => ptrace::detach(child, 0),
            child => self.announced.extend(child),
        }
    }

    /// Detaches from the remaining children, which may outlive the program and us, as a daemon does.
    pub fn let_go(self, program: &TracedProgram<'_>) {
        let stopped = self.announced.into_iter().filter(|&child| ptrace::await_event(Some(child)).is_ok());
        for child in stopped.chain(self.waiting) {
            program.clear_breakpoints_of(child);
            ptrace::detach(child, 0);
        }
    }
}
