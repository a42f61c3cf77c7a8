//! pprof's format.

mod messages;
mod read;
mod write;

pub use self::read::decode;
pub use self::write::{Part, encode};

/// The keys of the labels that we set. A label of the program's own with such a key gets `OWN_PREFIX` before it.
const KEYS: [&str; 7] = ["process", "pid", "thread", "tid", "fiber", "cgroup", "task"];
const OWN_PREFIX: &str = "app_";
