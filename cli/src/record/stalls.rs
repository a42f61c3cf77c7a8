//! The text that `record --stalls` prints.

use std::io::{self, Write};
use std::time::Duration;

use fiberscope_unwinder::sample::{Engine, Measure, Progress};
use fiberscope_unwinder::view::{Call, Stalls, TaskStalls, count_of, seconds_label};

use crate::output::tell;

const MAX_TASKS: usize = 10;
/// A longer stack loses frames from its middle.
const MAX_FRAMES: usize = 16;

fn label(time: Duration) -> String {
    seconds_label(time.as_secs_f64())
}

/// Says how coarse the search is, if stalls are looked for with ptrace.
pub fn announce(measure: &Measure, progress: &Progress) {
    if let (&Measure::Stalls(limit), Engine::Ptrace) = (measure, progress.engine) {
        let error = 2 * Duration::from_secs(1) / progress.frequency;
        tell(format_args!(
            "without bpf, the limit is coarser: a stall under {} may be missed, and a length may be off by {} or more",
            label(limit + error),
            label(error)
        ));
    }
}

pub fn write(out: &mut dyn Write, stalls: &Stalls) -> io::Result<()> {
    let (tasks, limit) = (stalls.tasks(), label(stalls.limit).replace(".0 ", " "));
    if tasks.is_empty() {
        return writeln!(out, "no stalls of {limit} or more were found");
    }
    let count = count_of(tasks.iter().map(|task| task.count).sum(), "stall");
    writeln!(out, "{count} of {limit} or more, in {} of task", count_of(tasks.len() as u64, "kind"))?;
    for task in tasks.iter().take(MAX_TASKS) {
        writeln!(out, "\n{}", heading(task))?;
        if task.unsure > 0 {
            let which =
                if task.unsure == task.count { String::new() } else { format!(" of {}", task.unsure) };
            writeln!(
                out,
                "  not sure{which}: no count of turns could be read, so one stall may be several turns"
            )?;
        }
        for (share, calls) in task.causes() {
            writeln!(out, "  {:.0}% in", 100.0 * share)?;
            write_stack(out, calls)?;
        }
    }
    if let Some(more @ 1..) = tasks.len().checked_sub(MAX_TASKS) {
        writeln!(
            out,
            "\nand {} of task; with `--split task` the profile names all",
            count_of(more as u64, "more kind")
        )?;
    }
    Ok(())
}

fn heading(stalls: &TaskStalls) -> String {
    let TaskStalls { task, count, longest, sum, .. } = stalls;
    if *count == 0 {
        return format!("task {task}: a stall goes on, with {} in this period", label(stalls.time()));
    }
    let mut text = format!(
        "task {task}: {}, longest {}, {} in all",
        count_of(*count, "stall"),
        label(*longest),
        label(sum.length)
    );
    for (part, name) in [(sum.slept, "asleep"), (sum.delayed, "waiting for a processor")] {
        let percent = 100.0 * part.div_duration_f64(sum.length);
        if percent >= 5.0 {
            text += &format!(", {percent:.0}% {name}");
        }
    }
    text + if sum.is_unfinished { ", not over when the recording ended" } else { "" }
}

/// Writes `calls` innermost first.
fn write_stack(out: &mut dyn Write, calls: &[Call]) -> io::Result<()> {
    let mut shown = Vec::from_iter(calls.iter().rev().map(|call| (call.function.clone(), &*call.location)));
    if let Some(extra @ 1..) = shown.len().checked_sub(MAX_FRAMES) {
        let start = MAX_FRAMES * 3 / 4;
        shown.splice(start..=start + extra, [(format!("... {} more frames", extra + 1), "")]);
    }
    let width = shown.iter().map(|(function, _)| function.chars().count()).max().unwrap_or(0);
    shown.iter().try_for_each(|(function, location)| {
        writeln!(out, "{}", format!("      {function:width$}  {location}").trim_end())
    })
}
