//! What a continuation waits for, in the words of each output. These labels are not yet safe to print.

use std::borrow::Cow;
use std::time::Duration;

use super::label::{duration_label, fiber_id_label};
use crate::model::{Detail, Fiber, Wait};
use crate::snapshot::Group;

/// The best that is known of what a continuation waits for.
#[derive(Clone, Copy, Debug)]
pub enum WaitsFor<'a> {
    /// A resource, which the continuation's handler has named.
    Resource(&'a Wait),
    /// The reply to this effect.
    Effect(&'a str),
    /// Only known to be suspended, and waiting to be resumed. Holds the runtime's name.
    Resumption(&'a str),
    /// To be started.
    Start,
}

impl<'a> WaitsFor<'a> {
    /// What the member of `group` with these `fibers` waits for.
    pub fn of(group: &'a Group, fibers: &'a [Fiber]) -> Self {
        match (fibers.last().and_then(|outermost| outermost.wait.as_deref()), &group.effect) {
            (Some(wait), _) => Self::Resource(wait),
            (None, Some(effect)) => Self::Effect(effect),
            (None, None) if group.started => Self::Resumption(group.runtime),
            (None, None) => Self::Start,
        }
    }

    fn of_first(group: &'a Group) -> Self {
        Self::of(group, group.members().next().unwrap_or_default())
    }

    /// The words for this wait in a heading, such as "waiting on mvar", which follow a count such as "3 continuations".
    pub(super) fn in_heading(self) -> String {
        match self {
            Self::Resource(wait) => format!("waiting on {}", wait.kind),
            Self::Effect(effect) => format!("waiting on {effect}"),
            Self::Resumption(runtime) => format!("of {runtime}"),
            Self::Start => "not started".into(),
        }
    }

    /// What `group` waits for, such as "waiting on timer", worded for the innermost step of its stack in a profile.
    pub(super) fn in_profile(group: &'a Group) -> String {
        match Self::of_first(group) {
            _ if group.leaked => "waiting for ever".into(),
            Self::Resumption(_) => "waiting to be resumed".into(),
            Self::Start => "waiting to start".into(),
            known => known.in_heading(),
        }
    }

    /// What `group` waits for, in a short form for a table's cell.
    pub fn in_column(group: &'a Group) -> String {
        match Self::of_first(group) {
            _ if group.leaked => "nothing: leaked".into(),
            Self::Resource(Wait { kind, created_at: Some(site), .. }) => {
                format!("{kind} {}:{}", site.file.rsplit('/').next().unwrap_or_default(), site.line)
            }
            Self::Resource(wait) => wait.kind.to_string(),
            Self::Effect(effect) => effect.into(),
            Self::Resumption(runtime) => format!("({runtime})"),
            Self::Start => "(not started)".into(),
        }
    }
}

/// The resource's kind and id: `socket 7`.
pub fn resource_label(wait: &Wait) -> Cow<'_, str> {
    wait.id.map_or(Cow::from(&*wait.kind), |id| format!("{} {}", wait.noun(), id_label(wait, id)).into())
}

pub(super) fn id_label(wait: &Wait, id: u64) -> String {
    if wait.detail == Detail::Address { format!("{id:#x}") } else { fiber_id_label(id) }
}

/// `socket 7`, or `timer, due in 3.0 s`.
pub fn wait_label(wait: &Wait) -> String {
    format!("{}{}", resource_label(wait), due_label(wait, ""))
}

/// ", due in 3.0 s" for a wait that ends at a known time, or else "". `which` goes before "due" or "overdue".
pub(super) fn due_label(wait: &Wait, which: &str) -> String {
    deadline_label(wait.detail, which)
}

pub(super) fn deadline_label(due: Detail, which: &str) -> String {
    let Detail::Due(left) = due else { return String::new() };
    let time = duration_label(Duration::from_millis(left.unsigned_abs()));
    format!(", {which}{} {time}", if left < 0 { "overdue by" } else { "due in" })
}

/// The resource's id, or else the wait's only file descriptor.
pub fn resource_id(wait: &Wait) -> Option<u64> {
    let mut descriptors = wait.descriptors();
    wait.id.or_else(|| descriptors.next().filter(|_| descriptors.next().is_none()).map(u64::from))
}

/// The seconds until a wait is due to end, if known. Negative if a timer should have fired already.
pub fn seconds_until_due(wait: &Wait) -> Option<f64> {
    seconds_left(wait.detail)
}

pub(super) fn seconds_left(due: Detail) -> Option<f64> {
    if let Detail::Due(left) = due { Some(left as f64 / 1000.0) } else { None }
}
