//! Fiberscope on real processes.
//!
//! A test that needs more than Rust and `cc` is ignored, with the reason; `tests/run` runs them all.

mod crashes;
mod demo;
mod dump;
mod limits;
mod peers;
mod record;
mod refusals;
mod safety;
mod server;
