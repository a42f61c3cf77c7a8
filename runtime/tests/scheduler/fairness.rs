use std::cell::Cell;
use std::sync::mpsc::{TryRecvError, TrySendError};
use std::time::Instant;

use fiberscope_runtime::sync::{MVar, Mutex, Semaphore, channel};
use fiberscope_runtime::task::{self, TimedOut, sleep, sleep_until, spawn, timeout, yield_now};

use crate::{HOUR, MS, said, spawn_with};

#[test]
fn a_task_that_takes_again_at_once_does_not_starve_one_that_waits() {
    let said = said(|log| {
        let mvar = MVar::new(0);
        let turns = ["a", "b"].map(|name| {
            let mvar = mvar.clone();
            spawn_with(&log, move |log| {
                (0..3).for_each(|_| mvar.put((mvar.take(), log.say(name), yield_now()).0))
            })
        });
        turns.into_iter().for_each(|task| task.join().unwrap());
    });
    assert_eq!(said, "a b a b a b");
}

#[test]
fn senders_share_a_full_channel_evenly() {
    for yields in [false, true] {
        let got = task::run(move || {
            let ((sender, receiver), mut got) = (channel(4), [0; 3]);
            for (who, sender) in (0..3).zip(std::iter::repeat(sender)) {
                spawn(move || while sender.send(who).is_ok() {});
            }
            for _ in 0..3000 {
                got[receiver.recv().unwrap()] += 1;
                yields.then(yield_now);
            }
            got
        });
        assert!(got.as_ref().unwrap().iter().all(|count| (900..1100).contains(count)), "{got:?}");
    }
}

#[test]
fn trying_tells_full_and_empty_from_closed_and_overtakes_nobody() {
    task::run(|| {
        let (sender, receiver) = channel(1);
        assert_eq!(receiver.try_next(), Err(TryRecvError::Empty));
        let other = receiver.clone();
        let waiter = spawn(move || other.recv());
        yield_now();
        assert_eq!([sender.try_send(1), sender.try_send(2)], [Ok(()), Err(TrySendError::Full(2))]);
        drop(sender);
        assert_eq!(receiver.try_next(), Err(TryRecvError::Empty));
        // What was promised to the one that is cancelled is not lost with the last sender.
        waiter.cancel();
        assert_eq!([receiver.recv().ok(), receiver.try_recv()], [Some(1), None]);
        assert_eq!(receiver.try_next(), Err(TryRecvError::Disconnected));
        let (sender, _) = channel(1);
        assert_eq!(sender.try_send(3), Err(TrySendError::Disconnected(3)));
    })
    .unwrap();
}

#[test]
fn a_semaphore_lets_so_many_in_at_a_time_and_in_order() {
    let said = said(|log| {
        let (semaphore, inside) = (Semaphore::new(2), Cell::new(0));
        let visit = |number: u32| {
            let _permit = semaphore.acquire();
            inside.update(|inside| inside + 1);
            log.say(number);
            yield_now();
            if inside.replace(inside.get() - 1) > 2 { Err(number) } else { Ok(()) }
        };
        let visit = &visit;
        task::group(|group| Ok((1..=5).for_each(|number| group.spawn(move || visit(number))))).unwrap();
        let held = [semaphore.try_acquire(), semaphore.try_acquire(), semaphore.try_acquire()];
        assert_eq!(held.each_ref().map(Option::is_some), [true, true, false]);
    });
    assert_eq!(said, "1 2 3 4 5");
}

#[test]
fn a_mutex_is_held_across_waits_and_freed_by_a_timeout() {
    task::run(|| {
        let count = Mutex::new(0);
        let add = || count.lock(|count| *count = (*count + 1, yield_now()).0);
        task::group(|group| Ok::<_, ()>((0..5).for_each(|_| group.spawn(|| Ok(add()))))).unwrap();
        assert_eq!(timeout(MS, || count.lock(|_| sleep(HOUR))), Err(TimedOut));
        assert_eq!(count.lock(|count| *count), 5);
    })
    .unwrap();
}

#[test]
fn a_sleep_until_a_time_is_never_short_and_one_that_has_passed_ends() {
    task::run(|| {
        let start = Instant::now();
        [start + 3 * MS, start].into_iter().for_each(sleep_until);
        assert!(start.elapsed() >= 3 * MS);
    })
    .unwrap();
}
