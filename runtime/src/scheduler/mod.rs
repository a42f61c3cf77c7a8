//! Tasks on one thread, written with nothing but the crate's public interface.
//!
//! Everything that waits performs the one effect [`suspend::Suspend`]. [`task::run`] handles it by
//! running another task, [`task::blocking`] by blocking the thread, [`task::timeout`] by adding
//! a deadline and passing it on, and [`task::protect`] by marking it and passing it on.
//!
//! Each module uses only those before it: `failure`, `waiters`, `reactor`, `suspend`, `executor`, `launch`, `time`,
//! `cleanup`, `group`, `descriptor`, `threads`, `channel`, `locks`, `lookup`, `tcp`, and then the public `task`, `sync` and `net`.

mod channel;
mod cleanup;
mod descriptor;
mod executor;
mod failure;
mod group;
mod launch;
mod locks;
mod lookup;
pub mod net;
mod pool;
mod reactor;
mod suspend;
pub mod sync;
pub mod task;
mod tcp;
mod threads;
mod time;
mod waiters;
