//! Makes an object file look linked, so that it can be read like any other.
//!
//! Each section's address is its offset in the file, and one segment covers them all.

use std::borrow::Cow;
use std::ops::Range;

use object::elf::{self, FileHeader64, ProgramHeader64, SectionHeader64, Sym64};
use object::read::elf::{ElfFile64, FileHeader, Rela, SectionHeader, Sym};
use object::{LittleEndian as LE, Object, ObjectSection, SymbolIndex};

use super::{Line, Report};
use crate::elf::{Elf, Error};

/// The first made-up address for undefined symbols. It is far from any code, but within reach of a 32-bit jump.
const ELSEWHERE: u64 = 0x7000_0000;
const MAX_DECOMPRESSED: u64 = 1 << 30;

/// The addresses that [`link`] gave to sections of code and to undefined symbols.
#[derive(Default)]
pub(super) struct Placement {
    code: Vec<Range<u64>>,
    /// The names of undefined symbols, by symbol index. A symbol's address is `ELSEWHERE` plus its index.
    undefined: Vec<Option<String>>,
}

pub(super) fn is_relocatable(bytes: &[u8]) -> bool {
    FileHeader64::<LE>::parse(bytes).is_ok_and(|header| header.e_type(LE) == elf::ET_REL)
}

pub(super) fn link(bytes: &[u8]) -> Result<(Elf, Placement), Error> {
    let (image, placement) = relocated(bytes).map_err(|cause| Error::Damaged(cause.to_string()))?;
    Ok((Elf::from_bytes(image)?, placement))
}

fn relocated(bytes: &[u8]) -> object::Result<(Vec<u8>, Placement)> {
    let file = ElfFile64::<LE>::parse(bytes)?;
    let (sections, symbols) = (file.elf_section_table(), file.elf_symbol_table());
    let (mut image, mut placement) = (bytes.to_vec(), Placement::default());
    let offset_of = |part: *const u8| part.addr() - bytes.as_ptr().addr();

    // For each section: the range of its contents in `image`, and its address, which is zero unless it is loaded.
    let mut places: Vec<(Range<usize>, u64)> = vec![(0..0, 0); sections.len()];
    for section in file.sections() {
        let (header, stored) = (section.elf_section_header(), section.compressed_data()?);
        if stored.uncompressed_size > MAX_DECOMPRESSED {
            continue;
        }
        let contents = match stored.decompress()? {
            Cow::Owned(plain) => {
                image.extend(&plain);
                image.len() - plain.len()..image.len()
            }
            Cow::Borrowed([]) => continue,
            Cow::Borrowed(plain) => offset_of(plain.as_ptr())..offset_of(plain.as_ptr()) + plain.len(),
        };
        let flags = header.sh_flags(LE);
        let address = if flags.contains(elf::SHF_ALLOC) { contents.start as u64 } else { 0 };
        let mut new: SectionHeader64<LE> = *header;
        new.sh_flags.set(LE, elf::SectionFlags(flags.0 & !elf::SHF_COMPRESSED.0));
        new.sh_addr.set(LE, address);
        new.sh_offset.set(LE, contents.start as u64);
        new.sh_size.set(LE, contents.len() as u64);
        put(&mut image, offset_of(std::ptr::from_ref(header).cast()), object::bytes_of(&new));
        if flags.contains(elf::SHF_EXECINSTR) {
            placement.code.push(address..contents.end as u64);
        }
        places[section.index().0] = (contents, address);
    }

    let mut values: Vec<u64> = Vec::new();
    for (index, symbol) in symbols.iter().enumerate() {
        let section = symbols.symbol_section(LE, symbol, SymbolIndex(index))?;
        let base = section.and_then(|section| places.get(section.0)).map_or(0, |&(_, address)| address);
        let name = symbols.symbol_name(LE, symbol).ok().filter(|_| index != 0 && symbol.is_undefined(LE));
        let mut new: Sym64<LE> = *symbol;
        new.st_value.set(LE, base.wrapping_add(symbol.st_value(LE)));
        put(&mut image, offset_of(std::ptr::from_ref(symbol).cast()), object::bytes_of(&new));
        values.push(if name.is_some() { ELSEWHERE + index as u64 } else { new.st_value(LE) });
        placement.undefined.push(name.map(|name| String::from_utf8_lossy(name).into()));
    }

    for section in sections.iter() {
        let Some((entries, _)) = section.rela(LE, bytes)? else { continue };
        let Some((contents, address)) = places.get(section.sh_info(LE) as usize) else { continue };
        for entry in entries {
            let offset = entry.r_offset(LE);
            let symbol = values.get(entry.r_sym(LE, false) as usize).copied().unwrap_or(0);
            let target = symbol.wrapping_add_signed(entry.r_addend(LE));
            let distance = target.wrapping_sub(address.wrapping_add(offset));
            // The other kinds of relocation refer to data, whose addresses make no difference to the stack.
            let (value, size) = match entry.r_type(LE, false) {
                elf::R_X86_64_64 => (target, 8),
                elf::R_X86_64_32 | elf::R_X86_64_32S => (target, 4),
                elf::R_X86_64_PC64 => (distance, 8),
                elf::R_X86_64_PC32 | elf::R_X86_64_PLT32 => (distance, 4),
                _ => continue,
            };
            put(&mut image[contents.clone()], offset as usize, &value.to_le_bytes()[..size]);
        }
    }

    if !placement.code.is_empty() {
        add_segment(&mut image, *file.elf_header());
    }
    Ok((image, placement))
}

