//! `fiberscope report`.

use std::path::PathBuf;

use anyhow::Result;

use crate::output;
use crate::profile::{self, Destination, Style, folded};

/// Turn folded text into a flamegraph or another format, or compare two
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  fiberscope report app.folded -o app.pb.gz\n  fiberscope report after.folded --base before.folded -o change.svg"
)]
pub struct Arguments {
    /// The profile to read; - is standard input
    folded: PathBuf,
    /// An earlier profile: colour each function by how its share has changed since
    #[arg(long, value_name = "FOLDED")]
    base: Option<PathBuf>,
    /// Where to write: .svg, .folded, .pb.gz (pprof) or .json.gz (Firefox Profiler); - is folded text on standard output. May be repeated
    #[arg(short, long, value_name = "FILE", required = true, value_parser = Destination::parser())]
    output: Vec<Destination>,
    /// Merge the flamegraph's stacks from their innermost frames
    #[arg(long)]
    invert: bool,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let read = |path: &PathBuf| {
        folded::read(path).inspect(|profile| {
            if profile.total() == 0 {
                output::warn(&[format!("{} has no samples", path.display())]);
            }
        })
    };
    let (profile, base) = (read(&arguments.folded)?, arguments.base.as_ref().map(read).transpose()?);
    let style = Style { invert: arguments.invert, ..Style::default() };
    profile::write_all(&arguments.output, |destination| match &base {
        Some(base) => destination.write_difference(base, &profile, style),
        None => destination.write(&profile, style),
    })
}
