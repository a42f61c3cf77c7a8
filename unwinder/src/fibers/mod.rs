//! What a snapshot knows about a fiber.
//!
//! Privately, this module is also the framework that every runtime is built on: the traits in `runtime.rs`, the
//! `Context` through which a runtime reads its target, and the shared search of memory.

mod context;
pub(crate) mod fingerprint;
pub(crate) mod found;
mod instance;
pub(crate) mod interpreter;
pub(crate) mod mentions;
pub(crate) mod notes;
pub(crate) mod running;
mod runtime;
pub(crate) mod rust;
pub(crate) mod rust_file;
pub(crate) mod sampling;
pub(crate) mod search;
#[cfg(test)]
mod tests;
pub(crate) mod trace;

pub(crate) use self::context::{Context, ThreadStack, Wishes};
pub(crate) use self::instance::{Batch, Instance, Observations, OwnStack, Proof, Stack, Suspended, Wanted};
pub(crate) use self::runtime::{
    CodeAddress, Family, Language, Loaded, Managed, Preparation, Roster, RosterThread, Runtime, recognised_in,
};
pub(crate) use self::search::{Attached, Search, finish_searches};
pub use crate::model::{Fiber, Owner, Site, Wait};
