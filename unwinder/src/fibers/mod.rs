//! What a snapshot knows about a fiber.
//!
//! Privately, this module is also the framework that every runtime is built on: the traits in `runtime.rs`, the
//! `Context` through which a runtime reads its target, and the shared search of memory.

mod context;
pub(crate) mod fingerprint;
pub(crate) mod found;
pub(crate) mod mentions;
pub(crate) mod running;
mod runtime;
pub(crate) mod rust;
pub(crate) mod search;
#[cfg(test)]
mod tests;
pub(crate) mod trace;

pub(crate) use self::context::Context;
pub(crate) use self::runtime::{Family, Instance, OwnStack, Preparation, Proof, Runtime, Stack, Suspended};
pub(crate) use self::search::{Search, finish_searches};
pub use crate::model::{Fiber, Owner, Site, Wait};
