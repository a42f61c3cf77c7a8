//! Finds the lines of an assembly file at which a function's directives go.
//!
//! That takes a line table, and a function whose lines follow each other as its instructions do. One that comes from a
//! macro gets no edit: a line there may serve several functions.

use std::io::Read;
use std::path::Path;

use iced_x86::Instruction;

use crate::check::report::{Edit, LineChange};
use crate::symbols::{Symbols, open_regular};
use crate::x86;

/// How many lines a function's label may be above its first instruction.
const MAX_PREAMBLE: u32 = 64;
const MAX_SOURCE: u64 = 16 << 20;
/// The directives that describe a function as a whole. They stay when its rules are replaced.
const OF_FUNCTION: [&str; 5] =
    [".cfi_startproc", ".cfi_endproc", ".cfi_personality", ".cfi_lsda", ".cfi_signal_frame"];

/// Directives, with the index of the instruction that they come before.
type Step = (usize, Vec<String>);

/// The edit that adds `steps` to `function`, or why there can be none. If it `has_cfi`, the edit also deletes its old rules.
pub(super) fn edit(
    symbols: &Symbols,
    (function, instructions): (&str, &[Instruction]),
    steps: &[Step],
    has_cfi: bool,
) -> Result<Edit, &'static str> {
    let place = |it: &Instruction| symbols.find(it.ip()).pop().and_then(|frame| frame.file.zip(frame.line));
    let places = instructions.iter().map(place).collect::<Option<Vec<_>>>().unwrap_or_default();
    let file = Path::new(&*places.first().ok_or("it has no line table; assemble it with -g")?.0);
    let is_assembly = file.extension().is_some_and(|it| ["s", "S", "sx"].iter().any(|known| it == *known));
    if !is_assembly || places.iter().any(|(other, _)| Path::new(&**other) != file) {
        return Err("its source is not one .s or .S file");
    }
    let mut text = String::new();
    let read = open_regular(file).and_then(|file| file.take(MAX_SOURCE).read_to_string(&mut text));
    read.ok().filter(|&len| (len as u64) < MAX_SOURCE).ok_or("its source cannot be read as UTF-8")?;
    let code = Vec::from_iter(places.iter().zip(instructions).map(|(&(_, line), it)| (line, x86::text(it))));
    Ok(Edit {
        changes: changes(&text, (function, &code), steps, has_cfi)?,
        file: file.into(),
        text: text.into(),
    })
}

/// `code` has the line and the text of each instruction.
fn changes(
    text: &str,
    (function, code): (&str, &[(u32, String)]),
    steps: &[Step],
    has_cfi: bool,
) -> Result<Vec<LineChange>, &'static str> {
    const MISMATCH: &str =
        "a line is not the instruction that it should be, as when it calls a macro or the file has changed";
    let lines = Vec::from_iter(text.split_inclusive('\n'));
    let line = |number: u32| lines.get((number as usize).wrapping_sub(1)).copied().ok_or(MISMATCH);
    let (&(first, _), &(last, _)) = code.first().zip(code.last()).ok_or(MISMATCH)?;
    // The lines between the label and the first instruction may have code in another build, as for `endbr64`.
    let is_label = |number: &u32| line(*number).is_ok_and(|it| it.trim().strip_suffix(':') == Some(function));
    let start = (first.saturating_sub(MAX_PREAMBLE)..first).rfind(is_label).map_or(first, |label| label + 1);
    if (start..=last).filter_map(|number| line(number).ok()).any(is_conditional) {
        return Err("it has conditional parts, whose rules would differ between builds");
    }
    let mut changes: Vec<LineChange> = Vec::new();
    for (index, directives) in steps {
        let (before, after) = code.split_at(*index);
        let (number, instruction) = before.last().or(after.first()).ok_or(MISMATCH)?;
        let (at, source) = (if before.is_empty() { start } else { number + 1 }, line(*number)?);
        if is_in_block(&lines[..*number as usize]) {
            return Err("it is written by a macro or a repeated block");
        } else if !has_mnemonic(source, instruction) {
            return Err(MISMATCH);
        } else if before.iter().any(|(line, _)| *line >= at)
            || after.iter().any(|(line, _)| *line < at)
            || runs_on(source)
        {
            return Err("a directive would have to go in the middle of a line or of a comment");
        }
        let (indent, ending) = (indent(source), if lines[0].ends_with("\r\n") { "\r\n" } else { "\n" });
        let mut inserted =
            String::from(if source.ends_with('\n') || before.is_empty() { "" } else { ending });
        inserted.extend(directives.iter().map(|directive| format!("{indent}{directive}{ending}")));
        changes.push(LineChange { line: at, deletes: false, inserted });
    }
    for number in (first..=last).filter(|_| has_cfi) {
        let source = line(number)?.trim();
        let is_rule = source.starts_with(".cfi_") && !source.contains(';') && !runs_on(source);
        if is_rule && !OF_FUNCTION.iter().any(|it| source.starts_with(it)) {
            changes.push(LineChange { line: number, deletes: true, inserted: String::new() });
        } else if !is_rule && source.to_lowercase().contains("cfi_") {
            return Err("its rules are behind macros, or share lines with other things");
        }
    }
    changes.sort_by_key(|change| (change.line, change.deletes));
    Ok(changes)
}

