//! `fiberscope core`.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::view::{count_of, entries, printable, short_function_label, top_frame};
use regex::Regex;

use crate::{output, processes, subject};

/// gdb takes minutes to open a core with more threads than this.
const MANY_THREADS: usize = 10_000;

/// Write a core in which suspended continuations are threads, for gdb or lldb
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true), after_help = "Example:\n  fiberscope core 4021 -o app.core && gdb ./app app.core")]
pub struct Arguments {
    /// The id or the name of the process to copy. It is stopped for as long as that takes
    #[arg(value_name = "PID|NAME", group = "subject")]
    process: Option<PathBuf>,
    /// The same
    #[arg(short, long, group = "subject")]
    pid: Option<PathBuf>,
    /// Where to write the core
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Add only the continuations with a matching function, file, effect, wait, creation site or name
    #[arg(long = "match", value_name = "REGEX")]
    pattern: Option<Regex>,
    /// Add every continuation, not one of each group
    #[arg(long)]
    each: bool,
}

pub fn run(arguments: Arguments) -> Result<()> {
    ensure!(
        arguments.output != Path::new("-"),
        "a core is written out of order, so it cannot go to standard output; name a file with -o"
    );
    let pid = processes::require(&arguments.process.clone().or(arguments.pid.clone()).unwrap_or_default())?;
    let lines = output::to_private_file(&arguments.output, |file| write(file, pid, &arguments))
        .map_err(|error| output::name_option(error, "-o"))?;
    output::to_stdout(|out| lines.iter().try_for_each(|line| writeln!(out, "{line}")))?;
    let path = arguments.output.display();
    output::tell(format_args!(
        "wrote {path}; open it with `gdb PROGRAM {path}`, and pick one with `thread N`"
    ));
    Ok(())
}

/// Writes the core. Returns a summary line, then a line for each added thread with its number in a debugger.
fn write(file: &File, pid: u32, arguments: &Arguments) -> Result<Vec<String>> {
    let mebibytes = Target::size_of_core(pid)?.div_ceil(1 << 20);
    output::tell(format_args!("writing about {mebibytes} MiB, for which process {pid} is stopped"));
    let core = subject::holding_ctrl_z(|| Target::write_core(pid, file))?;
    let snapshot = &core.snapshot;
    output::warn(&snapshot.warnings);
    let matches = |text: &str| arguments.pattern.as_ref().is_none_or(|pattern| pattern.is_match(text));
    let entries = entries(snapshot, &matches, arguments.each);
    let ids = core.finish(entries.iter().map(|entry| (entry.group, entry.first)))?;
    if entries.len() > MANY_THREADS {
        output::warn(&[format!(
            "a debugger will be slow to open {} threads; choose fewer with --match",
            entries.len()
        )]);
    }

    let left_out = entries.iter().zip(&ids).filter(|(_, id)| id.is_none());
    if let count @ 1.. = left_out.map(|(entry, _)| entry.count).sum::<usize>() {
        output::warn(&[format!(
            "{} got no thread, for lack of a stack that can be read, as is so for every async task; `dump` lists them from this core",
            count_of(count as u64, "continuation")
        )]);
    }

    let threads = snapshot.threads.len();
    let added = entries.iter().zip(ids).filter_map(|(entry, id)| Some((entry, id?)));
    let mut lines: Vec<String> = Vec::new();
    for (number, (entry, id)) in (threads + 1..).zip(added) {
        let function =
            top_frame(&entry.group.stack).map(|frame| format!(", in {}", short_function_label(frame)));
        let one_of = if entry.count > 1 { "one of " } else { "" };
        lines.push(format!(
            "thread {number} (LWP {id}): {one_of}{}{}",
            entry.heading(),
            function.unwrap_or_default()
        ));
    }
    let summary = format!(
        "process {} ({}): {}, and {} for continuations; stopped for {:.1} ms",
        snapshot.pid,
        printable(&snapshot.name),
        count_of(threads as u64, "thread"),
        lines.len(),
        snapshot.pause.unwrap_or_default().as_secs_f64() * 1000.0
    );
    lines.insert(0, summary);
    Ok(lines)
}
