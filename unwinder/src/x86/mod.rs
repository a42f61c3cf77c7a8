//! The static engine for x86-64 code. Every analysis of machine code that does not run the code is built from:
//!
//! - `decode.rs`: instructions from bytes, and their registers by DWARF number.
//! - `effects.rs`: what an instruction reads and writes.
//! - `operation.rs`: the few operations that move values about, with all other instructions reduced to their effects.
//! - `flow.rs`: where control goes next, and whether a function can return.
//! - `worklist.rs`: the dataflow solver. Each analysis supplies its own small domain of values.

pub mod register;

#[cfg(feature = "inspect")]
mod decode;
#[cfg(feature = "inspect")]
mod effects;
#[cfg(feature = "inspect")]
mod flow;
#[cfg(feature = "inspect")]
mod operation;
#[cfg(all(test, feature = "inspect"))]
mod tests;
#[cfg(feature = "inspect")]
mod worklist;

#[cfg(feature = "inspect")]
pub(crate) use self::{decode::*, effects::*, flow::*, operation::*, worklist::*};
