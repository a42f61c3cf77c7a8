//! Does the work of the C library's functions that have stand-ins.

use super::{Ending, Trial};
use crate::emulate::machine::Stop;
use crate::emulate::sandbox::Sandbox;
use crate::emulate::stand_ins::StandIn;
use crate::emulate::value::Value;

/// The most bytes that one call may copy, fill or compare.
const MAX_BLOCK: u64 = 1 << 20;

impl Trial {
    /// Does the work of the function that has just been entered, and gives its result.
    pub(super) fn stand_in(&mut self, sandbox: &mut Sandbox<'_>, function: StandIn) -> Result<u64, Ending> {
        let [first, second, third] = [0, 1, 2].map(|index| self.argument(index).ok_or(Stop::UnknownAddress));
        Ok(match function {
            StandIn::Copy => {
                let bytes = self.read_block(sandbox, second?, third?)?;
                self.write_block(sandbox, first?, third?, |index| bytes[index])?
            }
            StandIn::Fill => {
                let bytes = Value::of_bytes([second? as u8; 16]);
                self.write_block(sandbox, first?, third?, |_| bytes)?
            }
            StandIn::Compare => {
                let left = self.read_block(sandbox, first?, third?)?;
                let right = self.read_block(sandbox, second?, third?)?;
                let bytes = |all: Vec<Value>| all.into_iter().flat_map(|value| value.bits.to_le_bytes());
                (bytes(left).cmp(bytes(right)) as i64).cast_unsigned()
            }
            StandIn::Allocate => self.allocate(first?, 16),
            StandIn::AllocateArray => self.allocate(first?.saturating_mul(second?), 16),
            StandIn::AllocateAligned => {
                let block = self.allocate(third?, second?);
                self.write(sandbox, first?, 8, block).map(|()| 0)?
            }
            StandIn::Reallocate => {
                // The old size is not known. Whatever follows the old block serves as the new part's contents.
                let (block, old) = (self.allocate(second?, 16), first?);
                let mut part = |offset: u64| self.machine.memory.read(sandbox, old.wrapping_add(offset), 16);
                let offsets = (0..second?.min(MAX_BLOCK)).step_by(16);
                let bytes = Vec::from_iter(offsets.map(|offset| part(offset).unwrap_or_default()));
                self.write_block(sandbox, block, second?, |index| bytes[index])?
            }
            StandIn::Clock => self.read_clock(sandbox, first?, second?)?,
            StandIn::Free | StandIn::Plainer(_) => 0,
        })
    }

    /// Reads `size` bytes, in parts of 16.
    fn read_block(&mut self, sandbox: &mut Sandbox<'_>, start: u64, size: u64) -> Result<Vec<Value>, Stop> {
        let parts = self.parts_of_block(start, size)?;
        parts.map(|(at, size)| self.machine.memory.read(sandbox, at, size).ok_or(Stop::Fault(at))).collect()
    }

    /// Writes `size` bytes, in parts of 16 that `part` gives by index. Returns `start`.
    fn write_block(
        &mut self,
        sandbox: &mut Sandbox<'_>,
        start: u64,
        size: u64,
        part: impl Fn(usize) -> Value,
    ) -> Result<u64, Stop> {
        for (index, (at, size)) in self.parts_of_block(start, size)?.enumerate() {
            self.machine.memory.write(sandbox, at, size, part(index)).ok_or(Stop::Fault(at))?;
        }
        Ok(start)
    }

    /// The address and size of each part of a block. Each part costs a step.
    fn parts_of_block(
        &mut self,
        start: u64,
        size: u64,
    ) -> Result<impl Iterator<Item = (u64, usize)> + use<>, Stop> {
        let left = self.steps_left.checked_sub(size as usize / 16).filter(|_| size <= MAX_BLOCK);
        self.steps_left = left.ok_or(Stop::OutOfBudget)?;
        Ok((0..size)
            .step_by(16)
            .map(move |offset| (start.wrapping_add(offset), (size - offset).min(16) as usize)))
    }
}
