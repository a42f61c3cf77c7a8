//! A stack as addresses, before it has names.

use std::sync::Arc;

use crate::symbols::Frame;
use crate::walk::{self, End};

/// A walk without its stack pointers, so that two stacks with the same calls have equal traces.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Trace {
    pub calls: Vec<Call>,
    pub end: End,
    /// The frames of an interpreted language, innermost first, each with the index of the call that it goes before.
    pub interpreted: Option<Arc<Vec<(usize, Frame)>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Call {
    pub address: u64,
    pub after_call: bool,
    pub boundary: bool,
    pub guessed: bool,
}

impl Default for Trace {
    fn default() -> Self {
        Self::new(&[], End::Root)
    }
}

impl Trace {
    pub fn new(frames: &[walk::Frame], end: End) -> Self {
        let mut trace = Self { calls: Vec::new(), end, interpreted: None };
        trace.set(frames, end);
        trace
    }

    pub fn set(&mut self, frames: &[walk::Frame], end: End) {
        self.calls.clear();
        self.calls.extend(frames.iter().map(|frame| {
            let walk::Frame { address, after_call, boundary, guessed, .. } = *frame;
            Call { address, after_call, boundary, guessed }
        }));
        (self.end, self.interpreted) = (end, None);
    }
}
