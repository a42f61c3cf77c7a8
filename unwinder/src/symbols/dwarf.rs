//! One module's DWARF, which may be spread over a debug file, a dwz supplement and split units.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use addr2line::{FrameIter, LookupContinuation, LookupResult, SplitDwarfLoad};
use gimli::{DwarfPackage, DwarfSections, LittleEndian, SectionId};
use object::{CompressedData, CompressionFormat, Object, ObjectSection};

use super::debug_file::DebugFiles;
use super::units::Units;
use crate::cfi::Reader;
use crate::elf::{Elf, Section};
use crate::spare_memory::{self, Step};

pub(super) struct Dwarf<'a> {
    files: &'a DebugFiles,
    units: Units<'a>,
    package: OnceCell<Option<DwarfPackage<Reader<'a>>>>,
}

impl<'a> Dwarf<'a> {
    /// Opens all but the lists of variables' locations, which are large.
    pub fn new(files: &'a DebugFiles) -> Option<Self> {
        Self::open(files, &[SectionId::DebugLoc, SectionId::DebugLocLists, SectionId::DebugMacro])
    }

    pub fn with_locations(files: &'a DebugFiles) -> Option<Self> {
        Self::open(files, &[SectionId::DebugMacro])
    }

    fn open(files: &'a DebugFiles, skipped: &[SectionId]) -> Option<Self> {
        let name = |id: SectionId| (!skipped.contains(&id)).then(|| id.name());
        if !spare_memory::allows(Step::Naming, bytes_to_load(&files.main)) {
            return None;
        }
        // `.debug_info` is by far the largest section, so another thread decompresses it meanwhile.
        let (main, info) = (&files.main, SectionId::DebugInfo.name());
        let sections = thread::scope(|scope| {
            let reader = thread::Builder::new().spawn_scoped(scope, || main.section(info));
            let load = |id: SectionId| section(files, main, name(id).filter(|&name| name != info));
            let mut sections = DwarfSections::load(load).ok()?;
            sections.debug_info =
                kept(files, reader.map_or_else(|_| main.section(info), |reader| reader.join().ok()?)).into();
            Some(sections)
        })?;
        let supplement =
            files.supplement().and_then(|elf| DwarfSections::load(|id| section(files, &elf, name(id))).ok());
        Some(Self { files, units: Units::new(sections, supplement), package: OnceCell::new() })
    }

    /// The inlined calls and the function at `address`, innermost first.
    pub fn calls(&self, address: u64) -> Option<FrameIter<'_, Reader<'a>>> {
        if !spare_memory::allows(Step::Naming, 0) {
            return None;
        }
        let mut lookup = self.units.context(address)?.find_frames(address);
        loop {
            lookup = match lookup {
                LookupResult::Output(calls) => return calls.ok(),
                LookupResult::Load { load, continuation } => {
                    continuation.resume(self.split_unit(&load).map(Arc::new))
                }
            };
        }
    }

    /// The DWARF of all units, without the parts in `.dwo` or `.dwp` files.
    pub fn whole(&self) -> gimli::Dwarf<Reader<'a>> {
        self.units.whole()
    }

    pub fn split_unit(&self, load: &SplitDwarfLoad<Reader<'a>>) -> Option<gimli::Dwarf<Reader<'a>>> {
        let files = self.files;
        let package = self.package.get_or_init(|| {
            let elf = files.package()?;
            DwarfPackage::load(|id| section(files, &elf, id.dwo_name()), Reader::new(&[], LittleEndian)).ok()
        });
        let packaged =
            package.as_ref().and_then(|package| package.find_cu(load.dwo_id, &load.parent).ok()?);
        if let Some(unit) = packaged {
            return Some(unit);
        }
        let path =
            |text: Option<Reader<'a>>| Path::new(OsStr::from_bytes(text.map_or(&[], |text| text.slice())));
        files.split_units(&path(load.comp_dir).join(path(load.path))).find_map(|elf| {
            let mut dwarf = gimli::Dwarf::load(|id| section(files, &elf, id.dwo_name())).ok()?;
            dwarf.unit(dwarf.units().next().ok()??).ok().filter(|unit| unit.dwo_id == Some(load.dwo_id))?;
            dwarf.make_dwo(&load.parent);
            Some(dwarf)
        })
    }
}

/// About how much of our own memory it takes to open a file's debug information: what is decompressed, and an index.
fn bytes_to_load(elf: &Elf) -> u64 {
    let Some(object) = elf.object() else { return 0 };
    let sections = object.sections().filter(|it| it.name().is_ok_and(|name| name.contains("debug_")));
    let cost = |data: CompressedData<'_>| match data.format {
        CompressionFormat::None => data.uncompressed_size / 16,
        _ => data.uncompressed_size,
    };
    sections.filter_map(|it| it.compressed_data().ok()).map(cost).fold(0, u64::saturating_add)
}

fn section<'a>(files: &'a DebugFiles, elf: &Elf, name: Option<&str>) -> gimli::Result<Reader<'a>> {
    Ok(kept(files, name.and_then(|name| elf.section(name))))
}

fn kept(files: &DebugFiles, section: Option<Section>) -> Reader<'_> {
    Reader::new(section.map_or(&[], |section| files.sections.push_get(Box::new(section.bytes))), LittleEndian)
}
