//! Finds the compilation unit of an address.
//!
//! addr2line parses the start of every unit before it answers, and libc has thousands. So a unit
//! that `.debug_aranges` leads to, and that refers to no other unit, gets an addr2line context of its own.

use std::cell::OnceCell;
use std::ops::Range;

use addr2line::Context;
use gimli::{DebugInfoOffset, DwarfSections, LittleEndian, Section};

use crate::cfi::Reader;

type LazyContext<'a> = OnceCell<Option<Box<Context<Reader<'a>>>>>;

pub(super) struct Units<'a> {
    sections: DwarfSections<Reader<'a>>,
    supplement: Option<DwarfSections<Reader<'a>>>,
    /// The address ranges, sorted, each with its unit's index in `alone`.
    ranges: Vec<(Range<u64>, usize)>,
    alone: Vec<(DebugInfoOffset, LazyContext<'a>)>,
    together: LazyContext<'a>,
}

impl<'a> Units<'a> {
    pub fn new(sections: DwarfSections<Reader<'a>>, supplement: Option<DwarfSections<Reader<'a>>>) -> Self {
        let (mut ranges, mut alone) = (Vec::new(), Vec::new());
        for header in sections.debug_aranges.headers().map_while(Result::ok) {
            let entries = header.entries().map_while(Result::ok).map(|entry| entry.range());
            // Skip ranges at address zero: they belong to functions that the linker has dropped.
            ranges.extend(entries.filter(|at| at.begin != 0).map(|at| (at.begin..at.end, alone.len())));
            alone.push((header.debug_info_offset(), OnceCell::new()));
        }
        ranges.sort_unstable_by_key(|(range, _)| range.start);
        Self { sections, supplement, ranges, alone, together: OnceCell::new() }
    }

    /// The addr2line context for `address`: the unit's own context if possible, or else the context of all units.
    pub fn context(&self, address: u64) -> Option<&Context<Reader<'a>>> {
        let before = &self.ranges[..self.ranges.partition_point(|(range, _)| range.start <= address)];
        let alone = before.last().filter(|(range, _)| address < range.end).and_then(|&(_, index)| {
            let (offset, context) = &self.alone[index];
            context.get_or_init(|| self.load_alone(*offset)).as_deref()
        });
        let load = || Context::from_dwarf(self.whole());
        alone.or_else(|| self.together.get_or_init(|| load().ok().map(Box::new)).as_deref())
    }

    pub fn whole(&self) -> gimli::Dwarf<Reader<'a>> {
        self.sections.borrow_with_sup(self.supplement.as_ref(), |&part| part)
    }

    fn load_alone(&self, offset: DebugInfoOffset) -> Option<Box<Context<Reader<'a>>>> {
        let mut dwarf = self.sections.borrow(|&part| part);
        let header = dwarf.unit_header(offset).ok()?;
        let abbreviations = dwarf.abbreviations(&header).ok()?;
        let mut entries = header.entries_raw(&abbreviations, None).ok()?;
        while !entries.is_empty() {
            let attributes = entries.read_abbreviation().ok()?.map_or(&[][..], |entry| entry.attributes());
            if attributes.iter().any(|attribute| may_leave_unit(attribute.form())) {
                return None;
            }
            entries.skip_attributes(attributes).ok()?;
        }
        let unit =
            dwarf.debug_info.reader().slice().get(offset.0..)?.get(..header.length_including_self())?;
        dwarf.debug_info = Reader::new(unit, LittleEndian).into();
        dwarf.debug_aranges = Reader::new(&[], LittleEndian).into();
        Context::from_dwarf(dwarf).ok().map(Box::new)
    }
}

fn may_leave_unit(form: gimli::DwForm) -> bool {
    matches!(
        form,
        gimli::DW_FORM_ref_addr
            | gimli::DW_FORM_indirect
            | gimli::DW_FORM_ref_sup4
            | gimli::DW_FORM_ref_sup8
            | gimli::DW_FORM_strp_sup
            | gimli::DW_FORM_GNU_ref_alt
            | gimli::DW_FORM_GNU_strp_alt
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::elf::Elf;

    fn calls(context: &Context<Reader<'_>>, address: u64) -> Vec<String> {
        let mut calls = context.find_frames(address).skip_all_loads().unwrap();
        let described = std::iter::from_fn(|| calls.next().unwrap()).map(|call| {
            let name = call.function.map(|function| function.name.to_string_lossy().into_owned());
            format!("{name:?} {:?}", call.location.map(|at| (at.file, at.line)))
        });
        described.collect()
    }

    #[test]
    fn a_unit_alone_answers_as_it_does_among_the_others() {
        let elf = Elf::open(&std::fs::File::open("/proc/self/exe").unwrap()).unwrap();
        let arena = typed_arena::Arena::new();
        let sections = DwarfSections::load(|id| {
            let bytes = elf.section(id.name()).map_or(&[][..], |section| arena.alloc(section.bytes));
            gimli::Result::Ok(Reader::new(bytes, LittleEndian))
        });
        let units = Units::new(sections.unwrap(), None);
        let together = units.context(0).unwrap();
        let mut answered_alone = 0;
        for (range, _) in &units.ranges {
            let address = range.start.midpoint(range.end);
            let context = units.context(address).unwrap();
            answered_alone += usize::from(!std::ptr::eq(context, together));
            assert_eq!(calls(context, address), calls(together, address), "at {address:#x}");
        }
        assert!(answered_alone > 100, "{answered_alone} of {}", units.ranges.len());
    }
}
