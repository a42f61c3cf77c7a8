//! Stands in for the functions of the C library that the emulator cannot run, or that would take locks.
//!
//! They are known by the names in a module's relocations, which survive stripping.

use iced_x86::Instruction;
use object::{Object, ObjectSymbol, ObjectSymbolTable, SymbolIndex, elf};

use super::machine::{Machine, Stop};
use super::memory::AddressSpace;
use super::sandbox::{Sandbox, instruction_at};
use super::trial::{Ending, Trial};
use super::value::Value;
use crate::target::memory::Cache;
use crate::target::modules::{Image, Modules};
use crate::walk::Memory;
use crate::x86::register::RAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StandIn {
    Copy,
    Fill,
    Compare,
    Allocate,
    AllocateArray,
    AllocateAligned,
    Reallocate,
    Free,
    Clock,
    /// The function uses extensions such as AVX. The one at this address does the same without them.
    Plainer(u64),
}

const BY_NAME: [(&str, StandIn); 12] = [
    ("memcpy", StandIn::Copy),
    ("memmove", StandIn::Copy),
    ("memset", StandIn::Fill),
    ("memcmp", StandIn::Compare),
    ("bcmp", StandIn::Compare),
    ("malloc", StandIn::Allocate),
    ("calloc", StandIn::AllocateArray),
    ("posix_memalign", StandIn::AllocateAligned),
    ("realloc", StandIn::Reallocate),
    ("free", StandIn::Free),
    ("clock_gettime", StandIn::Clock),
    ("__vdso_clock_gettime", StandIn::Clock),
];

fn by_name(name: &[u8]) -> Option<StandIn> {
    BY_NAME.iter().find(|(known, _)| known.as_bytes() == name).map(|&(_, stand_in)| stand_in)
}

/// The functions that `image` calls or defines and that have stand-ins, by their addresses in the process.
pub(super) fn stand_ins(modules: &Modules, memory: &mut Cache, image: &Image) -> Vec<(u64, StandIn)> {
    let object = image.elf.object();
    let symbols = object.as_ref().and_then(|object| object.dynamic_symbol_table());
    let imported = |[slot, info, addend]: [u64; 3]| {
        let stand_in = match ((info >> 32) as usize, info as u32) {
            (0, kind) if kind == elf::R_X86_64_IRELATIVE.0 => {
                StandIn::Plainer(plainest_variant(modules, addend.wrapping_add(image.bias))?)
            }
            (0, _) => return None,
            (index, _) => by_name(symbols?.symbol_by_index(SymbolIndex(index)).ok()?.name_bytes().ok()?)?,
        };
        let function = memory.read_word(slot.wrapping_add(image.bias))?;
        (stand_in != StandIn::Plainer(function)).then_some((function, stand_in))
    };
    let mut found = Vec::from_iter(image.elf.relocations().filter_map(imported));
    // A static program finds the vDSO's clock by itself.
    let is_clock = |name: &[u8]| by_name(name) == Some(StandIn::Clock);
    let defined = symbols.iter().flat_map(|table| table.symbols()).filter(|symbol| symbol.is_definition());
    let clocks = defined.filter(|symbol| symbol.name_bytes().is_ok_and(is_clock));
    found.extend(clocks.map(|symbol| (symbol.address().wrapping_add(image.bias), StandIn::Clock)));
    found
}

/// The function that an ifunc's `resolver` picks when all memory reads as zeroes, as if the processor had no extensions.
fn plainest_variant(modules: &Modules, resolver: u64) -> Option<u64> {
    struct Zeroes<'a>(&'a Modules);

    impl AddressSpace for Zeroes<'_> {
        fn read(&mut self, _: u64, _: usize) -> Option<Value> {
            Some(Value::default())
        }

        fn instruction_at(&mut self, address: u64) -> Option<Instruction> {
            instruction_at(self.0, address)
        }
    }

    let (mut machine, mut budget) = (Machine::calling(resolver, &[]), 200);
    loop {
        match machine.run(&mut Zeroes(modules), &mut budget).0 {
            Stop::Loop => {}
            Stop::Return => return machine.get(RAX).number(),
            _ => return None,
        }
    }
}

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

/// The most bytes that one call may copy, fill or compare.
const MAX_BLOCK: u64 = 1 << 20;
