//! Fiberscope on real processes.
//!
//! A test that needs more than Rust and `cc` is ignored, with the reason; `tests/run` runs them all.

mod accounting;
mod boost;
mod bpf;
mod builds;
mod check;
mod commands;
mod cores;
mod coroutines;
mod crash_cores;
mod crashes;
mod damage;
mod deadlocks;
mod demo;
mod dump;
mod elsewhere;
mod go;
mod kills;
mod limits;
mod many_processes;
mod memory;
mod mutants;
mod native;
mod nonblocking;
mod objects;
mod ocaml;
mod output;
mod peers;
mod periods;
mod places;
mod profiles;
mod record;
mod refusals;
mod resumers;
mod safety;
mod server;
mod sleepers;
mod stubs;
mod terminal;
mod tokio;
mod top;
mod unusual;
