//! The code of a file that has neither an FDE nor a symbol, and so cannot be checked.

use std::ops::Range;

use object::{Object, ObjectSection, SectionKind};

use crate::cfi::derive::subtract;
use crate::elf::Elf;

/// The parts of the code sections that no range in `known` covers. The linker's code (PLT, `.init`, `.fini`) is left out.
pub(super) fn find(elf: &Elf, known: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let Some(object) = elf.object() else { return Vec::new() };
    let is_linkers = |name: &str| name.contains("plt") || matches!(name, ".init" | ".fini");
    let code =
        object.sections().filter(|it| it.kind() == SectionKind::Text && !it.name().is_ok_and(is_linkers));
    subtract(code.map(|it| it.address()..it.address().saturating_add(it.size())).collect(), known)
}
