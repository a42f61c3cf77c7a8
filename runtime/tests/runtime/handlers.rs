use std::cell::Cell;
use std::hint::black_box;

use fiberscope_runtime::{Effect, Next, done, handle, perform, try_perform};

use crate::{Ask, Log, Pause, panic_message, start};

#[test]
fn each_effect_has_its_own_clause_and_reply_type() {
    struct Shout(String);
    impl Effect for Shout {
        type Reply = (String, [u64; 40]);
    }
    let result = handle(|| (perform(Ask), perform(Shout("hey".into())), perform(Ask)))
        .on(|Ask, k| k.tail_resume(7))
        .on(|Shout(text), k| k.tail_resume((text.to_uppercase(), [9; 40])))
        .run();
    assert_eq!(result, (7, ("HEY".into(), [9; 40]), 7));
}

#[test]
fn resume_returns_what_the_value_clause_gave() {
    let result = handle(|| perform(Ask) + perform(Ask))
        .on_return(|sum| done(format!("{sum}")))
        .on(|Ask, k| done(format!("({})", k.resume(2))))
        .run();
    assert_eq!(result, "((4))");
}

#[test]
fn the_nearest_handler_wins_and_its_clause_runs_outside_it() {
    let inner = || handle(|| perform(Ask)).on(|Ask, k| k.tail_resume(perform(Ask) + 1)).run();
    assert_eq!(handle(inner).on(|Ask, k| k.tail_resume(10)).run(), 11);
}

#[test]
fn a_later_clause_replaces_an_earlier_one() {
    assert_eq!(handle(|| perform(Ask)).on(|Ask, k| k.tail_resume(1)).on(|Ask, k| k.tail_resume(2)).run(), 2);
}

#[test]
fn a_forwarded_effect_captures_the_handlers_in_between() {
    let innermost = || {
        let before = perform(Ask);
        perform(Pause);
        before + perform(Ask)
    };
    let k =
        start(move || handle(move || handle(innermost).run()).on(|Ask, k| k.tail_resume(1)).run()).paused();
    let elsewhere = handle(|| k.resume(()).finished()).on(|Ask, k| k.tail_resume(100));
    assert_eq!(elsewhere.run(), 2);
}

#[test]
fn a_resumed_continuation_forwards_to_its_new_parent() {
    let body = || {
        let before = perform(Ask);
        perform(Pause);
        (before, perform(Ask))
    };
    let k = handle(move || start(body).paused()).on(|Ask, k| k.tail_resume(1)).run();
    assert_eq!(handle(|| k.resume(()).finished()).on(|Ask, k| k.tail_resume(2)).run(), (1, 2));
}

#[test]
fn stored_continuations_resume_in_any_order() {
    let body = |n: usize| {
        let local = black_box([n; 16]);
        perform(Pause);
        black_box(local).iter().sum::<usize>()
    };
    let mut stored: Vec<_> = (0..101).map(|n| Some(start(move || body(n)).paused())).collect();
    for n in (0..101).map(|i| i * 37 % 101) {
        assert_eq!(stored[n].take().unwrap().resume(()).finished(), n * 16);
    }
}

#[test]
fn an_unhandled_effect_panics_at_the_perform_site_with_its_name() {
    let text = handle(|| panic_message(|| perform(Ask))).on(|Pause, k| k.tail_resume(())).run();
    assert!(text.contains("unhandled effect `runtime::Ask`"), "{text}");
    assert_eq!(std::thread::spawn(|| panic_message(|| perform(Ask))).join().unwrap(), text);
}

#[test]
fn try_perform_gives_the_effect_back() {
    struct Send(Vec<u8>);
    impl Effect for Send {
        type Reply = ();
    }
    assert_eq!(handle(|| try_perform(Send(vec![1])).unwrap_err().into_effect().0).run(), [1]);
    assert_eq!(handle(|| try_perform(Ask).unwrap()).on(|Ask, k| k.tail_resume(3)).run(), 3);
}

#[test]
fn a_clause_keeps_its_captures_after_the_body_has_finished() {
    let log = Log::default();
    let (captured, seen) = (log.on_drop("handler dropped"), log.clone());
    handle(|| perform(Pause))
        .on(move |Pause, k| {
            let _ = &captured;
            k.resume(());
            // This would take over the finished fiber's stack, had it been freed.
            handle(|| black_box([0xff_u8; 4096])).run();
            seen.push("clause ends");
            done(())
        })
        .run();
    assert_eq!(log.take(), ["clause ends", "handler dropped"]);
}

#[test]
fn a_million_tail_resumes_fit_in_a_small_stack() {
    const ROUNDS: u64 = 1_000_000;
    let body = || {
        let mut last = 0;
        while last < ROUNDS {
            last = perform(Ask);
        }
        last
    };
    let count = move || {
        handle(body)
            .with(Cell::new(0))
            .on(|count, Ask, k| {
                count.set(count.get() + 1);
                k.tail_resume(count.get())
            })
            .run()
    };
    assert_eq!(handle(count).stack_size(16 << 10).run(), ROUNDS);
}

#[test]
fn tail_calls_between_handlers_build_no_stack() {
    fn count_down(n: u64) -> Next<&'static str> {
        handle(|| perform(Pause))
            .on_return(move |()| if n == 0 { done("lift-off") } else { count_down(n - 1) })
            .on(|Pause, k| k.tail_resume(()))
            .tail_run()
    }
    assert_eq!(handle(|| count_down(200_000).run()).stack_size(16 << 10).run(), "lift-off");
}
