//! Warnings say what may be missing from a snapshot.

use super::graph::InstanceId;

/// What may be missing or wrong in a snapshot.
#[derive(Clone, Debug)]
pub(crate) struct Warning {
    pub cause: Cause,
    /// The copy of a runtime that the warning is about.
    pub instance: Option<InstanceId>,
    /// The message for the user: what is missing, why, and the remedy.
    pub text: String,
}

impl Warning {
    /// Whether `other` is a duplicate: it has the same text, or the same cause and instance (so only a count should differ).
    pub fn repeats(&self, other: &Self) -> bool {
        self.text == other.text
            || self.instance.is_some() && (self.cause, self.instance) == (other.cause, other.instance)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The runtime, or this version of it, cannot be read, or has not been verified.
    Unsupported,
    /// The build has no debug information for types.
    NoTypes,
    /// A runtime's list of its fibers is damaged.
    DamagedList,
    /// Memory of the target cannot be read.
    Unreadable,
    /// Some memory was not searched.
    NotSearched,
    /// Continuations in shared memory may belong to another process.
    SharedMemory,
    /// Continuations that exist may not have been found.
    MayBeMissing,
    /// Continuations that are listed may have finished.
    MayHaveEnded,
    /// Continuations that are listed may have been freed while they were suspended.
    MayBeFreed,
    /// Continuations may be shown with old frames, from which they have since returned.
    MayBeStale,
    /// The process changed as it was read.
    Moved,
    /// A step was cut short to let the process run.
    OutOfTime,
    /// A step was cut short to spare the machine's memory.
    OutOfMemory,
    /// A thread could not be stopped or read properly.
    Threads,
    /// A file of the target, or its debug information, is missing or has changed.
    Files,
}
