use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use fiberscope_runtime::generate;
use fiberscope_runtime::sync::{MVar, channel};
use fiberscope_runtime::task::{
    self, Builder, JoinError, JoinHandle, RunError, TimedOut, sleep, spawn, timeout, yield_now,
};

use crate::{HOUR, Log, MS, said, spawn_with};

#[test]
fn tasks_take_turns_and_join_gives_their_values() {
    let said = said(|log| {
        let count = |name: char| {
            move |log: Log| (1..=2).map(|n| (log.say(format!("{name}{n}")), yield_now())).count()
        };
        let (a, b) = (spawn_with(&log, count('a')), spawn_with(&log, count('b')));
        log.say("main");
        log.say(a.join().unwrap() + b.join().unwrap());
    });
    assert_eq!(said, "main a1 b1 a2 b2 4");
}

#[test]
fn a_panic_goes_to_the_joiner_or_out_of_run() {
    let joined = task::run(|| spawn(|| panic!("in a task")).join()).unwrap();
    assert!(
        matches!(joined, Err(JoinError::Panicked(payload)) if payload.downcast_ref() == Some(&"in a task"))
    );
    assert_eq!(
        catch_unwind(|| task::run(|| panic!("in main"))).unwrap_err().downcast_ref(),
        Some(&"in main")
    );
}

#[test]
fn the_tasks_that_are_left_are_unwound() {
    let said = said(|log| {
        spawn_with(&log, |log| (log.on_drop("sleeper"), sleep(Duration::MAX)).1);
        yield_now();
        let guard = log.on_drop("unstarted");
        spawn(|| drop(guard));
        log.say("main");
    });
    assert_eq!(said, "main unstarted sleeper");
}

#[test]
fn a_sleep_is_never_short_and_ends_although_others_are_always_ready() {
    task::run(|| {
        spawn(|| {
            loop {
                yield_now();
            }
        });
        let start = Instant::now();
        sleep(5 * MS);
        assert!(start.elapsed() >= 5 * MS);
    })
    .unwrap();
}

#[test]
fn cancelling_unwinds_at_the_wait_and_again_if_that_is_swallowed() {
    let said = said(|log| {
        let stubborn = spawn_with(&log, |log| {
            let _guard = log.on_drop("unwound");
            log.say(catch_unwind(|| sleep(HOUR)).is_err());
            yield_now();
            log.say("went on");
        });
        yield_now();
        stubborn.cancel();
        assert!(matches!(stubborn.join(), Err(JoinError::Cancelled)));
    });
    assert_eq!(said, "true unwound");
    let cancel_first = || {
        let task = spawn(|| panic!("started"));
        task.cancel();
        task.join()
    };
    assert!(matches!(task::run(cancel_first).unwrap(), Err(JoinError::Cancelled)));
}

#[test]
fn the_earliest_timeout_wins_and_unwinds_only_its_own_part() {
    let said = said(|log| {
        let never = MVar::<()>::empty();
        assert_eq!(timeout(HOUR, || (sleep(MS), 1).1), Ok(1));
        assert_eq!(
            timeout(HOUR, || timeout(MS, || (log.on_drop("inner"), never.take()).1)),
            Ok(Err(TimedOut))
        );
        assert_eq!(timeout(MS, || (timeout(HOUR, || sleep(HOUR)), log.say("went on")).1), Err(TimedOut));
        assert_eq!(timeout(MS, || (0..u64::MAX).for_each(|_| yield_now())), Err(TimedOut));
        assert_eq!(timeout(Duration::MAX, || 2), Ok(2));
    });
    assert_eq!(said, "inner");
}

#[test]
fn a_timeout_inside_a_generator_does_not_reach_its_consumer() {
    task::run(|| {
        let mut items = generate(|out| assert_eq!(timeout(MS, || (out.give(1), sleep(HOUR))), Err(TimedOut)));
        assert_eq!(items.next(), Some(1));
        sleep(3 * MS);
        assert_eq!(items.next(), None);
    })
    .unwrap();
}

#[test]
fn an_mvar_serves_in_order_and_a_cancelled_taker_passes_its_turn_on() {
    let said = said(|log| {
        let mvar = MVar::empty();
        let takers = ["a", "b", "c"].map(|name| {
            let mvar = mvar.clone();
            spawn_with(&log, move |log| log.say(format!("{name}{}", mvar.take())))
        });
        yield_now();
        mvar.put(1);
        takers[0].cancel();
        mvar.put(2);
        takers.into_iter().for_each(|taker| drop(taker.join()));
    });
    assert_eq!(said, "b1 c2");
}

