//! Maps an address to its function, file, line and inlined calls.

pub(crate) mod cpp;
mod debug_file;
#[cfg(feature = "debuginfod")]
pub(crate) mod debuginfod;
#[cfg(not(feature = "debuginfod"))]
pub(crate) mod debuginfod {
    use std::path::PathBuf;

    pub(super) use self::cached as fetch;

    pub(super) fn cached(_build_id: &[u8]) -> Option<PathBuf> {
        None
    }

    pub(crate) fn warnings() -> Vec<String> {
        Vec::new()
    }
}
mod dwarf;
pub(crate) mod kernel;
mod sources;
mod symboliser;
mod table;
pub(crate) mod types;
mod units;
pub(crate) mod values;

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object::{Object, ObjectSymbol, ObjectSymbolTable, SymbolIndex};

use self::debug_file::DebugFiles;
pub(crate) use self::debug_file::local_debug_file;
use self::dwarf::Dwarf;
pub(crate) use self::sources::{may_download, open_regular, xz_reader};
pub use self::symboliser::Symboliser;
use self::table::SymbolTable;
use crate::elf::Elf;
use crate::walk::End;

/// A walk with names, innermost frame first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Stack {
    /// An inlined call is a frame of its own here, before the frame that it was inlined into.
    pub frames: Vec<Frame>,
    /// Why the walk ended.
    pub end: End,
}

/// One call in a [`Stack`]. Its strings come from the target, and may hold any character.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Frame {
    /// The return address, or the instruction at which the frame was interrupted.
    pub address: u64,
    /// The function's name, demangled.
    pub function: Option<Arc<str>>,
    /// The source file, as the debug information gives it.
    pub file: Option<Arc<str>>,
    /// The line in `file`.
    pub line: Option<u32>,
    /// The name of the module's file, without its folder.
    pub module: Option<Arc<str>>,
    /// Where the module is loaded.
    pub mapping: Option<Arc<Mapping>>,
    /// `address` without the module's load bias.
    pub module_address: Option<u64>,
    /// Where the CFI says that the function starts, without the module's load bias.
    pub function_start: Option<u64>,
    /// This call was inlined into the next frame.
    pub inlined: bool,
    /// This frame is the outermost of a fiber.
    pub boundary: bool,
    /// This frame was reached without CFI. See [`crate::walk::Frame::guessed`].
    pub guessed: bool,
    /// Other functions whose identical code was merged with this one's, as a name or as "3 others". The frame may be of any.
    pub(crate) same_code_as: Option<Arc<str>>,
    /// `address` is the instruction at which the frame was interrupted, and not a return address.
    pub(crate) is_interrupted: bool,
}

impl Frame {
    /// The `module` of the kernel's frames.
    pub const KERNEL: &str = "[kernel]";

    /// Whether `function` is only one of several whose identical code has been folded into one.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn shares_code(&self) -> bool {
        self.same_code_as.is_some()
    }

    /// Whether `address` is the instruction at which the frame was interrupted, and not a return address.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }
}

/// A module's code in one process.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Mapping {
    /// Where the process sees the file.
    pub path: PathBuf,
    /// The GNU build id, in hex.
    pub build_id: Option<String>,
    /// The addresses of the code in the process.
    pub range: Range<u64>,
    /// The file offset at which `range` starts.
    pub offset: u64,
}

struct Files {
    elf: Arc<Elf>,
    debug: DebugFiles,
    mini_debug_info: OnceCell<Option<Elf>>,
}

struct Lookup<'a> {
    table: SymbolTable<'a>,
    /// Loaded when a source line is first wanted, since the DWARF may have to be decompressed.
    dwarf: OnceCell<Option<Dwarf<'a>>>,
}

self_cell::self_cell!(
    struct Loaded {
        owner: Files,
        #[not_covariant]
        dependent: Lookup,
    }
);

/// The names in one module.
pub(crate) struct Symbols(Loaded);

impl Symbols {
    /// Loads a module's symbols. `path` is the module's path in the target, and `root` is our path to the target's `/`.
    pub fn new(elf: Arc<Elf>, root: &Path, path: &Path) -> Self {
        let debug = DebugFiles::find(&elf, root, path);
        let files = Files { debug, elf, mini_debug_info: OnceCell::new() };
        Self(Loaded::new(files, |files| Lookup {
            table: SymbolTable::new([&files.debug.main, &files.elf], || {
                files.mini_debug_info.get_or_init(|| debug_file::mini_debug_info(&files.elf)).as_ref()
            }),
            dwarf: OnceCell::new(),
        }))
    }

    /// The symbols of the module that has `build_id`, for a target that is gone: from the module or its debug file, at `path` or in
    /// the usual places under `root` and under our own `/`, or else by download.
    pub fn of_build(build_id: &[u8], root: &Path, path: &Path) -> Option<Self> {
        debug_file::of_build(build_id, root, path)
            .map(|(elf, root, path)| Self::new(Arc::new(elf), &root, &path))
    }

