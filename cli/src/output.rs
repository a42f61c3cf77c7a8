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

/// Writes one line to standard error. It may quote the target, so it is made safe to print.
pub fn tell(message: impl Display) {
    // With standard error gone there is nobody to tell.
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
}

pub fn stdout_has_colour() -> bool {
    let is = |name: &str, test: fn(&str) -> bool| std::env::var(name).is_ok_and(|value| test(&value));
    io::stdout().is_terminal()
        && !is("NO_COLOR", |value| !value.is_empty())
        && !is("TERM", |value| value == "dumb")
}

/// A reader that has seen enough, like `head`, is no error.
pub fn to_stdout(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    match buffered(io::stdout().lock(), write) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Fails now if [`to_file`] is bound to.
pub fn check_writable(path: &Path) -> Result<()> {
    let checked =
        if path.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Draft::new(path).map(drop) };
    checked.map_err(|cause| cannot_write(path, cause))
}

/// Replaces the file only once all of it has been written.
pub fn to_file(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let written = Draft::new(path).and_then(|draft| match draft {
        Some(draft) => buffered(&draft.file, write).and_then(|()| draft.finish()),
        None => buffered(File::create(path)?, write),
    });
    written.map_err(|cause| cannot_write(path, cause))
}

/// Like [`to_file`], for a file that is written out of order and that only its owner may read.
pub fn to_private_file<T>(path: &Path, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
    let fail = |cause: io::Error| cannot_write(path, cause);
    let draft =
        Draft::new(path).map_err(fail)?.ok_or_else(|| fail(io::Error::other("it is not a regular file")))?;
    draft.file.set_permissions(Permissions::from_mode(0o600)).map_err(fail)?;
    let result = write(&draft.file)?;
    draft.finish().map(|()| result).map_err(fail)
}

/// Its remedy fits any caller. [`failure`](crate::failure) adds the option to use.
#[derive(Debug)]
pub struct CannotWrite {
    path: PathBuf,
    cause: io::Error,
}

impl Display for CannotWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, cause } = self;
        let what = if cause.kind() == io::ErrorKind::InvalidData { "format" } else { "place" };
        let cause: &dyn Display =
            if cause.kind() == io::ErrorKind::NotFound { &"no such folder" } else { cause };
        write!(f, "cannot write {}: {cause}; choose another {what}", path.display())
    }
}

impl std::error::Error for CannotWrite {}

fn cannot_write(path: &Path, cause: io::Error) -> anyhow::Error {
    CannotWrite { path: path.into(), cause }.into()
}

fn buffered(out: impl Write, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    write(&mut out)?;
    out.flush()
}

/// On one line.
pub fn write_json(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    value.serialize(&mut serde_json::Serializer::with_formatter(&mut *out, TerminalSafe))?;
    writeln!(out)
}

/// Also escapes the characters that JSON allows and a terminal would act on.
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
