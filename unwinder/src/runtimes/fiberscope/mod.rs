//! `fiberscope-runtime`, which lists its stacks: see "The runtime's descriptor" in `docs/formats.md`.
//!
//! A note in the file points to the descriptor, which points to a list of slabs, each cut into equal stacks. A stack's
//! header says whether it is the outermost fiber of a suspended continuation, so the search reads every header. Headers
//! are read 1,024 at a time, along with the top of each stack, on a second thread.

mod descriptor;
mod executors;
mod registry;
#[cfg(test)]
mod tests;
mod turns;
mod waits;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::descriptor::{Layout, Slab, read_slabs};
use self::registry::Registry;
use self::turns::Turns;
use self::waits::Waits;
use crate::cfi::Amendments;
use crate::fibers::sampling::Sampling;
use crate::fibers::{Context, Family, Loaded, Observations, Roster, Runtime, Search, rust};
use crate::model::graph::Executor;
use crate::model::{Cause, Owner};
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;

const NAME: &str = "fiberscope";
const NOTE_NAME: &[u8] = b"fiberscope";
const NOTE_DESCRIPTOR: u32 = 1;

pub(super) struct Fiberscope;

impl Family for Fiberscope {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let addresses = file.elf.notes(NOTE_NAME, NOTE_DESCRIPTOR).filter_map(|note| {
            let distance = u64::from_le_bytes(*note.bytes.first_chunk()?);
            Some(note.address.wrapping_add(distance))
        });
        let addresses: BTreeSet<u64> = addresses.collect();
        let in_file = file.elf.loaded_from(*addresses.first()?);
        let layout = Layout::parse(in_file.and_then(|rest| rest.bytes.first_chunk().copied())).ok();
        Some(Arc::new(Descriptors { addresses, turns: layout.map(|layout| Turns::new(layout, file)) }))
    }

    /// mio's frames count as the runtime's, because the scheduler waits through mio.
    fn owner(&self, frame: &Frame) -> Option<Owner> {
        rust::runtime_if_in(frame, &["fiberscope_runtime", "mio"])
    }

    fn is_external_call(&self, function: &str) -> bool {
        function == "fiberscope_runtime::switch::system_stack_stub"
    }
}

/// The runtime as found in one file: the addresses of its descriptors, one for each version of the runtime that is linked.
struct Descriptors {
    addresses: BTreeSet<u64>,
    /// Made from the layout of the first descriptor.
    turns: Option<Turns>,
}

/// The runtime's CFI is right as it is.
impl Amendments for Descriptors {}

impl Runtime for Descriptors {
    fn name(&self) -> &'static str {
        NAME
    }

    fn lists_its_fibers(&self) -> bool {
        true
    }

    fn busy_executors(&self, roster: &Roster<'_>) -> Vec<Executor> {
        executors::busy(roster)
    }

    fn sampling(&self) -> Option<&dyn Sampling> {
        Some(self.turns.as_ref()?)
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { id, image, module }: Loaded<'_>) -> Search {
        let (mut registries, mut seen) = (Vec::<Registry>::new(), Observations::default());
        // Two versions of the runtime in one module reuse each other's task ids, so their waits cannot be followed.
        let follows_waits = self.addresses.len() == 1;
        for address in self.addresses.iter().map(|address| address.wrapping_add(image.bias)) {
            let mut warn = |problem: &str| {
                seen.warn(Cause::DamagedList, format!("continuations of {module} are missing: {problem}"))
            };
            match Layout::parse(cx.memory.read_array(address)) {
                Ok(layout) => {
                    let mut slabs: Vec<Slab> = Vec::new();
                    if read_slabs(&mut cx.memory, &layout, &mut slabs).is_none() {
                        warn(
                            "its list of stacks is damaged or missing; look for a truncated core or memory corruption",
                        );
                    }
                    registries.push(Registry::new(cx, layout, slabs, Waits::new(id, follows_waits)));
                }
                Err(problem) => warn(&problem),
            }
        }
        Search::done(registries).with(seen)
    }
}
