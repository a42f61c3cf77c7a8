//! What a person sees of snapshots and profiles: whose code a frame is, what is folded, what things are called,
//! and what a search finds.
//!
//! This module is for the `fiberscope` command, which asks for this crate's exact version. It is no part of the
//! crate's interface, and may change in any release.

mod branches;
mod calls;
mod comparison;
mod entry;
mod findings;
mod holders;
mod hottest;
mod label;
mod locals;
mod objects;
mod outline;
mod pace;
mod peers;
mod profile;
mod profile_labels;
pub mod search;
mod stalls;
mod unit;
mod wait;
mod who;

pub use self::branches::{Branch, TreeLine, branches, tree};
pub use self::calls::{ThreadCall, call_notes, thread_call};
pub use self::comparison::{Change, Comparison, compare};
pub use self::entry::{Entry, entries, has_crashed, id_ranges, threads};
pub use self::findings::{
    FINDING_KINDS, Finding, children, children_note, findings, has_skipped_leaks, unchecked,
};
pub use self::holders::{
    Link, blocker, deadlocks, has_gil, holder_notes, holders, holders_in, thread_doings, thread_task,
    thread_wait,
};
pub use self::hottest::{Hot, hottest_functions, hottest_lines};
pub use self::label::{
    NO_USER_STACK, count_of, duration_label, fiber_id_label, fiber_label, fiber_label_parts, fiber_labels,
    fiber_noun, fiber_parent, fibers_label, function_label, has_named_fibers, is_live, is_saved,
    location_label, marked_label, modules, moving_label, pause_label, printable, sample_counts,
    short_function_label, short_name, signal_label,
};
pub use self::locals::{Variables, local_label};
pub use self::objects::{Object, object_notes, objects};
pub use self::outline::{Part, outline, repeats, thread_outline};
pub use self::pace::Pace;
pub use self::peers::{peer_notes, peers};
pub use self::profile::{Kind, Node, Path, Profile, Sample, Step, View};
pub use self::profile_labels::Labels;
pub use self::stalls::{Call, Stalls, TaskStalls};
pub use self::unit::{Unit, seconds_label};
pub use self::wait::{WaitsFor, resource_id, resource_label, seconds_until_due, wait_label};
pub use self::who::{Who, place_of};
pub use crate::model::Owner;
pub use crate::model::graph::Party;
pub use crate::model::locals::Local;
pub use crate::runtimes::owner::{
    called_frame, entry_frame, frame_under_dependencies, idle_label, owner, top_frame,
};
