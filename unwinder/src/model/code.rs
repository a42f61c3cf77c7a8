//! Places in a program's source, and whose code they are.

use std::fmt;
use std::sync::Arc;

/// A place in the source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Site {
    /// The file's path, as it was given to the compiler.
    pub file: Arc<str>,
    /// The line number, counted from 1.
    pub line: u32,
    /// The column, counted from 1, or 0 if the runtime records no column.
    pub column: u32,
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)?;
        if self.column == 0 { Ok(()) } else { write!(f, ":{}", self.column) }
    }
}

/// Whose code a frame is.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The program's own code.
    User,
    /// The code of a library that the program has chosen.
    Dependency,
    /// The code of a fiber runtime.
    Runtime,
    /// A language's standard library, the C library, the loader or the vDSO.
    System,
}
