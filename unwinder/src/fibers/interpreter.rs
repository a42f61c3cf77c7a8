//! What a runtime supplies so that a thread's stack shows the frames of an interpreted language.

use std::sync::Arc;

use super::sampling::Turn;
use super::trace::Trace;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::modules::{Image, Modules};
use crate::walk::{self, End, Registers};

pub(crate) trait Interpreter {
    /// What the thread of `walk` is interpreting. The thread is stopped or asleep. `None` if it interprets nothing.
    fn read(&self, image: &Image, memory: &mut Cache, walk: NativeWalk<'_>) -> Option<Interpreted>;

    /// The language's name, for messages.
    fn language(&self) -> &'static str;
}

/// A thread's native frames. An interpreter may cut them short, if it knows that the outer ones are stale.
pub(crate) struct NativeWalk<'a> {
    pub modules: &'a Modules,
    pub top: &'a Registers,
    pub frames: &'a mut Vec<walk::Frame>,
    pub end: &'a mut End,
}

#[derive(Clone, Default)]
pub(crate) struct Interpreted {
    /// The interpreted frames, innermost first, each with the index of the native frame that it goes before.
    pub frames: Vec<(usize, Frame)>,
    /// The sorted indices of the native frames that those take the place of.
    pub replaced: Vec<usize>,
    /// The thread has the lock that lets one thread interpret at a time.
    pub has_gil: bool,
    /// The turn of a task, or the callback, that the thread is in.
    pub turn: Option<Turn>,
}

impl Interpreted {
    /// The index that the interpreted frame at `index` has among all the frames that are left after splicing.
    pub fn spliced_index(&self, index: usize) -> usize {
        index + self.natives_before(self.frames[index].0)
    }

    fn natives_before(&self, native: usize) -> usize {
        native - self.replaced.partition_point(|&replaced| replaced < native)
    }

    /// The trace of a walk, with the frames that were read for that walk spliced in.
    pub fn trace(interpreted: Option<&Self>, frames: &[walk::Frame], end: End) -> Trace {
        let mut trace = Trace::new(frames, end);
        if let Some(it) = interpreted {
            let mut indices = 0..;
            trace
                .calls
                .retain(|_| indices.next().is_some_and(|index| it.replaced.binary_search(&index).is_err()));
            let placed = it.frames.iter().map(|(native, frame)| (it.natives_before(*native), frame.clone()));
            trace.interpreted = Some(Arc::new(placed.collect()));
        }
        trace
    }
}
