//! `fiberscope dump`.

mod json;
mod text;

use std::collections::HashSet;
use std::io::{self, Write};
use std::mem::ManuallyDrop;

use anyhow::Result;
use fiberscope_unwinder::snapshot::{Snapshot, Target, Thread};
use fiberscope_unwinder::view::{Entry, children, entries, has_skipped_leaks, threads};
use regex::Regex;

use crate::output;
use crate::subject::{self, Subject};

/// Say why a process or a core is stuck, and print every thread and every suspended continuation
#[derive(clap::Args, Default)]
#[command(
    after_help = "Examples:\n  fiberscope dump 4021\n  fiberscope dump 4021 --brief --subprocesses\n  fiberscope dump 4021 --match 'db::' --each\n  fiberscope dump 4021 --nonblocking\n  fiberscope dump core --exe ./app"
)]
pub struct Arguments {
    #[command(flatten)]
    pub subject: Subject,
    /// Keep only the stacks with a matching function, file, effect, wait, peer, creation site, name or label
    #[arg(long = "match", value_name = "REGEX")]
    pub pattern: Option<Regex>,
    /// List continuations and threads singly, not grouped by stack
    #[arg(long)]
    pub each: bool,
    /// Show the frames of the runtime and the standard library too
    #[arg(long)]
    pub full: bool,
    /// Print the findings, and one line for each group
    #[arg(long, conflicts_with = "json")]
    pub brief: bool,
    /// Read the process's children too, and theirs, and merge those that look alike
    #[arg(long)]
    pub subprocesses: bool,
    /// Print JSON, with every frame
    #[arg(long)]
    pub json: bool,
    /// Let the process run: each stack is then true at a moment of its own, and those that keep moving are only counted
    #[arg(long)]
    pub nonblocking: bool,
    /// Search memory during the stop, however long that takes
    #[arg(long, conflicts_with = "nonblocking")]
    pub blocking: bool,
    /// Search Go's heap for goroutines that can never wake
    #[arg(long, conflicts_with = "nonblocking")]
    pub leaks: bool,
}

/// The threads and continuations of a snapshot that the arguments select.
struct Selection<'a> {
    snapshot: &'a Snapshot,
    threads: Vec<&'a Thread>,
    entries: Vec<Entry<'a>>,
    children: Vec<Selection<'a>>,
}

impl<'a> Selection<'a> {
    fn new(snapshot: &'a Snapshot, arguments: &Arguments) -> Self {
        let matches = |text: &str| arguments.pattern.as_ref().is_none_or(|pattern| pattern.is_match(text));
        Self {
            snapshot,
            threads: threads(snapshot, &matches),
            entries: entries(snapshot, &matches, arguments.each),
            children: children(snapshot).iter().map(|child| Self::new(child, arguments)).collect(),
        }
    }
}

pub fn run(arguments: Arguments) -> Result<()> {
    // Never dropped: freeing the debug information would take a tenth of the command's time.
    let mut target = ManuallyDrop::new(arguments.subject.open()?);
    if arguments.leaks {
        target.look_for_leaks();
    }
    let take = if arguments.nonblocking {
        Target::snapshot_nonblocking
    } else if arguments.blocking {
        Target::snapshot
    } else {
        Target::snapshot_with_short_stop
    };
    let snapshot = subject::holding_ctrl_z(|| {
        if arguments.subprocesses { target.snapshot_tree(take) } else { take(&mut target) }
    })?;
    output::warn(&snapshot.warnings);
    warn_of_children(&snapshot, &mut snapshot.warnings.iter().collect());
    let seeks_leaks = arguments.pattern.as_ref().is_some_and(|pattern| pattern.as_str().contains("leak"));
    if seeks_leaks && !arguments.leaks && has_skipped_leaks(&snapshot) {
        output::warn(&["leaked goroutines were not looked for; add --leaks".into()]);
    }
    output::to_stdout(|out| write(out, &snapshot, &arguments, output::stdout_has_colour()))
}

/// Prints the warnings of the descendants, less those that are `known`, since workers repeat each other's.
fn warn_of_children<'a>(snapshot: &'a Snapshot, known: &mut HashSet<&'a String>) {
    for child in children(snapshot) {
        let new = child.warnings.iter().filter(|warning| known.insert(warning));
        output::warn(&Vec::from_iter(new.map(|warning| format!("in process {}: {warning}", child.pid))));
        warn_of_children(child, known);
    }
}

pub fn write(
    out: &mut dyn Write,
    snapshot: &Snapshot,
    arguments: &Arguments,
    has_colour: bool,
) -> io::Result<()> {
    let selection = Selection::new(snapshot, arguments);
    if arguments.json {
        json::write(out, &selection)
    } else {
        text::write(out, &selection, arguments, has_colour)
    }
}