/// Whether the line has the start of the instruction's mnemonic. If not, it calls a macro, or the file has changed.
fn has_mnemonic(source: &str, instruction: &str) -> bool {
    let start = instruction.get(..if instruction.starts_with('j') { 1 } else { 2 }).unwrap_or_default();
    source.to_lowercase().split([' ', '\t', ':', ';']).any(|word| word.starts_with(start))
}

fn is_conditional(source: &str) -> bool {
    let directive = source.trim_start().strip_prefix(['#', '.']).unwrap_or_default().trim_start();
    let is_prose = source.trim_start().starts_with("# ")
        && !directive.starts_with("ifdef")
        && !directive.starts_with("ifndef");
    !is_prose && ["if", "else", "elif", "endif"].iter().any(|it| directive.starts_with(it))
}

/// Whether the line goes on in the next, by a backslash or an open comment.
fn runs_on(source: &str) -> bool {
    source.trim_end().ends_with('\\') || source.rfind("/*") > source.rfind("*/")
}

/// Whether the last of `lines` is in a macro's definition, or in a block that is repeated.
fn is_in_block(lines: &[&str]) -> bool {
    let nesting = |line: &&str| match line.split_whitespace().next() {
        Some(".macro" | ".rept" | ".irp" | ".irpc") => 1,
        Some(".endm" | ".endr") => -1,
        _ => 0,
    };
    lines.iter().map(nesting).sum::<i32>() > 0
}

/// The white space with which a new line lines up with the instruction on the line `source`.
fn indent(source: &str) -> String {
    let after_label = source.split_once(':').filter(|(label, _)| !label.trim().contains([' ', '\t']));
    let rest = after_label.map_or(source, |(_, rest)| rest).trim_start();
    match &source[..source.len() - rest.len()] {
        start if start.contains('\t') => "\t".into(),
        start => " ".repeat(start.len()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The source after the edit that puts `.new` after a `push` on the line `push`, which a `ret` on the line `ret` follows.
    fn edited(text: &str, [push, ret]: [u32; 2], has_cfi: bool) -> Option<String> {
        let code = [(push, "push rbx".into()), (ret, "ret".into())];
        let changes = changes(text, ("f", &code), &[(1, vec![".new".into()])], has_cfi).ok()?;
        Some(Edit::apply(text, &changes))
    }

    #[test]
    fn a_directive_follows_its_line_in_that_lines_style_and_replaces_the_old() {
        assert_eq!(
            edited("f:  pushq %rbx\r\n ret", [1, 2], false).unwrap(),
            "f:  pushq %rbx\r\n    .new\r\n ret"
        );
        assert_eq!(
            edited("\tPUSH rbx\n\t.cfi_old\n\tret\n", [1, 3], true).unwrap(),
            "\tPUSH rbx\n\t.new\n\tret\n"
        );
    }

    #[test]
    fn a_function_starts_at_its_label_and_may_end_the_file() {
        let (text, steps) = ("f:\n _CET_ENDBR\n ret", [(0, vec![".start".into()]), (1, vec![".end".into()])]);
        let changes = changes(text, ("f", &[(3, "ret".into())]), &steps, false).unwrap();
        assert_eq!(Edit::apply(text, &changes), "f:\n .start\n _CET_ENDBR\n ret\n .end\n");
    }

    #[test]
    fn lines_that_do_not_map_to_instructions_get_no_edit() {
        for (text, lines) in [
            ("push rbx; ret\n", [1, 1]),
            ("save rbx\nret\n", [1, 2]),
            (".macro f\npush rbx\nret\n.endm\n", [2, 3]),
            ("push rbx\ncfi_push(rbx)\nret\n", [1, 3]),
            ("push rbx /* a\n b */\nret\n", [1, 3]),
            ("f:\n#if A\nnop\n#endif\npush rbx\nret\n", [5, 6]),
            ("ret\n", [5, 6]),
        ] {
            assert_eq!(edited(text, lines, true), None, "{text}");
        }
    }
}
