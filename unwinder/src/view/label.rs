//! What to call a frame, a fiber or an amount.

use std::borrow::Cow;
use std::time::Duration;

use crate::model::{Fiber, Sort};
use crate::runtimes::task_names::{NAMELESS_ASYNC, short_path};
use crate::sample::Progress;
use crate::snapshot::{LoadedModule, Signal, Snapshot};
use crate::symbols::{Frame, Stack, cpp};
use crate::walk::End;

/// A name of more bytes than this is shortened for people to read.
const READABLE_NAME: usize = 72;
const SHOWN_LABELS: usize = 16;
/// Starts the list of other functions that have the same machine code, as in `f [or g]`.
const SAME_CODE: &str = " [or ";

/// The function's name or, if it has none, where it starts in its source or its module. Safe to print.
pub fn function_label(frame: &Frame) -> Cow<'_, str> {
    // Only the frames of tasks have no address.
    if frame.function.is_none() && frame.line.is_some() && frame.address == 0 {
        return format!("{NAMELESS_ASYNC}{}}}", location_label(frame)).into();
    }
    match (&frame.function, &frame.module, frame.function_start) {
        (Some(function), ..) => match &frame.same_code_as {
            Some(others) => format!("{}{SAME_CODE}{}]", printable(function), printable(others)).into(),
            None => printable(function),
        },
        (None, Some(module), Some(start)) => format!("{}+{start:#x}", printable(module)).into(),
        (None, Some(module), None) => format!("[unknown in {}]", printable(module)).into(),
        (None, None, _) => "[unknown]".into(),
    }
}

/// Like [`function_label`], but drops templates and parameters from a long name until the name is readable.
pub fn short_function_label(frame: &Frame) -> Cow<'_, str> {
    let label = function_label(frame);
    if let Some((_, file)) = label.strip_prefix(NAMELESS_ASYNC).and_then(|path| path.rsplit_once('/')) {
        return format!("{NAMELESS_ASYNC}{file}").into();
    }
    if label.len() > READABLE_NAME { short_name(&label).into_owned().into() } else { label }
}

/// [`short_function_label`] plus any `[guessed]` or `[truncated]`, for an output that shows just one frame of `stack`.
pub fn marked_label(stack: &Stack, frame: &Frame) -> String {
    let guessed = if frame.guessed { " [guessed]" } else { "" };
    // Without type information a task has only its name, which does not count as a truncated stack.
    let truncated = if stack.end.is_complete() || stack.end == End::NoTypes { "" } else { " [truncated]" };
    format!("{}{guessed}{truncated}", short_function_label(frame))
}

/// Shortens a function's name as [`short_function_label`] does.
pub fn short_name(name: &str) -> Cow<'_, str> {
    if let Some((own, others)) = name.split_once(SAME_CODE) {
        return format!("{}{SAME_CODE}{others}", short_name(own)).into();
    }
    // Go's names start with an import path, of which the last part says enough.
    let path = &name[..name.find(['(', '[', '<', ' ', ':']).unwrap_or(name.len())];
    match path.rfind('/').filter(|_| name.len() > READABLE_NAME) {
        Some(slash) => name[slash + 1..].into(),
        None => cpp::shortened(name, READABLE_NAME),
    }
}

/// The end of the source file's path and the line, or else the address. Safe to print.
pub fn location_label(frame: &Frame) -> String {
    let label = match (&frame.file, frame.line, &frame.module, frame.module_address) {
        (Some(file), Some(line), ..) => format!("{}:{line}", short_path(file)),
        (Some(file), None, ..) => short_path(file).into(),
        (None, _, Some(module), Some(address)) => format!("{module} at {address:#x}"),
        (None, _, Some(module), None) if frame.address == 0 => module.to_string(),
        _ => format!("{:#x}", frame.address),
    };
    printable(&label).into()
}

/// `fiber 7 "reader", created at src/main.rs:9:5`, without the parts that are unknown. Safe to print.
pub fn fiber_label(fiber: &Fiber) -> String {
    fiber_label_parts(fiber).concat()
}

/// An id in decimal, or in hex if it is so large that it must be an address, as that of a greenlet is.
pub fn fiber_id_label(id: u64) -> String {
    if id >> 40 == 0 { id.to_string() } else { format!("{id:#x}") }
}

/// "fiber", or the runtime's own word, such as "task".
pub fn fiber_noun(fiber: &Fiber) -> &'static str {
    fiber.sort.noun()
}

/// Whether a thread runs plain fibers, which unlike tasks can have names. Grouping such threads would hide the names.
pub fn has_named_fibers(fibers: &[Fiber]) -> bool {
    fibers.last().is_some_and(|outermost| outermost.sort == Sort::Fiber)
}

