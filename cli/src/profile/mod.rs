//! The files that a profile is written to.

mod firefox;
pub mod folded;
pub mod pprof;
mod svg;

use std::ffi::OsString;
use std::fmt;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, bail};
use clap::builder::{PathBufValueParser, TypedValueParser};
use fiberscope_unwinder::view::{Profile, View};
use flate2::Compression;
use flate2::write::GzEncoder;

use self::pprof::Part;
use crate::output;

pub const DEFAULT_PATH: &str = "flamegraph.svg";
const STDOUT: &str = "-";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Svg,
    Folded,
    Pprof,
    Firefox,
}

const ENDINGS: [(&str, Format); 4] = [
    (".svg", Format::Svg),
    (".folded", Format::Folded),
    (".pb.gz", Format::Pprof),
    (".json.gz", Format::Firefox),
];

/// How to show a profile. `view.full` and `invert` affect only SVG flamegraphs.
#[derive(Clone, Copy, Default)]
pub struct Style {
    pub view: View,
    pub invert: bool,
}

/// A path whose ending names a format.
#[derive(Clone)]
pub struct Destination {
    path: PathBuf,
    pub format: Format,
}

impl Destination {
    pub fn new(path: PathBuf) -> Result<Self, &'static str> {
        if path == Path::new(STDOUT) {
            return Ok(Self { path, format: Format::Folded });
        }
        let name = path.to_string_lossy().to_lowercase();
        let found = ENDINGS.iter().find(|(ending, _)| name.ends_with(ending));
        found
            .map(|&(_, format)| Self { path, format })
            .ok_or("the ending picks the format; use .svg, .folded, .pb.gz or .json.gz")
    }

    pub fn parser() -> impl TypedValueParser<Value = Self> {
        PathBufValueParser::new().try_map(Self::new)
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_stdout() {
            return Ok(());
        }
        output::check_writable(&self.path).map_err(|error| output::name_option(error, "-o"))
    }

    /// This destination with the UTC time before the ending: `app-20261224T190000Z.svg`. If that file exists, `-2` or a
    /// higher number follows the time.
    pub fn at(&self, time: SystemTime) -> Self {
        let name = self.path.as_os_str().as_bytes();
        let Some((ending, _)) =
            ENDINGS.iter().find(|&&(_, format)| format == self.format && !self.is_stdout())
        else {
            return self.clone();
        };
        let (start, ending) = name.split_at(name.len().saturating_sub(ending.len()));
        let time = humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "");
        let numbered = |number: u32| {
            let number = if number == 1 { String::new() } else { format!("-{number}") };
            PathBuf::from(OsString::from_vec(
                [start, b"-", time.as_bytes(), number.as_bytes(), ending].concat(),
            ))
        };
        Self {
            path: (1..).map(numbered).find(|path| !path.exists()).unwrap_or_default(),
            format: self.format,
        }
    }

    pub fn is_stdout(&self) -> bool {
        self.path == Path::new(STDOUT)
    }

    fn write_with(&self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        if self.is_stdout() { output::to_stdout(write) } else { output::to_file(&self.path, write) }
    }

    pub fn write(&self, profile: &Profile, Style { view, invert }: Style) -> Result<()> {
        self.write_with(|out| match self.format {
            Format::Svg => svg::write(out, profile, view, invert),
            Format::Folded => folded::write(out, profile, View { full: true, ..view }),
            Format::Pprof => {
                compressed(out, |out| out.write_all(&pprof::encode(profile, &Part::whole(profile))))
            }
            Format::Firefox => compressed(out, |out| firefox::write(out, profile)),
        })
    }

    pub fn write_difference(&self, base: &Profile, profile: &Profile, style: Style) -> Result<()> {
        match self.format {
            Format::Svg => self.write_with(|out| svg::write_difference(out, base, profile, style.invert)),
            Format::Folded => self.write_with(|out| folded::write_both(out, base, profile)),
            _ => bail!(
                "{self} cannot hold two profiles; with --base use .svg or .folded, or give pprof two files and -diff_base"
            ),
        }
    }
}

/// Tries every destination, even after a failure, and prints the name of each file written. Returns the first error.
pub fn write_all(destinations: &[Destination], write: impl Fn(&Destination) -> Result<()>) -> Result<()> {
    let written = destinations.iter().map(|destination| {
        write(destination).map_err(|error| output::name_option(error, "-o"))?;
        if !destination.is_stdout() {
            output::tell(format_args!("wrote {destination}"));
        }
        Ok(())
    });
    written.collect::<Vec<Result<()>>>().into_iter().collect()
}

pub fn compressed(
    out: &mut dyn Write,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = BufWriter::new(GzEncoder::new(out, Compression::fast()));
    write(&mut buffer)?;
    buffer.into_inner()?.finish().map(drop)
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}
