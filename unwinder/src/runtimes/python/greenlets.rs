//! Lists suspended greenlets, gevent's included, by their Python frames.

use std::sync::Arc;

use super::build::Build;
use super::frames::{Link, MAX_DEPTH, PyFrame, Trees};
use super::heap::{Heap, Known};
use super::layout::fixed;
use super::{ASYNCIO, instances, owner};
use crate::cfi::Amendments;
use crate::fibers::{
    Batch, Context, Instance, Loaded, Observations, Proof, Runtime, Search, Suspended, Wanted,
};
use crate::model::{Fiber, Sort, Wait, WaitKind};
use crate::runtimes::shapes::MadeTask;
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::target::source::Source;
use crate::walk::End;

/// In a greenlet of version 2 or later, the pointer to its C++ object.
const STATE: u64 = 32;
/// That object points back to the greenlet, and to the greenlet's innermost frame while that is suspended. Their places differ
/// between versions, and are among this many of its first bytes.
const STATE_BYTES: u64 = 160;

pub(super) struct Greenlets;

impl Amendments for Greenlets {}

impl Runtime for Greenlets {
    fn name(&self) -> &'static str {
        "greenlet"
    }

    fn bytes_to_search(&self, _: &Source, _: &Image) -> u64 {
        u64::MAX
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { module, .. }: Loaded<'_>) -> Search {
        // An interpreter that cannot be read has a warning of its own.
        let mut interpreters = cx.runtimes.iter().filter(|&&(name, _)| name == ASYNCIO);
        let is_started = |&(_, image): &(&str, &Image)| {
            let build = Build::of(&image.elf)?.ok()?;
            Heap::new(&build, image.bias, &mut cx.memory, &mut Known::default()).interpreter()?;
            Some((Arc::new(build), image.bias))
        };
        let Some((build, bias)) = interpreters.find_map(is_started) else { return Search::found(Vec::new()) };
        let mut known = Known::default();
        let heap = &mut Heap::new(&build, bias, &mut cx.memory, &mut known);
        let types = heap.classes("greenlet._greenlet", "greenlet");
        if types.first().and_then(|&it| heap.type_at(it)).is_none_or(|it| it.size != STATE + 8) {
            return Search::impossible(format!(
                "the greenlets of {module} cannot be read, and are missing; greenlet 2 and 3 can be"
            ));
        }
        let is_base = |frame: &&crate::walk::Frame| {
            frame.boundary
                && cx
                    .modules
                    .at(frame.instruction())
                    .and_then(|it| it.path.to_str())
                    .is_some_and(owner::is_greenlets)
        };
        let bases = cx
            .threads
            .iter()
            .filter_map(|thread| thread.frames.last().filter(is_base))
            .map(|it| it.sp)
            .collect();
        instances::search(cx, types, move |cx, candidates| {
            let mut listing =
                Listing { build, bias, known, trees: Trees::default(), bases, candidates, unread: None };
            listing.read_in_stop(cx);
            Search::done(listing)
        })
    }
}

struct Listing {
    build: Arc<Build>,
    bias: u64,
    known: Known,
    trees: Trees,
    /// The rsp of the outermost frame of each greenlet that a thread runs.
    bases: Vec<u64>,
    candidates: Vec<u64>,
    unread: Option<Batch>,
}

impl Heap<'_> {
    /// The innermost frame of a greenlet. `None` if it is running, has not started or has finished, or is no greenlet.
    fn top_frame(&mut self, greenlet: u64) -> Option<u64> {
        let state = self.pointer(greenlet, STATE).filter(|_| self.word(greenlet, 0) != Some(0))?;
        let words = Vec::from_iter((0..STATE_BYTES).step_by(8).map_while(|offset| self.word(state, offset)));
        let frame = words
            .iter()
            .copied()
            .find(|&word| self.is(word, "frame"))
            .filter(|_| words.contains(&greenlet))?;
        if self.layout.minor == 10 { Some(frame) } else { self.pointer(frame, fixed::FRAME_OF_OBJECT) }
    }

    /// Fills `frames` with the frame at `address` and its callers, outermost first.
    fn callers(&mut self, mut address: u64, frames: &mut Vec<PyFrame>) -> End {
        frames.clear();
        let mut end = End::TooDeep;
        for _ in 0..MAX_DEPTH {
            // The records of the interpreter's calls lie on the C stack, which other greenlets have written over. greenlet links
            // around those from version 3.0.3.
            let Some((link @ (Link::Frame(_) | Link::Incomplete), previous)) = self.link(address) else {
                end = End::Unreadable;
                break;
            };
            if let Link::Frame(frame) = link {
                frames.push(frame);
            }
            address = previous;
            if address == 0 {
                end = End::Root;
                break;
            }
        }
        frames.reverse();
        end
    }

    /// gevent's locks, events and queues are compiled and have no frames, so only two kinds of wait show.
    fn wait_of_greenlet(&mut self, innermost: &PyFrame) -> Option<Wait> {
        if innermost.code.is("gevent/hub.py", "sleep") {
            return Some(Wait::new(WaitKind::Timer, None));
        }
        innermost.code.file.contains("/gevent/").then(|| self.socket_wait_in(innermost)).flatten()
    }
}

impl Listing {
    fn list(&mut self, cx: &mut Context<'_>, greenlets: &[u64]) -> Batch {
        cx.memory.clear();
        let (heap, mut frames) =
            (&mut Heap::new(&self.build, self.bias, &mut cx.memory, &mut self.known), Vec::<PyFrame>::new());
        let read = |&address: &u64| -> Option<(Suspended, Option<Fiber>)> {
            let end = heap.top_frame(address).map(|top| heap.callers(top, &mut frames))?;
            let wait = frames.last().and_then(|innermost| heap.wait_of_greenlet(innermost));
            let name = heap.attribute(address, "name").and_then(|name| heap.text(name));
            let fiber =
                Fiber { base: address, id: Some(address), name, sort: Sort::Greenlet, ..Fiber::default() };
            Some(MadeTask::new(fiber, self.trees.of(&frames, end), vec![wait]).into_continuation())
        };
        greenlets.iter().filter_map(read).collect()
    }
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        self.unread.take()
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], _: Wanted) -> Batch {
        self.list(cx, handles)
    }

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        self.unread = Some(self.list(cx, &self.candidates.clone()));
        (0, Observations::default())
    }

    fn proof(&self) -> Proof {
        Proof::Flag
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        self.bases.contains(&sp).then(|| Fiber { base: sp, sort: Sort::Greenlet, ..Fiber::default() })
    }
}
