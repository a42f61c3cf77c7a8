//! A lower bound on how long a goroutine has waited, from the times of garbage collections.
//!
//! The first collection that finds a goroutine waiting stamps it with the end of the collection *before*, when the
//! goroutine may not have existed. So the wait is certain only from the collection after the stamp. `runtime.memstats`
//! has the end times of the last 256 collections, and is found by its layout:
//!
//! ```text
//! last_gc_unix, pause_total_ns, pause_ns[256], pause_end[256], numgc and numforcedgc, gc_cpu_fraction, last_gc_nanotime
//! ```

use std::ops::Range;
use std::time::Duration;

use object::{Object, ObjectSection};

use crate::elf::Elf;
use crate::fibers::Context;
use crate::target::source::{PAGE, Scan, words};
use crate::walk::Memory;

const KEPT: usize = 256;
/// The longest time between collections, in nanoseconds: if they are enabled, Go starts one every 2 minutes; we add 30 s.
const LONGEST_GAP: u64 = 150_000_000_000;
/// The values that could be a wall-clock time, in nanoseconds since 1970: any date from 2001 to 2116.
const PLAUSIBLE_DATES: Range<u64> = 1_000_000_000_000_000_000..1 << 62;

/// When the last collections ended, oldest first, in nanoseconds of the monotonic clock.
#[derive(Default)]
pub(super) struct Collections(Vec<u64>);

impl Collections {
    /// Finds `runtime.memstats` and reads the times. The result is empty if it is not found or no collection has run.
    pub fn read(cx: &mut Context<'_>, elf: &Elf, bias: u64) -> Self {
        let Some(object) = elf.object() else { return Self::default() };
        let Some(section) = object.section_by_name(".noptrbss") else { return Self::default() };
        let start = section.address().wrapping_add(bias);
        let pages =
            start & !(PAGE - 1)..start.saturating_add(section.size()).saturating_add(PAGE) & !(PAGE - 1);
        let mut dates: Vec<u64> = Vec::new();
        cx.source.scan(&cx.source.resident(&[pages]), |address, page| {
            let plausible = words(address, page).filter(|(_, word)| PLAUSIBLE_DATES.contains(word));
            dates.extend(plausible.map(|(at, _)| at));
            Scan::Next
        });
        dates.into_iter().find_map(|address| Self::at(cx, address)).unwrap_or_default()
    }

    fn at(cx: &mut Context<'_>, last_date: u64) -> Option<Self> {
        let dates = last_date.checked_add(8 * (2 + KEPT as u64))?;
        let [counts, _, last_end] = cx.memory.read_words(dates.checked_add(8 * KEPT as u64)?)?;
        let newest = (counts as u32).checked_sub(1)? as usize % KEPT;
        let last_date = cx.memory.read_word(last_date)?;
        if cx.memory.read_word(dates + 8 * newest as u64)? != last_date || last_end == 0 {
            return None;
        }
        let dates =
            cx.memory.read_words::<KEPT>(dates)?.into_iter().filter(|it| PLAUSIBLE_DATES.contains(it));
        let mut ends =
            Vec::from_iter(dates.filter_map(|date| last_end.checked_sub(last_date.checked_sub(date)?)));
        ends.sort_unstable();
        Some(Self(ends))
    }

    /// A time by which a goroutine was surely waiting, given `stamp`, the time that the collector wrote in its `waitsince`.
    pub fn surely_waiting_at(&self, stamp: u64) -> Option<Duration> {
        let &oldest = self.0.first()?;
        // A stamp is taken slightly before the collection's recorded end, so look for the nearest end.
        let after = self.0.partition_point(|&end| end < stamp);
        let stamped = (after.saturating_sub(1)..self.0.len().min(after + 1))
            .min_by_key(|&it| self.0[it].abs_diff(stamp))?;
        let mut time = *self.0.get(stamped + 1)?;
        let is_regular =
            || self.0.len() == KEPT && self.0.windows(2).all(|pair| pair[1] - pair[0] < LONGEST_GAP);
        if stamp.saturating_add(LONGEST_GAP) < oldest && is_regular() {
            time = stamp + LONGEST_GAP;
        }
        Some(Duration::from_nanos(time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_counts_from_the_collection_after_its_stamp() {
        let seconds = |count: u64| count * 1_000_000_000;
        let since = |all: &Collections, stamp| all.surely_waiting_at(stamp).map(|time| time.as_secs());
        let few = Collections([1, 9, 500].map(seconds).into());
        assert_eq!(since(&few, seconds(1) - 1000), Some(9));
        assert_eq!(since(&few, seconds(9) + 10), Some(500));
        assert_eq!(since(&few, seconds(500) - 1000), None);
        let many = Collections((4000..4256).map(seconds).collect());
        assert_eq!(since(&many, seconds(10)), Some(160));
        assert_eq!(since(&many, seconds(3990)), Some(4001));
    }
}
