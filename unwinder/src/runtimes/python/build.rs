//! Recognises an interpreter's file, by what it exports for extension modules. `strip` leaves all of that.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;
use object::{Object, ObjectSymbol};

use super::code::{Code, CodeKey};
use super::layout::Layout;
use crate::elf::Elf;
use crate::runtimes::native::code::exports;

/// One build of CPython. The addresses are those in its file.
pub(super) struct Build {
    pub layout: Layout,
    /// `_PyRuntime` and `PyCode_Type`.
    pub runtime: u64,
    pub code_type: u64,
    /// The code objects that have been decoded, in any process that runs this build.
    pub codes: Mutex<HashMap<CodeKey, Arc<Code>>>,
}

impl Build {
    /// `None` if the file is not CPython. The error says what it is, if it is a build that has not been verified.
    pub fn of(elf: &Elf) -> Option<Result<Self, String>> {
        /// The last byte of the version, shifted down by four, in a final release.
        const FINAL: u8 = 0xf;
        if !exports(elf, "Py_Initialize") {
            return None;
        }
        let object = elf.object()?;
        let address = |name: &str| {
            object
                .dynamic_symbols()
                .find(|it| !it.is_undefined() && it.name() == Ok(name))
                .map(|it| it.address())
        };
        let word = |address: u64| Some(u64::from_le_bytes(*elf.loaded_from(address)?.bytes.first_chunk()?));
        let (minor, level) = match address("Py_Version").and_then(word).map(u64::to_le_bytes) {
            Some([release, _, minor, 3, ..]) => (minor, release >> 4),
            None if address("Py_NewRef").is_some() => (10, FINAL),
            _ => return Some(Err("a Python older than 3.10".into())),
        };
        let unverified = |what: &str| Some(Err(format!("{what}Python 3.{minor}")));
        let Some(layout) = Layout::of(minor) else { return unverified("") };
        if level != FINAL {
            return unverified("a pre-release of ");
        } else if address("_Py_DecRefShared").is_some() {
            return unverified("a free-threaded ");
        } else if address("_Py_NegativeRefcount").is_some() {
            return unverified("a debug build of ");
        }
        let build = || {
            let (runtime, code_type) = address("_PyRuntime").zip(address("PyCode_Type"))?;
            let layout = layout.with_published_offsets(|offset| word(runtime.checked_add(offset)?))?;
            Some(Self { layout, runtime, code_type, codes: Mutex::default() })
        };
        build().map_or_else(|| unverified("an unusual build of "), |build| Some(Ok(build)))
    }
}
