//! Everything specific to a runtime: its fibers, the gaps in its CFI, its names, and which frames are its own.
//!
//! Each runtime is one module with a `Family`, and one line in `FAMILIES`. `fibers/runtime.rs` has the traits.

mod corosensei;
mod false_roots;
mod fiberscope;
mod generator;
mod go;
pub(crate) mod namer;
mod native;
mod ocaml;
mod program;
pub(crate) mod pthreads;
mod tokio;
mod unreadable;

pub(crate) use self::program::{MAX_SAMPLED_NAME, Program, own_rows, runtimes_in};
use crate::fibers::{Family, Language};
use crate::model::Owner;
use crate::symbols::Frame;

const FAMILIES: &[&dyn Family] = &[
    &fiberscope::Fiberscope,
    &ocaml::Ocaml,
    &corosensei::Corosensei,
    &generator::Generator,
    &native::Fcontext,
    &native::Ucontext,
    &native::Qemu,
    &native::Libcoro,
    &native::Unlisted,
    &tokio::Tokio,
    &go::Go,
    &unreadable::Unreadable,
];

fn languages() -> impl Iterator<Item = &'static dyn Language> {
    FAMILIES.iter().filter_map(|family| family.language())
}

/// The owner of a frame, if any runtime claims it.
pub(crate) fn owner(frame: &Frame) -> Option<Owner> {
    FAMILIES.iter().find_map(|family| family.owner(frame))
}

/// A label for a thread with these frames, if the thread is an idle worker of some runtime.
pub(crate) fn idle_thread(frames: &[Frame]) -> Option<&'static str> {
    FAMILIES.iter().find_map(|family| family.idle_thread(frames))
}

/// Whether a `main` that calls this function is the compiler's, and not the programmer's.
pub(crate) fn starts_program(function: &str) -> bool {
    languages().any(|language| language.starts_program(function))
}

/// Whether a boundary in this function leads to the system stack, and not to another fiber.
pub(crate) fn is_external_call(function: &str) -> bool {
    FAMILIES.iter().any(|family| family.is_external_call(function))
}

/// Whether the function with this symbol keeps the callee-saved registers.
pub(crate) fn preserves_registers(symbol: &str) -> bool {
    languages().all(|language| language.preserves_registers(symbol))
}
