//! `fiberscope dump`.

mod json;
mod text;

use std::io::{self, Write};
use std::mem::ManuallyDrop;

use anyhow::Result;
use fiberscope_unwinder::snapshot::{Snapshot, Target, Thread};
use fiberscope_unwinder::view::{Entry, entries, threads};
use regex::Regex;

use crate::output;
use crate::subject::{self, Subject};

/// Print every thread and every suspended continuation of a process or a core
#[derive(clap::Args, Default)]
#[command(
    after_help = "Examples:\n  fiberscope dump 4021\n  fiberscope dump 4021 --match 'db::' --each\n  fiberscope dump 4021 --nonblocking\n  fiberscope dump core --exe ./app"
)]
pub struct Arguments {
    #[command(flatten)]
    pub subject: Subject,
    /// Keep only the stacks with a matching function, file, effect, wait, creation site or name
    #[arg(long = "match", value_name = "REGEX")]
    pub pattern: Option<Regex>,
    /// List continuations and threads singly, not grouped by stack
    #[arg(long)]
    pub each: bool,
    /// Show the frames of the runtime and the standard library too
    #[arg(long)]
    pub full: bool,
    /// Print JSON, with every frame
    #[arg(long)]
    pub json: bool,
    /// Let the process run: each stack is then true at a moment of its own, and those that keep moving are only counted
    #[arg(long)]
    pub nonblocking: bool,
    /// Search memory during the stop, however long that takes
    #[arg(long, conflicts_with = "nonblocking")]
    pub blocking: bool,
}

/// The threads and continuations of a snapshot that the arguments select.
struct Selection<'a> {
    snapshot: &'a Snapshot,
    threads: Vec<&'a Thread>,
    entries: Vec<Entry<'a>>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    // Never dropped: freeing the debug information would take a tenth of the command's time.
    let mut target = ManuallyDrop::new(arguments.subject.open()?);
    let take = if arguments.nonblocking {
        Target::snapshot_nonblocking
    } else if arguments.blocking {
        Target::snapshot
    } else {
        Target::snapshot_with_short_stop
    };
    let snapshot = subject::holding_ctrl_z(|| take(&mut target))?;
    output::warn(&snapshot.warnings);
    output::to_stdout(|out| write(out, &snapshot, &arguments, output::stdout_has_colour()))
}

pub fn write(
    out: &mut dyn Write,
    snapshot: &Snapshot,
    arguments: &Arguments,
    has_colour: bool,
) -> io::Result<()> {
    let matches = |text: &str| arguments.pattern.as_ref().is_none_or(|pattern| pattern.is_match(text));
    let selection = Selection {
        snapshot,
        threads: threads(snapshot, &matches),
        entries: entries(snapshot, &matches, arguments.each),
    };
    if arguments.json {
        json::write(out, &selection)
    } else {
        text::write(out, &selection, arguments, has_colour)
    }
}
