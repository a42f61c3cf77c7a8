//! Reads the Python frames of threads.

use super::frames::{Link, MAX_DEPTH, PyFrame};
use super::heap::Heap;
use super::layout::fixed;

const MAX_THREADS: usize = 1 << 16;

/// Up to 3.11, each call of the interpreter has a record on the C stack. These are the offsets of the innermost in 3.10's
/// thread, of a record's frame in 3.11, and of the flag in 3.11's frame that says that it is the first of its call.
const OLD_RECORD: u64 = 48;
const FRAME_OF_RECORD: u64 = 8;
const IS_ENTRY: u64 = 68;

pub(super) struct PyThread {
    /// Outermost first.
    pub frames: Vec<PyFrame>,
    /// For each frame, an address in the native frame of the interpreter's call that runs it, or zero.
    pub marks: Vec<u64>,
    pub has_gil: bool,
}

impl Heap<'_> {
    /// Each thread of the main interpreter: its thread pointer, and the address of its state.
    pub fn thread_states(&mut self) -> impl Iterator<Item = (u64, u64)> {
        let mut next = self.interpreter().and_then(|it| self.pointer(it, self.layout.threads));
        let states = std::iter::from_fn(move || {
            let state = next?;
            next = self.pointer(state, fixed::NEXT_THREAD);
            Some((self.word(state, self.layout.thread.id)?, state))
        });
        states.take(MAX_THREADS)
    }

    /// `None` if the frames cannot be followed to their end, as in the few instructions in which the thread links a new one in.
    pub fn thread(&mut self, state: u64) -> Option<PyThread> {
        let (minor, innermost) = (self.layout.minor, self.word(state, self.layout.thread.frame)?);
        let (mut address, mut record) = match minor {
            10 => (innermost, self.word(state, OLD_RECORD)?),
            11 => (self.word(innermost, FRAME_OF_RECORD)?, innermost),
            12 => (self.word(innermost, 0)?, 0),
            _ => (innermost, 0),
        };
        let (mut frames, mut marks) = (Vec::<PyFrame>::new(), Vec::<u64>::new());
        for _ in 0..MAX_DEPTH {
            if address == 0 {
                marks.resize(frames.len(), 0);
                frames.reverse();
                marks.reverse();
                return Some(PyThread { frames, marks, has_gil: self.gil_holder() == Some(state) });
            }
            let (link, previous) = self.link(address)?;
            match link {
                Link::Frame(frame) => frames.push(frame),
                Link::Entry => marks.resize(frames.len(), address),
                Link::Incomplete => {}
            }
            if minor == 10 || minor == 11 && self.byte(address, IS_ENTRY)? != 0 {
                marks.resize(frames.len(), record);
                record = self.word(record, if minor == 10 { 8 } else { 16 }).unwrap_or(0);
            }
            address = previous;
        }
        None
    }

    fn gil_holder(&mut self) -> Option<u64> {
        let owner = if self.layout.minor < 12 { self.runtime() } else { self.interpreter()? };
        self.pointer(owner, self.layout.gil).filter(|_| self.int(owner, self.layout.gil + 8) == Some(1))
    }
}
