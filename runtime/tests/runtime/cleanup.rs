use std::cell::RefCell;
use std::panic::catch_unwind;
use std::sync::mpsc;

use fiberscope_runtime::{Continuation, Effect, done, handle, perform};

use crate::{Ask, Log, OnDrop, Pause, Progress, on_drop, panic_message, start};

#[test]
fn dropping_unwinds_the_whole_chain_and_runs_no_clause() {
    let log = Log::default();
    let (outer, inner, seen) = (log.on_drop("outer"), log.on_drop("inner"), log.clone());
    let k = start(move || {
        let _outer = outer;
        handle(move || {
            let _inner = inner;
            perform(Pause)
        })
        .on_panic(move |_| {
            seen.push("panic clause");
            done(())
        })
        .run()
    })
    .paused();
    assert!(log.take().is_empty());
    drop(k);
    assert_eq!(log.take(), ["inner", "outer"]);
}

#[test]
fn a_swallowed_unwind_is_raised_again_at_the_next_perform() {
    let log = Log::default();
    let seen = log.clone();
    let body = move || {
        let _guard = seen.on_drop("unwound");
        assert!(catch_unwind(|| perform(Pause)).is_err());
        seen.push("swallowed");
        perform(Ask);
        seen.push("went on");
    };
    drop(start(|| handle(body).on(|Ask, k| k.tail_resume(0)).run()).paused());
    assert_eq!(log.take(), ["swallowed", "unwound"]);
}

#[test]
fn a_swallowed_unwind_goes_on_in_the_next_fiber_of_the_chain() {
    let log = Log::default();
    let seen = log.clone();
    let k = start(move || {
        let _guard = seen.on_drop("unwound");
        handle(|| catch_unwind(|| perform(Pause)).is_err()).run();
        seen.push("went on");
    });
    drop(k);
    assert_eq!(log.take(), ["unwound"]);
}

#[test]
fn a_new_panic_after_a_swallowed_unwind_reaches_the_dropper() {
    let k = start(|| {
        let _ = catch_unwind(|| perform(Pause));
        panic!("second thoughts")
    });
    assert_eq!(panic_message(|| drop::<Progress<()>>(k)), "second thoughts");
}

#[test]
fn a_tail_call_that_is_dropped_drops_its_reply_once() {
    struct Borrow;
    impl Effect for Borrow {
        type Reply = OnDrop;
    }
    let log = Log::default();
    let (guard, seen) = (log.on_drop("unwound"), log.clone());
    handle(move || {
        let _guard = guard;
        perform(Borrow);
    })
    .on(move |Borrow, k| {
        drop(k.tail_resume(seen.on_drop("reply")));
        done(())
    })
    .run();
    assert_eq!(log.take(), ["reply", "unwound"]);
}

#[test]
fn a_body_that_never_starts_is_dropped() {
    let log = Log::default();
    let (guard, seen) = (log.on_drop("dropped"), log.clone());
    drop(handle(move || (seen.push("ran"), guard)).tail_run());
    assert_eq!(log.take(), ["dropped"]);
}

#[test]
fn a_leaked_stack_is_never_reused() {
    let local_address = || {
        let (tell, told) = mpsc::channel();
        let k = start(move || {
            let local = 0_u8;
            tell.send(&raw const local as usize).unwrap();
            perform(Pause);
        });
        (k, told.recv().unwrap())
    };
    let first = local_address().1;
    let (k, reused) = local_address();
    assert_eq!(first, reused);
    std::mem::forget(k);
    assert_ne!(local_address().1, reused);
}

#[test]
fn nothing_runs_on_an_old_fiber_once_thread_locals_are_destroyed() {
    type Paused = Continuation<(), Progress<()>>;
    thread_local!(static LAST: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    let (tell, told) = mpsc::channel();
    std::thread::spawn(move || {
        // First used before the runtime, so destroyed after it.
        LAST.take();
        let pause = || -> Paused {
            let tell = tell.clone();
            start(move || {
                let _guard = on_drop(move || tell.send("unwound".to_owned()).unwrap());
                perform(Pause)
            })
            .paused()
        };
        let (resumed, dropped) = (pause(), pause());
        LAST.set(Some(on_drop(move || {
            drop(dropped);
            tell.send(panic_message(|| resumed.resume(()))).unwrap();
            tell.send(start(|| "a new fiber runs".to_owned()).finished()).unwrap();
        })));
    })
    .join()
    .unwrap();
    let events: Vec<_> = told.try_iter().collect();
    assert!(events[0].contains("locals are being destroyed"), "{events:?}");
    assert_eq!(events[1..], ["a new fiber runs"]);
}
