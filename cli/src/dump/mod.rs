//! `fiberscope dump`.

mod json;
mod text;

use std::collections::HashSet;
use std::io::{self, Write};
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use fiberscope_unwinder::snapshot::{Snapshot, Target, Thread};
use fiberscope_unwinder::view::{
    Change, Comparison, Entry, FINDING_KINDS, Finding, Variables, children, compare, entries, findings,
    has_skipped_leaks, is_saved, threads,
};
use regex::Regex;

use crate::output;
use crate::subject::{self, Subject};

/// Say why a process or a core is stuck, and print every thread and every suspended continuation
#[derive(clap::Args, Default)]
#[command(
    after_help = "Examples:\n  fiberscope dump 4021\n  fiberscope dump 4021 --brief --subprocesses\n  fiberscope dump 4021 --match 'db::' --each\n  fiberscope dump 4021 --nonblocking\n  fiberscope dump nginx --json > old.json; fiberscope dump nginx --base old.json\n  fiberscope dump core --exe ./app"
)]
pub struct Arguments {
    #[command(flatten)]
    pub subject: Subject,
    /// Keep only the stacks with a matching function, file, effect, wait, peer, creation site, name, label or variable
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
    /// Show the arguments and local variables of the program's own frames
    #[arg(long, conflicts_with_all = ["nonblocking", "brief"])]
    pub locals: bool,
    /// An earlier dump's JSON, or a core: show which groups have grown or shrunk since
    #[arg(long, value_name = "OLD.json", conflicts_with = "each")]
    pub base: Option<PathBuf>,
    /// Exit with status 1 if there is a sure finding of one of these kinds; leak implies --leaks
    #[arg(long, value_name = "KIND", value_delimiter = ',', value_parser = FINDING_KINDS.map(|(kind, _)| kind))]
    pub fail_on: Vec<String>,
}

/// The threads and continuations of a snapshot that the arguments select.
struct Selection<'a> {
    snapshot: &'a Snapshot,
    threads: Vec<&'a Thread>,
    entries: Vec<Entry<'a>>,
    comparison: Option<Comparison<'a>>,
    children: Vec<Selection<'a>>,
}

impl<'a> Selection<'a> {
    /// `base` is the same process in an earlier dump.
    fn new(snapshot: &'a Snapshot, base: Option<&'a Snapshot>, arguments: &Arguments) -> Self {
        let matches = |text: &str| arguments.pattern.as_ref().is_none_or(|pattern| pattern.is_match(text));
        let selected = entries(snapshot, &matches, arguments.each);
        let child = |child: &'a Snapshot| {
            Self::new(
                child,
                base.and_then(|base| children(base).iter().find(|earlier| earlier.pid == child.pid)),
                arguments,
            )
        };
        Self {
            snapshot,
            threads: threads(snapshot, &matches),
            comparison: base.map(|base| compare(snapshot, &selected, base, entries(base, &matches, false))),
            entries: selected,
            children: children(snapshot).iter().map(child).collect(),
        }
    }

    /// Each entry, with its change if there is a base.
    fn changed_entries(&self) -> impl Iterator<Item = (&Entry<'a>, Option<&Change>)> + Clone {
        self.entries
            .iter()
            .enumerate()
            .map(|(index, entry)| (entry, self.comparison.as_ref().map(|it| &it.changes[index])))
    }
}

