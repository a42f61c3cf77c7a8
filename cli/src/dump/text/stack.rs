//! Prints one stack.

use std::borrow::Cow;
use std::io;

use fiberscope_unwinder::symbols::{Frame, Stack};
use fiberscope_unwinder::view::{
    Local, NO_USER_STACK, Part, TreeLine, Variables, count_of, function_label, local_label, location_label,
    repeats, short_function_label,
};

use super::{Printer, Styles};

/// The widest that the column of function names gets. Source locations line up, except after a longer name.
const NAME_COLUMN: usize = 56;

impl Printer<'_> {
    pub(super) fn function<'a>(&self, frame: &'a Frame) -> Cow<'a, str> {
        if self.full { function_label(frame) } else { short_function_label(frame) }
    }

    /// Prints a stack. `fibers` has a label for the base of each fiber in it. `tree` is printed first, and shows the
    /// futures that the innermost frame awaits at once, if there are several. Its first branch has `above` frames, which `variables` count too.
    pub(super) fn stack(
        &mut self,
        stack: &Stack,
        parts: &[Part<'_>],
        fibers: &[String],
        (tree, above): (&[TreeLine<'_>], usize),
        variables: Variables<'_>,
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

        for TreeLine { text, frame, index } in tree {
            write!(self.out, "       {boundary}{text}{boundary:#}")?;
            if let Some(frame) = frame {
                let (function, width) = (self.function(frame), width.saturating_sub(text.chars().count()));
                write!(self.out, "{function:width$}  {quiet}{}{quiet:#}", location_label(frame))?;
            }
            writeln!(self.out)?;
            index.iter().try_for_each(|&index| {
                self.variables(&format!("{boundary}{text}{boundary:#}"), variables.at(index))
            })?;
        }
        if self.full || !variables.is_empty() {
            for &part in parts {
                self.part(part, fibers, width, 1)?;
                if let Part::Frame(index, _) = part {
                    self.variables("", variables.at(above + index))?;
                }
            }
        } else {
            repeats(parts).try_for_each(|(round, times)| self.round(round, times, fibers, width))?;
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

    fn variables(&mut self, margin: &str, variables: &[Local]) -> io::Result<()> {
        variables
            .iter()
            .try_for_each(|local| writeln!(self.out, "       {margin}    {}", local_label(local, self.full)))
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
