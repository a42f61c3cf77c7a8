//! Fiberscope on real processes.
//!
//! A test that needs more than Rust and `cc` is ignored, with the reason; `tests/run` runs them all.

mod bpf;
mod check;
mod cores;
mod coroutines;
mod crashes;
mod demo;
mod dump;
mod limits;
mod mutants;
mod ocaml;
mod peers;
mod profiles;
mod record;
mod refusals;
mod safety;
mod server;
mod stubs;
mod terminal;
mod top;
