//! Shows Fiberscope's snapshots and profiles to a person: which frames matter, what to call them,
//! which stacks a search finds, and the terminal view.
//!
//! This crate is a part of the `fiberscope` command, which asks for its exact version. It has no API of
//! its own: other programs should use `fiberscope-unwinder`.
#![doc(hidden)]

mod filter;
mod label;
mod outline;
mod pace;
mod profile;
pub mod top;

pub use filter::{Entry, entries, has_crashed, threads};
pub use label::{
    NO_USER_STACK, Owner, count_of, fiber_label, function_label, location_label, owner, printable,
    sample_counts, signal_label,
};
pub use outline::{Part, outline, repeats, top_frame};
pub use pace::time_between_snapshots;
pub use profile::{Kind, Labels, Node, Path, Profile, Sample, Unit, View};