/// [`fiber_label`] for `count` fibers that have `shared` in common, with the first few of their `ids`.
pub fn fibers_label(shared: &Fiber, ids: &[u64], count: usize) -> String {
    let mut ids: Vec<String> = ids.iter().copied().map(fiber_id_label).collect();
    if count > ids.len() {
        ids.push("...".into());
    }
    let noun = fiber_noun(shared);
    fiber_label(shared).replacen(noun, &format!("{noun}s {}", ids.join(", ")), 1)
}

/// [`fiber_label`] in two parts: the text before the creation site, and the site.
pub fn fiber_label_parts(fiber: &Fiber) -> [String; 2] {
    let mut label = String::from(fiber_noun(fiber));
    label.extend(fiber.id.map(|id| format!(" {}", fiber_id_label(id))));
    label.extend(fiber.name.as_ref().map(|name| format!(" \"{name}\"")));
    let mut all = fiber_labels(fiber).map(|(name, value)| format!("{name}={}", cut_short(value)));
    let mut labels = Vec::from_iter(all.by_ref().take(SHOWN_LABELS));
    labels.extend(all.next().map(|_| "...".into()));
    if !labels.is_empty() {
        label += &format!(" {{{}}}", labels.join(", "));
    }
    label.extend(parent_label(fiber).map(|parent| format!(", {parent}")));
    label.extend(fiber.created_at.as_ref().map(|_| ", created at "));
    let site = fiber.created_at.as_ref().map(|site| site.to_string()).unwrap_or_default();
    [label, site].map(|part| printable(&part).into())
}

/// The names and values with which the program has labelled the fiber. They are not yet safe to print.
pub fn fiber_labels(fiber: &Fiber) -> impl Iterator<Item = (&str, &str)> {
    fiber.labels.iter().flat_map(|all| all.iter()).map(|(name, value)| (&**name, &**value))
}

/// The id of the fiber that has started this one.
pub fn fiber_parent(fiber: &Fiber) -> Option<u64> {
    fiber.parent.map(u64::from)
}

pub(super) fn parent_label(fiber: &Fiber) -> Option<String> {
    fiber.parent.map(|parent| format!("child of {parent}"))
}

fn cut_short(text: &str) -> Cow<'_, str> {
    text.char_indices()
        .nth(READABLE_NAME)
        .map_or(text.into(), |(end, _)| format!("{}...", &text[..end]).into())
}

/// `SIGSEGV at address 0x8`.
pub fn signal_label(signal: &Signal) -> String {
    signal.address.map_or(signal.name.into(), |address| format!("{} at address {address:#x}", signal.name))
}

/// The text shown in place of a thread's stack if the walk was complete but found no frames.
pub const NO_USER_STACK: &str = "a worker of the kernel's, as for io_uring; it has no user stack";

/// Escapes what a terminal would act on, what would reorder the text around it, and what XML forbids.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Says how long a snapshot stopped the process. `None` for a core.
pub fn pause_label(snapshot: &Snapshot) -> Option<String> {
    let time = |time: Duration| format!("{:.1} ms", time.as_secs_f64() * 1000.0);
    let (all, one) = (snapshot.pause?, snapshot.thread_pause);
    Some(match (snapshot.moving, all.is_zero(), one.is_zero()) {
        (None, ..) => format!("stopped for {}", time(all)),
        (_, true, true) => "not stopped".into(),
        (_, true, false) => format!("single threads stopped for {}", time(one)),
        (_, false, true) => format!("stopped for {} to confirm", time(all)),
        (_, false, false) => {
            format!("stopped for {} to confirm, single threads for {}", time(all), time(one))
        }
    })
}

/// Whether the snapshot is of a process, and not of a core or a saved dump.
pub fn is_live(snapshot: &Snapshot) -> bool {
    snapshot.is_live()
}

/// Whether the snapshot was read from a saved dump.
pub fn is_saved(snapshot: &Snapshot) -> bool {
    snapshot.saved.is_some()
}

/// The modules that the snapshot's process had loaded.
pub fn modules(snapshot: &Snapshot) -> &[LoadedModule] {
    &snapshot.modules
}

/// "3 kept moving": how many continuations a nonblocking snapshot left out, as they ran while being read. `None` if none.
pub fn moving_label(snapshot: &Snapshot) -> Option<String> {
    snapshot.moving.filter(|&count| count > 0).map(|count| format!("{count} kept moving"))
}

/// "1 thread", "2 threads".
pub fn count_of(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// "90 samples taken, 0 lost, 2 truncated".
pub fn sample_counts(progress: &Progress) -> String {
    let Progress { samples, lost, truncated, .. } = progress;
    format!("{} taken, {lost} lost, {truncated} truncated", count_of(*samples, "sample"))
}

/// "40 ms", "3.2 s", "5 min 12 s", "2 h 5 min".
pub fn duration_label(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{} ms", time.as_millis()),
        1..60 => format!("{:.1} s", time.as_secs_f64()),
        seconds @ 60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}
