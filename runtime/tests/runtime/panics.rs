use std::panic::catch_unwind;

use fiberscope_runtime::{done, handle, perform, try_perform};

use crate::{Ask, Log, Pause, message, on_drop, panic_message, start};

#[test]
fn a_panic_crosses_fibers_to_the_parent() {
    let log = Log::default();
    let (outer, inner) = (log.on_drop("outer"), log.on_drop("inner"));
    let body = move || {
        let _outer = outer;
        handle(move || {
            let _inner = inner;
            panic!("deep")
        })
        .run()
    };
    assert_eq!(panic_message(|| handle(body).run()), "deep");
    assert_eq!(log.take(), ["inner", "outer"]);
}

#[test]
fn the_panic_clause_receives_the_payload() {
    let result = handle(|| -> String { panic!("boom") }).on_panic(|payload| done(message(payload))).run();
    assert_eq!(result, "boom");
}

#[test]
fn a_panic_in_a_clause_skips_the_panic_clause_and_drops_the_continuation() {
    let log = Log::default();
    let guard = log.on_drop("unwound");
    let handler = handle(move || {
        let _guard = guard;
        perform(Pause)
    })
    .on_panic(|_| done(()))
    .on(|Pause, _k| panic!("in the clause"));
    assert_eq!(panic_message(|| handler.run()), "in the clause");
    assert_eq!(log.take(), ["unwound"]);
}

#[test]
fn discontinue_raises_at_the_perform_site_and_the_body_may_go_on() {
    let body = || {
        let code = *catch_unwind(|| perform(Pause)).unwrap_err().downcast::<u64>().unwrap();
        code + perform(Ask)
    };
    let result =
        handle(body).on(|Pause, k| k.tail_discontinue(Box::new(40_u64))).on(|Ask, k| k.tail_resume(2)).run();
    assert_eq!(result, 42);
}

#[test]
fn an_uncaught_discontinue_comes_back_to_the_caller() {
    let k = start(|| perform(Pause)).paused();
    assert_eq!(panic_message(|| k.discontinue(Box::new("stop"))), "stop");
}

#[test]
fn a_fiber_does_not_suspend_while_it_unwinds() {
    let log = Log::default();
    let seen = log.clone();
    let body = || {
        let _guard = on_drop(move || {
            let error = try_perform(Pause).unwrap_err().to_string();
            seen.push(if error.contains("while it unwinds") { "refused" } else { "wrong reason" });
        });
        panic!("unwinding")
    };
    assert_eq!(panic_message(|| start::<()>(body)), "unwinding");
    assert_eq!(log.take(), ["refused"]);
}

#[test]
fn a_destructor_can_run_a_whole_handler_during_a_panic() {
    let log = Log::default();
    let seen = log.clone();
    panic_message(|| {
        let _guard = on_drop(move || {
            start(|| perform(Pause)).paused().resume(()).finished();
            seen.push("handled");
        });
        panic!("unwinding")
    });
    assert_eq!(log.take(), ["handled"]);
}

#[test]
fn a_destructor_can_resume_a_chain_during_a_panic() {
    let log = Log::default();
    let seen = log.clone();
    let inner = || {
        perform(Pause);
        try_perform(Ask).is_ok()
    };
    let k = start(move || handle(inner).on(|Ask, k| k.tail_resume(1)).run()).paused();
    panic_message(|| {
        let _guard = on_drop(move || seen.push(if k.resume(()).finished() { "handled" } else { "refused" }));
        panic!("unwinding")
    });
    assert_eq!(log.take(), ["handled"]);
}

#[test]
fn a_fiber_that_a_destructor_runs_does_not_suspend_with_a_second_panic_in_flight() {
    let log = Log::default();
    let seen = log.clone();
    let note = move || seen.push(if try_perform(Ask).is_ok() { "handled" } else { "refused" });
    let body = move || {
        note();
        let guard = on_drop(note.clone());
        panic_message(|| {
            let _guard = guard;
            panic!("second")
        });
        // Through a fiber that has no clause for it.
        handle(note).run();
    };
    panic_message(|| {
        let _guard = on_drop(|| handle(body).on(|Ask, k| k.tail_resume(0)).run());
        panic!("first")
    });
    assert_eq!(log.take(), ["handled", "refused", "handled"]);
}
