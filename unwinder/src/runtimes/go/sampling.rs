//! Reads, in each sample, where the thread's goroutine was created, and its pprof labels.

use super::rows::current_goroutine;
use super::{Module, labels};
use crate::cfi::program::{Builder, Is};
use crate::fibers::notes::{Probes, Run};
use crate::fibers::sampling::{Questions, Sampling, Sighting, TaskKind, Turn};
use crate::model::Labels;
use crate::target::module_file::ModuleFile;

impl Sampling for Module {
    fn probes(&self, _: &ModuleFile, questions: Questions) -> Probes {
        let wanted = self.0.as_ref().filter(|_| questions.turn || questions.labels);
        let Some(layout) = wanted.and_then(|it| it.layout()) else { return Probes::default() };
        let mut program = Builder::default();
        program.attempt(|program, end| {
            let goroutine = current_goroutine(program, layout, end);
            program.jump_if(goroutine, Is::Equal, 0, end);
            let creator = program.load(goroutine + layout.creator.cast_signed());
            program.note_word(creator);
            if questions.labels {
                let labels = program.load(goroutine + layout.labels.cast_signed());
                labels::note(program, labels, end);
            }
        });
        Probes { thread: Some(program.build()), base: None }
    }

    fn turn(&self, &Sighting { mut of_thread, .. }: &Sighting<'_>) -> Option<Turn> {
        Some(Turn::new(TaskKind::CreatedAt(of_thread.word()?), (), false))
    }

    fn labels(&self, mut notes: Run<'_>) -> Option<Labels> {
        notes.word()?;
        let pairs = Vec::from_iter(std::iter::from_fn(|| notes.text(usize::MAX).zip(notes.text(usize::MAX))));
        (!pairs.is_empty()).then(|| labels::sorted(pairs))
    }

    fn judges_all_fibers(&self) -> bool {
        true
    }

    fn why_no_stalls(&self) -> Option<&'static str> {
        Some(
            "--stalls does not apply to Go, which preempts a goroutine that runs long and replaces a thread that blocks; \
             use `record --wall` to see where goroutines wait",
        )
    }
}
