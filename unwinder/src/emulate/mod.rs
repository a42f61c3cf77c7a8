//! An emulator that runs a target's code on a private view of its memory, with no write to the target and no system call.
//!
//! The emulator knows the integer instructions (with BMI and ADX), SSE and SSE2. Any other instruction ends a run with
//! [`Stop::Unsupported`]. Each byte of a [`Value`] can be *unknown*, and stays so through whatever is computed from it, so
//! a result is either right or marked. A byte can also be *watched*, which shows where a value of interest has gone.
//!
//! [`Machine::run`] returns at each [`Stop`]. The caller looks at the machine, and then lets the instruction run with
//! [`Machine::step`], or passes over it with [`Machine::skip`]. [`AddressSpace::read`] is the hook on loads.

mod bits;
mod control;
mod float;
mod integer;
mod machine;
mod memory;
mod run;
mod step;
#[cfg(test)]
mod tests;
mod value;
mod vector;

pub(crate) use self::machine::{Machine, Stop};
pub(crate) use self::memory::{AddressSpace, is_on_scratch_stack};
pub(crate) use self::value::Value;
