//! A dump for people.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::{self, Write};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use fiberscope_unwinder::snapshot::{Snapshot, Thread};
use fiberscope_unwinder::symbols::{Frame, Stack};
use fiberscope_unwinder::view::{
    Entry, NO_USER_STACK, Owner, Part, TreeLine, called_frame, count_of, deadlocks, entry_frame, fiber_label,
    fibers_label, frame_under_dependencies, function_label, has_crashed, has_named_fibers, holder_notes,
    idle_label, location_label, moving_label, outline, owner, pause_label, printable, repeats,
    short_function_label, signal_label, thread_doings, thread_outline, thread_wait, tree,
};

use super::{Arguments, Selection};

/// The widest that the column of function names gets. Source locations line up, except after a longer name.
const NAME_COLUMN: usize = 56;
const LONG_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default)]
struct Styles {
    heading: Style,
    boundary: Style,
    quiet: Style,
    warning: Style,
}

const COLOURS: Styles = Styles {
    heading: Style::new().bold(),
    boundary: AnsiColor::Cyan.on_default(),
    quiet: Style::new().dimmed(),
    warning: AnsiColor::Red.on_default().bold(),
};

struct Printer<'a> {
    out: &'a mut dyn Write,
    styles: Styles,
    full: bool,
    has_folded: bool,
}

pub(super) fn write(
    out: &mut dyn Write,
    selection: &Selection<'_>,
    arguments: &Arguments,
    has_colour: bool,
) -> io::Result<()> {
    let styles = if has_colour { COLOURS } else { Styles::default() };
    let mut printer = Printer { out, styles, full: arguments.full, has_folded: false };
    printer.summary(selection, arguments.pattern.is_some())?;
    printer.deadlocks(selection.snapshot)?;
    for threads in group_threads(selection, arguments) {
        printer.threads(&threads, selection.snapshot)?;
    }
    for entry in &selection.entries {
        printer.continuations(entry, selection.snapshot)?;
    }
    if printer.has_folded {
        let quiet = styles.quiet;
        writeln!(
            printer.out,
            "\n{quiet}Frames of the runtime, std and libc are folded; --full shows them.{quiet:#}"
        )?;
    }
    Ok(())
}

/// Groups threads with equal stacks. A thread stays alone if it has crashed, or runs named fibers, whose names must show.
/// A runtime's idle threads form one group, even if their stacks differ.
fn group_threads<'a>(selection: &Selection<'a>, arguments: &Arguments) -> Vec<Vec<&'a Thread>> {
    let mut groups: Vec<Vec<&Thread>> = Vec::new();
    let mut places: HashMap<Result<&str, &Stack>, usize> = HashMap::new();
    for &thread in &selection.threads {
        let single =
            arguments.each || has_named_fibers(&thread.fibers) || has_crashed(selection.snapshot, thread);
        let likeness = idle_label(&thread.stack).filter(|_| !arguments.full).ok_or(&thread.stack);
        let index = if single { groups.len() } else { *places.entry(likeness).or_insert(groups.len()) };
        match groups.get_mut(index) {
            Some(group) => group.push(thread),
            None => groups.push(vec![thread]),
        }
    }
    groups
}

