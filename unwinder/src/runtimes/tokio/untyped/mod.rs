//! What reading tasks with no types needs to know of tokio. `polling` polls each task, `waits.rs` says what each slot is,
//! `drops.rs` drops the tasks, `releases.rs` sees what that releases, and `holds.rs` makes a graph of what they hold.

mod deadlines;
mod drops;
mod holder;
mod holds;
mod releases;
mod sources;
mod waiter;
mod waits;

pub(super) use self::holds::wait_graph;
pub(super) use self::waiter::{Waiter, Waiters};
pub(super) use self::waits::Rules;
