//! The runtime beside corosensei, OCaml 5.3 and tokio. Run it with `tests/bench`.

mod chameneos;
mod counts;
mod measure;
mod recursion;
mod switches;

use std::hint::black_box;

use fiberscope_fixtures::c;
use fiberscope_runtime::{callback, handle, on_system_stack, scope};
use fiberscope_tests::handlers_bench::{PROGRAMS, Tree};

use crate::measure::{Contender, Table};

fn main() {
    if counts::has_run_one() {
        return;
    }
    fiberscope_tests::run_picked(&[("counts", counts::run)]);
    let table = Table::start();
    switches::run(&table);
    recursion::run(&table);
    tree(&table);
    chameneos::run(&table);
    foreign_calls(&table);
    for program in PROGRAMS {
        let (input, answer) = program.large;
        let ours = || {
            let result = (program.run)(black_box(input));
            assert_eq!(result, answer, "{}", program.name);
            result
        };
        let ocaml = Contender::ocaml_in("handlers_bench", program.name, input);
        table.compare(&format!("suite: {} {input}", program.name), 1, &ours, &[ocaml]);
    }
}

fn tree(table: &Table) {
    const HEIGHT: u64 = 25;
    let tree = Tree::of_height(HEIGHT);
    let generator =
        || scope(|s| s.generate(|out| tree.for_each(&|value| out.give(value))).map(black_box).sum());
    let by_hand = || {
        let (mut next, mut parents) = (&tree, Vec::<&(Tree, u64, Tree)>::new());
        let values = std::iter::from_fn(|| {
            while let Some(node) = next.0.as_deref() {
                parents.push(node);
                next = &node.0;
            }
            let (_, value, right) = parents.pop()?;
            next = right;
            Some(*value)
        });
        values.map(black_box).sum()
    };
    table.compare(
        "tree of depth 25, per node",
        (1 << HEIGHT) - 1,
        &generator,
        &[Contender::rust("an iterator with its own stack", &by_hand)],
    );
}

fn foreign_calls(table: &Table) {
    const CALLS: i64 = 5_000_000;
    fn on_a_fiber(work: fn() -> i64) -> impl Fn() -> u64 {
        move || handle(work).run().cast_unsigned()
    }
    let external = on_a_fiber(|| (0..CALLS).map(|n| on_system_stack(|| c::c_identity(n))).sum());
    let plain = on_a_fiber(|| (0..CALLS).map(|n| c::c_identity(n)).sum());
    table.compare("external call", CALLS as u64, &external, &[Contender::rust("a plain C call", &plain)]);

    extern "C" fn with_barrier(n: i64) -> i64 {
        callback(|| black_box(n))
    }
    extern "C" fn without_barrier(n: i64) -> i64 {
        black_box(n)
    }
    let (barrier, plain) = (
        on_a_fiber(|| c::c_call_back(with_barrier, CALLS)),
        on_a_fiber(|| c::c_call_back(without_barrier, CALLS)),
    );
    table.compare("callback", CALLS as u64, &barrier, &[Contender::rust("a plain callback", &plain)]);
}
