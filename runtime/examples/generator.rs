//! Turns a function that visits every item into an iterator that gives one at a time.

use fiberscope_runtime::{Continuation, Effect, done, handle, perform};

struct Yield<T>(T);
impl<T: 'static> Effect for Yield<T> {
    type Reply = ();
}

enum Seq<T> {
    End,
    Item(T, Continuation<(), Seq<T>>),
}

fn generate<T: 'static>(for_each: impl FnOnce(fn(T)) + 'static) -> impl Iterator<Item = T> {
    let mut next = handle(|| for_each(|item| perform(Yield(item))))
        .on_return(|()| done(Seq::End))
        .on(|Yield(item), k| done(Seq::Item(item, k)))
        .tail_run();
    std::iter::from_fn(move || match std::mem::replace(&mut next, done(Seq::End)).run() {
        Seq::End => None,
        Seq::Item(item, k) => {
            next = k.tail_resume(());
            Some(item)
        }
    })
}

/// Visits the nodes of a complete binary tree from left to right, giving the height of each.
fn heights(height: u32, visit: fn(u32)) {
    if height > 0 {
        heights(height - 1, visit);
        visit(height);
        heights(height - 1, visit);
    }
}

fn main() {
    for height in generate(|visit| heights(3, visit)) {
        println!("{height}");
    }
}

#[test]
fn items_come_on_demand() {
    assert_eq!(Vec::from_iter(generate(|visit| heights(3, visit))), [1, 2, 1, 3, 1, 2, 1]);
    assert_eq!(Vec::from_iter(generate(|visit| heights(60, visit)).take(4)), [1, 2, 1, 3]);
}
