//! What reading tasks with no types needs to know of tokio. `polling` polls each task, `waits.rs` says what each slot is,
//! and `holds.rs` drops the tasks to see what they hold.

mod holds;
mod sources;
mod waits;

pub(super) use self::holds::{Waiter, wait_graph};
pub(super) use self::waits::Rules;
