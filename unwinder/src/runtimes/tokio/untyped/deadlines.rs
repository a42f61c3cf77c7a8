//! Finds when a timer is due, with no types.
//!
//! A timer has its deadline as an `Instant`, and as a *tick*: the milliseconds from its runtime's start, rounded up. It also points
//! to its runtime's handle, which has that start. Stale bytes near a timer can look like an `Instant`, so all three must agree.

use std::time::Duration;

use crate::target::memory::Cache;
use crate::walk::Memory;

/// How many words away from a timer's waker its other fields can be.
const NEAR: u64 = 12;
/// How many words of a runtime's handle are searched.
const HANDLE_WORDS: u64 = 256;
const TICK: Duration = Duration::from_millis(1);

/// The starts of runtimes that have been seen in their handles.
#[derive(Default)]
pub(super) struct RuntimeStarts(Vec<Duration>);

impl RuntimeStarts {
    /// The deadline of the timer that has its waker at `slot`.
    pub fn deadline(&mut self, memory: &mut Cache, slot: u64, tick: u64) -> Option<Duration> {
        let places = (2..NEAR).flat_map(|words| [slot.wrapping_add(8 * words), slot.wrapping_sub(8 * words)]);
        let deadlines = Vec::from_iter(places.clone().filter_map(|place| instant_at(memory, place)));
        let fitting = |start: &Duration| {
            let rounded_up = start.checked_add(Duration::from_millis(tick))?;
            deadlines.iter().copied().find(|&it| rounded_up.checked_sub(it).is_some_and(|rest| rest < TICK))
        };
        if let Some(deadline) = self.0.iter().find_map(fitting) {
            return Some(deadline);
        }
        let handles = Vec::from_iter(places.filter_map(|place| memory.read_word(place)));
        let mut in_handles = (handles.into_iter().filter(|it| it.is_multiple_of(8)))
            .flat_map(|handle| (0..HANDLE_WORDS).map(move |index| handle.wrapping_add(8 * index)));
        let (start, deadline) = in_handles.find_map(|place| {
            // Two counters side by side, or a `Duration` of whole seconds, would pass for an `Instant` with few nanoseconds.
            let start =
                instant_at(memory, place).filter(|it| it.subsec_nanos() >= 4096 && it.as_secs() > 0)?;
            Some((start, fitting(&start)?))
        })?;
        self.0.push(start);
        Some(deadline)
    }
}

fn instant_at(memory: &mut Cache, address: u64) -> Option<Duration> {
    let [seconds, nanoseconds] = memory.read_words(address)?;
    let nanoseconds = Some(nanoseconds as u32).filter(|&it| it < 1_000_000_000)?;
    (seconds < 1 << 40).then(|| Duration::new(seconds, nanoseconds))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::Pages;

    #[test]
    fn a_stale_pair_beside_a_timer_is_not_its_deadline() {
        let mut pages = Pages::default();
        pages.put(0x1110, &[8192, 77_000]).put(0x1130, &[16_300, 500_400_000, 0x2000]);
        pages.put(0x2200, &[12_700, 500_100_000]);
        let mut memory = Cache::new(pages.source());
        let mut deadline = |tick| RuntimeStarts::default().deadline(&mut memory, 0x1100, tick);
        assert_eq!(deadline(3_600_001), Some(Duration::new(16_300, 500_400_000)));
        assert_eq!(deadline(3_600_002), None);
    }
}
