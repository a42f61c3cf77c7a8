//! Places a thread's Python frames among its native frames, and says which callback of an event loop the thread is in.

use super::build::Build;
use super::frames::PyFrame;
use super::heap::{Heap, Known};
use super::owner;
use super::threads::PyThread;
use crate::fibers::interpreter::{Interpreted, Interpreter, NativeWalk};
use crate::fibers::sampling::{TaskKind, Turn};
use crate::model::Owner;
use crate::target::memory::Cache;
use crate::target::modules::{Image, Modules};
use crate::walk::{self, End};

impl Interpreter for Build {
    fn read(&self, image: &Image, memory: &mut Cache, walk: NativeWalk<'_>) -> Option<Interpreted> {
        let known = &mut Known::default();
        let heap = &mut Heap::new(self, image.bias, memory, known);
        let (_, state) = heap.thread_states().find(|&(id, _)| id == walk.top.thread_pointer && id != 0)?;
        let thread = heap.thread(state)?;
        let places = places(&thread, walk.frames);
        let (Some(&outermost), Some(&innermost)) = (places.first(), places.last()) else {
            return Some(Interpreted { has_gil: thread.has_gil, ..Interpreted::default() });
        };
        // Beyond its first frame, a greenlet's C stack has what other greenlets have left there.
        let base = walk
            .frames
            .iter()
            .skip(outermost)
            .position(|frame| is_in(walk.modules, frame, owner::is_greenlets));
        if let Some(base) = base.map(|distance| outermost + distance) {
            walk.frames.truncate(base + 1);
            (walk.frames[base].boundary, *walk.end) = (true, End::Root);
        }
        let is_replaced = |&index: &usize| {
            let Some(frame) = walk.frames.get(index).filter(|it| !it.boundary && !it.guessed) else {
                return false;
            };
            walk.modules
                .at(frame.instruction())
                .and_then(|it| it.image.as_ref())
                .is_some_and(|it| it.identity == image.identity)
        };
        let mut interpreted = Interpreted {
            frames: places
                .iter()
                .zip(&thread.frames)
                .rev()
                .map(|(&place, frame)| (place, frame.named()))
                .collect(),
            replaced: (innermost..=base.map_or(outermost, |_| walk.frames.len()))
                .filter(is_replaced)
                .collect(),
            has_gil: thread.has_gil,
            turn: None,
        };
        let first = match base {
            Some(_) => Some(0).filter(|_| !thread.frames[0].code.is("gevent/hub.py", "run")),
            None => first_of_callback(&thread, walk.modules, walk.frames),
        };
        interpreted.turn = first.map(|first| turn(heap, &thread.frames, first, &interpreted));
        Some(interpreted)
    }

    fn language(&self) -> &'static str {
        "Python"
    }
}

/// For each Python frame, outermost first, the index of the native frame that runs it. One that is beyond the walk goes last.
fn places(thread: &PyThread, native: &[walk::Frame]) -> Vec<usize> {
    let mut place = 0;
    let next = |&mark: &u64| {
        let mut pairs = native.get(place..).unwrap_or_default().windows(2);
        place = pairs
            .position(|pair| (pair[0].sp..pair[1].sp).contains(&mark))
            .map_or(native.len(), |distance| place + distance);
        place
    };
    let mut places = Vec::from_iter(thread.marks.iter().rev().map(next));
    places.reverse();
    places
}

fn is_in(modules: &Modules, frame: &walk::Frame, is_wanted: fn(&str) -> bool) -> bool {
    modules.at(frame.instruction()).and_then(|module| module.path.to_str()).is_some_and(is_wanted)
}

/// The index of the outermost frame of the callback that an event loop has called, if the thread is in one. For a callback that
/// is written in C, that is one more than the last index.
pub(super) fn first_of_callback(
    thread: &PyThread,
    modules: &Modules,
    native: &[walk::Frame],
) -> Option<usize> {
    let is_loops = |frame: &PyFrame| frame.code.is("asyncio/base_events.py", "_run_once");
    if let Some(innermost) = thread.frames.iter().rposition(is_loops) {
        let is_in_handle = thread.frames.get(innermost + 1)?.code.is("asyncio/events.py", "_run");
        return is_in_handle.then_some(innermost + 2);
    }
    let uvloop = native.iter().rposition(|frame| is_in(modules, frame, owner::is_uvloops))?;
    places(thread, native).into_iter().position(|place| place < uvloop)
}

/// The turn of the callback or the greenlet whose frames are `frames[first..]`.
fn turn(heap: &mut Heap<'_>, frames: &[PyFrame], first: usize, interpreted: &Interpreted) -> Turn {
    let outermost = &frames[first.min(frames.len() - 1)];
    let handle = first.checked_sub(1).and_then(|caller| heap.local(&frames[caller], "self"));
    // A framework's tasks all start in its own code, and differ in the handler that they call.
    let is_users = |frame: &&PyFrame| owner::of(&frame.named()) == Some(Owner::User);
    let name = frames[first..].iter().find(is_users).unwrap_or(outermost).code.name.clone();
    let count = interpreted.spliced_index((frames.len() - first).saturating_sub(1)) + 1;
    Turn::new(TaskKind::Named(name, count), (handle, outermost.address, outermost.code.address), false)
}
