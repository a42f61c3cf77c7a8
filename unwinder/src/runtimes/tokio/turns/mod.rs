//! Says which poll of which task a sample is in. No symbols are needed.
//!
//! The frames say which kind of task is polled, and by which scheduler. A probe reads the task's id and the scheduler's *tick*,
//! which goes up before each poll.

mod probe;
mod ticks;

use std::ops::Range;
use std::sync::OnceLock;

use foldhash::HashSet;

use self::probe::Noted;
use super::vtables;
use crate::cfi::program::UnwindProgram;
use crate::fibers::notes::Probes;
use crate::fibers::rust_file::{FunctionFacts, RustFile};
use crate::fibers::sampling::{Questions, Sampling, Sighting, TaskKind, Turn};
use crate::target::module_file::ModuleFile;
use crate::x86::{self, Flow};

/// Of several in one function, the greatest decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Scheduler {
    CurrentThread,
    MultiThread,
    /// A `LocalSet`, which polls many tasks in one tick of its runtime.
    Local,
}

const SCHEDULERS: [(&str, Scheduler); 4] = [
    ("runtime/scheduler/current_thread.rs", Scheduler::CurrentThread),
    ("runtime/scheduler/current_thread/mod.rs", Scheduler::CurrentThread),
    ("runtime/scheduler/multi_thread/worker.rs", Scheduler::MultiThread),
    ("src/task/local.rs", Scheduler::Local),
];

#[derive(Clone, Copy, Default, PartialEq)]
enum Role {
    #[default]
    Other,
    /// The function polls one kind of task, and starts at this address.
    Polls(u64),
    Schedules(Scheduler),
}

pub(super) struct Turns {
    file: RustFile,
    polls: OnceLock<HashSet<u64>>,
    probe: OnceLock<Option<&'static UnwindProgram>>,
    roles: FunctionFacts<Role>,
}

impl Turns {
    pub fn new(file: &ModuleFile) -> Self {
        let file = RustFile::new(file.elf.clone());
        Self { file, polls: OnceLock::new(), probe: OnceLock::new(), roles: FunctionFacts::default() }
    }

    /// The `poll` of each vtable, and where it first jumps to, which may be a function that does its work.
    fn polls(&self) -> &HashSet<u64> {
        let elf = &self.file.elf;
        let after_jump = |poll: u64| {
            let first = x86::instructions(elf, poll).find(|it| Flow::of(it) != Flow::Next);
            let jump = first.filter(|it| Flow::of(it).is_jump());
            jump.and_then(|it| x86::target(&it).or_else(|| self.file.word(x86::slot(&it)?)))
        };
        self.polls.get_or_init(|| {
            vtables::find(elf)
                .values()
                .flat_map(|it| [Some(it.poll), after_jump(it.poll)])
                .flatten()
                .collect()
        })
    }

    fn role(&self, function: Range<u64>) -> Role {
        if self.polls().contains(&function.start) {
            return Role::Polls(function.start);
        }
        schedulers_in(&self.file, function).max().map_or(Role::Other, Role::Schedules)
    }
}

/// The schedulers in whose source `function` can panic.
fn schedulers_in(file: &RustFile, function: Range<u64>) -> impl Iterator<Item = Scheduler> {
    let locations = file.locations_in(function);
    locations.filter_map(|site| SCHEDULERS.iter().find(|(path, _)| site.file.ends_with(path)).map(|it| it.1))
}

impl Sampling for Turns {
    fn probes(&self, file: &ModuleFile, questions: Questions) -> Probes {
        let build = || probe::build(&file.elf, &ticks::find(&self.file, &file.table));
        Probes { thread: questions.turn.then(|| *self.probe.get_or_init(build)).flatten(), base: None }
    }

    fn turn(&self, &Sighting { image, frames, end, of_thread, .. }: &Sighting<'_>) -> Option<Turn> {
        let Noted { task, is_budgeted, core } = Noted::read(of_thread);
        let roles = self.roles.of(image, frames, |function| self.role(function));
        let poll = roles.iter().position(|role| matches!(role, Role::Polls(_)));
        // A job of the blocking pool has no scheduler outside it. A worker's loop is such a job too.
        let scheduled = poll.and_then(|poll| {
            match (roles[poll], *roles[poll + 1..].iter().find(|&&role| role != Role::Other)?) {
                (Role::Polls(function), Role::Schedules(scheduler)) => Some((poll, function, scheduler)),
                _ => None,
            }
        });
        match (scheduled, core) {
            (Some((poll, function, Scheduler::Local)), _) => {
                Some(Turn::new(TaskKind::Future(poll + 1), (function, task, core), false))
            }
            // In `block_in_place`, the thread has handed its core to another.
            (_, Some((0, _))) | (None, None) => None,
            (Some((poll, ..)), Some((_, Some(_)))) => {
                Some(Turn::new(TaskKind::Future(poll + 1), (task, core), true))
            }
            (Some((poll, function, _)), _) => {
                Some(Turn::new(TaskKind::Future(poll + 1), (function, task, core), false))
            }
            (None, Some((_, tick))) => {
                // What `block_on` polls keeps the only thread of a current-thread runtime. In a worker, this is its own loop.
                let is_worker = roles.contains(&Role::Schedules(Scheduler::MultiThread));
                let name = if end.is_complete() { "block_on" } else { "of unknown kind" };
                let turn = Turn::new(TaskKind::OtherFuture(name), (task, core), tick.is_some());
                (is_budgeted && !(is_worker && poll.is_some())).then_some(turn)
            }
        }
    }
}
