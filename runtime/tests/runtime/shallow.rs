use fiberscope_runtime::{Effect, Next, done, handle, handle_shallow, perform};

use crate::{Ask, Pause, panic_message};

struct Send(u64);
impl Effect for Send {
    type Reply = ();
}

#[test]
fn the_continuation_does_not_have_the_handler() {
    let body = handle(|| (perform(Ask), perform(Ask))).tail_run();
    let once = || handle_shallow(body).on(|Ask, k| k.resume(1)).run(|_| unreachable!());
    assert_eq!(handle(once).answer(|Ask| 2).run(), (1, 2));
}

#[test]
fn values_other_effects_and_panics_each_go_their_way() {
    let step = |next: Next<u64>| {
        handle_shallow(next)
            .on(|Pause, _| "paused".into())
            .on(|Send(n), _| format!("sent {n}"))
            .run(|n| format!("got {n}"))
    };
    assert_eq!(step(done(1)), "got 1");
    assert_eq!(step(handle(|| (perform(Pause), 0).1).tail_run()), "paused");
    assert_eq!(step(handle(|| (perform(Send(4)), 0).1).tail_run()), "sent 4");
    assert_eq!(handle(move || step(handle(|| perform(Ask)).tail_run())).answer(|Ask| 2).run(), "got 2");
    assert_eq!(panic_message(|| step(handle(|| panic!("inside")).tail_run())), "inside");
}

#[test]
fn a_pipe_of_two_deep_handlers_runs_in_constant_space() {
    const ITEMS: u64 = 100_000;
    let mut producer = handle(|| (1..u64::MAX).for_each(|n| perform(Send(n)))).answer(|Pause| ()).tail_run();
    let mut consumer =
        handle(|| (0..ITEMS).map(|_| perform(Ask)).sum::<u64>()).on_return(|sum| done(2 * sum)).tail_run();
    let mut fibers = std::collections::BTreeSet::new();
    let total = loop {
        let asking = match handle_shallow(consumer).on(|Ask, k| Ok(k)).run(Err) {
            Ok(k) => k,
            Err(total) => break total,
        };
        let (item, sending) = handle_shallow(producer).on(|Send(item), k| (item, k)).run(|()| unreachable!());
        fibers.extend([asking.fiber_id(), sending.fiber_id()]);
        (consumer, producer) = (asking.tail_resume(item), sending.tail_resume(()));
    };
    assert_eq!((total, fibers.len()), (ITEMS * (ITEMS + 1), 2));
}
