use std::collections::BTreeMap;

use fiberscope_runtime::{callback, done, generate, handle, perform, scope};

use crate::{Ask, Log, Pause, panic_message, start};

#[test]
fn the_body_runs_only_as_far_as_it_is_asked_to() {
    let log = Log::default();
    let seen = log.clone();
    let mut items = generate(move |out| {
        let _guard = seen.on_drop("unwound");
        for item in ["a", "b", "c"] {
            seen.push(item);
            out.give(item.to_uppercase());
        }
    });
    assert!(log.take().is_empty());
    assert_eq!((items.next().unwrap(), log.take()), ("A".into(), vec!["a"]));
    drop(items);
    assert_eq!(log.take(), ["unwound"]);
}

#[test]
fn two_internal_iterators_go_in_step_and_lend_their_items() {
    let (words, numbers) = (BTreeMap::from([(1, "one".to_owned()), (2, "two".to_owned())]), [10, 20, 30]);
    let pairs: Vec<(&String, &i32)> = scope(|s| {
        let left = s.generate(|out| words.values().for_each(|word| out.give(word)));
        left.zip(s.generate(|out| numbers.iter().for_each(|number| out.give(number)))).collect()
    });
    assert_eq!(format!("{pairs:?}"), r#"[("one", 10), ("two", 20)]"#);
}

#[test]
fn a_panic_comes_out_of_next_and_ends_the_iterator() {
    let mut items = generate::<u8>(|_| panic!("no items"));
    assert_eq!(panic_message(|| items.next()), "no items");
    assert_eq!(items.next(), None);
}

#[test]
fn effects_go_to_the_consumers_handlers() {
    let consume =
        || generate(|out| (0..2).for_each(|_| out.give((perform(Pause), perform(Ask)).1))).sum::<u64>();
    let k = start(move || handle(consume).answer(|Ask| 4).run()).paused();
    assert_eq!(k.resume(()).paused().resume(()).finished(), 8);
}

#[test]
fn an_item_can_come_from_inside_another_generator_of_the_same_type() {
    let outer = generate(|outer| {
        scope(|s| {
            let inner = s.generate(|inner| {
                inner.give(1);
                outer.give(2);
            });
            inner.for_each(|item| outer.give(item * 10));
        })
    });
    assert_eq!(Vec::from_iter(outer), [10, 2]);
}

#[test]
fn no_item_gets_out_of_a_callback() {
    let mut items = generate(|out| callback(|| out.give(1)));
    assert!(panic_message(|| items.next()).contains("do not leave a callback"));
}

#[test]
fn a_yielder_is_no_use_while_its_generator_is_suspended() {
    let mut smuggler = generate(|out| {
        scope(|s| {
            let smuggled = handle(|| out.give(None)).on_return(|()| done(()));
            out.give(Some(s.tail_run(smuggled)));
        })
    });
    let smuggled = smuggler.next().flatten().unwrap();
    assert!(panic_message(|| smuggled.run()).contains("outside its generator's body"));
}
