//! `fiberscope top`, the terminal view.
//!
//! This crate is a part of the `fiberscope` command, which depends on this exact version. The crate has no
//! stable API: other programs should use `fiberscope-unwinder`.
#![doc(hidden)]

pub mod top;

pub use fiberscope_unwinder::view::Profile;
