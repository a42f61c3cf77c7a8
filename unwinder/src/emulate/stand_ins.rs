//! Finds the functions of the C library that need *stand-ins*: the emulator cannot run them, or they would take locks.
//!
//! They are known by the names in a module's relocations, which survive stripping.

use iced_x86::Instruction;
use object::{Object, ObjectSymbol, ObjectSymbolTable, SymbolIndex, elf};

use super::machine::{Machine, Stop};
use super::memory::{AddressSpace, instruction_at};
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
pub(super) fn find(modules: &Modules, memory: &mut Cache, image: &Image) -> Vec<(u64, StandIn)> {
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