impl Arguments {
    fn seeks_leaks(&self) -> bool {
        self.leaks || self.fail_on.iter().any(|kind| kind == "leak")
    }
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    ensure!(
        !(arguments.nonblocking && arguments.seeks_leaks()),
        "`--fail-on leak` searches memory as it is at one moment; leave out --nonblocking"
    );
    let base = arguments
        .base
        .as_ref()
        .map(|path| anyhow::Ok(arguments.subject.open_base(path)?.snapshot()?))
        .transpose()?;
    // Never dropped: freeing the debug information and the tasks would take a tenth of the command's time.
    let mut target = ManuallyDrop::new(arguments.subject.open()?);
    let snapshot = ManuallyDrop::new(take(&mut target, &[], &arguments)?);
    warn(&snapshot, &arguments);
    if let Some(base) = base.as_ref().filter(|base| base.pid != snapshot.pid) {
        output::warn(&[format!("the base is of another process, {}, so only counts are compared", base.pid)]);
    }
    output::to_stdout(|out| write(out, &snapshot, base.as_ref(), &arguments, output::stdout_has_colour()))?;
    let is_failure =
        |finding: &Finding<'_>| finding.is_sure && arguments.fail_on.iter().any(|kind| kind == finding.kind);
    Ok(ExitCode::from(u8::from(!arguments.fail_on.is_empty() && findings(&snapshot).iter().any(is_failure))))
}

/// Takes the snapshot that `arguments` ask for. With `--subprocesses`, `orphans` count as children.
pub fn take(target: &mut Target, orphans: &[u32], arguments: &Arguments) -> Result<Snapshot> {
    if arguments.seeks_leaks() {
        target.look_for_leaks();
    }
    if arguments.locals {
        target.read_locals(if arguments.each || arguments.pattern.is_some() { usize::MAX } else { 1 });
    }
    let take = if arguments.nonblocking {
        Target::snapshot_nonblocking
    } else if arguments.blocking {
        Target::snapshot
    } else {
        Target::snapshot_with_short_stop
    };
    subject::holding_ctrl_z(|| {
        if arguments.subprocesses { target.snapshot_tree(take, orphans) } else { take(target) }
    })
}

/// Prints what the snapshot lacks, in itself and for these arguments.
pub fn warn(snapshot: &Snapshot, arguments: &Arguments) {
    output::warn(&snapshot.warnings);
    warn_of_children(snapshot, &mut snapshot.warnings.iter().collect());
    let (is_saved, groups) = (is_saved(snapshot), &snapshot.groups);
    let wants_leaks = arguments.pattern.as_ref().is_some_and(|pattern| pattern.as_str().contains("leak"));
    let lacks_leaks =
        if arguments.seeks_leaks() { is_saved } else { wants_leaks } && has_skipped_leaks(snapshot);
    let lacks_locals = || {
        snapshot.threads.iter().all(|thread| Variables::of_thread(thread).is_empty())
            && groups.iter().all(|group| Variables::of_member(group.member(0)).is_empty())
    };
    let is_grouped = || entries(snapshot, &|_| true, true).iter().any(|entry| entry.count > 1);
    let gaps = [
        (lacks_leaks && !is_saved, "leaked goroutines were not looked for; add --leaks"),
        (
            lacks_leaks && is_saved,
            "leaked goroutines were not looked for in this dump; save one with --leaks",
        ),
        (
            is_saved && arguments.locals && lacks_locals(),
            "this dump has no variables; save one with --locals",
        ),
        (
            is_saved && arguments.subprocesses && children(snapshot).is_empty(),
            "this dump has no children; if the process had some, save one with --subprocesses",
        ),
        (
            is_saved && arguments.each && is_grouped(),
            "this dump has only what each group shares; save one with --each",
        ),
    ];
    output::warn(&Vec::from_iter(
        gaps.into_iter().filter(|&(applies, _)| applies).map(|(_, text)| text.into()),
    ));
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
    base: Option<&Snapshot>,
    arguments: &Arguments,
    has_colour: bool,
) -> io::Result<()> {
    let selection = Selection::new(snapshot, base, arguments);
    if selection.comparison.as_ref().is_some_and(|comparison| comparison.is_uneven) {
        let warning = "only one of the dumps was taken with debug information, so the same tasks may show as gone and as new; take both alike";
        output::warn(&[warning.into()]);
    }
    if arguments.json {
        json::write(out, &selection, arguments.locals)
    } else {
        text::write(out, &selection, arguments, has_colour)
    }
}
