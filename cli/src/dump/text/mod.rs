//! A dump for people.

mod changes;
mod groups;
mod stack;
mod summary;

use std::io::{self, Write};

use anstyle::{AnsiColor, Style};

use super::{Arguments, Selection};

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
    brief: bool,
    each: bool,
    /// The snapshot could not have been taken with `--nonblocking`.
    needs_stop: bool,
    locals: bool,
    has_folded: bool,
}

pub(super) fn write(
    out: &mut dyn Write,
    root: &Selection<'_>,
    arguments: &Arguments,
    has_colour: bool,
) -> io::Result<()> {
    let styles = if has_colour { COLOURS } else { Styles::default() };
    let Arguments { full, brief, each, locals, .. } = *arguments;
    let needs_stop = arguments.seeks_leaks() || locals;
    let mut printer = Printer { out, styles, full, brief, each, needs_stop, locals, has_folded: false };
    let is_filtered = arguments.pattern.is_some();
    printer.summary(&[root], is_filtered)?;
    printer.findings(root.snapshot)?;
    printer.groups(&[root])?;
    for processes in alike_descendants(root, each) {
        writeln!(printer.out)?;
        printer.summary(&processes, is_filtered)?;
        printer.groups(&processes)?;
    }
    if printer.has_folded && !brief {
        let quiet = styles.quiet;
        writeln!(
            printer.out,
            "\n{quiet}Frames of the runtime, std and libc are folded; --full shows them.{quiet:#}"
        )?;
    }
    Ok(())
}

/// The descendants, generation by generation. Unless `each` is set, those of a generation that have one name go together.
fn alike_descendants<'a>(root: &'a Selection<'a>, each: bool) -> Vec<Vec<&'a Selection<'a>>> {
    let (mut all, mut generation) = (Vec::<Vec<&Selection<'_>>>::new(), Vec::from_iter(&root.children));
    while !generation.is_empty() {
        all.extend(groups::by_key(generation.iter().copied(), |it| (!each).then_some(&it.snapshot.name)));
        generation = generation.into_iter().flat_map(|parent| &parent.children).collect();
    }
    all
}