impl Printer<'_> {
    fn function<'a>(&self, frame: &'a Frame) -> Cow<'a, str> {
        if self.full { function_label(frame) } else { short_function_label(frame) }
    }

    fn summary(&mut self, selection: &Selection<'_>, filtered: bool) -> io::Result<()> {
        let snapshot = selection.snapshot;
        let both = |threads: usize, continuations: usize| {
            format!(
                "{}, {}",
                count_of(threads as u64, "thread"),
                count_of(continuations as u64, "suspended continuation")
            )
        };
        let all = both(snapshot.threads.len(), snapshot.groups.iter().map(|group| group.count()).sum());
        let pause = pause_label(snapshot).unwrap_or_else(|| "from a core".into());
        let leaked: usize =
            snapshot.groups.iter().filter(|group| group.leaked).map(|group| group.count()).sum();
        let leaked = if leaked > 0 { format!(" ({leaked} leaked)") } else { String::new() };
        writeln!(
            self.out,
            "process {} ({}): {all}{leaked}; {pause}",
            snapshot.pid,
            printable(&snapshot.name)
        )?;
        if let Some(moving) = moving_label(snapshot) {
            writeln!(self.out, "left out: {moving}, which only a dump without --nonblocking can show")?;
        } else if snapshot.moving.is_none() && snapshot.pause.is_some_and(|pause| pause >= LONG_PAUSE) {
            writeln!(self.out, "--nonblocking would have let it run")?;
        }
        if let Some(signal) = &snapshot.signal {
            let warning = self.styles.warning;
            writeln!(
                self.out,
                "{warning}killed by {} in thread {}{warning:#}",
                signal_label(signal),
                signal.tid
            )?;
        }
        if filtered {
            let count = selection.entries.iter().map(|entry| entry.count).sum();
            writeln!(self.out, "matching: {}", both(selection.threads.len(), count))?;
        }
        Ok(())
    }

    fn deadlocks(&mut self, snapshot: &Snapshot) -> io::Result<()> {
        const SHOWN: usize = 10;
        let (all, warning) = (deadlocks(snapshot), self.styles.warning);
        let shown = if self.full { all.len() } else { SHOWN };
        for links in all.iter().take(shown) {
            writeln!(self.out, "\n{warning}deadlock{warning:#}")?;
            links.iter().try_for_each(|link| writeln!(self.out, "  {}", link.sentence()))?;
        }
        if let more @ 1.. = all.len().saturating_sub(shown) {
            writeln!(
                self.out,
                "\n{warning}and {}{warning:#}; --full shows all",
                count_of(more as u64, "more deadlock")
            )?;
        }
        Ok(())
    }

    fn heading(&mut self, title: &str, notes: &[String]) -> io::Result<()> {
        let Styles { heading, boundary, .. } = self.styles;
        writeln!(self.out, "\n{heading}{title}{heading:#}")?;
        notes.iter().try_for_each(|note| writeln!(self.out, "  {boundary}{note}{boundary:#}"))
    }

    fn threads(&mut self, threads: &[&Thread], snapshot: &Snapshot) -> io::Result<()> {
        const NAMED: usize = 8;
        let name = |thread: &&Thread| match &thread.name {
            Some(name) => format!("{} ({})", thread.tid, printable(name)),
            None => thread.tid.to_string(),
        };
        let mut names: Vec<String> = threads.iter().take(NAMED).map(name).collect();
        if threads.len() > NAMED {
            names.push("...".into());
        }
        let mut heading = match threads.len() {
            1 => format!("thread {}", names[0]),
            count => format!("{count} threads: {}", names.join(", ")),
        };
        if let Some(idle) = idle_label(&threads[0].stack).filter(|_| !self.full) {
            self.has_folded = true;
            return self.heading(&format!("{heading}: {}", count_of(threads.len() as u64, idle)), &[]);
        }
        let parts = thread_outline(&threads[0].stack, self.full);
        if let Some(Part::Callee(frames)) = parts.first()
            && let Some(called) = called_frame(frames)
        {
            heading += &format!(" in {}", self.function(called));
        }
        if let Some(signal) = snapshot.signal.filter(|_| has_crashed(snapshot, threads[0])) {
            heading += &format!(", which took {}", signal.name);
        }
        let waits = threads.iter().filter_map(|thread| thread_wait(thread));
        heading.extend(thread_doings(threads).iter().flat_map(|doing| [", ", doing]));
        self.heading(&heading, &holder_notes(snapshot, waits))?;
        let mut fibers = threads[0].fibers.clone();
        for (place, other) in threads[1..].iter().flat_map(|thread| thread.fibers.iter().enumerate()) {
            let Some(shared) = fibers.get_mut(place) else { continue };
            shared.id = None;
            shared.created_at.take_if(|site| Some(&*site) != other.created_at.as_ref());
        }
        let mut labels: Vec<String> = fibers.iter().map(fiber_label).collect();
        let ids = Vec::from_iter(threads.iter().filter_map(|thread| thread.fibers.last()?.id).take(NAMED));
        if let Some((label, shared)) = labels.last_mut().zip(fibers.last()).filter(|_| ids.len() > 1) {
            *label = fibers_label(shared, &ids, threads.len());
        }
        self.stack(&threads[0].stack, &parts, &labels, &[])
    }

    fn continuations(&mut self, entry: &Entry<'_>, snapshot: &Snapshot) -> io::Result<()> {
        let stack = &entry.group.stack;
        let parts = outline(stack, self.full);
        // If no effect or wait says what the continuations wait for, name the library function that the program called.
        let has_known_wait =
            entry.group.effect.is_some() || entry.fibers.last().is_some_and(|it| it.wait.is_some());
        let called = match parts.first() {
            Some(Part::Callee([.., called])) if !has_known_wait => called.function.as_ref().and(Some(called)),
            _ => None,
        };
        // If a stack has none of the program's frames, name the function that it started in, to tell the groups apart.
        let entry_of_library =
            entry_frame(stack).filter(|frame| has_known_wait && owner(frame) == Owner::Dependency);
        let place = frame_under_dependencies(stack).or(called).or(entry_of_library);
        let place = place.map(|frame| format!(", in {}", self.function(frame)));
        self.heading(
            &(entry.heading() + &place.unwrap_or_default()),
            &holder_notes(snapshot, entry.waits().iter()),
        )?;
        let mut fibers: Vec<String> = entry.fibers.iter().map(fiber_label).collect();
        if let Some((outermost, label)) = fibers.last_mut().zip(entry.base_label()) {
            *outermost = label;
        }
        match tree(entry, self.full) {
            Some((lines, trunk)) => self.stack(&trunk, &outline(&trunk, self.full), &fibers, &lines),
            None => self.stack(stack, &parts, &fibers, &[]),
        }
    }

    /// Prints a stack. `fibers` has a label for the base of each fiber in it. `tree` is printed first, and shows the
    /// futures that the innermost frame awaits at once, if there are several.
    fn stack(
        &mut self,
        stack: &Stack,
        parts: &[Part<'_>],
        fibers: &[String],
        tree: &[TreeLine<'_>],
    ) -> io::Result<()> {
        let Styles { boundary, quiet, warning, .. } = self.styles;
        let widths: Vec<usize> = parts
            .iter()
            .filter_map(|part| {
                if let Part::Frame(_, frame) = part {
                    Some(self.function(frame).chars().count())
                } else {
                    None
                }
            })
            .collect();
        self.has_folded |= widths.len() < stack.frames.len();
        let in_tree = tree
            .iter()
            .filter_map(|it| Some(it.text.chars().count() + self.function(it.frame?).chars().count()));
        let width =
            widths.into_iter().chain(in_tree).filter(|&width| width <= NAME_COLUMN).max().unwrap_or(0);

        for TreeLine { text, frame } in tree {
            write!(self.out, "       {boundary}{text}{boundary:#}")?;
            if let Some(frame) = frame {
                let (function, width) = (self.function(frame), width.saturating_sub(text.chars().count()));
                write!(self.out, "{function:width$}  {quiet}{}{quiet:#}", location_label(frame))?;
            }
            writeln!(self.out)?;
        }
        match self.full {
            true => parts.iter().try_for_each(|&part| self.part(part, fibers, width, 1))?,
            false => repeats(parts).try_for_each(|(round, times)| self.round(round, times, fibers, width))?,
        }
        if stack.frames.is_empty() && stack.end.is_complete() {
            writeln!(self.out, "       {quiet}{NO_USER_STACK}{quiet:#}")?;
        }
        if !stack.end.is_complete() {
            writeln!(self.out, "  {warning}[truncated] {}{warning:#}", stack.end)?;
        }
        let boundaries = stack.frames.iter().filter(|frame| frame.boundary).count();
        fibers.iter().skip(boundaries).try_for_each(|unreached| self.boundary(unreached))
    }

    fn round(&mut self, round: &[Part<'_>], times: usize, fibers: &[String], width: usize) -> io::Result<()> {
        if let [part] = *round {
            return self.part(part, fibers, width, times);
        }
        round.iter().try_for_each(|&part| self.part(part, fibers, width, 1))?;
        let quiet = self.styles.quiet;
        writeln!(self.out, "       {quiet}(these {} lines {times} times){quiet:#}", round.len())
    }

    fn part(&mut self, part: Part<'_>, fibers: &[String], width: usize, times: usize) -> io::Result<()> {
        let Styles { boundary, quiet, .. } = self.styles;
        match part {
            Part::Frame(index, frame) => self.frame(index, frame, width, times),
            Part::Callee(_) => Ok(()),
            Part::Between(frames) => {
                let (count, called) = (count_of(frames.len() as u64, "frame"), &frames[frames.len() - 1]);
                writeln!(self.out, "       {quiet}... {count} in {}{quiet:#}", self.function(called))
            }
            Part::Boundary(index) => self.boundary(fibers.get(index).map_or("fiber", String::as_str)),
            Part::ExternalCall => writeln!(self.out, "  {boundary}---- on the system stack{boundary:#}"),
        }
    }

    fn frame(&mut self, index: usize, frame: &Frame, width: usize, times: usize) -> io::Result<()> {
        let Styles { quiet, warning, .. } = self.styles;
        let (function, location) = (self.function(frame), location_label(frame));
        write!(self.out, "  {quiet}{index:>3}{quiet:#}  {function:width$}  {quiet}{location}")?;
        write!(self.out, "{}{quiet:#}", if frame.inlined { " (inlined)" } else { "" })?;
        if times > 1 {
            write!(self.out, " ({times} times)")?;
        }
        if frame.guessed {
            write!(self.out, " {warning}[guessed]{warning:#}")?;
        }
        writeln!(self.out)
    }

    fn boundary(&mut self, label: &str) -> io::Result<()> {
        let style = self.styles.boundary;
        writeln!(self.out, "  {style}---- {label}{style:#}")
    }
}
