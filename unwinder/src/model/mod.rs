//! What a snapshot says about a program, as plain data: tasks, their waits, the wait-for graph, warnings and findings.
//!
//! Runtimes produce these values, and `analysis` and `view` consume them. Nothing here reads a target.

mod code;
pub(crate) mod finding;
pub(crate) mod graph;
pub(crate) mod locals;
pub(crate) mod survey;
mod task;
mod wait;
mod warning;

pub use self::code::{Owner, Site};
pub use self::task::Fiber;
pub(crate) use self::task::{AwaitTree, Labels, Sort};
pub use self::wait::Wait;
pub(crate) use self::wait::{Description, Detail, WaitKind, WaitObject};
pub(crate) use self::warning::{Cause, Warning};
