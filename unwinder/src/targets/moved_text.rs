//! Finds the file of code that a program has copied to other memory at the same address, as servers do to
//! get huge pages. The mapping then names no file, but the rest of the module is still mapped around it.
//!
//! A program that unpacks itself, as after UPX, names no file at all. Its file must be given.

use std::sync::Arc;

use super::files::{Files, open_matching};
use super::procfs;
use super::source::{Mapping, PAGE, Source};
use crate::elf::Elf;

/// How many mappings on each side of the moved code are searched for the rest of its module.
const NEAR: usize = 4;

pub(super) struct Origin {
    pub elf: Arc<Elf>,
    /// The mapping, as it would be if the code were still mapped from the file of `elf`.
    pub mapping: Mapping,
}

/// Finds the file that the code in `mappings[index]` came from. That mapping has no file that could be opened.
pub(super) fn origin(source: &Source, files: &Files, mappings: &[Mapping], index: usize) -> Option<Origin> {
    let (moved, before) = (&mappings[index], &mappings[index.saturating_sub(NEAR)..=index]);
    let may_have_header = |first: &&Mapping| {
        first.offset == 0 && (first.inode != 0 || first.executable || files.executable.is_some())
    };
    before.iter().rev().filter(may_have_header).find_map(|first| {
        // The module's header is in a mapping of its file, or has been copied along with the code.
        let start = first.range.start;
        let page = source.resident_page(start)?;
        let header = Elf::from_bytes(page.to_vec()).ok()?;
        let bias = header.bias_from_header(start)?;
        let mut code = header.segments().iter().filter(|segment| segment.executable);
        let (segment, shared) = code.find_map(|segment| {
            let from = segment.address.wrapping_add(bias);
            let end = from.checked_add(segment.file_size)?;
            let shared = from.max(moved.range.start)..end.min(moved.range.end);
            (!shared.is_empty()).then_some((segment, shared))
        })?;
        let of_file = mappings[index..].iter().take(NEAR).find(|after| after.inode != 0 && after.offset != 0);
        let of_file = Some(first).filter(|first| first.inode != 0 && !first.executable).or(of_file);
        let given = files.executable.as_ref().and_then(|path| {
            let elf = open_matching(path, Some(&page)).ok()?;
            let mapping = Mapping { path: path.canonicalize().ok()?, ..moved.clone() };
            Some((Arc::new(elf), mapping))
        });
        let (elf, of_file) =
            given.or_else(|| Some((files.module(source, of_file?, start)?, of_file?.clone())))?;

        let mut loaded = vec![0; (shared.end - shared.start).min(PAGE / 16) as usize];
        source.read(shared.start, &mut loaded)?;
        elf.loaded_from(shared.start.wrapping_sub(bias)).filter(|code| code.bytes.starts_with(&loaded))?;
        let offset =
            moved.range.start.wrapping_sub(bias).wrapping_sub(segment.address).wrapping_add(segment.offset);
        Some(Origin { elf, mapping: Mapping { range: moved.range.clone(), offset, ..of_file } })
    })
}

/// Whether the thread's executable is packed by UPX, going by the `UPX!` marker near the file's start.
pub(super) fn is_packed(tid: u32) -> bool {
    procfs::start_of_exe::<1024>(tid).is_some_and(|start| memchr::memmem::find(&start, b"UPX!").is_some())
}
