//! The words for what has changed since the base.

use fiberscope_unwinder::snapshot::Snapshot;
use fiberscope_unwinder::view::{Change, fiber_id_label, id_ranges};

use crate::dump::Selection;

const SHOWN_RANGES: usize = 8;

/// "since the base: +2 threads, +120 suspended continuations". `None` if no process has a base.
pub(super) fn summary(processes: &[&Selection<'_>]) -> Option<String> {
    let counts = |snapshot: &Snapshot| {
        [snapshot.threads.len(), snapshot.groups.iter().map(|group| group.count()).sum()].map(|it| it as i64)
    };
    let pairs =
        processes.iter().filter_map(|it| Some((counts(it.snapshot), counts(it.comparison.as_ref()?.base))));
    let changes = pairs.map(|(now, before)| [now[0] - before[0], now[1] - before[1]]);
    let [threads, continuations] = changes.reduce(|sum, more| [sum[0] + more[0], sum[1] + more[1]])?;
    Some(format!("since the base: {threads:+} threads, {continuations:+} suspended continuations"))
}

/// "3 have not moved: 7, 9-10", for a group of one process that has any such.
pub(super) fn unmoved_note(change: &Change, count: usize) -> Option<String> {
    let ids = change.unmoved.as_ref().filter(|ids| !ids.is_empty())?;
    let ranges = id_ranges(ids);
    let range = |&[first, last]: &[u64; 2]| {
        if first == last { fiber_id_label(first) } else { format!("{first}-{last}") }
    };
    let shown = Vec::from_iter(ranges.iter().take(SHOWN_RANGES).map(range)).join(", ");
    let subject = match ids.len() {
        1 => "1 has".into(),
        unmoved if unmoved == count => format!("all {unmoved} have"),
        unmoved => format!("{unmoved} have"),
    };
    Some(format!("{subject} not moved: {shown}{}", if ranges.len() > SHOWN_RANGES { ", ..." } else { "" }))
}