    /// Skips the debug information, which can take hundreds of megabytes. Names then come from the symbol table.
    pub fn without_lines(self) -> Self {
        self.0.with_dependent(|_, lookup| _ = lookup.dwarf.set(None));
        self
    }

    /// Whether the file that has the names has been written over, so that [`find`](Self::find) gives no names.
    pub fn is_overwritten(&self) -> bool {
        self.0.borrow_owner().debug.is_overwritten()
    }

    /// The function that the symbol table has at `address`.
    pub fn function_at(&self, address: u64) -> Option<(Range<u64>, Arc<str>)> {
        self.0.with_dependent(|_, lookup| {
            lookup.table.find(address).map(|(range, name)| (range.clone(), demangle(name)))
        })
    }

    /// Every function in the symbol table.
    pub fn functions(&self) -> Vec<Range<u64>> {
        self.0.with_dependent(|_, lookup| {
            lookup.table.functions.iter().map(|(range, _)| range.clone()).collect()
        })
    }

    /// The name of a PLT stub that jumps through the entry of the GOT at `slot`.
    pub fn stub_name(&self, slot: u64) -> Option<Arc<str>> {
        let elf = &self.0.borrow_owner().elf;
        let [_, info, addend] = elf.relocations().find(|&[address, ..]| address == slot)?;
        let name = match (info >> 32) as usize {
            // A relocation with no symbol is for an ifunc. Its addend is the resolver's address, whose symbol is the name.
            0 => self.function_at(addend)?.1,
            index => {
                let object = elf.object()?;
                let symbol = object.dynamic_symbol_table()?.symbol_by_index(SymbolIndex(index)).ok()?;
                demangle(symbol.name_bytes().ok()?)
            }
        };
        Some(format!("{name}@plt").into())
    }

    /// The inlined calls and the function at `address`, innermost first: at least one frame, with no address or module set.
    pub fn find(&self, address: u64) -> Vec<Frame> {
        self.0.with_dependent(|files, lookup| {
            if files.debug.is_overwritten() {
                return vec![Frame::default()];
            }
            let mut frames: Vec<Frame> = Vec::new();
            let mut last_is_mangled = false;
            let dwarf = lookup.dwarf.get_or_init(|| Dwarf::new(&files.debug));
            if let Some(mut calls) = dwarf.as_ref().and_then(|dwarf| dwarf.calls(address)) {
                while let Ok(Some(call)) = calls.next() {
                    let name = call.function.as_ref().map(|function| function.name.slice());
                    last_is_mangled = name.is_some_and(is_mangled);
                    let function = name.map(demangle);
                    let (file, line) =
                        call.location.map_or((None, None), |at| (at.file.map(Arc::from), at.line));
                    frames.push(Frame { function, file, line, inlined: true, ..Frame::default() });
                }
            }
            let mut outermost = Frame { inlined: false, ..frames.pop().unwrap_or_default() };
            // Prefer the symbol table's name unless DWARF gave a mangled one: a plain DWARF name may be short or internal.
            if !last_is_mangled && let Some((_, name)) = lookup.table.find(address) {
                outermost.function = Some(demangle(name));
            }
            if let Some((name, (range, _))) = outermost.function.as_ref().zip(lookup.table.find(address)) {
                outermost.same_code_as = others_than(name, lookup.table.folded_at(range.start));
            }
            frames.push(outermost);
            frames
        })
    }
}

/// Describes the `symbols` other than `name`: by name if there is one and it is short, or else by a count. Two names of
/// which one starts with the other, like `open` and `open64`, count as one. `None` if all or none count as `name`.
fn others_than<'a>(name: &str, symbols: impl Iterator<Item = &'a [u8]>) -> Option<Arc<str>> {
    const READABLE: usize = 60;
    let all: BTreeSet<Arc<str>> = symbols.map(demangle).collect();
    let is_variant = |other: &str| other.starts_with(name) || name.starts_with(other);
    let others = Vec::from_iter(all.iter().filter(|other| !is_variant(other)));
    match others[..] {
        _ if others.is_empty() || others.len() == all.len() => None,
        [other] if other.len() <= READABLE => Some(other.clone()),
        [_] => Some("1 other".into()),
        _ => Some(format!("{} others", others.len()).into()),
    }
}

fn is_mangled(name: &[u8]) -> bool {
    name.starts_with(b"_Z") || name.starts_with(b"_R")
}

fn demangle(name: &[u8]) -> Arc<str> {
    let text = String::from_utf8_lossy(name);
    // Demangle only mangled names: the C++ demangler would turn a plain `f` into `float`, and `i` into `int`.
    if is_mangled(name) { addr2line::demangle_auto(text, None) } else { text }.into()
}
