//! Finds the future that a thread has passed to `block_on`. That future is not a task.
//!
//! The thread's frames give the future's type, but optimised code does not say where the future is. So each word of the
//! stack is tried, as the future and as a pointer to the future. An address fits if a future there is suspended and has
//! registered a waker that belongs to no task. The address is accepted only if no other future fits.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::awaits::{FutureReader, Start, Walk};
use super::drop_glue::Dropper;
use super::plan::Role;
use crate::symbols::types::{EntryId, Function, Types};
use crate::target::modules::Image;
use crate::walk::{End, Frame, Memory};

/// The most bytes of a stack that are searched, and the most plans that the whole search follows.
const MAX_SEARCHED: u64 = 1 << 20;
const MAX_STEPS: usize = 2 << 20;

/// What a call on a thread's stack says about the future passed to `block_on`.
#[derive(Clone, Copy, PartialEq)]
enum CallKind {
    /// The call parks the thread or runs a task, so the future is suspended.
    Elsewhere,
    /// The call polls a future.
    Polling,
    /// The call is `block_on` itself, with a future of this type.
    BlockOn(EntryId),
}

/// Caches for one module.
#[derive(Default)]
pub(super) struct Known {
    /// By an instruction's address in the file, the calls there (inlined ones included), innermost first.
    calls: HashMap<u64, Arc<[CallKind]>>,
    drop_functions: HashMap<EntryId, Option<u64>>,
}

impl Known {
    /// The type of the future passed to the innermost `block_on` in `frames`. `None` unless that future is suspended.
    pub fn suspended_in(&mut self, types: &Types, image: &Image, frames: &[Frame]) -> Option<EntryId> {
        let in_file = frames.iter().map(|frame| frame.instruction().wrapping_sub(image.bias));
        let calls = in_file.flat_map(|address| {
            let read = || types.calls_at(address).iter().rev().filter_map(call_kind).collect();
            self.calls.entry(address).or_insert_with(read).to_vec()
        });
        let calls: Vec<CallKind> = [CallKind::Elsewhere].into_iter().chain(calls).collect();
        let innermost = calls.windows(2).find(|pair| matches!(pair[1], CallKind::BlockOn(_)))?;
        let &[CallKind::Elsewhere, CallKind::BlockOn(future)] = innermost else { return None };
        let pointee = |&of_type: &EntryId| {
            let outer = types.get(of_type);
            let pinned = outer.members.first().filter(|_| outer.is("core::pin::Pin"));
            types.get(pinned.map_or(of_type, |it| it.of_type)).pointee
        };
        std::iter::successors(Some(future), pointee).take(4).last()
    }

    /// Searches the stack of `frames` for a future of the type `future`. Returns the future's address and what it awaits.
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
                // A future that is just a pointer leaves copies when moved, so matches with equal await trees count as one.
                let is_new = found.as_ref().is_none_or(|(_, other)| other.root != walk.root);
                let fits = walk.is_confirmed && walk.end == End::Root;
                if fits && is_new && found.replace((address, walk)).is_some() {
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
            let code_of =
                |function| types.code_of(future, &format!("{function}<{}::{}>", of_type.path, of_type.name));
            code_of("drop_in_place").or_else(|| code_of("drop_glue"))
        })
    }
}

fn call_kind(call: &Function) -> Option<CallKind> {
    let name = call.name.split('<').next()?;
    match (call.path.starts_with("tokio::runtime::"), name) {
        (true, "park" | "park_yield" | "park_internal" | "run_task") => Some(CallKind::Elsewhere),
        (true, "block_on") => call.parameters.first().copied().map(CallKind::BlockOn),
        (false, _) if name.starts_with("{async_") || name == "poll" && !call.path.starts_with("mio::") => {
            Some(CallKind::Polling)
        }
        _ => None,
    }
}
