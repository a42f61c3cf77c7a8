//! The files that a profile is written to.

mod folded;
mod svg;

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PathBufValueParser, TypedValueParser};
use fiberscope_unwinder::sample::Profile;

use crate::output;

pub const DEFAULT_PATH: &str = "flamegraph.svg";

#[derive(Clone, Copy)]
enum Format {
    Svg,
    Folded,
}

/// A path whose ending names a format.
#[derive(Clone)]
pub struct Destination {
    path: PathBuf,
    format: Format,
}

impl Destination {
    pub fn parser() -> impl TypedValueParser<Value = Self> {
        PathBufValueParser::new().try_map(|path: PathBuf| {
            let format =
                match path.extension().and_then(|ending| ending.to_str()).map(str::to_lowercase).as_deref() {
                    Some("svg") => Format::Svg,
                    Some("folded") => Format::Folded,
                    _ => return Err("the ending picks the format; use .svg or .folded"),
                };
            Ok(Self { path, format })
        })
    }

    pub fn check_writable(&self) -> Result<()> {
        output::check_writable(&self.path)
    }

    /// `full` keeps every frame in a picture. Other formats always have them all.
    pub fn write(&self, profile: &Profile, full: bool) -> Result<()> {
        output::to_file(&self.path, |out| match self.format {
            Format::Svg => svg::write(out, profile, full),
            Format::Folded => folded::write(out, profile),
        })
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}
