//! Recursive functions with a handler around each call that is not in tail position, and no effect.

use std::hint::black_box;

use fiberscope_runtime::{Effect, handle};

use crate::measure::{Contender, Table};

struct Never;
impl Effect for Never {
    type Reply = ();
}

#[inline(always)]
fn nested<const HANDLERS: bool>(call: impl FnOnce() -> u64 + 'static) -> u64 {
    if HANDLERS { handle(call).on(|Never, k| k.tail_resume(())).run() } else { call() }
}

pub fn ack<const H: bool>(m: u64, n: u64) -> u64 {
    match (m, n) {
        (0, _) => n + 1,
        (_, 0) => ack::<H>(m - 1, 1),
        _ => ack::<H>(m - 1, nested::<H>(move || ack::<H>(m, n - 1))),
    }
}

pub fn fib<const H: bool>(n: u64) -> u64 {
    if n < 2 { n } else { nested::<H>(move || fib::<H>(n - 1)) + nested::<H>(move || fib::<H>(n - 2)) }
}

fn motzkin<const H: bool>(n: u64) -> u64 {
    let call = |n: u64| nested::<H>(move || motzkin::<H>(n));
    if n < 2 { 1 } else { call(n - 1) + (0..n - 1).map(|i| call(i) * call(n - 2 - i)).sum::<u64>() }
}

fn sudan<const H: bool>(n: u64, x: u64, y: u64) -> u64 {
    match (n, y) {
        (0, _) => x + y,
        (_, 0) => x,
        _ => {
            let inner = nested::<H>(move || sudan::<H>(n, x, y - 1));
            sudan::<H>(n - 1, inner, inner + y)
        }
    }
}

fn sudans<const H: bool>(times: u64) -> u64 {
    (0..times).fold(0, |_, _| black_box(sudan::<H>(black_box(2), black_box(2), black_box(2))))
}

fn tak<const H: bool>(x: u64, y: u64, z: u64) -> u64 {
    let call = |x: u64, y: u64, z: u64| nested::<H>(move || tak::<H>(x - 1, y, z));
    if y >= x { z } else { tak::<H>(call(x, y, z), call(y, z, x), call(z, x, y)) }
}

pub fn run(table: &Table) {
    type Function = fn(u64) -> u64;
    let programs: [(&str, &str, u64, Function, Function); 5] = [
        ("ack", "ack(3, 9)", 9, |n| ack::<true>(3, n), |n| ack::<false>(3, n)),
        ("fib", "fib(32)", 32, fib::<true>, fib::<false>),
        ("motzkin", "motzkin(18)", 18, motzkin::<true>, motzkin::<false>),
        ("sudan", "sudan(2, 2, 2), 100,000 times", 100_000, sudans::<true>, sudans::<false>),
        ("tak", "tak(26, 16, 8)", 26, |n| tak::<true>(n, 16, 8), |n| tak::<false>(n, 16, 8)),
    ];
    for (program, name, input, with_handlers, without) in programs {
        let plain = || without(black_box(input));
        let peers = [Contender::rust("no handlers", &plain), Contender::ocaml(program, input)];
        table.compare(name, 1, &|| with_handlers(black_box(input)), &peers);
    }
}
