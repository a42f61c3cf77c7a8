//! The one-shot programs of the effect-handlers-bench suite, written for this runtime from their
//! descriptions. The inputs and answers are the suite's.

use std::cell::Cell;
use std::rc::Rc;

use fiberscope_runtime::{Continuation, Effect, done, handle, perform};

/// One program, with an input and its answer in two sizes.
pub struct Program {
    /// As in the suite.
    pub name: &'static str,
    /// From the input to the answer.
    pub run: fn(u64) -> u64,
    /// For tests.
    pub small: (u64, u64),
    /// For benchmarks.
    pub large: (u64, u64),
}

/// All six.
pub const PROGRAMS: [Program; 6] = [
    Program { name: "countdown", run: countdown, small: (5, 0), large: (200_000_000, 0) },
    Program { name: "iterator", run: iterator, small: (5, 15), large: (40_000_000, 800_000_020_000_000) },
    Program { name: "generator", run: generator, small: (5, 57), large: (25, 67_108_837) },
    Program { name: "parsing_dollars", run: parsing_dollars, small: (10, 55), large: (20_000, 200_010_000) },
    Program { name: "resume_nontail", run: resume_nontail, small: (5, 37), large: (10_000, 860) },
    Program { name: "handler_sieve", run: handler_sieve, small: (10, 17), large: (60_000, 171_848_738) },
];

macro_rules! effects {
    ($($name:ident $(($argument:ty))? -> $reply:ty;)*) => {$(
        struct $name $(($argument))?;
        impl Effect for $name {
            type Reply = $reply;
        }
    )*};
}

effects! {
    Get -> u64;
    Put(u64) -> ();
    Emit(u64) -> ();
    Read -> u8;
    Stop -> std::convert::Infallible;
    IsPrime(u64) -> bool;
}

fn countdown(start: u64) -> u64 {
    let body = || loop {
        match perform(Get) {
            0 => return 0,
            n => perform(Put(n - 1)),
        }
    };
    handle(body)
        .with(Cell::new(start))
        .on(|state, Get, k| k.tail_resume(state.get()))
        .on(|state, Put(n), k| {
            state.set(n);
            k.tail_resume(())
        })
        .run()
}

/// Adds up what `body` emits.
fn sum(body: impl FnOnce() + 'static) -> u64 {
    handle(body)
        .with(Cell::new(0))
        .on_return(|sum, ()| done(sum.get()))
        .on(|sum, Emit(n), k| {
            sum.update(|sum| sum + n);
            k.tail_resume(())
        })
        .run()
}

fn iterator(last: u64) -> u64 {
    sum(move || (0..last + 1).for_each(|n| perform(Emit(n))))
}

/// A complete binary tree, whose equal subtrees are shared.
pub struct Tree(pub Option<Rc<(Tree, u64, Tree)>>);

impl Tree {
    /// Each node holds its own height.
    pub fn of_height(height: u64) -> Self {
        (1..=height)
            .fold(Self(None), |below, height| Self(Some(Rc::new((Self(below.0.clone()), height, below)))))
    }

    /// From left to right.
    pub fn for_each(&self, visit: &impl Fn(u64)) {
        if let Some((left, value, right)) = self.0.as_deref() {
            left.for_each(visit);
            visit(*value);
            right.for_each(visit);
        }
    }
}

fn generator(height: u64) -> u64 {
    struct Rest(Option<(u64, Continuation<(), Rest>)>);
    let mut rest = handle(move || Tree::of_height(height).for_each(&|value| perform(Emit(value))))
        .on_return(|()| done(Rest(None)))
        .on(|Emit(value), k| done(Rest(Some((value, k)))))
        .run();
    let mut sum = 0;
    while let Rest(Some((value, k))) = rest {
        sum += value;
        rest = k.resume(());
    }
    sum
}

/// Line `i` of the input has `i` dollars. The parser emits the count of each line.
fn parsing_dollars(lines: u64) -> u64 {
    let parse = || {
        let mut dollars = 0;
        loop {
            match perform(Read) {
                b'$' => dollars += 1,
                b'\n' => perform(Emit(std::mem::take(&mut dollars))),
                _ => match perform(Stop) {},
            }
        }
    };
    let feed = move || {
        handle(parse)
            .with(Cell::new((0, 0)))
            .on(move |position, Read, k| {
                let (next, byte) = match position.get() {
                    (line, _) if line > lines => match perform(Stop) {},
                    (line, 0) => ((line + 1, line + 1), b'\n'),
                    (line, left) => ((line, left - 1), b'$'),
                };
                position.set(next);
                k.tail_resume(byte)
            })
            .run()
    };
    sum(move || handle(feed).on(|Stop, _k| done(())).run())
}

fn resume_nontail(count: u64) -> u64 {
    let round = |initial: u64| {
        let body = move || {
            (1..=count).rev().for_each(|n| perform(Emit(n)));
            initial
        };
        handle(body).on(|Emit(x), k| done((x + 37).abs_diff(503 * k.resume(())) % 1009)).run()
    };
    (0..1000).fold(0, |result, _| round(result))
}

/// Adds up the primes below `limit`, with one more handler for each.
fn handler_sieve(limit: u64) -> u64 {
    fn primes(from: u64, limit: u64, sum: u64) -> u64 {
        let Some(prime) = (from..limit).find(|&n| perform(IsPrime(n))) else { return sum };
        handle(move || primes(prime + 1, limit, sum + prime))
            .on(move |IsPrime(n), k| k.tail_resume(!n.is_multiple_of(prime) && perform(IsPrime(n))))
            .run()
    }
    handle(move || primes(2, limit, 0)).on(|IsPrime(_), k| k.tail_resume(true)).run()
}

#[test]
fn each_program_gives_the_suites_answer() {
    for Program { name, run, small: (input, answer), .. } in PROGRAMS {
        assert_eq!(run(input), answer, "{name}");
    }
}
