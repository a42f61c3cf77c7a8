//! Finds the file of a module on disk, or else rebuilds the file from the target's memory.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::files::{Files, link_to_mapped, open_matching};
use super::source::{Mapping, PAGE, Source};
use crate::elf::Elf;

impl Files {
    /// The file of `mapping`, whose header is loaded at `start`.
    pub(super) fn module(&self, source: &Source, mapping: &Mapping, start: u64) -> Option<Arc<Elf>> {
        if let Source::Core(core) = source
            && let Some(elf) = core.file(mapping.inode)
        {
            return Some(elf.clone());
        }
        let mut loaded = [0; PAGE as usize];
        source.read(start, &mut loaded)?;
        let on_disk = source.tid().and_then(|tid| self.open_mapped(tid, mapping, start, &loaded));
        on_disk.or_else(|| from_memory(source, start, &loaded)).map(Arc::new)
    }

    /// Opens the file of a live process's mapping. The path may name another file by now, and inode numbers are
    /// unreliable on overlay file systems. So each candidate is compared with memory, whose first page is `loaded`.
    fn open_mapped(&self, tid: u32, mapping: &Mapping, start: u64, loaded: &[u8]) -> Option<Elf> {
        let is_surely_it = |elf: &Elf| {
            elf.build_id().is_some()
                || elf.metadata.as_ref().is_some_and(|file| file.ino() == mapping.inode)
                || has_same_code(elf, &Source::Live(tid), start)
        };
        let matching = |path: &PathBuf| open_matching(path, Some(loaded)).ok().filter(is_surely_it);
        let places = self.places(Some(tid), &mapping.path);
        let mut given = self.executable.iter().chain(places.first().filter(|_| self.sysroot.is_some()));
        let exact = || open_matching(&link_to_mapped(tid, &mapping.range), None).ok();
        let others = || places.iter().chain([&format!("/proc/{tid}/exe").into()]).find_map(matching);
        given.find_map(matching).or_else(exact).or_else(others)
    }
}

/// Whether the module at `start` has the code of `elf`. Two builds with no build id can have the same headers.
fn has_same_code(elf: &Elf, source: &Source, start: u64) -> bool {
    const AT_ONCE: usize = 1 << 20;
    let (bias, mut loaded) = (elf.bias_from_header(start).unwrap_or(0), vec![0; AT_ONCE]);
    elf.segments().iter().filter(|segment| segment.executable).all(|segment| {
        let Some(code) = elf.loaded_from(segment.address) else { return false };
        code.bytes.chunks(AT_ONCE).enumerate().all(|(index, part)| {
            let address = segment.address.wrapping_add(bias).wrapping_add((index * AT_ONCE) as u64);
            source.read(address, &mut loaded[..part.len()]).is_some() && loaded.starts_with(part)
        })
    })
}

/// Rebuilds a missing file from its read-only segments in the target's memory. The result has CFI and notes, but no names.
fn from_memory(source: &Source, start: u64, first_page: &[u8]) -> Option<Elf> {
    const MAX_SIZE: u64 = 1 << 30;
    /// Where `e_shoff`, `e_shnum` and `e_shstrndx` are in the ELF header. We zero them, as section headers are not loaded.
    const SECTION_FIELDS: [Range<usize>; 2] = [40..48, 60..64];
    let header = Elf::from_bytes(first_page.to_vec()).ok()?;
    let bias = header.bias_from_header(start)?;
    let mut bytes = first_page.to_vec();
    for segment in header.segments().iter().filter(|segment| !segment.writable) {
        let end = segment.offset.checked_add(segment.file_size).filter(|&end| end <= MAX_SIZE)? as usize;
        bytes.resize(bytes.len().max(end), 0);
        source.read(segment.address.wrapping_add(bias), &mut bytes[segment.offset as usize..end])?;
    }
    SECTION_FIELDS.into_iter().for_each(|field| bytes[field].fill(0));
    Elf::from_bytes(bytes).ok()
}
