//! What the end-to-end tests share: building programs, running them, and reading Fiberscope's output.

mod bench;
mod build;
mod cores;
pub mod handlers_bench;
mod results;
mod running;
mod screen;
mod truth;
mod upstream;

pub use bench::{
    Cost, is_picked, measure, median, medians, pause_with, peer, pin_to, resident_memory, run_picked,
    time_to_read, writable_memory,
};
pub use build::{
    BoostBuild, Build, GoBuild, Link, TokioBuild, after_script, axum_server, build_id, compile,
    compile_ocaml, compile_with, fiberscope, fiberscope_optimised, fixture, hanging_tokio_test,
    in_own_namespace, line_with, on_boost, on_go, on_python, on_smol, on_tokio, peers_python, repository,
    script, strip, traced, with_ballast,
};
pub use cores::{assert_cores_agree, dump_core, gcore, kernel_core, our_core, with_cores};
pub use results::{
    Folded, addresses, assert_in_order, check_file, check_run, dump, dump_json, dump_json_optimised,
    functions, record, record_during, record_in_kernel, record_with, svg_boxes,
};
pub use running::{Running, finish, stderr, stdout, succeed, wait_until};
pub use screen::Screen;
pub use truth::{Truth, continuations, counts, dumps_in_churn};
pub use upstream::{Manner, Upstream};

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/handlers.md")]
#[doc = include_str!("../../docs/tasks.md")]
struct ExamplesInTheManual;
