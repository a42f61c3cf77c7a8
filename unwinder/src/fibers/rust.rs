//! What the runtimes that are Rust crates have in common.

use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;

/// Whether rustc may have built a part of this file. Searching the code of any other file would waste time.
pub(crate) fn may_be_rust(file: &ModuleFile) -> bool {
    let compilers = file.elf.section(".comment");
    compilers.is_none_or(|section| memchr::memmem::find(&section.bytes, b"rustc").is_some())
}

/// The addresses at which `needle` occurs in the code of a file that rustc may have built.
pub(crate) fn search_code<'a>(file: &'a ModuleFile, needle: &'a [u8]) -> impl Iterator<Item = u64> {
    may_be_rust(file).then(|| file.elf.search(needle, |segment| segment.executable)).into_iter().flatten()
}

/// Whether a frame's function is in one of `crates`. In `<Type as Trait>::method` the type's crate counts.
pub(crate) fn is_in_crate(frame: &Frame, crates: &[&str]) -> bool {
    let path = frame.function.as_deref().unwrap_or_default().trim_start_matches(['<', '&']);
    path.split_once("::").is_some_and(|(first, _)| crates.contains(&first))
}

/// [`Owner::Runtime`] for a frame in one of `crates`.
pub(crate) fn runtime_if_in(frame: &Frame, crates: &[&str]) -> Option<Owner> {
    is_in_crate(frame, crates).then_some(Owner::Runtime)
}
