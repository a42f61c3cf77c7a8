//! What the runtimes that are Rust crates have in common.

use crate::model::{Owner, Site};
use crate::symbols::Frame;
use crate::target::memory::Cache;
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

/// Whether a frame's function is in one of `crates`. In `<Type as Trait>::method` the type's crate counts. A frame with no
/// name goes by its source file.
pub(crate) fn is_in_crate(frame: &Frame, crates: &[&str]) -> bool {
    let Some(path) = frame.function.as_deref() else {
        let in_crate = frame.file.as_deref().and_then(crate_file);
        return in_crate.is_some_and(|(name, _)| crates.contains(&&*name.replace('-', "_")));
    };
    path.trim_start_matches(['<', '&']).split_once("::").is_some_and(|(first, _)| crates.contains(&first))
}

/// Splits the path of a dependency's source file into the crate's name and the path under `src`.
pub(crate) fn crate_file(path: &str) -> Option<(&str, &str)> {
    let (folders, file) = path.rsplit_once("/src/")?;
    // Bazel puts its repository's name before the crate's.
    let folder = folders.rsplit('/').next()?.rsplit("__").next()?;
    let is_version = |rest: &str| rest.split_once('.').is_some_and(|(major, _)| major.parse::<u32>().is_ok());
    let version = folder.match_indices('-').map(|(at, _)| at).find(|&at| is_version(&folder[at + 1..]));
    let is_dependency = folders.contains("vendor/") || folders.contains("/git/checkouts/");
    Some((&folder[..version.or(is_dependency.then_some(folder.len()))?], file))
}

/// Reads a short `str`.
pub(crate) fn text(memory: &mut Cache, start: u64, len: u64) -> Option<String> {
    let mut bytes = vec![0; Some(len as usize).filter(|&len| len <= 4096)?];
    memory.read(start, &mut bytes)?;
    String::from_utf8(bytes).ok()
}

/// Reads a `core::panic::Location`. `None` if there is none at `address`.
pub(crate) fn location(memory: &mut Cache, address: u64) -> Option<Site> {
    let [start, len, numbers] = memory.read_words(address)?;
    let file = text(memory, start, len).filter(|file| file.ends_with(".rs"))?.into();
    Some(Site { file, line: numbers as u32, column: (numbers >> 32) as u32 })
}

/// The name of a coroutine, from its symbol. An `async fn`'s symbol ends in one closure, and an async block's in more.
pub(crate) fn coroutine_name(symbol: &str) -> String {
    let closures =
        symbol.rsplit("::").take_while(|part| part.starts_with('{') && part.contains("closure")).count();
    without_closures(symbol) + if closures > 1 { "::{async block}" } else { "" }
}

/// Drops the parts of a path that stand for closures and coroutines.
pub(crate) fn without_closures(path: &str) -> String {
    const PARTS: [&str; 3] = ["{{closure}}", "{closure#", "{async_"];
    let is_named = |part: &&str| !(PARTS.iter().any(|start| part.starts_with(start)) && part.ends_with('}'));
    path.split("::").filter(is_named).collect::<Vec<&str>>().join("::")
}

/// [`Owner::Runtime`] for a frame in one of `crates`.
pub(crate) fn runtime_if_in(frame: &Frame, crates: &[&str]) -> Option<Owner> {
    is_in_crate(frame, crates).then_some(Owner::Runtime)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dependencys_file_has_its_crate_and_the_programs_own_has_none() {
        for (path, expected) in [
            ("/c/registry/src/index-1/tokio-1.55.0/src/sync/mutex.rs", Some(("tokio", "sync/mutex.rs"))),
            ("/c/registry/src/index-1/sha-1-0.10.0-rc.1/src/lib.rs", Some(("sha-1", "lib.rs"))),
            ("vendor/futures-util/src/lib.rs", Some(("futures-util", "lib.rs"))),
            ("external/crates__h2-0.4.2/src/lib.rs", Some(("h2", "lib.rs"))),
            ("fixtures/tokio/src/main.rs", None),
            ("src/main.rs", None),
        ] {
            assert_eq!(crate_file(path), expected);
        }
    }
}
