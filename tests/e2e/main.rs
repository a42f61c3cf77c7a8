//! Fiberscope on real processes.
//!
//! A test that needs more than Rust and `cc` is ignored, with the reason; `tests/run` runs them all.

mod bpf;
mod builds;
mod check;
mod cores;
mod coroutines;
mod crashes;
mod damage;
mod demo;
mod dump;
mod kills;
mod limits;
mod mutants;
mod ocaml;
mod output;
mod peers;
mod places;
mod profiles;
mod record;
mod refusals;
mod safety;
mod server;
mod stubs;
mod terminal;
mod top;
mod unusual;
