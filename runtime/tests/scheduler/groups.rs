use std::panic::{AssertUnwindSafe, catch_unwind};

use fiberscope_runtime::generate;
use fiberscope_runtime::sync::channel;
use fiberscope_runtime::task::{self, TimedOut, finally, group, race, sleep, spawn, timeout, yield_now};

use crate::{HOUR, Log, MS, said, spawn_with};

fn serve<E>(log: &Log, word: &'static str) -> Result<(), E> {
    finally(|| sleep(HOUR), || (yield_now(), log.say(word)).0);
    Ok(())
}

#[test]
fn one_failure_cancels_the_rest_and_comes_out_once_they_have_cleaned_up() {
    let said = said(|log| {
        let failed = group(|group| {
            group.spawn(|| serve(&log, "task"));
            group.spawn(|| (yield_now(), Err("failed")).1);
            serve(&log, "body")
        });
        log.say(failed.unwrap_err());
        let panics = || {
            group(|group| {
                group.spawn(|| panic!("panicked"));
                serve::<()>(&log, "body")
            })
        };
        log.say(catch_unwind(AssertUnwindSafe(panics)).unwrap_err().downcast::<&str>().unwrap());
    });
    assert_eq!(said, "task body failed body panicked");
}

#[test]
fn a_timeout_a_cancellation_and_the_end_of_the_scheduler_each_wait_for_the_tasks() {
    fn nested(log: &Log, word: &'static str) -> Result<(), ()> {
        group(|outer| Ok(outer.spawn(|| group(|inner| Ok(inner.spawn(|| serve(log, word)))))))
    }
    let settle = || (0..10).for_each(|_| yield_now());
    let said = said(move |log| {
        let after_start = |log: &Log| race(|| nested(log, "raced").unwrap(), settle);
        after_start(&log);
        assert_eq!(timeout(MS, || group(|_| Ok::<_, ()>(sleep(HOUR)))), Err(TimedOut));
        let cancelled = spawn_with(&log, |log| nested(&log, "cancelled"));
        spawn_with(&log, |log| nested(&log, "ended"));
        settle();
        cancelled.cancel();
        log.say(cancelled.join().is_err());
    });
    assert_eq!(said, "raced cancelled true ended");
}

#[test]
fn cancelling_a_groups_tasks_is_no_failure() {
    let said = said(|log| {
        let value = group(|group| {
            group.spawn(|| serve::<()>(&log, "stopped"));
            yield_now();
            group.cancel();
            Ok(7)
        });
        log.say(value.unwrap());
    });
    assert_eq!(said, "stopped 7");
}

#[test]
fn a_group_inside_a_generator_ends_with_the_task_that_drives_it() {
    let said = said(|log| {
        let driver = spawn_with(&log, |log| {
            generate(move |out| out.give(group(|_| serve::<()>(&log, "cleaned")))).next()
        });
        (0..3).for_each(|_| yield_now());
        driver.cancel();
        log.say(driver.join().is_err());
    });
    assert_eq!(said, "cleaned true");
}

#[test]
fn a_race_between_channels_loses_no_value() {
    let mut got = task::run(|| {
        let ((to_left, left), (to_right, right)) = (channel(1), channel(1));
        spawn(move || (0..50).try_for_each(|n| to_left.send(2 * n).and(to_right.send(2 * n + 1))));
        let mut got = Vec::from_iter(std::iter::from_fn(|| race(|| left.recv().ok(), || right.recv().ok())));
        got.extend(left.chain(right));
        got
    })
    .unwrap();
    got.sort_unstable();
    assert_eq!(got, Vec::from_iter(0..100));
}

#[test]
fn a_race_within_a_race_or_a_timeout_loses_no_value_in_any_order() {
    for (order, turns) in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]]
        .into_iter()
        .flat_map(|order| (0..5).map(move |turns| (order, turns)))
    {
        let main = move || {
            let (senders, receivers): (Vec<_>, Vec<_>) = (0..3).map(|_| channel(1)).unzip();
            let sender = task::spawn(move || {
                (0..turns).for_each(|_| task::yield_now());
                order.into_iter().for_each(|which| senders[which].send(which).unwrap());
            });
            let recv = |which: usize| receivers[which].recv().ok();
            let inner = || {
                task::timeout(std::time::Duration::ZERO, || task::race(|| recv(1), || recv(2)))
                    .unwrap_or(None)
            };
            let got = if turns % 2 == 0 {
                task::race(|| recv(0), || task::race(|| recv(1), || recv(2)))
            } else {
                inner()
            };
            sender.join().unwrap();
            got.into_iter().chain((0..3).filter_map(recv)).count()
        };
        assert_eq!(task::run(main).unwrap(), 3, "{order:?} after {turns}");
    }
}

#[test]
fn the_end_of_the_scheduler_waits_for_a_race_and_a_group_inside_protect() {
    let said = said(|log| {
        let work = |log: &Log, word| ((0..50).for_each(|_| yield_now()), log.say(word)).1;
        spawn_with(&log, move |log| {
            task::protect(|| {
                race(|| work(&log, "race"), || sleep(HOUR));
                let inner = || group(|inner| Ok(inner.spawn(|| Ok::<_, ()>(work(&log, "group")))));
                group(|outer| Ok(outer.spawn(inner))).unwrap();
            });
            sleep(HOUR);
        });
        (0..10).for_each(|_| yield_now());
    });
    assert_eq!(said, "race group");
}

#[test]
fn thousands_of_tasks_that_fail_or_cancel_at_once_all_end() {
    let said = said(|log| {
        let ended = std::cell::Cell::new(0);
        let failed = group(|group| {
            for number in 0..20_000 {
                let (same, ended) = (group.clone(), &ended);
                group.spawn(move || {
                    task::protect(yield_now);
                    same.cancel();
                    ended.update(|count| count + 1);
                    Err(number)
                });
            }
            Ok(())
        });
        log.say(format!("{failed:?} {}", ended.get()));
    });
    assert_eq!(said, "Err(0) 20000");
}
