//! Keeps what was emulated while a process ran, for a stop that follows, in which nothing is emulated.

use std::time::Duration;

use foldhash::HashMap;

use super::reader::{BlockOns, Reader, Reading};
use crate::fibers::{Context, ThreadStack};
use crate::model::Detail;
use crate::target::memory::Cache;
use crate::target::source::Source;
use crate::walk::Memory;

#[derive(Default)]
pub(crate) struct Memo {
    pid: u32,
    /// The key is a task's address and id, or a thread's rsp and id.
    readings: HashMap<(u64, u64), (Reading, SlotData)>,
    /// The target's clock, against which the readings' timers were measured.
    now: Option<Duration>,
}

/// The data pointer of the waker in each slot of a reading, if the slot has one.
type SlotData = Vec<Option<u64>>;

impl Reading {
    fn wakers(&self, memory: &mut Cache) -> SlotData {
        let data =
            |slot: u64| memory.read_word(slot).filter(|&vtable| vtable != 0).and(memory.read_word(slot + 8));
        self.leaves.iter().map(|leaf| leaf.slot).map(data).collect()
    }
}

impl Memo {
    pub fn of_process(pid: u32) -> Self {
        Self { pid, ..Self::default() }
    }

    /// Keeps a reading, if a stop may follow.
    pub fn keep(&mut self, cx: &mut Context<'_>, key: (u64, u64), reading: &Reading) {
        /// A read of a sleeping process is repeated in a stop only if it was quick, and so had fewer tasks than this.
        const MAX_QUICK: usize = 50_000;
        let is_asleep = matches!(cx.source, Source::Live(_)) && !cx.is_in_stop && !cx.is_running;
        if cx.is_rehearsal || is_asleep && self.readings.len() < MAX_QUICK {
            self.now = cx.now;
            self.readings.insert(key, (reading.clone(), reading.wakers(&mut cx.memory)));
        }
    }

    /// As [`Reader::block_ons`], but during a stop, or with no `reader`, this gives only what was read before.
    pub fn block_ons(
        &mut self,
        cx: &mut Context<'_>,
        reader: Option<Reader<'_>>,
        threads: Vec<ThreadStack>,
    ) -> BlockOns {
        let key = |thread: &ThreadStack| (thread.top.sp(), thread.tid.into());
        let Some(mut reader) = reader.filter(|_| !cx.is_in_stop) else {
            let recall = |thread: ThreadStack| self.recall(cx, key(&thread)).map(|it| (thread, it));
            return (threads.into_iter().filter_map(recall).collect(), None);
        };
        let (readings, missing) = reader.block_ons(cx, &threads);
        readings.iter().for_each(|(thread, reading)| self.keep(cx, key(thread), reading));
        (readings, missing)
    }

    /// The earlier reading, if each of its frames is at the same await and each of its slots has the same waker.
    pub fn recall(&self, cx: &mut Context<'_>, key: (u64, u64)) -> Option<Reading> {
        let (memory, (reading, wakers)) =
            (&mut cx.memory, self.readings.get(&key).filter(|_| cx.pid == self.pid)?);
        let has_states =
            reading.states.iter().all(|state| memory.read_array(state.address) == Some([state.value]));
        let mut reading = (has_states && reading.wakers(memory) == *wakers).then(|| reading.clone())?;
        let passed = cx.now.zip(self.now).map_or(Duration::ZERO, |(now, then)| now.saturating_sub(then));
        reading.waits.iter_mut().flatten().for_each(|wait| wait.detail = after(wait.detail, passed));
        Some(reading)
    }
}

/// What is known of a timer some time after it was read. One that has come due meanwhile may have been set again.
fn after(detail: Detail, passed: Duration) -> Detail {
    /// A timer that was overdue by this many milliseconds has no worker to fire it.
    const STUCK: i64 = 100;
    match detail {
        Detail::Due(left) if left > -STUCK => {
            let left = left.saturating_sub(passed.as_millis().try_into().unwrap_or(i64::MAX));
            if left < 0 { Detail::None } else { Detail::Due(left) }
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timer_comes_nearer_and_is_not_called_overdue_unless_it_was() {
        let later = [5000, 1, -1, -900].map(|left| after(Detail::Due(left), Duration::from_millis(700)));
        assert_eq!(later, [Detail::Due(4300), Detail::None, Detail::None, Detail::Due(-900)]);
    }
}
