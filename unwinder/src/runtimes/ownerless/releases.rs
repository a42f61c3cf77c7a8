//! Watches a trial for the wanted locks that it releases.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::wanted::{Grant, Want};
use crate::emulate::{Access, AccessKind, Event, Sandbox, Trial};

/// A trial releases a lock if it takes the lock's word below the target's value, or wakes one of the lock's waiters.
pub(crate) struct Releases<'a> {
    /// One wait for each lock, by the lock's address.
    locks: &'a HashMap<u64, Want>,
    /// The lock that each futex's sleepers want.
    futexes: &'a HashMap<u64, u64>,
    /// The trial's own wait, whose lock the trial was given. That lock counts only if it is released once more.
    own: Option<Want>,
    has_released_own: bool,
    /// The wait whose lock the last instruction has changed, with the word's value before that, and the access.
    change: Option<(Want, u64, Access)>,
    pub released: BTreeSet<u64>,
    /// The locks that the trial has tried to take or to release.
    pub tried: BTreeSet<u64>,
}

/// The waits of a process's threads.
#[derive(Default)]
pub(crate) struct Wants {
    locks: HashMap<u64, Want>,
    futexes: HashMap<u64, u64>,
}

impl Wants {
    pub fn add(&mut self, want: Want) {
        self.locks.insert(want.lock, want);
        self.futexes.insert(want.futex, want.lock);
    }

    pub fn is_empty(&self) -> bool {
        self.locks.is_empty()
    }

    pub fn watch(&self, own: Option<Want>) -> Releases<'_> {
        let (locks, futexes, [released, tried]) = (&self.locks, &self.futexes, Default::default());
        Releases { locks, futexes, own, has_released_own: false, change: None, released, tried }
    }
}

impl Releases<'_> {
    /// Call this after each event, and once more with `None` at the trial's end.
    pub fn see(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial, event: Option<Event>) {
        if let Some((want, before, access)) = self.change.take()
            && let Some(after) = trial.read(sandbox, want.lock, want.size)
        {
            let is_lower = (after.wrapping_sub(before) << (64 - 8 * want.size)).cast_signed() < 0;
            let is_released = match self.own.filter(|own| own.lock == want.lock).map(|own| own.grant) {
                None => after < want.value,
                // A writer's mark can be a negative number, but only a compare-and-exchange sets that.
                Some(Grant::Store(_)) => {
                    access.kind == AccessKind::Atomic
                        && before == 0
                        && (after == 0 || is_lower && !access.compares)
                }
                Some(Grant::Return) => is_lower && std::mem::replace(&mut self.has_released_own, true),
            };
            self.released.extend(is_released.then_some(want.lock));
        }
        match event {
            Some(Event::Access(access)) => {
                let Some(&want) = self.locks.get(&access.address) else { return };
                self.tried.insert(want.lock);
                let before =
                    trial.read(sandbox, want.lock, want.size).filter(|_| access.kind != AccessKind::Load);
                self.change = before.map(|before| (want, before, access));
            }
            Some(Event::SystemCall(call)) => {
                let lock = call.woken_futex().and_then(|futex| self.futexes.get(&futex));
                self.released.extend(lock.filter(|&&lock| self.own.is_none_or(|own| own.lock != lock)));
            }
            _ => {}
        }
    }
}
