//! Shows Fiberscope's snapshots and profiles to a person: which frames matter, what to call them,
//! and which stacks a search finds.
//!
//! This crate serves the `fiberscope` command. Other programs should use `fiberscope-unwinder`.

mod filter;
mod label;
mod outline;
mod pace;
mod profile;

pub use filter::{Entry, entries, threads};
pub use label::{Owner, count_of, function_label, location_label, owner, printable, sample_counts};
pub use outline::{Part, outline, top_frame};
pub use pace::time_between_snapshots;
pub use profile::{Kind, Labels, Node, Path, Profile, Sample, Unit, View};
