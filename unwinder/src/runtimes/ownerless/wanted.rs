//! Finds the lock that a sleeping thread wants.
//!
//! A thread that is woken for nothing reads the lock and sleeps again in the same place. If the lock's word is made zero
//! first, the thread takes it instead. A condition variable or a channel does not behave so.

use super::Sleeper;
use crate::emulate::{AccessKind, Ending, Event, Sandbox};
use crate::model::WaitKind;
use crate::runtimes::pthreads;

/// What is left of a parking_lot `RwLock` once the readers have gone that its writer waits for.
const WRITER_BIT: u64 = 8;

/// A thread's wait for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Want {
    pub kind: WaitKind,
    /// The address, the size and the value of the lock's word.
    pub lock: u64,
    pub(super) size: usize,
    pub(super) value: u64,
    /// The futex on which the thread sleeps.
    pub(super) futex: u64,
    pub(super) grant: Grant,
    pub has_timeout: bool,
}

impl Want {
    /// Whether the lock may be a parking_lot `RwLock` with an upgradable reader, for whom alone the thread may wait.
    pub fn may_ignore_readers(&self) -> bool {
        const UPGRADABLE_BIT: u64 = 4;
        let has_upgradable =
            self.value & UPGRADABLE_BIT != 0 && self.value.cast_signed() >= 2 * WRITER_BIT.cast_signed();
        self.size == 8 && has_upgradable && self.grant == Grant::Store(0)
    }
}

/// How to let a thread have the lock that it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grant {
    /// Store this value in the lock's word.
    Store(u64),
    /// Return from the C library's function, as if that had taken the lock.
    Return,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wants(Want),
    /// The thread waits for something else, such as a condition, or for a lock that records its owner.
    Other,
    /// The thread could not be emulated.
    Unknown,
}

pub(crate) fn wanted_lock(sandbox: &mut Sandbox<'_>, thread: &Sleeper) -> Verdict {
    let Some(futex) =
        thread.futex().filter(|_| pthreads::owned_mutex(sandbox.memory, &thread.call).is_none())
    else {
        return Verdict::Other;
    };
    let has_timeout = thread.call.arguments[3] != 0;
    if let Some((lock, value)) = pthreads::lock_of_readers(sandbox.memory, &thread.call) {
        let (kind, grant) = (WaitKind::RwLock, Grant::Return);
        return Verdict::Wants(Want { kind, lock, size: 4, value: value.into(), futex, grant, has_timeout });
    }
    // std's writers sleep on the word after the lock's. parking_lot parks on the lock's address, or on the one after it.
    let mut keys = thread.words_near_parker(sandbox);
    keys.extend([futex, futex.wrapping_sub(4)]);
    let (mut trial, mut words) = (thread.woken(sandbox, 0), Vec::<(u64, usize)>::new());
    let calls = trial.calls.clone();
    let ending = thread.run(sandbox, &mut trial, |_, _, event| {
        if let Some(Event::Access(access)) = event.filter(|_| words.len() < 8) {
            let word = (access.address, usize::from(access.size));
            let is_key = keys.contains(&word.0) || keys.contains(&word.0.wrapping_add(1));
            if access.kind != AccessKind::Store && access.size <= 8 && is_key && !words.contains(&word) {
                words.push(word);
            }
        }
        true
    });
    match ending {
        // The compiler may have given the loop's first round a call of its own, so the innermost calls can differ.
        Ending::Blocked
            if calls.iter().zip(&trial.calls).take(calls.len().saturating_sub(1)).all(|(a, b)| a == b) => {}
        Ending::Blocked | Ending::Diverged | Ending::Returned => return Verdict::Other,
        Ending::SystemCall(_) | Ending::Stopped(_) => return Verdict::Unknown,
    }
    let want = |(lock, size): (u64, usize)| {
        let value = thread.woken(sandbox, 0).read(sandbox, lock, size).filter(|&value| value != 0)?;
        let awaits_readers =
            size == 8 && keys.contains(&(lock + 1)) && value & WRITER_BIT != 0 && value > 2 * WRITER_BIT;
        let free =
            if takes(sandbox, thread, (lock, size)) { 0 } else { awaits_readers.then_some(WRITER_BIT)? };
        let is_mutex = size == 1 || lock == futex && value == 2;
        let kind = if is_mutex { WaitKind::Mutex } else { WaitKind::RwLock };
        Some(Want { kind, lock, size, value, futex, grant: Grant::Store(free), has_timeout })
    };
    words.into_iter().find_map(want).map_or(Verdict::Other, Verdict::Wants)
}

/// Whether the first that the thread does to the word at `lock`, once that is zero, is to raise it atomically.
fn takes(sandbox: &mut Sandbox<'_>, thread: &Sleeper, (lock, size): (u64, usize)) -> bool {
    let mut trial = thread.woken(sandbox, 0);
    _ = trial.write(sandbox, lock, size, 0);
    let mut last: Option<AccessKind> = None;
    thread.run(sandbox, &mut trial, |sandbox, trial, event| {
        if last.is_some() && trial.read(sandbox, lock, size) != Some(0) {
            return false;
        }
        last =
            if let Some(Event::Access(it)) = event { (it.address == lock).then_some(it.kind) } else { None };
        true
    });
    // A parker counts down from zero, where a lock counts up.
    let is_raised = |value: u64| value != 0 && value != u64::from(u32::MAX);
    last == Some(AccessKind::Atomic) && trial.read(sandbox, lock, size).is_some_and(is_raised)
}
