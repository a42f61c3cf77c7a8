//! An emulator that runs a target's code on a private view of its memory, with no write to the target and no system call.
//!
//! The emulator knows the integer instructions (with BMI and ADX), SSE and SSE2. Any other instruction ends a run with
//! [`Stop::Unsupported`]. Each byte of a [`Value`] can be *unknown*, and so is whatever is computed from it: a result is
//! either right or marked unknown. A byte can also be *watched*: a mark that spreads likewise, to trace where a value goes.
//!
//! [`Machine::run`] returns at each [`Stop`]. The caller looks at the machine, and then lets the instruction run with
//! [`Machine::step`], or passes over it with [`Machine::skip`]. It can observe loads in [`AddressSpace::read`].
//!
//! A [`Trial`] is built on that. It runs whole functions, with stand-ins for the C library and the kernel.

mod bits;
mod common;
mod control;
mod float;
mod integer;
mod machine;
mod memory;
mod run;
mod sandbox;
mod stand_ins;
mod step;
#[cfg(test)]
mod tests;
mod trial;
mod value;
mod vector;

pub(crate) use self::machine::{Machine, Stop};
pub(crate) use self::memory::{AddressSpace, instruction_at, is_on_scratch_stack};
pub(crate) use self::sandbox::{AccessKind, Code, Sandbox};
pub(crate) use self::trial::{Access, Ending, Event, SystemCall, Trial};
pub(crate) use self::value::Value;
