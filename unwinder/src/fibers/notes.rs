//! What probes have read during one sample. The BPF program and [`Notes::take`] write the same bytes.
//!
//! A note is a byte of length and then that many bytes. The notes of the thread come first. Those of each fiber follow,
//! innermost first, after the byte `BASE` and the rsp of the fiber's base frame.

use std::sync::Arc;

use crate::cfi::program::{Inputs, Machine, UnwindProgram};
use crate::target::memory::Cache;
use crate::walk::{Frame, Memory, Registers};

pub(crate) const BASE: u8 = 255;

/// The probes that run in each sample.
#[derive(Clone, Copy, Default)]
pub(crate) struct Probes {
    /// Runs once, with the thread pointer and its module's bias.
    pub thread: Option<&'static UnwindProgram>,
    /// Runs for each fiber, with the rsp of the fiber's base frame.
    pub base: Option<&'static UnwindProgram>,
}

#[derive(Clone, Default)]
pub(crate) struct Notes {
    pub bytes: Vec<u8>,
    /// The last notes are missing, as the kernel had no room for them.
    pub is_cut: bool,
}

/// The notes of one run of a probe, to be read in the order in which they were made.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run<'a>(&'a [u8]);

impl Notes {
    /// Runs the probes on a thread that is at rest. `bias` is that of the module whose probe is `probes.thread`.
    pub fn take(probes: Probes, bias: u64, memory: &mut Cache, top: &Registers, frames: &[Frame]) -> Self {
        let inputs = Inputs { thread_pointer: top.thread_pointer, bias, ..Inputs::default() };
        let mut writer = Writer { memory, bytes: Vec::new() };
        if let Some(probe) = probes.thread {
            probe.run(inputs, &mut writer);
        }
        for base in frames.iter().filter(|frame| frame.boundary) {
            writer.bytes.push(BASE);
            writer.bytes.extend(base.sp.to_le_bytes());
            if let Some(probe) = probes.base {
                probe.run(Inputs { sp: base.sp, ..inputs }, &mut writer);
            }
        }
        Self { bytes: writer.bytes, is_cut: false }
    }

    pub fn of_thread(&self) -> Run<'_> {
        Run(&self.bytes)
    }

    /// The rsp of each fiber's base frame, and the fiber's notes, innermost first.
    pub fn of_fibers(&self) -> impl Iterator<Item = (u64, Run<'_>)> {
        let mut rest = self.of_thread();
        std::iter::from_fn(move || {
            while rest.note().is_some() {}
            let (sp, notes) = rest.0.strip_prefix(&[BASE])?.split_first_chunk()?;
            rest = Run(notes);
            Some((u64::from_le_bytes(*sp), rest))
        })
    }
}

impl<'a> Run<'a> {
    fn note(&mut self) -> Option<&'a [u8]> {
        let (&len, rest) = self.0.split_first().filter(|&(&len, _)| len != BASE)?;
        let (note, rest) = rest.split_at_checked(len.into())?;
        self.0 = rest;
        Some(note)
    }

    pub fn word(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.note()?.try_into().ok()?))
    }

    /// The next note as a text of at most `max_len` bytes.
    pub fn text(&mut self, max_len: usize) -> Option<Arc<str>> {
        self.note().map(|note| String::from_utf8_lossy(&note[..note.len().min(max_len)]).into())
    }
}

struct Writer<'a> {
    memory: &'a mut Cache,
    bytes: Vec<u8>,
}

impl Machine for Writer<'_> {
    fn load(&mut self, address: u64) -> Option<u64> {
        self.memory.read_word(address)
    }

    fn register(&self, _: u8) -> Option<u64> {
        None
    }

    fn frame_register(&self, _: u8) -> Option<u64> {
        None
    }

    fn note_word(&mut self, word: u64) {
        self.bytes.push(8);
        self.bytes.extend(word.to_le_bytes());
    }

    fn note_text(&mut self, address: u64, len: u64) {
        let mut text = vec![0; len as usize];
        if self.memory.read(address, &mut text).is_none() {
            text.clear();
        }
        self.bytes.push(text.len() as u8);
        self.bytes.extend(text);
    }
}
