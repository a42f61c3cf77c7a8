use std::hint::black_box;

use fiberscope_runtime::{handle, perform};

use crate::{Log, Pause, start};

#[inline(never)]
fn innermost_function(log: Log) {
    perform(Pause);
    log.push("resumed");
}

#[inline(never)]
fn outer_function(log: Log) {
    handle(|| innermost_function(log)).stack_size(0).run();
    black_box(());
}

#[test]
fn a_backtrace_has_the_whole_chain_and_nothing_else() {
    let log = Log::default();
    let seen = log.clone();
    let k = start(|| outer_function(seen)).paused();
    let text = k.backtrace().to_string();
    let at = |name: &str| text.find(name).unwrap_or_else(|| panic!("no {name} in {text}"));
    assert!(at("innermost_function") < at("outer_function"));
    assert_eq!(text.matches("fiber_base").count(), 2, "{text}");
    assert!(text.trim_end().ends_with("fiber_base") && !text.contains("Continuation<T,R>"), "{text}");

    let addresses: Vec<_> = k.backtrace().addresses().collect();
    let (k, from_a_fiber) = handle(|| {
        let addresses: Vec<_> = k.backtrace().addresses().collect();
        (k, addresses)
    })
    .run();
    assert_eq!(addresses, from_a_fiber);

    assert!(log.take().is_empty());
    k.resume(()).finished();
    assert_eq!(log.take(), ["resumed"]);
}
