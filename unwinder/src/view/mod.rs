//! What a person sees of snapshots and profiles: whose a frame is, what is folded, what things are called,
//! and what a search finds.
//!
//! This is for the `fiberscope` command, which asks for this crate's exact version. It is no part of the
//! crate's interface, and may change in any release.

mod entry;
mod label;
mod outline;
mod owner;
mod pace;
mod profile;
pub mod search;
mod wait;

pub use self::entry::{Entry, entries, has_crashed, threads};
pub use self::label::{
    NO_USER_STACK, count_of, duration_label, fiber_label, fiber_label_parts, function_label, location_label,
    printable, sample_counts, short_function_label, short_name, signal_label,
};
pub use self::outline::{Part, outline, repeats};
pub use self::owner::{entry_frame, frame_under_dependencies, owner, top_frame};
pub use self::pace::time_between_snapshots;
pub use self::profile::{Kind, Labels, Node, Path, Profile, Sample, Unit, View};
pub use self::wait::{WaitsFor, thing_label};
pub use crate::fibers::Owner;
