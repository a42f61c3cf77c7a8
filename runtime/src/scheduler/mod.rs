//! Tasks on one thread, written with nothing but the crate's public interface.
//!
//! Everything that waits performs the one effect [`suspend::Suspend`]. [`task::run`] handles it by
//! running another task, [`task::blocking`] by blocking the thread, and [`task::timeout`] by adding
//! a deadline and passing it on.
//!
//! Each module uses only those before it: `failure`, `waiters`, `reactor`, `suspend`, `executor`, `time`,
//! and then the public `task`, `sync` and `net`.

mod executor;
mod failure;
pub mod net;
mod reactor;
mod suspend;
pub mod sync;
pub mod task;
mod time;
mod waiters;
