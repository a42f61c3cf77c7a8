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

const MAX_SOURCE: u64 = 16 << 20;
/// The directives that describe a function as a whole. They stay when its rules are replaced.
const OF_FUNCTION: [&str; 5] =
    [".cfi_startproc", ".cfi_endproc", ".cfi_personality", ".cfi_lsda", ".cfi_signal_frame"];

/// Directives, with the index of the instruction that they come before.
type Step = (usize, Vec<String>);

/// The edit that adds `steps`. If the function `has_cfi`, the edit also deletes its old rules.
pub(super) fn edit(
    symbols: &Symbols,
    instructions: &[Instruction],
    steps: &[Step],
    has_cfi: bool,
) -> Option<Edit> {
    let place = |it: &Instruction| symbols.find(it.ip()).pop().and_then(|frame| frame.file.zip(frame.line));
    let places: Vec<_> = instructions.iter().map(place).collect::<Option<_>>()?;
    let file = &places.first()?.0;
    let is_assembly = matches!(Path::new(&**file).extension()?.to_str()?, "s" | "S" | "sx");
    if !is_assembly || places.iter().any(|(other, _)| other != file) {
        return None;
    }
    let mut text = String::new();
    open_regular(Path::new(&**file)).ok()?.take(MAX_SOURCE).read_to_string(&mut text).ok()?;
    let code = Vec::from_iter(places.iter().zip(instructions).map(|(&(_, line), it)| (line, x86::text(it))));
    let changes = changes(&text, &code, steps, has_cfi).filter(|_| (text.len() as u64) < MAX_SOURCE)?;
    Some(Edit { file: Path::new(&**file).into(), text: text.into(), changes })
}

/// `code` has the line and the text of each instruction.
fn changes(text: &str, code: &[(u32, String)], steps: &[Step], has_cfi: bool) -> Option<Vec<LineChange>> {
    let lines = Vec::from_iter(text.split_inclusive('\n'));
    let line = |number: u32| lines.get((number as usize).checked_sub(1)?).copied();
    let (first, last) = (code.first()?.0, code.last()?.0);
    let mut changes: Vec<LineChange> = Vec::new();
    for (index, directives) in steps {
        let (before, after) = code.split_at(*index);
        let (number, instruction) = before.last().or(after.first())?;
        let at = if before.is_empty() { *number } else { number + 1 };
        let source =
            line(*number).filter(|source| source.ends_with('\n') && has_mnemonic(source, instruction))?;
        let splits_there =
            before.iter().all(|(line, _)| *line < at) && after.iter().all(|(line, _)| *line >= at);
        if !splits_there || is_in_block(&lines[..*number as usize]) {
            return None;
        }
        let (indent, ending) = (indent(source), if source.ends_with("\r\n") { "\r\n" } else { "\n" });
        let inserted = directives.iter().map(|directive| format!("{indent}{directive}{ending}")).collect();
        changes.push(LineChange { line: at, deletes: false, inserted });
    }
    for number in (first..=last).filter(|_| has_cfi) {
        let source = line(number)?.trim();
        let is_rule = source.starts_with(".cfi_") && !source.contains(';');
        if is_rule && !OF_FUNCTION.iter().any(|it| source.starts_with(it)) {
            changes.push(LineChange { line: number, deletes: true, inserted: String::new() });
        } else if !is_rule && may_hide_rules(source) {
            return None;
        }
    }
    changes.sort_by_key(|change| (change.line, change.deletes));
    Some(changes)
}

/// Whether the line has the start of the instruction's mnemonic. If not, it calls a macro, or the file has changed.
fn has_mnemonic(source: &str, instruction: &str) -> bool {
    let start = instruction.get(..if instruction.starts_with('j') { 1 } else { 2 }).unwrap_or_default();
    source.to_lowercase().split([' ', '\t', ':', ';']).any(|word| word.starts_with(start))
}

/// Whether a line that is not a rule may have one all the same, or may switch some off.
fn may_hide_rules(source: &str) -> bool {
    source.to_lowercase().contains("cfi_") || source.starts_with("#if") || source.starts_with(".if")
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
        let changes = changes(text, &code, &[(1, vec![".new".into()])], has_cfi)?;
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
    fn lines_that_do_not_map_to_instructions_get_no_edit() {
        for (text, lines) in [
            ("push rbx; ret\n", [1, 1]),
            ("save rbx\nret\n", [1, 2]),
            (".macro f\npush rbx\nret\n.endm\n", [2, 3]),
            ("push rbx\ncfi_push(rbx)\nret\n", [1, 3]),
            ("ret\n", [5, 6]),
        ] {
            assert_eq!(edited(text, lines, true), None, "{text}");
        }
    }
}
