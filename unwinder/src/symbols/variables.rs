//! Finds a module's global and thread-local variables by the names of their symbols.

use object::elf::{PT_TLS, R_X86_64_TPOFF64};
use object::read::elf::ProgramHeader;
use object::{LittleEndian as LE, Object, ObjectSymbol, SymbolKind};

use crate::elf::Elf;

/// Where a variable is. Addresses are those in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Global(u64),
    /// A thread-local of an executable, at this distance from the thread pointer.
    ThreadLocal(i64),
    /// A thread-local of a library, whose distance from the thread pointer the loader has stored here.
    ThreadLocalThrough(u64),
}

/// A library's thread-local is found only if its code uses the initial-exec model for it.
pub(crate) fn find(elf: &Elf, name: &str) -> Option<Place> {
    let object = elf.object()?;
    let is_it = |symbol: &object::read::elf::ElfSymbol64<'_, '_, LE>| {
        !symbol.is_undefined() && symbol.name() == Ok(name)
    };
    let dynamic = object.dynamic_symbols().find(is_it);
    let symbol = dynamic.or_else(|| object.symbols().find(is_it))?;
    if symbol.kind() != SymbolKind::Tls {
        return Some(Place::Global(symbol.address()));
    }
    // A relocation names the symbol, or else has its offset among the module's thread-locals.
    let is_its_slot = |&[_, info, addend]: &[u64; 3]| {
        let is_for_it = if info >> 32 == 0 {
            addend == symbol.address()
        } else {
            dynamic.is_some_and(|it| it.index().0 as u64 == info >> 32)
        };
        info as u32 == R_X86_64_TPOFF64.0 && is_for_it
    };
    if let Some([slot, ..]) = elf.relocations().find(is_its_slot) {
        return Some(Place::ThreadLocalThrough(slot));
    }
    // An executable's thread-locals end at the thread pointer.
    let is_executable =
        object.kind() == object::ObjectKind::Executable || object.entry() != 0 && !has_soname(elf);
    let block = object
        .elf_program_headers()
        .iter()
        .find(|segment| segment.p_type(LE) == PT_TLS)
        .filter(|_| is_executable)?;
    let size = block.p_memsz(LE).checked_next_multiple_of(block.p_align(LE).max(1))?;
    Some(Place::ThreadLocal(symbol.address().wrapping_sub(size).cast_signed()))
}

/// The C library can be run too, but like most libraries it has a name to be linked by.
fn has_soname(elf: &Elf) -> bool {
    const DT_SONAME: u64 = 14;
    elf.section(".dynamic").is_some_and(|dynamic| {
        dynamic.bytes.chunks(16).any(|entry| entry.starts_with(&DT_SONAME.to_le_bytes()))
    })
}
