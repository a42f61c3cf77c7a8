//! Tells a file that has coroutines, and the functions into which compilers split a coroutine.

use std::sync::Arc;

use memchr::memmem;

use crate::runtimes::native::code::{has_text, mentions, search};
use crate::target::module_file::ModuleFile;

/// What gcc and clang add to the symbol of the function that resumes a coroutine.
pub(super) const OF_GCC: &str = ".actor";
pub(super) const OF_CLANG: &str = ".resume";

/// How the function starts by which gcc destroys a frame: it sets the lowest bit of the index. The first two are
/// `or word [rdi + N], 1; jmp`, with the length of N. The third is from the middle of the unoptimised function.
const MARKS: [(&[u8], usize); 2] = [(&[0x66, 0x83, 0x4f], 1), (&[0x66, 0x83, 0x8f], 4)];
const UNOPTIMISED_MARK: [u8; 11] = [0x83, 0xc8, 0x01, 0x89, 0xc2, 0x48, 0x8b, 0x45, 0xf8, 0x66, 0x89];

pub(super) fn has_coroutines(file: &ModuleFile) -> bool {
    let elf = &file.elf;
    if let Some(names) = elf.section(".strtab") {
        let name_before = |end: usize| names.bytes[..end].rsplit(|&byte| byte == 0).next();
        let has = |part: &&str| {
            memmem::find_iter(&names.bytes, part).filter_map(name_before).any(|name| name.starts_with(b"_Z"))
        };
        return [OF_GCC, OF_CLANG].iter().any(has);
    }
    // The texts are split, so that our own binary does not have them.
    let (handle, in_cpp_library) = (["16coroutine", "handle"].join("_"), ["St9bad", "alloc"].join("_"));
    let is_cpp = mentions(elf, "_Znwm")
        || elf.section(".dynstr").is_none_or(|it| it.bytes.len() <= 1) && has_text(elf, &in_cpp_library);
    let is_mark = |address: u64, len: usize| {
        let is_first = file.table.function_start(address).is_some_and(|start| address - start <= 4);
        elf.loaded_from(address)
            .is_some_and(|it| matches!(it.bytes.get(3 + len..5 + len), Some([1, 0xe9 | 0xeb])))
            && is_first
    };
    let starts_function =
        |address: u64| file.table.function_start(address).is_some_and(|start| address - start <= 32);
    is_cpp
        && (mentions(elf, &handle)
            || has_text(elf, &handle)
            || MARKS.iter().any(|&(start, len)| search(elf, start).any(|address| is_mark(address, len)))
            || search(elf, &UNOPTIMISED_MARK).any(starts_function))
}

/// The coroutine's own name, if `function` is the name of the function that resumes it, mangled or not.
pub(super) fn coroutine_name(function: &str) -> Option<Arc<str>> {
    let end = [OF_GCC, OF_CLANG].iter().find_map(|part| function.rfind(part))?;
    let own = function[..end]
        .strip_suffix(" [clone ")
        .or(Some(&function[..end]).filter(|it| it.starts_with("_Z")))?;
    // gcc gives the function a pointer to the frame as its parameter, and names the frame's type by the coroutine's symbol.
    let of_type = own.rfind(".Frame").map(|end| &own[..end]);
    let symbols = of_type
        .into_iter()
        .flat_map(|text| text.rmatch_indices("_Z").map(|(start, _)| &text[start..]))
        .chain([own]);
    let mut demangled = symbols.filter_map(|symbol| addr2line::demangle(symbol, gimli::DW_LANG_C_plus_plus));
    Some(demangled.next().map_or(own.into(), Arc::from))
}
