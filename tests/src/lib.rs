//! What the end-to-end tests share: building programs, running them, and reading Fiberscope's output.

mod bench;
mod build;
pub mod handlers_bench;
mod results;
mod running;

pub use bench::{is_picked, median, peer, pin_to};
pub use build::{Build, compile, compile_with, fiberscope, fixture, line_with, repository};
pub use results::{
    Folded, addresses, assert_in_order, check_file, check_run, dump, dump_json, functions, record,
    record_with,
};
pub use running::{Running, finish, stderr, stdout, succeed, wait_until};

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/handlers.md")]
#[doc = include_str!("../../docs/tasks.md")]
struct ExamplesInTheManual;
