//! Standard output, standard error and files.

use std::fmt::{self, Display};
use std::fs::{File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fiberscope_unwinder::view::printable;
use serde::Serialize;

use crate::draft::Draft;

/// Writes one line to standard error. The message may quote the target, so control characters are escaped.
pub fn tell(message: impl Display) {
    // If standard error cannot be written, there is nowhere to report the failure.
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
}

pub fn stdout_has_colour() -> bool {
    io::stdout().is_terminal() && allows_colour()
}

/// Whether the environment allows colour on a terminal.
pub fn allows_colour() -> bool {
    let is = |name: &str, test: fn(&str) -> bool| std::env::var(name).is_ok_and(|value| test(&value));
    !is("NO_COLOR", |value| !value.is_empty()) && !is("TERM", |value| value == "dumb")
}

/// Runs `write` on buffered standard output. A reader that closes the pipe early, like `head`, is not an error.
pub fn to_stdout(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    match buffered(io::stdout().lock(), write) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Fails early if [`to_file`] would be certain to fail for `path`.
pub fn check_writable(path: &Path) -> Result<()> {
    let checked =
        if path.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Draft::new(path).map(drop) };
    checked.map_err(|cause| cannot_write(path, cause))
}

/// Runs `write` on a file. A regular file at `path` is replaced only once the new contents are complete.
pub fn to_file(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let written = Draft::new(path).and_then(|draft| match draft {
        Some(draft) => buffered(&draft.file, write).and_then(|()| draft.finish()),
        None => buffered(File::create(path)?, write),
    });
    written.map_err(|cause| cannot_write(path, cause))
}

/// Like [`to_file`], but `write` gets the `File` so that it can seek, and only the file's owner may read the result.
pub fn to_private_file<T>(path: &Path, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
    let fail = |cause: io::Error| cannot_write(path, cause);
    let draft =
        Draft::new(path).map_err(fail)?.ok_or_else(|| fail(io::Error::other("it is not a regular file")))?;
    draft.file.set_permissions(Permissions::from_mode(0o600)).map_err(fail)?;
    let result = write(&draft.file)?;
    draft.finish().map(|()| result).map_err(fail)
}

/// If `error` is a failure to write a file, adds `option` to its message, as in "choose another place with -o".
pub fn name_option(mut error: anyhow::Error, option: &'static str) -> anyhow::Error {
    if let Some(failure) = error.downcast_mut::<CannotWrite>() {
        failure.option = Some(option);
    }
    error
}

/// A failure to write a file. The message advises another place or format.
#[derive(Debug)]
struct CannotWrite {
    path: PathBuf,
    cause: io::Error,
    option: Option<&'static str>,
}

impl Display for CannotWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, cause, option } = self;
        let what = if cause.kind() == io::ErrorKind::InvalidData { "format" } else { "place" };
        let cause: &dyn Display =
            if cause.kind() == io::ErrorKind::NotFound { &"no such folder" } else { cause };
        write!(f, "cannot write {}: {cause}; choose another {what}", path.display())?;
        option.map_or(Ok(()), |option| write!(f, " with {option}"))
    }
}

impl std::error::Error for CannotWrite {}

fn cannot_write(path: &Path, cause: io::Error) -> anyhow::Error {
    CannotWrite { path: path.into(), cause, option: None }.into()
}

fn buffered(out: impl Write, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    write(&mut out)?;
    out.flush()
}

/// Writes `value` as JSON on one line.
pub fn write_json(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    value.serialize(&mut serde_json::Serializer::with_formatter(&mut *out, TerminalSafe))?;
    writeln!(out)
}

/// A JSON formatter that also escapes the characters that JSON allows and a terminal would act on.
struct TerminalSafe;

impl serde_json::ser::Formatter for TerminalSafe {
    fn write_string_fragment<W: ?Sized + Write>(&mut self, out: &mut W, fragment: &str) -> io::Result<()> {
        let is_safe = |text: &str| printable(text).len() == text.len();
        if is_safe(fragment) {
            return out.write_all(fragment.as_bytes());
        }
        fragment.chars().try_for_each(|c| match is_safe(c.encode_utf8(&mut [0; 4])) {
            true => write!(out, "{c}"),
            false => write!(out, "\\u{:04x}", u32::from(c)),
        })
    }
}
