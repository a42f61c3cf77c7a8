//! The code of a file that has neither an FDE nor a symbol, and so cannot be checked.

use std::ops::Range;

use object::{Object, ObjectSection, SectionKind};

use crate::elf::Elf;

/// The parts of the code sections that no range in `known` covers. The linker's code (PLT, `.init`, `.fini`) is left out.
pub(super) fn find(elf: &Elf, mut known: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let Some(object) = elf.object() else { return Vec::new() };
    known.sort_unstable_by_key(|range| range.start);
    let is_linkers = |name: &str| name.contains("plt") || matches!(name, ".init" | ".fini");
    let mut gaps: Vec<Range<u64>> = Vec::new();
    let code = object.sections().filter(|it| it.kind() == SectionKind::Text);
    for section in code.filter(|it| !it.name().is_ok_and(is_linkers)) {
        let (mut at, end) = (section.address(), section.address().saturating_add(section.size()));
        let inside = &known[known.partition_point(|range| range.start < at)..];
        for range in inside.iter().take_while(|range| range.start < end).chain([&(end..end)]) {
            if at < range.start {
                gaps.push(at..range.start);
            }
            at = at.max(range.end);
        }
    }
    gaps
}
