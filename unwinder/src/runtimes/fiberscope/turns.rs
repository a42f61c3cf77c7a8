//! Says which task a sample is in, and which turn of it.
//!
//! A fiber's `resumes` counts only the turns in which it was the outermost of its chain, so a turn is told by the counts of a fiber
//! and of all its parents. The task is the fiber that our scheduler has resumed. With a scheduler of the program's own, any outer
//! fiber could be running that scheduler, so the innermost fiber stands for the task.

use std::ops::Range;
use std::sync::Arc;

use super::descriptor::Layout;
use crate::cfi::program::{Builder, Is, Variable};
use crate::fibers::notes::{Probes, Run};
use crate::fibers::rust_file::{FunctionFacts, RustFile};
use crate::fibers::sampling::{MAX_SAMPLED_NAME, Questions, Sampling, Sighting, TaskKind, Turn};
use crate::runtimes::task_names::created_at;
use crate::target::module_file::ModuleFile;

/// The source file of the scheduler's loop.
const SCHEDULER: &str = "src/scheduler/executor/mod.rs";

pub(super) struct Turns {
    layout: Layout,
    file: RustFile,
    is_scheduler: FunctionFacts<bool>,
}

/// A fiber of a sample.
struct Noted {
    /// The index of the fiber's base frame.
    base: usize,
    name: Option<Arc<str>>,
    id_and_resumes: [u64; 2],
    file: Arc<str>,
    line: u32,
}

impl Turns {
    pub fn new(layout: Layout, file: &ModuleFile) -> Self {
        Self { layout, file: RustFile::new(file.elf.clone()), is_scheduler: FunctionFacts::default() }
    }
}

impl Sampling for Turns {
    /// The word at a base frame's rsp points to the fiber's header, which is accepted only if its `stack_base` equals that rsp.
    fn probes(&self, _: &ModuleFile, questions: Questions) -> Probes {
        let (layout, mut program) = (&self.layout, Builder::default());
        program.attempt(|program, is_no_header| {
            let header = program.load(Variable::SP);
            let field = |offset: u64| header + offset.cast_signed();
            let stack_base = program.load(field(layout.stack_base));
            program.jump_if(stack_base, Is::NotEqual, Variable::SP, is_no_header);
            program.note_text(field(layout.name));
            if questions.turn {
                for offset in [layout.id, layout.resumes, layout.site + 16] {
                    let word = program.load(field(offset));
                    program.note_word(word);
                }
                program.note_text(field(layout.site));
            }
        });
        Probes { thread: None, base: (questions.fiber_name || questions.turn).then(|| program.build()) }
    }

    fn turn(&self, &Sighting { image, frames, end, of_fibers, .. }: &Sighting<'_>) -> Option<Turn> {
        let bases = frames.iter().enumerate().filter(|(_, frame)| frame.boundary);
        let fibers = Vec::from_iter(
            bases.zip(of_fibers.of_fibers()).filter_map(|((base, _), (_, notes))| read(base, notes)),
        );
        let innermost = fibers.first()?;
        let mentions_scheduler = |function: Range<u64>| {
            self.file.locations_in(function).any(|site| site.file.ends_with(SCHEDULER))
        };
        let task = match self.is_scheduler.of(image, frames, mentions_scheduler).iter().position(|&is| is) {
            Some(scheduler) => fibers.iter().rfind(|fiber| fiber.base < scheduler)?,
            None => innermost,
        };
        let counts =
            Vec::from_iter(fibers.iter().filter(|it| it.base >= task.base).map(|it| it.id_and_resumes));
        let kind = TaskKind::Named(
            task.name.clone().unwrap_or_else(|| created_at(&task.file, task.line)),
            task.base + 1,
        );
        Some(Turn::new(kind, counts, !of_fibers.is_cut && end.is_complete()))
    }

    fn fiber_name(&self, mut notes: Run<'_>) -> Option<Arc<str>> {
        name(&mut notes)
    }

    fn judges_all_fibers(&self) -> bool {
        true
    }
}

fn name(notes: &mut Run<'_>) -> Option<Arc<str>> {
    notes.text(MAX_SAMPLED_NAME).filter(|name| !name.is_empty())
}

fn read(base: usize, mut notes: Run<'_>) -> Option<Noted> {
    let name = name(&mut notes);
    let (id_and_resumes, line) = ([notes.word()?, notes.word()?], notes.word()? as u32);
    Some(Noted { base, name, id_and_resumes, line, file: notes.text(usize::MAX)? })
}
