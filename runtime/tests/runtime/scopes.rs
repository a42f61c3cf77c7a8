use std::cell::{Cell, RefCell};
use std::mem::forget;

use fiberscope_runtime::{Continuation, Next, done, handle, perform, scope};

use crate::{Ask, Log, Pause, Progress, panic_message, start};

type Slot = Cell<Option<Continuation<(), ()>>>;

fn store(slot: &Slot, k: Continuation<(), ()>) -> Next<()> {
    slot.set(Some(k));
    done(())
}

#[test]
fn bodies_and_clauses_borrow() {
    let (mut results, replies) = (Vec::new(), RefCell::new(vec![1, 2]));
    scope(|s| {
        let body = || results.extend([perform(Ask), perform(Ask)]);
        s.run(handle(body).on(|Ask, k| k.tail_resume(replies.borrow_mut().pop().unwrap())));
    });
    assert_eq!(results, [2, 1]);
}

#[test]
fn leaked_and_unstarted_fibers_are_unwound_and_their_handlers_dropped() {
    let log = Log::default();
    scope(|s| {
        let body = || {
            let _guard = log.on_drop("body");
            perform(Pause)
        };
        s.run(handle(body).with(log.on_drop("handler")).on(|_, Pause, k| {
            forget(k);
            done(())
        }));
        let guard = log.on_drop("unstarted");
        forget(s.tail_run(handle(move || drop(guard))));
        let mut items = s.generate(|out| (log.on_drop("generator"), out.give(())).1);
        items.next();
        forget(items);
        assert!(log.take().is_empty());
    });
    let mut events = log.take();
    events.sort_unstable();
    assert_eq!(events, ["body", "generator", "handler", "unstarted"]);
}

#[test]
fn survivors_are_unwound_when_the_closure_panics() {
    let (log, slot) = (Log::default(), Slot::default());
    let body = || (log.on_drop("unwound"), perform(Pause)).1;
    let text = panic_message(|| {
        scope(|s| {
            s.run(handle(body).on(|Pause, k| store(&slot, k)));
            panic!("in the scope")
        })
    });
    assert_eq!((text.as_str(), log.take()), ("in the scope", vec!["unwound"]));
}

#[test]
fn a_continuation_that_escapes_is_dead() {
    let (resumed, dropped) = (Slot::default(), Slot::default());
    scope(|s| {
        for slot in [&resumed, &dropped] {
            s.run(handle(|| handle(|| perform(Pause)).run()).on(move |Pause, k| store(slot, k)));
        }
    });
    // These take over the stacks that the scope has freed.
    let others: Vec<_> = (0..4).map(|n| start(move || (perform(Pause), n).1).paused()).collect();
    assert!(panic_message(|| resumed.take().unwrap().resume(())).contains("after its scope has ended"));
    drop(dropped);
    assert_eq!(Vec::from_iter(others.into_iter().map(|k| k.resume(()).finished())), [0, 1, 2, 3]);
}

#[test]
fn a_foreign_chain_that_holds_a_scoped_fiber_is_unwound_with_it() {
    let log = Log::default();
    let foreign = scope(|s| {
        let scoped = s.tail_run(handle(|| (log.on_drop("scoped"), perform(Pause)).1));
        let guard = log.on_drop("foreign");
        start(move || (guard, scoped.run()).1).paused()
    });
    assert_eq!(log.take(), ["scoped", "foreign"]);
    assert!(panic_message(|| foreign.resume(())).contains("after its scope has ended"));
}

#[test]
fn survivors_may_own_each_other() {
    let (log, slots) = (Log::default(), [Slot::default(), Slot::default()]);
    scope(|s| {
        for (own, other) in [(&slots[0], &slots[1]), (&slots[1], &slots[0])] {
            let body = || {
                let _guard = log.on_drop("unwound");
                perform(Pause);
                let _owned = other.take();
                perform(Pause);
            };
            s.run(handle(body).on(move |Pause, k| store(own, k)));
        }
        slots[0].take().unwrap().resume(());
    });
    assert_eq!(log.take(), ["unwound", "unwound"]);
}

#[test]
fn a_scope_inside_a_dropped_continuation_ends_with_it() {
    let log = Log::default();
    let seen = log.clone();
    let progress: Progress<()> = start(move || {
        let _outer = seen.on_drop("borrowed");
        scope(|s| {
            let mut items = s.generate(|out| (seen.on_drop("borrower"), out.give(())).1);
            items.next();
            forget(items);
            perform(Pause);
        })
    });
    drop(progress);
    assert_eq!(log.take(), ["borrower", "borrowed"]);
}

#[test]
fn a_survivor_ends_before_the_generators_that_its_destructors_use() {
    struct Drain<'a, I: Iterator<Item = &'static str>>(I, &'a RefCell<Vec<&'static str>>);
    impl<I: Iterator<Item = &'static str>> Drop for Drain<'_, I> {
        fn drop(&mut self) {
            self.1.borrow_mut().extend(&mut self.0);
        }
    }
    let drained = RefCell::new(Vec::new());
    let leak = |Pause, k: Continuation<(), ()>| (forget(k), done(())).1;
    scope(|s| {
        let drain = |word| Drain(s.generate(move |out| out.give(word)), &drained);
        let older = drain("older");
        s.run(handle(move || (older, drain("made inside"), perform(Pause)).2).on(leak));

        let later = std::rc::Rc::new(Cell::new(None));
        let slot = later.clone();
        s.run(handle(move || (slot, perform(Pause)).1).on(leak));
        later.set(Some(drain("handed over")));

        let mut outer = s.generate(move |out| (drain("in a generator"), out.give(())).1);
        outer.next();
        forget(outer);
    });
    drained.borrow_mut().sort_unstable();
    assert_eq!(*drained.borrow(), ["handed over", "in a generator", "made inside", "older"]);
}
