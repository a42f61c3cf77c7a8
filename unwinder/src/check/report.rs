//! What a check has found.

use std::fmt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;

/// The result of a check. It prints its faults as a compiler would.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The number of instructions whose unwind rule was compared with the truth. In a run, each execution counts.
    pub checked: u64,
    /// The number of instructions whose unwind rule could be found neither right nor wrong.
    pub undecided: u64,
    /// The undecided instructions that [`read`](super::read) skipped, since they have neither an FDE nor a symbol.
    #[doc(hidden)]
    pub skipped: u64,
    /// The mistakes in the CFI, in order of module and address.
    pub faults: Vec<Fault>,
    /// Faults of the known kinds that compilers make, such as a rule that is a few instructions late. They are
    /// real, but only the compiler can mend them, so they do not fail a check.
    pub compiler_faults: Vec<Fault>,
    /// If asked for, the directives for each function that has a fault or has no CFI.
    #[doc(hidden)]
    pub suggestions: Vec<Suggestion>,
    /// For a run with [`only`](super::Options::only), the instructions of the chosen functions that never ran.
    pub unrun: Vec<Unrun>,
    /// Calls may have gone unchecked, since several threads ran the functions that `only` chose: a breakpoint is removed
    /// while one thread steps past it, and another thread can pass meanwhile.
    #[doc(hidden)]
    pub may_have_missed_calls: bool,
    /// The number of object files and members of archives that hold only bitcode, for link-time optimisation.
    pub bitcode_files: u64,
    /// Why nothing was checked, if the reason is other than a build that left out unwind tables.
    pub unchecked_because: Option<String>,
    /// The program was ended at [`max_steps`](super::Options::max_steps).
    pub limit_reached: bool,
    /// How the program ended, if it did so by itself.
    pub status: Option<ExitStatus>,
}

impl Report {
    /// Whether something was checked, nothing was wrong, and no signal killed the program.
    pub fn passed(&self) -> bool {
        self.checked > 0 && self.faults.is_empty() && self.status.is_none_or(|status| status.code().is_some())
    }

    /// Adds what [`read`](super::read) has found in another file.
    pub fn add(&mut self, other: Self) {
        self.checked += other.checked;
        self.bitcode_files += other.bitcode_files;
        self.undecided += other.undecided;
        self.skipped += other.skipped;
        self.faults.extend(other.faults);
        self.compiler_faults.extend(other.compiler_faults);
        self.suggestions.extend(other.suggestions);
    }

    /// The last line of the printed report.
    #[doc(hidden)]
    pub fn summary(&self) -> String {
        let (checked, undecided, faults) = (self.checked, self.undecided, self.faults.len());
        let plural = if faults == 1 { "" } else { "s" };
        format!("{checked} instructions checked, {undecided} undecided, {faults} fault{plural}")
    }
}

/// One mistake in the CFI of one function. Its strings come from the target, and may hold any character.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fault {
    /// The function's demangled name or, if it has no symbol, the module's name and the function's address.
    pub function: Arc<str>,
    /// Bytes from the function's start to the first instruction found with the wrong rule.
    pub offset: u64,
    /// The name of the module's file.
    pub module: Arc<str>,
    /// The path of the module's file, or of the archive that contains the module.
    #[doc(hidden)]
    pub module_path: PathBuf,
    /// The faulty instruction's address in the file.
    pub address: u64,
    /// The faulty instruction's source file.
    pub file: Option<Arc<str>>,
    /// The faulty instruction's line in `file`.
    pub line: Option<u32>,
    /// What is wrong, in a few words.
    pub message: String,
    /// What the CFI says.
    pub cfi: String,
    /// What is true.
    pub truth: String,
    /// The likely remedy.
    pub help: String,
    /// The faulty instruction and its neighbours.
    pub listing: Vec<Line>,
}

/// One instruction of a fault's listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Line {
    /// Bytes from the function's start.
    pub offset: u64,
    /// The instruction, in Intel syntax.
    pub text: String,
}

