//! The static engine for x86-64 code.

#[cfg(feature = "inspect")]
mod decode;
pub mod register;

#[cfg(feature = "inspect")]
pub(crate) use self::decode::*;
