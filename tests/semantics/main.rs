//! The runtime does what the operational semantics of "Retrofitting Effect Handlers onto OCaml"
//! (PLDI 2021) says, on random programs.
//!
//! `PROGRAMS` sets how many are tried. Program `n` is the same in every run.

mod endings;
mod generate;
mod machine;
mod on_runtime;
mod syntax;

use std::collections::BTreeSet;

fn programs() -> u64 {
    std::env::var("PROGRAMS").map_or(3000, |count| count.parse().unwrap())
}

#[test]
fn the_runtime_agrees_with_the_abstract_machine() {
    let mut rules = BTreeSet::new();
    for seed in 0..programs() {
        let program = generate::program(seed);
        let expected = machine::run(&program, &mut rules);
        assert_eq!(on_runtime::run(&program), expected, "program {seed}: {program:?}");
    }
    assert_eq!(rules.len(), machine::RULES, "the programs used only {rules:?}");
}
