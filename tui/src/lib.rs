//! `fiberscope top`, the terminal view.
//!
//! This crate is a part of the `fiberscope` command, which asks for its exact version. It has no API of
//! its own: other programs should use `fiberscope-unwinder`.
#![doc(hidden)]

pub mod top;

pub use fiberscope_unwinder::view::Profile;
