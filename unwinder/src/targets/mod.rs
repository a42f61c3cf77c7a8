//! A live process or a core file: its memory, its threads and its modules.

pub(crate) mod beside;
pub(crate) mod copy;
pub(crate) mod core;
pub(crate) mod core_writer;
mod error;
pub(crate) mod files;
pub(crate) mod launch;
pub(crate) mod malloc;
mod mapped_file;
pub(crate) mod memory;
pub(crate) mod module_file;
pub(crate) mod modules;
mod moved_text;
mod pages;
pub(crate) mod pause;
pub(crate) mod perf_map;
mod process;
pub(crate) mod procfs;
pub(crate) mod ptrace;
pub(crate) mod read_ahead;
pub(crate) mod resident;
pub(crate) mod sleep;
pub(crate) mod source;
pub(crate) mod sweep;

pub use self::error::Error;
pub use self::files::Files;
pub(crate) use self::process::{Process, check_proc, retrying_during_exec};
