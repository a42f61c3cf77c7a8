use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fiberscope_runtime::sync::MVar;
use fiberscope_runtime::task::{
    self, Builder, JoinError, TimedOut, finally, protect, sleep, spawn, timeout, yield_now,
};
use fiberscope_runtime::{Interruption, generate, handle, scope};

use crate::{HOUR, Log, MS, said, spawn_with};

#[test]
fn a_task_that_borrows_from_a_scope_ends_with_it_and_the_scheduler_goes_on() {
    for has_started in [false, true] {
        let said = said(move |log| {
            let (local, never) = (String::from("borrowed"), MVar::<()>::empty());
            let child = scope(|s| {
                let borrower = s.tail_run(handle(|| (log.on_drop("unwound"), never.take(), local.len()).2));
                (spawn(move || borrower.run()), has_started.then(yield_now)).0
            });
            log.say(child.join().is_err());
        });
        assert_eq!(said, if has_started { "unwound true" } else { "true" });
    }
}

fn catch_for_ever() {
    loop {
        let _ = catch_unwind(|| sleep(HOUR));
    }
}

#[test]
fn a_task_that_catches_every_interruption_holds_up_neither_the_others_nor_the_end() {
    let ended = task::run(|| {
        let cancelled = spawn(catch_for_ever);
        spawn(|| timeout(MS, catch_for_ever));
        yield_now();
        cancelled.cancel();
        sleep(5 * MS);
        cancelled.is_finished()
    });
    assert!(!ended.unwrap());
}

#[test]
fn an_interruption_can_be_told_from_a_panic() {
    let survive = |job: fn()| match catch_unwind(job) {
        Err(payload) if payload.is::<Interruption>() => resume_unwind(payload),
        outcome => outcome.is_err(),
    };
    task::run(move || {
        assert_eq!(timeout(HOUR, || survive(|| panic!("a bad job"))), Ok(true));
        assert_eq!(timeout(MS, || survive(|| sleep(HOUR))), Err(TimedOut));
        let task = spawn(move || survive(|| sleep(HOUR)));
        yield_now();
        task.cancel();
        assert!(matches!(task.join(), Err(JoinError::Cancelled)));
    })
    .unwrap();
}

#[test]
fn a_generator_that_a_timeout_has_unwound_does_not_look_finished() {
    task::run(|| {
        let mut lines = generate(|out| out.give(sleep(HOUR)));
        assert_eq!(timeout(MS, || lines.next()), Err(TimedOut));
        let message =
            catch_unwind(AssertUnwindSafe(|| lines.next())).unwrap_err().downcast::<String>().unwrap();
        assert!(message.contains("a timeout or a cancellation has unwound"));
    })
    .unwrap();
}

#[test]
fn a_protected_wait_outlasts_a_cancellation_and_an_outer_timeout_but_not_an_inner_one() {
    let said = said(|log| {
        let gate = MVar::empty();
        let inner = gate.clone();
        let task =
            spawn_with(&log, move |log| (log.say(protect(|| inner.take())), yield_now(), log.say("went on")));
        yield_now();
        task.cancel();
        yield_now();
        gate.put("opened");
        assert!(matches!(task.join(), Err(JoinError::Cancelled)));
        assert_eq!(
            timeout(MS, || (protect(|| sleep(3 * MS)), log.say("slept"), sleep(HOUR)).0),
            Err(TimedOut)
        );
        assert_eq!(protect(|| timeout(MS, || sleep(HOUR))), Err(TimedOut));
    });
    assert_eq!(said, "opened slept");
}

#[test]
fn the_end_of_the_scheduler_waits_for_cleanup_unless_that_deadlocks() {
    let said = said(|log| {
        spawn_with(&log, |log| finally(|| sleep(HOUR), || (sleep(MS), log.say("flushed")).0));
        spawn_with(&log, |log| {
            finally(|| sleep(HOUR), || (log.on_drop("forced"), MVar::<()>::empty().take()).1)
        });
        yield_now();
    });
    assert_eq!(said, "flushed forced");
}

#[test]
fn the_fibers_inside_a_task_are_as_large_as_it_is() {
    #[inline(never)]
    fn large() -> u8 {
        black_box(&mut [1_u8; 400_000])[7]
    }
    let body =
        || [timeout(HOUR, large).unwrap(), protect(large), task::blocking(large), task::race(large, large)];
    assert_eq!(
        task::run(move || Builder::new().stack_size(8 << 20).spawn(body).unwrap().join().unwrap()).unwrap(),
        [1; 4]
    );
}

#[test]
fn a_large_closure_fits_on_the_usual_stack_however_it_is_built() {
    #[inline(never)]
    fn spawn_large() -> u8 {
        let buffer = [1_u8; 32 << 10];
        spawn(move || timeout(HOUR, move || black_box(&buffer)[5])).join().unwrap().unwrap()
    }
    assert_eq!(task::run(spawn_large).unwrap(), 1);
}

#[test]
fn a_task_that_catches_the_end_of_its_scheduler_still_gets_its_cleanup() {
    let log = Log::default();
    let seen = log.clone();
    let body = move || {
        let _ = catch_unwind(|| sleep(HOUR));
        task::finally(|| sleep(HOUR), || (yield_now(), seen.say("flushed")).1);
    };
    task::run(|| (spawn(body), yield_now()).1).unwrap();
    assert_eq!(log.take(), "flushed");
}

#[test]
fn cleanup_starts_even_in_a_generator_that_is_dropped() {
    let log = Log::default();
    let seen = log.clone();
    let main = move || generate(move |out| finally(|| out.give(1), || seen.say("cleanup"))).next();
    assert_eq!((task::run(main).unwrap(), log.take()), (Some(1), "cleanup".into()));
}

#[test]
fn a_destructor_can_have_a_timeout_of_its_own_during_a_panic() {
    struct Flush(Log);
    impl Drop for Flush {
        fn drop(&mut self) {
            self.0.say(task::blocking(|| timeout(MS, || sleep(HOUR))).unwrap_err());
        }
    }
    let log = Log::default();
    let flush = Flush(log.clone());
    let _ = catch_unwind(AssertUnwindSafe(|| {
        let _flush = flush;
        resume_unwind(Box::new(()))
    }));
    assert_eq!(log.take(), "timed out");
}
