//! The queue of profiles to send, and the counts of profiles sent and dropped.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fiberscope_unwinder::view::count_of;

/// The most profiles in the queue: an hour's worth at the default period.
const MAX_PROFILES: usize = 360;
const MAX_BYTES: usize = 16 << 20;
/// The longest wait between retries once the recording has ended, unless the server asks for a longer one.
const HURRIED: Duration = Duration::from_millis(500);

/// After this many failures in a row, a profile waits behind the profiles that have failed less.
const TRIES_IN_A_ROW: u32 = 3;
/// A profile is dropped if it still fails after this many other profiles have been sent since its first failure.
const MAX_OVERTAKEN: u64 = 10;

#[derive(Clone)]
pub(super) struct Parcel {
    pub body: Arc<[u8]>,
    pub samples: u64,
}

struct Queued {
    parcel: Parcel,
    /// How many profiles were added to the queue before this profile.
    number: u64,
    failures: u32,
    /// How many profiles had been sent when this profile first failed.
    sent_before: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Count {
    pub profiles: u64,
    pub samples: u64,
}

#[derive(Default)]
struct Contents {
    sending: Option<Queued>,
    /// The profiles that wait to be sent, oldest first.
    waiting: VecDeque<Queued>,
    added: u64,
    sent: Count,
    dropped: Count,
    is_overflowing: bool,
    is_closing: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<Contents>,
    changed: Condvar,
}

impl Count {
    fn add(&mut self, Queued { parcel, .. }: &Queued) {
        (self.profiles, self.samples) = (self.profiles + 1, self.samples + parcel.samples);
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with {}", count_of(self.profiles, "profile"), count_of(self.samples, "sample"))
    }
}

impl Queue {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_while(
        &self,
        timeout: Duration,
        condition: impl FnMut(&mut Contents) -> bool,
    ) -> MutexGuard<'_, Contents> {
        self.changed
            .wait_timeout_while(self.lock(), timeout, condition)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    /// Queues a profile, and drops the oldest profiles to make room. Returns true if the queue has just begun to overflow.
    pub fn add(&self, parcel: Parcel) -> bool {
        let is_over = |waiting: &VecDeque<Queued>| {
            waiting.len() > MAX_PROFILES
                || waiting.iter().map(|queued| queued.parcel.body.len()).sum::<usize>() > MAX_BYTES
        };
        let mut state = self.lock();
        let number = state.added;
        state.added += 1;
        state.waiting.push_back(Queued { parcel, number, failures: 0, sent_before: 0 });
        let overflows = is_over(&state.waiting);
        while is_over(&state.waiting)
            && let Some(oldest) = state.waiting.pop_front()
        {
            state.dropped.add(&oldest);
        }
        self.changed.notify_all();
        !std::mem::replace(&mut state.is_overflowing, overflows) && overflows
    }

    /// Waits for a profile to send, which must then be [settled](Self::settle) or [put back](Self::put_back).
    /// Picks the oldest profile, unless the oldest has failed too often.
    pub fn next(&self) -> Option<Parcel> {
        let mut state = self.wait_while(Duration::MAX, |state| state.waiting.is_empty());
        let place =
            (0..state.waiting.len()).min_by_key(|&place| state.waiting[place].failures / TRIES_IN_A_ROW)?;
        state.sending = state.waiting.remove(place);
        state.sending.as_ref().map(|queued| queued.parcel.clone())
    }

    /// Requeues the profile being sent, after a temporary failure. Returns true if the profile is dropped instead.
    pub fn put_back(&self) -> bool {
        let mut state = self.lock();
        let Some(mut queued) = state.sending.take() else { return false };
        if queued.failures == 0 {
            queued.sent_before = state.sent.profiles;
        }
        queued.failures += 1;
        let is_hopeless = state.sent.profiles - queued.sent_before >= MAX_OVERTAKEN;
        if is_hopeless {
            state.dropped.add(&queued);
        } else {
            let place = state.waiting.partition_point(|other| other.number < queued.number);
            state.waiting.insert(place, queued);
        }
        self.changed.notify_all();
        is_hopeless
    }

    pub fn settle(&self, has_arrived: bool) {
        let mut state = self.lock();
        if let Some(parcel) = state.sending.take() {
            if has_arrived { &mut state.sent } else { &mut state.dropped }.add(&parcel);
        }
        self.changed.notify_all();
    }

    /// Sleeps before a retry, for the longer of `ours` (our own delay) and `asked` (the server's `Retry-After`).
    /// Once the recording has ended, `ours` is cut to at most [`HURRIED`].
    pub fn back_off(&self, ours: Duration, asked: Duration) {
        let least = asked.max(ours.min(HURRIED));
        std::thread::sleep(least);
        drop(self.wait_while(ours.saturating_sub(least), |state| !state.is_closing));
    }

    /// Waits at most `patience` for the queue to empty. Returns the counts of what was sent and what was not.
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
    fn profiles_that_always_fail_hold_up_no_others_and_are_given_up() {
        let queue = Queue::default();
        (1..=20).for_each(|samples| _ = queue.add(Parcel { body: Arc::new([]), samples }));
        let mut given_up = 0;
        while given_up < 2 {
            match queue.next().unwrap().samples {
                1 | 2 => given_up += u32::from(queue.put_back()),
                _ => queue.settle(true),
            }
        }
        let (sent, dropped) = queue.close(Duration::ZERO);
        assert_eq!((sent.profiles, dropped), (18, Count { profiles: 2, samples: 3 }));
    }

    #[test]
    fn it_is_bounded_both_ways_drops_the_oldest_and_counts_every_sample() {
        for (size, room) in [(1, MAX_PROFILES as u64), (MAX_BYTES / 4, 4)] {
            let (queue, body) = (Queue::default(), Arc::<[u8]>::from(vec![0; size]));
            let alarms = (1..=400).filter(|&samples| queue.add(Parcel { body: body.clone(), samples }));
            assert_eq!(Vec::from_iter(alarms), [room + 1]);
            let first_kept = 401 - room;
            assert_eq!(queue.next().unwrap().samples, first_kept);
            queue.put_back();
            assert_eq!(queue.next().unwrap().samples, first_kept);
            queue.settle(true);
            let (sent, dropped) = queue.close(Duration::ZERO);
            assert_eq!(sent, Count { profiles: 1, samples: first_kept });
            assert_eq!(dropped, Count { profiles: 399, samples: 400 * 401 / 2 - first_kept });
        }
    }
}