/// The instructions of one function that never ran, not counting padding and traps.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unrun {
    /// The function's demangled name.
    pub function: Arc<str>,
    /// The name of the module's file.
    pub module: Arc<str>,
    /// How many instructions the function has.
    pub instructions: usize,
    /// The offsets, from the function's start, of the instructions that never ran.
    pub offsets: Vec<u64>,
}

/// The directives that would make a function's CFI right. This and its parts are for the `fiberscope` command, and may
/// change in any release.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Suggestion {
    pub function: Arc<str>,
    pub module: Arc<str>,
    pub module_path: PathBuf,
    /// The function's address in the file.
    pub address: u64,
    /// The function has CFI, and these directives take the place of all its rules.
    pub replaces_cfi: bool,
    /// The offset of the first instruction whose row is a guess, or is missing.
    pub doubtful_from: Option<u64>,
    pub advice: Vec<Advice>,
    /// The same advice as changes to the source, or why the lines do not allow that.
    pub edit: Result<Edit, &'static str>,
}

/// The directives for one place in a function.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Advice {
    /// Bytes from the function's start to that place.
    pub offset: u64,
    /// The instruction that the directives follow. `None` at the start.
    pub after: Option<Line>,
    pub directives: Vec<String>,
}

#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Edit {
    pub file: PathBuf,
    /// The file's contents.
    pub text: Arc<str>,
    pub changes: Vec<LineChange>,
}

#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct LineChange {
    /// Counted from 1. It may be one past the last line.
    pub line: u32,
    pub deletes: bool,
    /// Whole lines, which go before `line`.
    pub inserted: String,
}

impl Edit {
    /// `text` with the changes made.
    pub fn apply(text: &str, changes: &[LineChange]) -> String {
        let mut sorted = Vec::from_iter(changes);
        // One function's `.cfi_endproc` comes before the next function's `.cfi_startproc`.
        sorted.sort_by_key(|change| (change.line, change.inserted.contains(".cfi_startproc")));
        let (mut changes, mut edited) = (sorted.into_iter().peekable(), String::new());
        for (number, mut line) in (1..).zip(text.split_inclusive('\n').chain([""])) {
            while let Some(change) = changes.next_if(|change| change.line == number) {
                edited += &change.inserted;
                line = if change.deletes { "" } else { line };
            }
            edited += line;
        }
        edited
    }
}

impl Fault {
    /// The lines of the printed fault, each with whether to emphasise it: true for the heading and the faulty instruction.
    #[doc(hidden)]
    pub fn lines(&self) -> Vec<(String, bool)> {
        let Self { function, offset, module, address, message, .. } = self;
        let [function, module] = [function, module].map(|name| one_line(name));
        let place = match (&self.file, self.line) {
            (Some(file), Some(line)) => format!("{}:{line} ({module} at {address:#x})", one_line(file)),
            _ => format!("{module} at {address:#x}"),
        };
        let mut lines = vec![
            (format!("error: {message} in `{function}` at +{offset}"), true),
            (format!("   --> {place}"), false),
        ];
        for line in &self.listing {
            let (is_faulty, at) = (line.offset == *offset, format!("+{}", line.offset));
            lines.push((format!("{} {at:>5} | {}", if is_faulty { '>' } else { ' ' }, line.text), is_faulty));
        }
        let notes = [("the CFI says", &self.cfi), ("in truth", &self.truth), ("help", &self.help)];
        lines.extend(notes.map(|(label, text)| (format!("        = {label}: {text}"), false)));
        lines
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lines().iter().try_for_each(|(line, _)| writeln!(f, "{line}"))
    }
}

fn one_line(text: &str) -> String {
    text.replace('\n', "\\n")
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.faults.iter().try_for_each(|fault| writeln!(f, "{fault}"))?;
        f.write_str(&self.summary())
    }
}
