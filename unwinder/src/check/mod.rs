//! Finds where a program's CFI is wrong, by [`read`]ing its code or by [`run`]ning it.
//!
//! ```
//! use fiberscope_unwinder::check::{self, Options};
//!
//! let options = Options::default().only(|function| function == "main");
//! let report = check::read(&std::env::current_exe()?, &options)?;
//! assert!(report.passed(), "{report}");
//!
//! // Steps through the first instructions of a command.
//! let report = check::run(std::process::Command::new("true"), &Options::default().max_steps(1000))?;
//! assert!(report.limit_reached);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod decode;
mod extensions;
mod file;
mod late;
mod problem;
mod reading;
mod relocate;
mod report;
mod running;
mod subject;
mod suggest;

pub use self::file::{has_known_magic, read};
#[doc(hidden)]
pub use self::report::{Advice, Edit, LineChange, Suggestion};
pub use self::report::{Fault, Line, Report, Unrun};
pub use self::running::run;

/// What to check.
pub struct Options<'a> {
    only: Option<Box<Filter<'a>>>,
    max_steps: u64,
    suggests: bool,
}

type Filter<'a> = dyn Fn(&str) -> bool + Sync + 'a;

impl Default for Options<'_> {
    fn default() -> Self {
        Self { only: None, max_steps: Self::MAX_STEPS, suggests: false }
    }
}

impl<'a> Options<'a> {
    /// The default for [`max_steps`](Self::max_steps). Stepping through this many instructions takes a few minutes.
    pub const MAX_STEPS: u64 = 10_000_000;

    /// Checks only the functions whose demangled name `matches`. In a run, other functions go at full speed.
    pub fn only(self, matches: impl Fn(&str) -> bool + Sync + 'a) -> Self {
        Self { only: Some(Box::new(matches)), ..self }
    }

    /// Makes [`run`] kill the program once `max_steps` instructions have been single-stepped.
    pub fn max_steps(self, max_steps: u64) -> Self {
        Self { max_steps, ..self }
    }

    /// Fills [`Report::suggestions`]. This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn suggest(self, suggests: bool) -> Self {
        Self { suggests, ..self }
    }

    fn wants(&self, function: &str) -> bool {
        self.only.as_ref().is_none_or(|matches| matches(function))
    }
}
