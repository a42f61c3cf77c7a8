use std::cell::Cell;
use std::panic::catch_unwind;

use fiberscope_runtime::{done, handle, perform, try_perform};

use crate::{Ask, Log, Pause, on_drop, panic_message, start};

#[test]
fn an_answer_sees_the_shared_state_among_other_clauses() {
    let result = handle(|| (perform(Ask), perform(Pause), perform(Ask)))
        .with(Cell::new(5))
        .on_return(|_, (first, (), second)| done(vec![first, second]))
        .answer(|count, Ask| count.replace(count.get() + 1))
        .on(|count, Pause, k| {
            count.set(100);
            k.tail_resume(())
        })
        .run();
    assert_eq!(result, [5, 100]);
}

#[test]
fn effects_of_an_answer_skip_its_handler_and_all_inside_it() {
    let inner = || handle(|| (perform(Ask), perform(Pause)).0).on(|Pause, k| done(k.resume(()) + 1000)).run();
    let middle = move || {
        let outwards = |Ask| {
            perform(Pause);
            perform(Ask) + 10
        };
        handle(inner).answer(outwards).run()
    };
    let k = start(move || handle(middle).answer(|Ask| 1).run()).paused();
    assert_eq!(k.resume(()).finished(), 1011);
}

#[test]
fn a_panic_in_an_answer_comes_out_of_the_perform_and_leaves_the_handler_in_place() {
    let body = || (catch_unwind(|| perform(Pause)).is_err(), perform(Ask));
    assert_eq!(handle(body).answer(|Pause| panic!("no")).answer(|Ask| 3).run(), (true, 3));
}

#[test]
fn an_answer_is_given_even_while_unwinding() {
    let log = Log::default();
    let seen = log.clone();
    let body = || {
        let _guard = on_drop(|| try_perform(Pause).unwrap());
        panic!("unwinding")
    };
    panic_message::<()>(|| handle(body).answer(move |Pause| seen.push("answered")).run());
    assert_eq!(log.take(), ["answered"]);
}
