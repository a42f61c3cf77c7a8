//! Runs a target's code over a private view of its memory. It never writes to the target, and makes no system call.
//!
//! It knows the integer instructions, BMI and ADX among them, and SSE and SSE2. Any other instruction ends a run with
//! [`Stop::Unsupported`]. Each byte of a [`Value`] can be *unknown*, and stays so through whatever is computed from it, so
//! a result is either right or marked. A byte can also be *watched*, which shows where a value of interest has gone.
//!
//! The hooks are the stops of [`Machine::run`]. The caller looks at the machine, and then lets the instruction run with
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
