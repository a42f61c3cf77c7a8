//! C++20's coroutines, from gcc or clang and with any task library. docs/cpp20.md has the method.
//!
//! A coroutine's *frame* is on the heap, and starts with the addresses of the functions that resume it and destroy it.
//! Its *index* is the field that says at which `co_await` it is suspended.
//!
//! - `signs.rs`: whether a file has coroutines, and their names.
//! - `accesses.rs`: what a resume or destroy function does to the frame.
//! - `kinds.rs`: which pairs of functions are a coroutine's, and the line for each value of its index.
//! - `frames.rs`: which pairs in memory are live frames.
//! - `running.rs`: which of those a thread is running.
//! - `chains.rs`: which frame awaits which.

mod accesses;
mod chains;
mod frames;
mod kinds;
mod running;
mod signs;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::HashMap;

use self::chains::Chain;
use self::frames::CoroutineFrame;
use self::kinds::Kinds;
use super::shapes::Shapes;
use crate::cfi::Amendments;
use crate::fibers::{
    Batch, CodeAddress, Context, Family, Instance, Loaded, Observations, Preparation, Proof, Runtime, Search,
    Wanted,
};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;

const NAME: &str = "cpp20";

pub(super) struct Cpp20;

impl Family for Cpp20 {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        signs::has_coroutines(file).then(|| Arc::new(InFile(Arc::default())) as Arc<dyn Runtime>)
    }

    fn owner(&self, _: &Frame) -> Option<Owner> {
        None
    }
}

struct InFile(Arc<Kinds>);

impl Amendments for InFile {}

impl Runtime for InFile {
    fn name(&self) -> &'static str {
        NAME
    }

    fn prepare(&self) -> Preparation {
        Preparation::NeedsRehearsal
    }

    fn bytes_to_search(&self, _: &Source, _: &Image) -> u64 {
        u64::MAX
    }

    fn own_names(&self, _: &CodeAddress, from_elf: &dyn Fn() -> Vec<Frame>) -> Option<Vec<Frame>> {
        let mut frames = from_elf();
        let function = &mut frames.last_mut()?.function;
        *function = Some(signs::coroutine_name(function.as_deref()?)?);
        Some(frames)
    }

    /// A chain may pass through several modules, so the first that has coroutines lists those of all.
    fn find(&self, cx: &mut Context<'_>, copy: Loaded<'_>) -> Search {
        let images = cx.runtimes.iter().filter(|&&(name, _)| name == NAME);
        let images = Vec::from_iter(images.map(|(_, it)| Image::new(it.file.clone(), it.bias)));
        if images.first().is_none_or(|first| first.bias != copy.image.bias) {
            return Search::found(Vec::new());
        }
        frames::search(cx, images, self.0.clone(), |cx, frames| {
            let mut listing = Listing { chains: chains::link(&mut cx.memory, frames), ..Listing::default() };
            let (_, observations) = listing.read_in_stop(cx);
            Search::done(listing).with(observations)
        })
    }
}

#[derive(Default)]
struct Listing {
    /// Each chain, by the address of its outermost frame.
    chains: HashMap<u64, Chain>,
    shapes: Shapes,
    unread: Option<Batch>,
}

impl Instance for Listing {
    fn next_batch(&mut self, _: &mut Context<'_>) -> Option<Batch> {
        self.unread.take()
    }

    /// Leaves out each chain in which a frame has moved on since the search.
    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], _: Wanted) -> Batch {
        cx.memory.clear();
        let chains = Vec::from_iter(handles.iter().filter_map(|handle| self.chains.get(handle)));
        let frames = || self.chains.values().flat_map(|chain| &chain.frames);
        let (running, observations) = running::find(cx, frames);
        let mut unmoved =
            |frame: &CoroutineFrame| running.contains(&frame.address) || frame.is_as_found(&mut cx.memory);
        let standing = chains.into_iter().filter(|chain| chain.frames.iter().all(&mut unmoved));
        let continuations =
            standing.filter_map(|chain| chain.continuation(&mut self.shapes, &running)).collect();
        Batch { continuations, observations }
    }

    fn read_in_stop(&mut self, cx: &mut Context<'_>) -> (usize, Observations) {
        let mut handles = Vec::from_iter(self.chains.keys().copied());
        handles.sort_unstable();
        let Batch { continuations, observations } = self.read(cx, &handles, Wanted::Stacks);
        let moved = handles.len() - continuations.len();
        self.unread = Some(continuations.into_iter().collect());
        (moved, observations)
    }

    fn proof(&self) -> Proof {
        Proof::Threads
    }
}
