//! CPython: asyncio's tasks, greenlets, and the Python frames and locks of threads. docs/python.md has the method.
//!
//! - `build.rs`, `layout.rs`: which interpreter a file is, and where that version keeps things.
//! - `heap.rs`, `attributes.rs`: objects, dictionaries and attributes.
//! - `code.rs`, `read_code.rs`, `frames.rs`, `managers.rs`: code objects, frames and their chains, and the `with` blocks that a frame is in.
//! - `threads.rs`, `splice.rs`: a thread's frames, and their places among its native frames.
//! - `instances.rs`: the search of memory for tasks or greenlets.
//! - `tasks.rs`, `waits.rs`, `sockets.rs`, `locks.rs`, `graph.rs`: asyncio's tasks, what they and threads wait for, and who holds that.
//! - `cancellers.rs`: the tasks that something is set to cancel.
//! - `greenlets.rs`.

mod attributes;
mod build;
mod cancellers;
mod code;
mod frames;
mod graph;
mod greenlets;
mod heap;
mod instances;
mod layout;
mod locks;
mod managers;
mod owner;
mod read_code;
mod sockets;
mod splice;
mod tasks;
mod threads;
mod waits;

use std::sync::Arc;

use self::build::Build;
use self::greenlets::Greenlets;
use self::heap::{Heap, Known};
use super::native::code::exports;
use crate::cfi::Amendments;
use crate::fibers::interpreter::Interpreter;
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;

const ASYNCIO: &str = "asyncio";

/// Gives the runtime `asyncio` for an interpreter's file, and `greenlet` for that library's.
pub(super) struct Python;

impl Family for Python {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        if exports(&file.elf, "PyInit__greenlet") {
            return Some(Arc::new(Greenlets));
        }
        Some(Arc::new(Cpython(Build::of(&file.elf)?.map(Arc::new))))
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        owner::of(frame)
    }

    fn is_plumbing(&self, function: &str) -> bool {
        let parts = [
            "ectorcall",
            "ectorCall",
            "cfunction_",
            "_PyEval_",
            "PyObject_Call",
            "_MakeTpCall",
            "do_call",
            "pythread_",
            "thread_run",
            "_bootstrap",
            "context_run",
        ];
        parts.iter().any(|part| function.contains(part))
    }
}

/// An interpreter, or what to call one that cannot be read.
struct Cpython(Result<Arc<Build>, String>);

impl Amendments for Cpython {}

impl Runtime for Cpython {
    fn name(&self) -> &'static str {
        ASYNCIO
    }

    fn find(&self, cx: &mut Context<'_>, copy: Loaded<'_>) -> Search {
        match &self.0 {
            Ok(build) => tasks::find(cx, build, copy),
            Err(what) => unverified(copy.module, what),
        }
    }

    /// Nothing is searched unless the program has imported asyncio.
    fn bytes_to_search(&self, source: &Source, image: &Image) -> u64 {
        let (memory, known) = (&mut Cache::new(source.clone()), &mut Known::default());
        let has_tasks =
            |build: &Arc<Build>| !tasks::types(&mut Heap::new(build, image.bias, memory, known)).is_empty();
        if self.0.as_ref().is_ok_and(has_tasks) { u64::MAX } else { 0 }
    }

    fn interpreter(&self) -> Option<&dyn Interpreter> {
        Some(&**self.0.as_ref().ok()?)
    }
}

/// The search of an interpreter that cannot be read. `what` says which it is.
fn unverified(module: &str, what: &str) -> Search {
    Search::impossible(format!(
        "{module} is {what}, which cannot be read, so its Python frames, asyncio's tasks and greenlets are missing; \
         the usual builds of CPython 3.10 to 3.14 can be, and `py-spy dump` may show this one's threads"
    ))
}
