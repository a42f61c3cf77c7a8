//! A DWARF unwinder for x86-64 Linux that follows stack switches, and the tools built on it.
//!
//! It knows no runtime's layout when it walks: a fiber's parent is wherever the CFI says. A walk
//! always says why it ended, and marks any frame that it had to guess.
//!
//! Each module uses only those above it:
//!
//! | Module | Job |
//! |---|---|
//! | [`elf`] | One object file. |
//! | `x86` | What machine code does, without running it. Private. |
//! | [`cfi`] | A file's unwind information, compiled to rows. |
//! | [`walk`] | Rows, registers and memory give frames. |
//! | `symbols` | Addresses give functions, files, lines and inlined calls. |
//! | `target` | A live process or a core file: its memory, threads and modules. |
//! | `emulate` | Runs the target's code over a private view of its memory. Private. |
//! | `model` | Tasks, waits, the wait-for graph, warnings and findings, as plain data. `fibers` exports the public part. |
//! | `fibers` | The traits that a runtime implements, and the search of memory that all share. |
//! | `runtimes` | Finds the suspended stacks of each runtime. Private. |
//! | `survey` | Asks the kernel what each wait leads to: a socket's peer, a pipe's other end, a lock's holder. Private. |
//! | `analysis` | Finds deadlocks, crowds and blocked executors in the model. Private. |
//! | `snapshot`, `sample`, `check` | Every stack at one moment; running stacks over time; whether CFI is right. |
//! | `view` | What a person sees of those. This serves the `fiberscope` command, and is not public. |
//!
//! Without the default feature `inspect` the crate is `elf`, `cfi` and `walk` alone, for use in another profiler.
//! The feature `debuginfod` lets it download debug information.

pub mod cfi;
pub mod elf;
#[cfg(feature = "inspect")]
mod spare_memory;
#[cfg(feature = "inspect")]
mod truncation;
pub mod walk;
mod x86;

#[cfg(all(test, feature = "inspect"))]
mod handmade;

#[cfg(feature = "inspect")]
mod analysis;
#[cfg(feature = "inspect")]
pub mod check;
#[cfg(feature = "inspect")]
mod emulate;
#[cfg(feature = "inspect")]
pub mod fibers;
#[cfg(all(any(fuzzing, clippy), feature = "inspect"))]
pub mod fuzzing;
#[cfg(feature = "inspect")]
mod model;
#[cfg(feature = "inspect")]
mod runtimes;
#[cfg(feature = "inspect")]
pub mod sample;
#[cfg(feature = "inspect")]
pub mod snapshot;
#[cfg(feature = "inspect")]
mod survey;
#[cfg(feature = "inspect")]
pub mod symbols;
// Many tools skip any folder that is named `target`.
#[cfg(feature = "inspect")]
#[path = "targets/mod.rs"]
pub mod target;
#[cfg(feature = "inspect")]
#[doc(hidden)]
pub mod view;

#[cfg(feature = "inspect")]
const _: () = {
    const fn can_move_to_a_thread<T: Send + std::fmt::Debug>() {}
    can_move_to_a_thread::<snapshot::Target>();
    can_move_to_a_thread::<sample::Recording>();
    can_move_to_a_thread::<symbols::Symboliser>();
};
