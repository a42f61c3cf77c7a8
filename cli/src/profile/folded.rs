//! Folded text: a line for each stack, its frames from the root with `;` between, and a count.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use fiberscope_unwinder::view::{Profile, View};

use crate::{input, output};

pub(super) fn write(out: &mut dyn Write, profile: &Profile, view: View) -> io::Result<()> {
    profile.lines(view).iter().try_for_each(|(names, count)| writeln!(out, "{} {count}", names.join(";")))
}

/// Writes each stack that is in either profile, with its count in `base` and then its count in `profile`.
pub(super) fn write_both(out: &mut dyn Write, base: &Profile, profile: &Profile) -> io::Result<()> {
    let (before, mut after) = (base.lines(View::default()), profile.lines(View::default()));
    before.keys().for_each(|names| _ = after.entry(names.clone()).or_default());
    after.iter().try_for_each(|(names, count)| {
        writeln!(out, "{} {} {count}", names.join(";"), before.get(names).unwrap_or(&0))
    })
}

/// Reads the `bytes` of the file at `path`.
pub fn read(path: &Path, bytes: &[u8]) -> Result<Profile> {
    let mut profile = Profile::default();
    let text = input::decode(bytes).with_context(|| format!("cannot read {}", path.display()))?;
    for (number, line) in (1..).zip(text.lines()) {
        // Concatenated files can have a byte-order mark at the start of any line.
        let line = line.trim_start_matches('\u{feff}').trim();
        match parse(line) {
            _ if line.is_empty() || line.starts_with("# ") => {}
            Some((stack, count)) => {
                profile.add_names(stack.split(';').map(str::trim).filter(|name| !name.is_empty()), count)
            }
            None if line.starts_with('#') => {}
            None => {
                let start: String = line.chars().take(60).collect();
                let (path, dots) = (path.display(), if start.len() < line.len() { "..." } else { "" });
                return Err(anyhow!(
                    "{path}, line {number}: `{start}{dots}` is not a stack and a whole number below 2^53; write it as `main;work 12`"
                ));
            }
        }
    }
    let has_two_counts = |line: &str| parse(line.trim()).is_some_and(|(stack, _)| parse(stack).is_some());
    if text.lines().count() > 1 && text.lines().all(has_two_counts) {
        output::warn(&[format!(
            "each line of {} has two counts, as from --base; the first is read as part of a name",
            path.display()
        )]);
    }
    Ok(profile)
}

fn parse(line: &str) -> Option<(&str, u64)> {
    let (stack, count) = line.rsplit_once(char::is_whitespace)?;
    let (whole, fraction) = count.split_once('.').unwrap_or((count, ""));
    // Counts must be below 2^53, since no format that we write holds a larger count exactly.
    let count = whole
        .parse()
        .ok()
        .filter(|&count: &u64| count < 1 << 53 && fraction.bytes().all(|digit| digit == b'0'))?;
    Some((stack.trim_end(), count))
        .filter(|(stack, _)| stack.contains(|c: char| c != ';' && !c.is_whitespace()))
}
