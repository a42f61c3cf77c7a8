//! Finds the future that a thread waits for in `block_on`, which is no task.
//!
//! The thread's frames give its type, but optimised code does not say where it is. So each word of the stack is
//! tried, as the future and as a pointer to it. A place fits if the future there is suspended, and has left a waker
//! that is no task's. It is taken if no other place fits.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::awaits::{FutureReader, Start, Walk};
use super::drop_glue::Dropper;
use super::plan::Role;
use crate::symbols::types::{EntryId, Function, Types};
use crate::target::modules::Image;
use crate::walk::{End, Frame, Memory};

/// How much of a stack is searched, and how many plans are followed for that.
const MAX_SEARCHED: u64 = 1 << 20;
const MAX_STEPS: usize = 2 << 20;

/// What a call means for a `block_on`.
#[derive(Clone, Copy, PartialEq)]
enum Mark {
    /// The thread sleeps, or runs a task.
    Elsewhere,
    /// It polls a future.
    Polling,
    /// It is one, of this type.
    BlockOn(EntryId),
}

/// What has been learnt of a module.
#[derive(Default)]
pub(super) struct Known {
    /// For each instruction, innermost first.
    marks: HashMap<u64, Arc<[Mark]>>,
    drop_functions: HashMap<EntryId, Option<u64>>,
}

impl Known {
    /// The type of the future that a thread with these frames has suspended.
    pub fn suspended_in(&mut self, types: &Types, image: &Image, frames: &[Frame]) -> Option<EntryId> {
        let in_file = frames.iter().map(|frame| frame.instruction().wrapping_sub(image.bias));
        let marks = in_file.flat_map(|address| {
            let read = || types.calls_at(address).iter().rev().filter_map(mark).collect();
            self.marks.entry(address).or_insert_with(read).to_vec()
        });
        let marks: Vec<Mark> = [Mark::Elsewhere].into_iter().chain(marks).collect();
        let innermost = marks.windows(2).find(|pair| matches!(pair[1], Mark::BlockOn(_)))?;
        let &[Mark::Elsewhere, Mark::BlockOn(future)] = innermost else { return None };
        let pointee = |&of_type: &EntryId| {
            let pin = Some(types.get(of_type)).filter(|it| it.is("core::pin::Pin"));
            types
                .get(pin.as_ref().and_then(|pin| pin.members.first()).map_or(of_type, |it| it.of_type))
                .pointee
        };
        std::iter::successors(Some(future), pointee).take(4).last()
    }

    /// Its address, and what it awaits.
    pub fn find(
        &mut self,
        reader: &mut FutureReader<'_>,
        future: EntryId,
        frames: &[Frame],
    ) -> Option<(u64, Walk)> {
        let (bottom, top) = (frames.first()?.sp, frames.last()?.sp);
        let plan = reader.plans.compile(future, Role::Awaited);
        let mut steps_left = MAX_STEPS;
        let (mut tried, mut found) = (HashSet::<u64>::default(), None::<(u64, Walk)>);
        for word in (bottom & !7..top.min(bottom.saturating_add(MAX_SEARCHED))).step_by(8) {
            let pointer = reader.memory.read_word(word).filter(|&it| it.is_multiple_of(8) && it >= 4096);
            for address in [word].into_iter().chain(pointer).filter(|&address| tried.insert(address)) {
                let dropper = Dropper { function: 0, argument: address };
                let walk = reader.walk(&Start { plan, address, waker: None, dropper });
                steps_left = steps_left.checked_sub(walk.steps)?;
                // A future that has only to be polled through a pointer leaves copies when it is moved.
                let is_new = found.as_ref().is_none_or(|(_, other)| other.root != walk.root);
                if walk.is_confirmed
                    && walk.end == End::Root
                    && is_new
                    && found.replace((address, walk)).is_some()
                {
                    return None;
                }
            }
        }
        let (_, walk) = found.as_mut()?;
        for guard in walk.guards.iter_mut().filter(|guard| guard.dropper.function == 0) {
            let function = self.drop_function(&reader.plans.types, future);
            guard.dropper.function = function.map_or(0, |start| start.wrapping_add(reader.vtables.bias));
        }
        found
    }

    fn drop_function(&mut self, types: &Types, future: EntryId) -> Option<u64> {
        *self.drop_functions.entry(future).or_insert_with(|| {
            let of_type = types.get(future);
            let named = |function: &str| format!("{function}<{}::{}>", of_type.path, of_type.name);
            ["drop_in_place", "drop_glue"]
                .into_iter()
                .find_map(|function| types.code_of(future, &named(function)))
        })
    }
}

fn mark(call: &Function) -> Option<Mark> {
    let name = call.name.split('<').next()?;
    match (call.path.starts_with("tokio::runtime::"), name) {
        (true, "park" | "park_yield" | "park_internal" | "run_task") => Some(Mark::Elsewhere),
        (true, "block_on") => call.parameters.first().copied().map(Mark::BlockOn),
        (false, _) if name.starts_with("{async_") || name == "poll" && !call.path.starts_with("mio::") => {
            Some(Mark::Polling)
        }
        _ => None,
    }
}
