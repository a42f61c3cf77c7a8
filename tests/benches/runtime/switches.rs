//! The cost of single operations.

use std::cell::Cell;
use std::hint::black_box;
use std::time::Instant;

use corosensei::{Coroutine, Yielder};
use fiberscope_runtime::{Effect, generate, handle, perform};
use fiberscope_tests::{is_picked, median};

use crate::measure::{Contender, Table};

const TRIPS: u64 = 5_000_000;
const LIVES: u64 = 1_000_000;

struct Ask(u64);
impl Effect for Ask {
    type Reply = u64;
}

pub fn run(table: &Table) {
    table.compare(
        "generator round trip",
        TRIPS,
        &generator,
        &[Contender::rust("corosensei", &coroutine_generator)],
    );
    let corosensei = || Contender::rust("corosensei", &coroutine_round_trips);
    table.compare(
        "perform and resume",
        TRIPS,
        &|| deep_handler(TRIPS),
        &[corosensei(), Contender::ocaml("round_trips", TRIPS)],
    );
    table.compare("clause that answers in place", TRIPS, &in_place, &[corosensei()]);
    table.compare(
        "create, perform, resume and return",
        LIVES,
        &|| lives(LIVES),
        &[Contender::ocaml("lives", LIVES)],
    );
    if is_picked("step") {
        four_steps(table);
    }
}

#[inline(never)]
fn generator() -> u64 {
    generate(|out| (0..black_box(TRIPS)).for_each(|n| out.give(n))).sum()
}

#[inline(never)]
fn coroutine_generator() -> u64 {
    let mut items =
        Coroutine::new(|out: &Yielder<(), u64>, ()| (0..black_box(TRIPS)).for_each(|n| out.suspend(n)));
    std::iter::from_fn(|| items.resume(()).as_yield()).sum()
}

fn ask_repeatedly(times: u64) -> u64 {
    (0..black_box(times)).fold(0, |last, _| perform(Ask(last)))
}

#[inline(never)]
pub fn deep_handler(trips: u64) -> u64 {
    handle(move || ask_repeatedly(trips)).on(|Ask(n), k| k.tail_resume(n + 1)).run()
}

#[inline(never)]
fn in_place() -> u64 {
    handle(|| ask_repeatedly(TRIPS)).answer(|Ask(n)| n + 1).run()
}

#[inline(never)]
fn coroutine_round_trips() -> u64 {
    let mut body = Coroutine::new(|out: &Yielder<u64, u64>, _| {
        (0..black_box(TRIPS)).fold(0, |last, _| out.suspend(last))
    });
    let mut reply = 0;
    loop {
        match body.resume(reply) {
            corosensei::CoroutineResult::Yield(n) => reply = n + 1,
            corosensei::CoroutineResult::Return(last) => return last,
        }
    }
}

#[inline(never)]
pub fn lives(count: u64) -> u64 {
    (0..black_box(count))
        .fold(0, |last, _| handle(move || perform(Ask(last))).on(|Ask(n), k| k.tail_resume(n + 1)).run())
}

/// Reads the clock at the paper's points a to e, and takes off what two readings in a row give.
///
/// A reading waits for earlier instructions, so the steps cannot overlap as they do above.
fn four_steps(table: &Table) {
    const BATCH: u32 = 100_000;
    thread_local!(static POINTS: [Cell<Option<Instant>>; 6] = const { [const { Cell::new(None) }; 6] });
    let mark = |point: usize| POINTS.with(|points| points[point].set(Some(Instant::now())));
    let batch = |_| {
        let mut sums = [0.0; 5];
        for _ in 0..BATCH {
            mark(0);
            mark(1);
            let body = move || (mark(2), perform(Ask(0)), mark(4));
            handle(body).on(move |Ask(n), k| (mark(3), k.tail_resume(n)).1).run();
            mark(5);
            let points = POINTS.with(|points| points.each_ref().map(|point| point.get().unwrap()));
            sums.iter_mut()
                .zip(points.windows(2))
                .for_each(|(sum, pair)| *sum += (pair[1] - pair[0]).as_secs_f64());
        }
        sums
    };
    let batches: Vec<[f64; 5]> = (0..21).map(batch).collect();
    for (index, name) in
        (1..).zip(["a-b, create and enter", "b-c, perform", "c-d, resume", "d-e, return and free"])
    {
        table.alone(
            &format!("step {name}"),
            median(batches.iter().map(|sums| (sums[index] - sums[0]) / f64::from(BATCH))),
        );
    }
}
