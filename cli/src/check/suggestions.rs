//! The text of `check --suggest`: a patch for the functions that have an edit, and a listing for each of the others.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::Path;

use fiberscope_unwinder::check::{Edit, LineChange, Suggestion};
use fiberscope_unwinder::view::printable;
use similar::TextDiff;

use super::paths;

pub(super) fn write(out: &mut dyn Write, suggestions: &[Suggestion]) -> io::Result<()> {
    for (suggestion, reason) in suggestions.iter().filter_map(|it| Some((it, it.edit.as_ref().err()?))) {
        listing(suggestion).iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
        writeln!(out, "        = note: it is not in the patch, because {reason}\n")?;
    }
    match patch(suggestions)? {
        patch if patch.is_empty() => Ok(()),
        patch => writeln!(out, "help: `git apply` or `patch -p1` takes this output as it is\n{patch}"),
    }
}

/// A heading, and a line for each directive.
pub(super) fn listing(suggestion: &Suggestion) -> Vec<String> {
    let Suggestion { function, module, address, .. } = suggestion;
    let how = if suggestion.replaces_cfi { "in place of its rules" } else { "which has no CFI" };
    let mut lines = vec![format!("help: directives for `{function}` ({module} at {address:#x}), {how}")];
    let width =
        suggestion.advice.iter().flat_map(|it| &it.after).map(|line| line.text.len()).max().unwrap_or(0);
    for advice in &suggestion.advice {
        let mut beside = advice.after.as_ref().map(|line| (format!("+{}", line.offset), &*line.text));
        for directive in &advice.directives {
            let (offset, instruction) = beside.take().unwrap_or_default();
            lines.push(format!("  {offset:>5} | {instruction:width$}  {directive}"));
        }
    }
    if let Some(offset) = suggestion.doubtful_from {
        lines.push(format!(
            "        = note: at +{offset} the frame cannot be followed for sure, as after a switch of stacks or in data; check the rules from there on"
        ));
    }
    lines
}

/// One unified diff with all the edits. A function that is in several of the checked files is edited once.
pub(super) fn patch(suggestions: &[Suggestion]) -> io::Result<String> {
    let mut files: BTreeMap<&Path, (&str, Vec<LineChange>)> = BTreeMap::new();
    let mut seen: BTreeSet<(&Path, &str)> = BTreeSet::new();
    for (function, edit) in suggestions.iter().filter_map(|it| Some((&*it.function, it.edit.as_ref().ok()?)))
    {
        if seen.insert((&edit.file, function)) {
            files.entry(&edit.file).or_insert((&edit.text, Vec::new())).1.extend_from_slice(&edit.changes);
        }
    }
    let (root, mut patch) = (paths::source_root()?, String::new());
    for (file, (old, changes)) in files {
        let (path, new) = (paths::from_root(file, &root), Edit::apply(old, &changes));
        let path = path.strip_prefix("/").unwrap_or(&path).display();
        let diff = TextDiff::from_lines(old, &new);
        patch += &diff.unified_diff().header(&format!("a/{path}"), &format!("b/{path}")).to_string();
    }
    Ok(patch)
}
