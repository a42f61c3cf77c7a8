//! Asks a process's runtimes what a sample is in: which turn of which task, with which name and labels.

use std::sync::Arc;

use super::program::Program;
use crate::fibers::notes::{Notes, Probes, Run};
use crate::fibers::sampling::{Questions, Sampling, Sighting, Turn};
use crate::model::Labels;
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::walk::{End, Frame, Registers};

/// The probes that answer a recording's questions about one process.
#[derive(Default)]
pub(crate) struct Probing {
    questions: Questions,
    pub probes: Probes,
    /// The bias of the module whose probe is `probes.thread`.
    pub bias: u64,
    /// The places among the program's runtimes of those whose probes run.
    thread_prober: Option<usize>,
    base_prober: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Answers {
    pub fiber_name: Option<Arc<str>>,
    pub turn: Option<Turn>,
    /// The turn is of a runtime that has no stalls to be found.
    pub cannot_stall: bool,
    pub labels: Option<Labels>,
}

fn samplings(program: &Program) -> impl Iterator<Item = (usize, &Image, &dyn Sampling)> {
    let runtimes = program.runtimes.iter().enumerate();
    runtimes
        .filter_map(|(place, (module, runtime))| Some((place, module.image.as_ref()?, runtime.sampling()?)))
}

/// Why some of the program's runtimes have no stalls to be found.
pub(crate) fn why_no_stalls(program: &Program) -> impl Iterator<Item = &'static str> {
    samplings(program).filter_map(|(.., sampling)| sampling.why_no_stalls())
}

/// The name of the innermost named fiber in `frames`.
pub(crate) fn fiber_name(
    program: &Program,
    memory: &mut Cache,
    top: &Registers,
    frames: &[Frame],
) -> Option<Arc<str>> {
    let probing = Probing::new(program, Questions { fiber_name: true, ..Questions::default() });
    probing.answers(program, (frames, End::Root), &probing.notes(memory, top, frames)).fiber_name
}

impl Probing {
    pub fn new(program: &Program, questions: Questions) -> Self {
        let mut probing = Self { questions, ..Self::default() };
        for (place, image, sampling) in samplings(program) {
            let Probes { thread, base } = sampling.probes(image, questions);
            if probing.probes.thread.is_none() && thread.is_some() {
                (probing.probes.thread, probing.thread_prober, probing.bias) =
                    (thread, Some(place), image.bias);
            }
            if probing.probes.base.is_none() && base.is_some() {
                (probing.probes.base, probing.base_prober) = (base, Some(place));
            }
        }
        probing
    }

    pub fn wants_turns(&self) -> bool {
        self.questions.turn
    }

    /// Whether each fiber's base is to be noted.
    pub fn notes_bases(&self) -> bool {
        self.questions.turn || self.probes.base.is_some()
    }

    pub fn notes(&self, memory: &mut Cache, top: &Registers, frames: &[Frame]) -> Notes {
        Notes::take(self.probes, self.bias, memory, top, if self.notes_bases() { frames } else { &[] })
    }

    /// `program` is the one that this was made for.
    pub fn answers(&self, program: &Program, (frames, end): (&[Frame], End), notes: &Notes) -> Answers {
        let (mut answers, mut are_fibers_judged, no_notes) = (Answers::default(), false, Notes::default());
        for (place, image, sampling) in samplings(program) {
            let of_thread =
                if self.thread_prober == Some(place) { notes.of_thread() } else { Run::default() };
            let of_fibers = if self.base_prober == Some(place) { notes } else { &no_notes };
            if self.questions.fiber_name && answers.fiber_name.is_none() {
                answers.fiber_name = of_fibers.of_fibers().find_map(|(_, notes)| sampling.fiber_name(notes));
            }
            if self.questions.labels && answers.labels.is_none() {
                answers.labels = sampling.labels(of_thread);
            }
            if self.questions.turn && answers.turn.is_none() {
                answers.turn = sampling.turn(&Sighting { image, frames, end, of_thread, of_fibers });
                answers.cannot_stall = sampling.why_no_stalls().is_some();
                are_fibers_judged |= sampling.judges_all_fibers();
            }
        }
        if self.questions.turn && answers.turn.is_none() && !are_fibers_judged {
            answers.turn = Turn::of_innermost_fiber(frames, notes);
        }
        answers
    }
}
