//! The profiles that wait for the server, and the count of what has become of the others.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fiberscope_unwinder::view::count_of;

/// An hour, at the usual period.
const MAX_PROFILES: usize = 360;
const MAX_BYTES: usize = 16 << 20;
/// The back-off once the recording has ended.
const HURRIED: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Parcel {
    pub body: Arc<[u8]>,
    pub samples: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Count {
    pub profiles: u64,
    pub samples: u64,
}

#[derive(Default)]
struct State {
    /// It stays until the server has taken or refused it.
    sending: Option<Parcel>,
    waiting: VecDeque<Parcel>,
    sent: Count,
    dropped: Count,
    is_overflowing: bool,
    is_closing: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

impl Count {
    fn add(&mut self, parcel: &Parcel) {
        (self.profiles, self.samples) = (self.profiles + 1, self.samples + parcel.samples);
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with {}", count_of(self.profiles, "profile"), count_of(self.samples, "sample"))
    }
}

impl Queue {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_while(
        &self,
        timeout: Duration,
        condition: impl FnMut(&mut State) -> bool,
    ) -> MutexGuard<'_, State> {
        self.changed
            .wait_timeout_while(self.lock(), timeout, condition)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    /// Drops the oldest to make room. Returns true if it has just begun to.
    pub fn add(&self, parcel: Parcel) -> bool {
        let is_over = |waiting: &VecDeque<Parcel>| {
            waiting.len() > MAX_PROFILES
                || waiting.iter().map(|parcel| parcel.body.len()).sum::<usize>() > MAX_BYTES
        };
        let mut state = self.lock();
        state.waiting.push_back(parcel);
        let overflows = is_over(&state.waiting);
        while is_over(&state.waiting)
            && let Some(oldest) = state.waiting.pop_front()
        {
            state.dropped.add(&oldest);
        }
        self.changed.notify_all();
        !std::mem::replace(&mut state.is_overflowing, overflows) && overflows
    }

    /// Waits for one, and gives the same until it is [settled](Self::settle).
    pub fn oldest(&self) -> Option<Parcel> {
        let mut state =
            self.wait_while(Duration::MAX, |state| state.sending.is_none() && state.waiting.is_empty());
        state.sending = state.sending.take().or_else(|| state.waiting.pop_front());
        state.sending.clone()
    }

    pub fn settle(&self, has_arrived: bool) {
        let mut state = self.lock();
        if let Some(parcel) = state.sending.take() {
            if has_arrived { &mut state.sent } else { &mut state.dropped }.add(&parcel);
        }
        self.changed.notify_all();
    }

    /// Waits for the longer of the two. The end of the recording cuts `ours` short, but not what the server has asked for.
    pub fn back_off(&self, ours: Duration, asked: Duration) {
        let least = asked.max(ours.min(HURRIED));
        std::thread::sleep(least);
        drop(self.wait_while(ours.saturating_sub(least), |state| !state.is_closing));
    }

    /// Waits until it is empty or for `patience`. Gives what has been sent, and what has not.
    pub fn close(&self, patience: Duration) -> (Count, Count) {
        self.lock().is_closing = true;
        self.changed.notify_all();
        let state = self.wait_while(patience, |state| state.sending.is_some() || !state.waiting.is_empty());
        let mut dropped = state.dropped;
        state.sending.iter().chain(&state.waiting).for_each(|parcel| dropped.add(parcel));
        (state.sent, dropped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_bounded_both_ways_drops_the_oldest_and_counts_every_sample() {
        for (size, room) in [(1, MAX_PROFILES as u64), (MAX_BYTES / 4, 4)] {
            let (queue, body) = (Queue::default(), Arc::<[u8]>::from(vec![0; size]));
            let alarms = (1..=400).filter(|&samples| queue.add(Parcel { body: body.clone(), samples }));
            assert_eq!(Vec::from_iter(alarms), [room + 1]);
            let first_kept = 401 - room;
            assert_eq!([(); 2].map(|()| queue.oldest().unwrap().samples), [first_kept; 2]);
            queue.settle(true);
            let (sent, dropped) = queue.close(Duration::ZERO);
            assert_eq!(sent, Count { profiles: 1, samples: first_kept });
            assert_eq!(dropped, Count { profiles: 399, samples: 400 * 401 / 2 - first_kept });
        }
    }
}