#[test]
fn a_channel_holds_back_its_sender_and_each_end_sees_the_other_go() {
    let said = said(|log| {
        let (sender, receiver) = channel(2);
        let producer =
            spawn_with(&log, move |log| (1..).find_map(|n| sender.send(n).map(|()| log.say(n)).err()));
        log.say(format!("got{}", receiver.recv().unwrap()));
        drop(receiver);
        log.say(format!("returned{}", producer.join().unwrap().unwrap().0));

        let (sender, receiver) = channel(usize::MAX);
        for n in [4, 5] {
            let sender = sender.clone();
            spawn(move || sender.send(n));
        }
        drop(sender);
        receiver.for_each(|n| log.say(n));
    });
    assert_eq!(said, "1 2 got1 returned3 4 5");
}

#[test]
fn a_deadlock_is_reported_with_each_creation_site() {
    #[track_caller]
    fn lock_both(first: &MVar<()>, second: &MVar<()>) -> (JoinHandle<()>, u32) {
        let (first, second) = (first.clone(), second.clone());
        let task = Builder::new().name("locker").spawn(move || (first.take(), yield_now(), second.take()).0);
        (task.unwrap(), std::panic::Location::caller().line())
    }
    let (tell, told) = std::sync::mpsc::channel();
    let result = task::run(move || {
        // A timer that has been given up must not keep the scheduler waiting.
        timeout(HOUR, || spawn(|| ()).join().unwrap()).unwrap();
        let (left, right) = (MVar::new(()), MVar::new(()));
        let (task, first_line) = lock_both(&left, &right);
        let (_, second_line) = lock_both(&right, &left);
        tell.send([first_line, second_line]).unwrap();
        task.join()
    });
    let Err(error @ RunError::Deadlock(stuck)) = &result else { panic!("{result:?}") };
    assert_eq!(Vec::from_iter(stuck.iter().map(|task| task.wait.kind)), ["task", "mvar", "mvar"]);
    assert_eq!(stuck[0].wait.id, Some(stuck[1].id));
    for line in told.recv().unwrap() {
        assert!(
            error.to_string().contains(&format!("\"locker\", created at {}:{line}:", file!())),
            "{error}"
        );
    }
}

#[test]
fn waiting_with_no_handler_names_the_remedy() {
    let message = catch_unwind(yield_now).unwrap_err().downcast::<String>().unwrap();
    assert!(message.contains("`task::run` or `task::blocking`"));
    let message = catch_unwind(|| task::blocking(|| MVar::<()>::empty().take()))
        .unwrap_err()
        .downcast::<String>()
        .unwrap();
    assert!(message.contains("deadlock"));
}

#[test]
fn a_tasks_destructors_run_as_part_of_it_however_it_ends() {
    struct SpawnOnDrop(Log, &'static str);
    impl Drop for SpawnOnDrop {
        fn drop(&mut self) {
            spawn(|| ());
            self.0.say(self.1);
        }
    }
    let said = said(|log| {
        let unstarted = SpawnOnDrop(log.clone(), "unstarted");
        spawn(|| drop(unstarted)).cancel();
        spawn_with(&log, |log| SpawnOnDrop(log, "unwanted"));
        spawn_with(&log, |log| (SpawnOnDrop(log, "left"), sleep(HOUR)));
        yield_now();
    });
    assert_eq!(said, "unstarted unwanted left");
}

#[test]
fn a_request_that_nobody_will_receive_is_dropped() {
    let answer = task::run(|| {
        let ((requests, server), (reply, answer)) = (channel(1), channel::<()>(1));
        requests.send(reply).unwrap();
        drop(server);
        answer.recv()
    });
    assert!(answer.unwrap().is_err());
}

#[test]
fn slow_turns_do_not_hold_a_timeout_back() {
    let turns = task::run(|| {
        let mut turns = 0;
        let slow = |_| (turns += 1, std::thread::sleep(MS), yield_now()).0;
        timeout(2 * MS, || (0..u64::MAX).for_each(slow)).unwrap_err();
        turns
    });
    assert!(turns.unwrap() < 10);
}
