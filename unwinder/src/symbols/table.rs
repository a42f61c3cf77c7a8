//! The ELF symbol table, by address.

use std::ops::Range;

use object::{Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};

use super::is_mangled;
use crate::elf::Elf;

pub(super) struct SymbolTable<'a> {
    /// The functions, sorted by address, with no overlap, and with no `@VERSION` in the names.
    pub functions: Vec<(Range<u64>, &'a [u8])>,
    /// The address and name of each function whose identical code may have been merged with another's, sorted by address.
    folded: Vec<(u64, &'a [u8])>,
}

impl<'a> SymbolTable<'a> {
    /// Reads the `.symtab` of the first of `files` that has one. Failing that, reads the dynamic symbols of the
    /// last file, plus the `.symtab` of `others` (the MiniDebugInfo), which has the remaining functions.
    pub fn new(files: [&'a Elf; 2], others: impl FnOnce() -> Option<&'a Elf>) -> Self {
        let objects: Vec<_> = files.into_iter().filter_map(Elf::object).collect();
        let full = objects.iter().find(|object| object.symbols().next().is_some());
        let others = full.is_none().then(others).flatten().and_then(Elf::object);
        let dynamic =
            objects.last().filter(|_| full.is_none()).map(|object| (object, object.dynamic_symbols()));
        let tables =
            full.or(others.as_ref()).map(|object| (object, object.symbols())).into_iter().chain(dynamic);

        let mut found: Vec<_> = tables
            .flat_map(|(object, symbols)| symbols.map(move |symbol| (object, symbol)))
            .filter_map(|(object, symbol)| {
                let section = object.section_by_index(symbol.section_index()?).ok()?;
                let is_code = match symbol.kind() {
                    SymbolKind::Text => true,
                    SymbolKind::Unknown => {
                        (symbol.is_global() || symbol.size() > 0) && section.kind() == SectionKind::Text
                    }
                    _ => false,
                };
                // In a full `.symtab`, a symbol with no size runs to its section's end, and is later cut at the next.
                // Other tables may omit the next symbol, so there it stays empty.
                let end = match symbol.size() {
                    0 if full.is_some() => section.address().saturating_add(section.size()),
                    size => symbol.address().saturating_add(size),
                };
                let name = symbol.name_bytes().ok().filter(|name| is_code && !name.is_empty())?;
                let underscores = name.iter().take_while(|&&byte| byte == b'_').count();
                // Of the symbols at one address, prefer one with a size, then a global one, then fewer leading underscores.
                let rank = (symbol.size() == 0, symbol.is_local(), underscores);
                // Tell a separate function, whose identical code was merged with another's, from a deliberate alias.
                // An alias is usually weak or starts with `_`.
                let is_own_function =
                    symbol.size() > 0 && (is_mangled(name) || underscores == 0 && !symbol.is_weak());
                Some((symbol.address(), rank, end, name, is_own_function && full.is_some()))
            })
            .collect();
        found.sort_unstable_by_key(|&(start, rank, ..)| (start, rank));
        let mut folded: Vec<(u64, &[u8])> = Vec::new();
        for names in found.chunk_by(|one, other| one.0 == other.0).filter(|names| names.len() > 1) {
            let own = names.iter().filter(|&&(.., is_own)| is_own);
            folded.extend(own.map(|&(start, _, _, name, _)| (start, name)));
        }
        found.dedup_by_key(|&mut (start, ..)| start);
        let next_starts = found.iter().skip(1).map(|&(start, ..)| start).chain([u64::MAX]);
        let entry = |(&(start, _, end, name, _), next): (&(u64, _, u64, &'a [u8], bool), u64)| {
            (start..end.min(next), name.split(|&byte| byte == b'@').next().unwrap_or(name))
        };
        Self { functions: found.iter().zip(next_starts).map(entry).collect(), folded }
    }

    /// The names of the functions that may share the code at `start`. Empty if only one symbol is there.
    pub fn folded_at(&self, start: u64) -> impl Iterator<Item = &'a [u8]> {
        let from = &self.folded[self.folded.partition_point(|&(at, _)| at < start)..];
        from.iter().take_while(move |&&(at, _)| at == start).map(|&(_, name)| name)
    }

    /// The function that holds `address`.
    pub fn find(&self, address: u64) -> Option<&(Range<u64>, &'a [u8])> {
        let after = self.functions.partition_point(|(range, _)| range.start <= address);
        self.functions[..after].last().filter(|(range, _)| range.contains(&address))
    }
}
