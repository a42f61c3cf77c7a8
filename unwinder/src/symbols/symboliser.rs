//! Names for the addresses of one file, for a profiler that does its own walking.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::{Frame, Symbols};
use crate::elf::Elf;

/// Looks up functions, files, lines and inlined calls in one object file.
///
/// It reads the symbol tables and DWARF, in the file or in its separate debug file.
///
/// ```
/// use fiberscope_unwinder::{elf::Elf, symbols::Symboliser};
/// use std::{fs::File, sync::Arc};
///
/// let path = std::env::current_exe()?;
/// let symboliser = Symboliser::new(Arc::new(Elf::open(&File::open(&path)?)?), &path);
///
/// // The address of the entry point is at offset 24 of the file.
/// let entry = u64::from_le_bytes(std::fs::read(&path)?[24..32].try_into()?);
/// assert_eq!(symboliser.frames(entry)[0].function.as_deref(), Some("_start"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Symboliser(Symbols);

impl Symboliser {
    /// Makes a symboliser for `elf`. `path` is the file's location, near which a separate debug file is looked for.
    pub fn new(elf: Arc<Elf>, path: &Path) -> Self {
        Self(Symbols::new(elf, Path::new("/"), &std::path::absolute(path).unwrap_or(path.into())))
    }

    /// The calls at an address in the file (without load bias), innermost first. For a return address, subtract one.
    ///
    /// There is at least one frame. Only `function`, `file`, `line` and `inlined` are filled in, where known.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        self.0.find(address)
    }
}

impl fmt::Debug for Symboliser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Symboliser").finish_non_exhaustive()
    }
}
