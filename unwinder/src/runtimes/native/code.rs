//! Reads a file's instructions, and its symbols. Addresses are those in the file.

use iced_x86::{Instruction, Mnemonic};
use memchr::memmem;
use object::{Object, ObjectSymbol, ObjectSymbolTable, SymbolIndex};

use crate::elf::Elf;
use crate::x86;

pub(super) const ENDBR64: &[u8] = &[0xf3, 0x0f, 0x1e, 0xfa];

/// The addresses at which `needle` stands in the code.
pub(in crate::runtimes) fn search<'a>(elf: &'a Elf, needle: &'a [u8]) -> impl Iterator<Item = u64> {
    elf.search(needle, |segment| segment.executable)
}

pub(in crate::runtimes) fn has_text(elf: &Elf, text: &str) -> bool {
    elf.search(text.as_bytes(), |segment| !segment.writable).next().is_some()
}

pub(super) fn has_bytes_at(elf: &Elf, address: u64, bytes: &[u8]) -> bool {
    elf.loaded_from(address).is_some_and(|rest| rest.bytes.starts_with(bytes))
}

/// Steps back over `prefix`: returns where it starts if those bytes come just before `address`, or else `address`.
pub(super) fn back_over(elf: &Elf, address: u64, prefix: &[u8]) -> u64 {
    let start = address.wrapping_sub(prefix.len() as u64);
    if has_bytes_at(elf, start, prefix) { start } else { address }
}

/// The return address of each direct call to a target that is `wanted`. This matches bytes, so a few may be false.
pub(super) fn direct_calls(elf: &Elf, wanted: impl Fn(u64) -> bool) -> Vec<u64> {
    let code = elf.segments().iter().filter(|segment| segment.executable);
    let mut calls: Vec<u64> = Vec::new();
    for section in code.filter_map(|segment| elf.loaded_from(segment.address)) {
        calls.extend(memchr::memchr_iter(0xe8, &section.bytes).filter_map(|offset| {
            let distance = i32::from_le_bytes(*section.bytes[offset + 1..].first_chunk()?);
            let after = section.address.wrapping_add(offset as u64 + 5);
            wanted(after.wrapping_add_signed(distance.into())).then_some(after)
        }));
    }
    calls
}

/// The jump that the code at `address` starts with, as a stub of the PLT does.
pub(super) fn first_jump(elf: &Elf, address: u64) -> Option<Instruction> {
    // Skip what may precede the jump: `endbr64`, and the load of the symbol's number in the mold linker's PLT stubs.
    let is_preamble = |it: &Instruction| {
        it.mnemonic() == Mnemonic::Endbr64
            || it.code() == iced_x86::Code::Mov_r32_imm32 && it.op0_register() == iced_x86::Register::R11D
    };
    let first = x86::instructions(elf, address).take(3).find(|it| !is_preamble(it));
    first.filter(|it| it.mnemonic() == Mnemonic::Jmp)
}

/// A function that a file calls, whether it has the code or imports it.
#[derive(Default)]
pub(super) struct Callee {
    /// The function's addresses in this file.
    pub entries: Vec<u64>,
    /// The GOT slots through which the file imports the function.
    pub slots: Vec<u64>,
}

impl Callee {
    /// Whether `call` goes to this function, directly or through stubs that only jump.
    pub fn is_called_by(&self, elf: &Elf, call: &Instruction) -> bool {
        let jumps = std::iter::successors(Some(*call), |last| first_jump(elf, x86::target(last)?));
        jumps.take(4).any(|jump| {
            x86::target(&jump).is_some_and(|target| self.entries.contains(&target))
                || x86::slot(&jump).is_some_and(|slot| self.slots.contains(&slot))
        })
    }
}

/// Whether any name that the file imports or exports has `text` in it. This is quick.
pub(in crate::runtimes) fn mentions(elf: &Elf, text: &str) -> bool {
    elf.section(".dynstr").is_some_and(|names| memmem::find(&names.bytes, text.as_bytes()).is_some())
}

fn has_dynamic_symbol(elf: &Elf, name: &str, is_undefined: bool) -> bool {
    mentions(elf, name)
        && elf.object().is_some_and(|object| {
            object.dynamic_symbols().any(|it| it.is_undefined() == is_undefined && it.name() == Ok(name))
        })
}

pub(super) fn imports(elf: &Elf, name: &str) -> bool {
    has_dynamic_symbol(elf, name, true)
}

pub(in crate::runtimes) fn exports(elf: &Elf, name: &str) -> bool {
    has_dynamic_symbol(elf, name, false)
}

/// The entries of the GOT for the symbols whose names are `wanted`.
pub(super) fn slots_for(elf: &Elf, wanted: impl Fn(&str) -> bool) -> Vec<u64> {
    let Some(object) = elf.object() else { return Vec::new() };
    let symbols = object.dynamic_symbol_table();
    let name = |index: u64| symbols.as_ref()?.symbol_by_index(SymbolIndex(index as usize)).ok()?.name().ok();
    let relocations = elf.relocations().filter(|&[_, info, _]| name(info >> 32).is_some_and(&wanted));
    relocations.map(|[slot, ..]| slot).collect()
}

/// The address of what the file defines under `name`. In a stripped file only exported names are found.
pub(super) fn defined(elf: &Elf, name: &str) -> Option<u64> {
    let object = elf.object()?;
    let mut symbols = object.dynamic_symbols().chain(object.symbols());
    symbols.find(|symbol| !symbol.is_undefined() && symbol.name() == Ok(name)).map(|symbol| symbol.address())
}
