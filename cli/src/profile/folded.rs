//! Folded text: a line for each stack, its frames from the root with `;` between, and a count.

use std::collections::BTreeMap;
use std::io::{self, Write};

use fiberscope_tui::{Part, function_label, outline};
use fiberscope_unwinder::sample::Profile;
use fiberscope_unwinder::symbols::Frame;

pub(super) const FIBER: &str = "[fiber]";
pub(super) const EXTERNAL_CALL: &str = "[fiber to system stack]";
pub(super) const TRUNCATED: &str = "[truncated]";
/// Stands between a guessed caller and its callee, where frames may be missing.
pub(super) const GUESSED: &str = "[guessed]";

pub(super) fn write(out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
    lines(profile, true, |_, _| ()).iter().try_for_each(|line| writeln!(out, "{line}"))
}

/// The lines, in order. `named` is told the name of each frame. Without `full`, the frames that only
/// start a thread or a fiber are left out.
pub(super) fn lines(profile: &Profile, full: bool, mut named: impl FnMut(&str, &Frame)) -> Vec<String> {
    let mut counts: BTreeMap<String, u64> = BTreeMap::new();
    for (stack, count) in &profile.stacks {
        let mut names: Vec<String> = Vec::new();
        let mut within_inlined_calls = false;
        for part in outline(stack, full) {
            let frames = match part {
                Part::Frame(_, frame) => std::slice::from_ref(frame),
                Part::Callee(frames) | Part::Between(frames) => frames,
                Part::Boundary(_) | Part::ExternalCall => {
                    names.push(if let Part::ExternalCall = part { EXTERNAL_CALL } else { FIBER }.into());
                    continue;
                }
            };
            for frame in frames {
                if frame.guessed && !within_inlined_calls {
                    names.push(GUESSED.into());
                }
                within_inlined_calls = frame.inlined;
                let name = escape(&function_label(frame));
                named(&name, frame);
                names.push(name);
            }
        }
        names.extend((!stack.end.is_complete()).then(|| TRUNCATED.into()));
        names.reverse();
        *counts.entry(names.join(";")).or_default() += count;
    }
    counts.into_iter().map(|(stack, count)| format!("{stack} {count}")).collect()
}

/// Keeps a name from being read as anything else: two frames, a count, a comment or one of our marks.
fn escape(label: &str) -> String {
    let mut name = label.trim().replace(';', ",");
    if let Some((before, last_word)) = name.rsplit_once(' ')
        && last_word.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
    {
        name = format!("{before}_{last_word}");
    }
    let looks_like_a_mark =
        [FIBER, TRUNCATED, GUESSED].iter().any(|mark| name.starts_with(mark.trim_end_matches(']')));
    if name.is_empty() || name.starts_with('#') || looks_like_a_mark {
        name.insert(0, '_');
    }
    name
}
