//! Mutable state as two effects.

use std::cell::Cell;

use fiberscope_runtime::{Effect, done, handle, perform};

struct Get;
impl Effect for Get {
    type Reply = u64;
}

struct Put(u64);
impl Effect for Put {
    type Reply = ();
}

/// Returns the body's value and the final state.
fn with_state<T: 'static>(initial: u64, body: fn() -> T) -> (T, u64) {
    handle(body)
        .with(Cell::new(initial))
        .on_return(|state, value| done((value, state.get())))
        .on(|state, Get, k| k.tail_resume(state.get()))
        .on(|state, Put(new), k| {
            state.set(new);
            k.tail_resume(())
        })
        .run()
}

fn collatz_steps() -> u32 {
    let mut steps = 0;
    loop {
        match perform(Get) {
            1 => return steps,
            n if n.is_multiple_of(2) => perform(Put(n / 2)),
            n => perform(Put(3 * n + 1)),
        }
        steps += 1;
    }
}

fn main() {
    let (steps, end) = with_state(27, collatz_steps);
    println!("27 reaches {end} in {steps} steps");
}

#[test]
fn the_state_is_threaded_through() {
    assert_eq!(with_state(27, collatz_steps), (111, 1));
}