fn add_segment(image: &mut Vec<u8>, mut header: FileHeader64<LE>) {
    let zeroes = [0; size_of::<ProgramHeader64<LE>>()];
    let Ok((&(mut segment), _)) = object::from_bytes::<ProgramHeader64<LE>>(&zeroes) else { return };
    segment.p_type.set(LE, elf::PT_LOAD);
    segment.p_flags.set(LE, elf::PF_R | elf::PF_X);
    segment.p_filesz.set(LE, image.len() as u64);
    header.e_type.set(LE, elf::ET_DYN);
    header.e_phoff.set(LE, image.len() as u64);
    header.e_phentsize.set(LE, zeroes.len() as u16);
    header.e_phnum.set(LE, 1);
    put(image, 0, object::bytes_of(&header));
    image.extend(object::bytes_of(&segment));
}

/// Copies `bytes` into `image` at `offset`. Does nothing if they do not fit.
fn put(image: &mut [u8], offset: usize, bytes: &[u8]) {
    if let Some(place) = image.get_mut(offset..).and_then(|rest| rest.get_mut(..bytes.len())) {
        place.copy_from_slice(bytes);
    }
}

impl Placement {
    /// Turns the report's made-up addresses into those that a disassembler shows, which count from the start of each section.
    pub fn restore(&self, report: &mut Report) {
        for fault in report.faults.iter_mut().chain(&mut report.compiler_faults) {
            fault.address = self.in_section(fault.address).unwrap_or(fault.address);
            fault.listing.iter_mut().for_each(|line| self.restore_target(line));
        }
        for suggestion in &mut report.suggestions {
            suggestion.address = self.in_section(suggestion.address).unwrap_or(suggestion.address);
            suggestion
                .advice
                .iter_mut()
                .flat_map(|it| &mut it.after)
                .for_each(|line| self.restore_target(line));
        }
    }

    fn in_section(&self, address: u64) -> Option<u64> {
        self.code.iter().find(|code| code.contains(&address)).map(|code| address - code.start)
    }

    fn restore_target(&self, line: &mut Line) {
        let is_jump_or_call = |(start, _): &(&str, &str)| start.starts_with('j') || *start == "call";
        let Some((start, target)) = line.text.rsplit_once(" 0x").filter(is_jump_or_call) else { return };
        let Ok(target) = u64::from_str_radix(target, 16) else { return };
        let name = self.undefined.get(target.wrapping_sub(ELSEWHERE) as usize).cloned().flatten();
        if let Some(target) = name.or_else(|| self.in_section(target).map(|offset| format!("{offset:#x}"))) {
            line.text = format!("{start} {target}");
        }
    }
}
