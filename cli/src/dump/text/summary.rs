//! Prints the lines that come before the stacks: what was read, and the findings.

use std::io;
use std::time::Duration;

use fiberscope_unwinder::snapshot::{Group, Snapshot};
use fiberscope_unwinder::view::{
    children_note, count_of, findings, is_live, is_saved, moving_label, pause_label, printable, signal_label,
    thread_call, unchecked,
};

use super::Printer;
use super::groups::first_few;
use crate::dump::Selection;

const LONG_PAUSE: Duration = Duration::from_millis(50);

fn counts(threads: usize, continuations: usize) -> String {
    format!(
        "{}, {}",
        count_of(threads as u64, "thread"),
        count_of(continuations as u64, "suspended continuation")
    )
}

fn is_halted(snapshot: &Snapshot) -> bool {
    snapshot
        .threads
        .first()
        .is_some_and(|thread| matches!(thread_call(snapshot, thread).state, Some("stopped" | "frozen")))
}

impl Printer<'_> {
    /// Prints the first lines for one process, or for several that have the same name.
    pub(super) fn summary(&mut self, processes: &[&Selection<'_>], is_filtered: bool) -> io::Result<()> {
        let snapshots = || processes.iter().map(|it| it.snapshot);
        let Some(slowest) = snapshots().max_by_key(|snapshot| snapshot.longest_stop()) else { return Ok(()) };
        let groups = || snapshots().flat_map(|snapshot| &snapshot.groups);
        let all = counts(snapshots().map(|it| it.threads.len()).sum(), groups().map(Group::count).sum());
        let leaked: usize = groups().filter(|group| group.leaked).map(Group::count).sum();
        let leaked = if leaked > 0 { format!(" ({leaked} leaked)") } else { String::new() };
        let (name, pause) =
            (printable(&slowest.name), pause_label(slowest).unwrap_or_else(|| "from a core".into()));
        let pause = if is_saved(slowest) { format!("{pause}; from a saved dump") } else { pause };
        match processes.len() {
            1 => writeln!(self.out, "process {} ({name}): {all}{leaked}; {pause}", slowest.pid)?,
            count => {
                let ids = first_few(snapshots().map(|snapshot| snapshot.pid.to_string()));
                writeln!(self.out, "{count} processes {ids} ({name}): {all}{leaked}; at worst {pause}")?;
            }
        }
        if let Some(moving) = snapshots().max_by_key(|snapshot| snapshot.moving).and_then(moving_label) {
            writeln!(self.out, "left out: {moving}, which only a dump without --nonblocking can show")?;
        } else if slowest.moving.is_none()
            && !self.needs_stop
            && is_live(slowest)
            && !is_halted(slowest)
            && slowest.pause.is_some_and(|pause| pause >= LONG_PAUSE)
        {
            writeln!(self.out, "--nonblocking would have let it run")?;
        }
        if let Some(signal) = &slowest.signal {
            let warning = self.styles.warning;
            writeln!(
                self.out,
                "{warning}killed by {} in thread {}{warning:#}",
                signal_label(signal),
                signal.tid
            )?;
        }
        if let Some(line) = super::changes::summary(processes) {
            writeln!(self.out, "{line}")?;
        }
        if is_filtered {
            let continuations = processes.iter().flat_map(|it| &it.entries).map(|entry| entry.count).sum();
            writeln!(
                self.out,
                "matching: {}",
                counts(processes.iter().map(|it| it.threads.len()).sum(), continuations)
            )?;
        }
        Ok(())
    }

    pub(super) fn findings(&mut self, snapshot: &Snapshot) -> io::Result<()> {
        const SHOWN: usize = 10;
        let (all, warning, quiet) = (findings(snapshot), self.styles.warning, self.styles.quiet);
        let (shown, rest) = all.split_at(if self.full { all.len() } else { all.len().min(SHOWN) });
        for finding in shown {
            writeln!(self.out, "\n{warning}{}{warning:#}", finding.title)?;
            finding.sentences.iter().try_for_each(|sentence| writeln!(self.out, "  {sentence}"))?;
        }
        if !rest.is_empty() {
            let are_deadlocks = rest.iter().all(|finding| finding.is_sure && finding.kind == "deadlock");
            let more =
                count_of(rest.len() as u64, if are_deadlocks { "more deadlock" } else { "more finding" });
            writeln!(self.out, "\n{warning}and {more}{warning:#}; --full shows all")?;
        }
        let gaps = Some(unchecked(snapshot)).filter(|gaps| !gaps.is_empty()).map(|gaps| gaps.join("; "));
        let children = children_note(snapshot);
        match gaps {
            Some(gaps) if all.is_empty() => {
                writeln!(self.out, "no findings; {quiet}not checked: {gaps}{quiet:#}")?
            }
            Some(gaps) => writeln!(self.out, "\n{quiet}not checked: {gaps}{quiet:#}")?,
            None if all.is_empty() => writeln!(self.out, "no findings")?,
            None if children.is_some() => writeln!(self.out)?,
            None => {}
        }
        match children {
            Some(children) if snapshot.pause.is_some() => {
                writeln!(self.out, "not read: child {children}; add --subprocesses")
            }
            Some(children) => writeln!(self.out, "not in the core: child {children}"),
            None => Ok(()),
        }
    }
}
