//! The note in which our cores keep their survey: a 64-bit version, and then MessagePack with named fields.

use std::sync::Arc;

use super::capture::Capture;
use crate::model::survey::{ProcessView, Survey};
use crate::survey;
use crate::target::core::Core;

const VERSION: u64 = 1;

pub(super) fn write(survey: &Survey) -> Vec<u8> {
    [&VERSION.to_le_bytes()[..], &rmp_serde::to_vec_named(survey).unwrap_or_default()].concat()
}

/// The survey in a note. The error is why there is none, to follow "as".
fn read(note: Option<&[u8]>) -> Result<Survey, &'static str> {
    let note = note.ok_or("this core does not keep them (one from `fiberscope core` does)")?;
    let contents =
        note.strip_prefix(&VERSION.to_le_bytes()).ok_or("that part of the core needs a newer fiberscope")?;
    rmp_serde::from_slice(contents).map_err(|_| "that part of the core is damaged")
}

/// The survey that a core has kept, or else the little that its threads' registers say.
pub(super) fn survey_of(core: &Core, capture: &Capture) -> Arc<Survey> {
    let from_registers = |cause: &str| {
        let threads =
            capture.threads.iter().map(|thread| (thread.tid, survey::without_kernel(thread.call))).collect();
        let view = ProcessView { name: core.name.clone(), threads, ..ProcessView::default() };
        let gaps = [format!("descriptors and other processes, as {cause}")].into();
        Survey { processes: [(core.pid, view)].into(), gaps, has_second_look: false }
    };
    read(core.survey.as_deref()).unwrap_or_else(from_registers).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A note with every field and variant of version 1. It must open for ever.
    const VERSION_1: &[u8] = include_bytes!("survey_note_1.bin");

    #[test]
    fn the_first_version_opens_whole() {
        assert_eq!(write(&read(Some(VERSION_1)).unwrap()), VERSION_1);
    }

    #[test]
    fn a_note_that_is_cut_short_or_newer_says_so() {
        assert!(
            (8..VERSION_1.len()).all(|len| read(Some(&VERSION_1[..len])).unwrap_err().contains("damaged"))
        );
        assert!(read(Some(&[&[2], &VERSION_1[1..]].concat())).unwrap_err().contains("newer"));
    }
}
