//! Finds the code of a module that has no rows.

use std::ops::Range;

use gimli::{BaseAddresses, UnwindSection};
use object::{Object, ObjectSection, SectionKind};

use crate::cfi::{Index, Reader, Table, debug_frame, eh_frame};

impl Table {
    /// The code that no FDE covers, that no runtime supplies rows for, and that is not in the PLT.
    pub(crate) fn gaps(&self) -> Vec<Range<u64>> {
        let mut covered =
            Vec::from_iter(self.eh_frame.iter().chain(self.debug_frame()).flat_map(Index::ranges));
        if let Some(amended) = self.amended.get() {
            let own = amended.own.iter();
            covered.extend(own.map(|&(start, source, _)| start..amended.sources[source].own_end(start)));
        }
        covered.extend(self.stubs().iter().map(|stub| stub.function.range()));
        subtract(self.code(), covered)
    }

    /// The sections of code or, if the file lists no sections, the executable segments.
    fn code(&self) -> Vec<Range<u64>> {
        if let Some(object) = self.elf.object().filter(|_| self.elf.has_sections()) {
            let code = object.sections().filter(|section| section.kind() == SectionKind::Text);
            return code.map(|it| it.address()..it.address().saturating_add(it.size())).collect();
        }
        let code = self.elf.segments().iter().filter(|segment| segment.executable);
        code.map(|it| it.address..it.address.saturating_add(it.file_size)).collect()
    }
}

/// The parts of `ranges` that are in none of `holes`.
pub(crate) fn subtract(ranges: Vec<Range<u64>>, mut holes: Vec<Range<u64>>) -> Vec<Range<u64>> {
    holes.sort_unstable_by_key(|hole| hole.start);
    let mut rest: Vec<Range<u64>> = Vec::new();
    for Range { start: mut at, end } in ranges {
        let inside = &holes[holes.partition_point(|hole| hole.start < at)..];
        for hole in inside.iter().take_while(|hole| hole.start < end).chain([&(end..end)]) {
            if at < hole.start {
                rest.push(at..hole.start);
            }
            at = at.max(hole.end);
        }
    }
    rest
}

impl Index {
    fn ranges(&self) -> Vec<Range<u64>> {
        match self.is_debug_frame {
            true => ranges_of(&debug_frame(&self.bytes), &self.bases, &self.fdes),
            false => ranges_of(&eh_frame(&self.bytes), &self.bases, &self.fdes),
        }
    }
}

fn ranges_of<'a, S: UnwindSection<Reader<'a>>>(
    section: &S,
    bases: &BaseAddresses,
    fdes: &[(u64, usize)],
) -> Vec<Range<u64>> {
    let parse =
        |&(_, offset): &(u64, usize)| section.fde_from_offset(bases, offset.into(), S::cie_from_offset);
    fdes.iter().flat_map(parse).map(|fde| fde.initial_address()..fde.end_address()).collect()
}
