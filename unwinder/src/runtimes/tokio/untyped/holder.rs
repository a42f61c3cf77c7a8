//! Says where in a task a lock is held, and how.

use std::sync::Arc;

use super::drops::Dropper;
use super::releases::Releases;
use super::waiter::Waiter;
use crate::fibers::rust;
use crate::model::graph::{Address, Hold, Holder};
use crate::runtimes::shapes::{FrameId, Shapes};
use crate::runtimes::tokio::{CRATES, names};
use crate::symbols::{Frame, Symbols};

pub(super) struct HolderNamer<'a> {
    pub shapes: &'a Shapes,
    /// The symbols and the load bias of the tasks' module.
    pub symbols: &'a Symbols,
    pub bias: u64,
}

impl HolderNamer<'_> {
    /// `waiter`, as the holder of `lock`, which is among its `releases`.
    pub fn holder(
        &self,
        dropper: &mut Dropper<'_>,
        (waiter, releases): (&Waiter, &Releases),
        lock: Address,
    ) -> Holder {
        let is_programs = |frame: FrameId| !rust::is_in_crate(self.shapes.get_frame(frame), &CRATES);
        let own =
            Vec::from_iter(waiter.states.iter().copied().filter(|it| it.function.is_some_and(is_programs)));
        let keeper = dropper.keeper(waiter, &own, lock.1).and_then(|state| state.function);
        let frame = keeper.map(|frame| self.shapes.get_frame(frame).clone()).or_else(|| waiter.frame());
        let name = |calls: &[u64]| self.dropped_future(calls, frame.as_ref()?);
        let hold = releases.unpolled.get(&lock.1).map_or(Hold::Plain, |calls| Hold::Unpolled(name(calls)));
        Holder { lock, party: waiter.party, frame, wait: waiter.wait.clone(), hold }
    }

    /// The name of the innermost async function that the `calls` are dropping, unless that is tokio's or is `keeper`. It is a
    /// guess, since the compiler gives futures with the same drop code one function, under one of their names.
    fn dropped_future(&self, calls: &[u64], keeper: &Frame) -> Option<Arc<str>> {
        let frames = calls.iter().rev().flat_map(|call| self.symbols.find(call.wrapping_sub(self.bias + 1)));
        let name = |frame: Frame| {
            // Without line tables, a drop that was inlined is not seen, and an outer one would be taken for it.
            let symbol = frame.function.filter(|it| frame.file.is_some() && it.contains("drop_in_place"))?;
            let future = names::future_in(&symbol).filter(|future| future.ends_with('}'))?;
            Some(Frame { function: Some(rust::coroutine_name(future).into()), ..Frame::default() })
        };
        let innermost = frames.filter_map(name).find(|frame| !rust::is_in_crate(frame, &CRATES))?;
        innermost.function.filter(|name| keeper.function.as_ref().is_some_and(|keeper| keeper != name))
    }
}
