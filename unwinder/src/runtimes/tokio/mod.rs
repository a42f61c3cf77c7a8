//! tokio, whose tasks are state machines with no stack. docs/tokio.md has the method.
//!
//! `vtables.rs` and `tasks.rs` find the tasks in any build. With types, `compile` plans each type of future,
//! `awaits.rs` follows that through a task, and `locks.rs` says who holds what they wait for.

mod awaits;
mod block_on;
mod compile;
mod drop_glue;
mod fields;
mod kinds;
mod leaves;
mod list;
mod locks;
mod names;
mod plan;
mod running;
mod shapes;
mod tasks;
#[cfg(test)]
mod tests;
mod vtables;

use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashMap;

use self::list::{Known, Listing};
use self::tasks::{Module, Vtables};
use self::vtables::Vtable;
use crate::cfi::Amendments;
use crate::fibers::{Context, Family, Loaded, Preparation, Runtime, Search, rust};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;

/// Every version has this message, in a function that each vtable leads to. It is split, so that we do not have it.
const MESSAGE: [&str; 2] = ["JoinHandle polled", "after completion"];
/// With those that its threads sleep in, and those whose futures only wrap others.
const CRATES: [&str; 8] = [
    "tokio",
    "parking_lot",
    "parking_lot_core",
    "lock_api",
    "futures_core",
    "futures_task",
    "futures_util",
    "futures_channel",
];

pub(super) struct Tokio;

impl Family for Tokio {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let has_message = rust::may_be_rust(file)
            && file.elf.search(MESSAGE.join(" ").as_bytes(), |it| !it.writable).next().is_some();
        has_message.then(|| Arc::new(Tasks::default()) as Arc<dyn Runtime>)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        // With line tables alone, an inlined function has no path.
        let is_bare = frame
            .function
            .as_deref()
            .is_some_and(|name| !name.split('<').next().unwrap_or_default().contains("::"));
        let is_in_source = is_bare
            && frame
                .file
                .as_deref()
                .is_some_and(|file| file.contains("/tokio-1.") && !file.contains("/macros/"));
        rust::runtime_if_in(frame, &CRATES).or(is_in_source.then_some(Owner::Runtime))
    }

    fn idle_thread(&self, frames: &[Frame]) -> Option<&'static str> {
        let has = |frame: &Frame, parts: &[&str]| {
            frame.function.as_deref().is_some_and(|name| parts.iter().any(|part| name.contains(part)))
        };
        let worker = frames
            .iter()
            .rposition(|frame| has(frame, &["tokio::runtime::scheduler::multi_thread::worker::"]))?;
        let is_idle = has(frames.first()?, &["syscall", "epoll_", "futex"])
            && !frames[..worker].iter().any(|frame| has(frame, &["tokio::runtime::task::raw::", "run_task"]));
        is_idle.then_some("idle tokio worker")
    }
}

#[derive(Default)]
struct Tasks {
    vtables: OnceLock<Arc<HashMap<u64, Vtable>>>,
    known: Arc<Mutex<Option<Known>>>,
}

impl Amendments for Tasks {}

impl Runtime for Tasks {
    fn name(&self) -> &'static str {
        "tokio"
    }

    fn prepare(&self) -> Preparation {
        if self.vtables.get().is_none() { Preparation::NeedsRehearsal } else { Preparation::Done }
    }

    fn bytes_to_search(&self, _: &Source) -> u64 {
        u64::MAX
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { id, image, module }: Loaded<'_>) -> Search {
        let in_file = self.vtables.get_or_init(|| Arc::new(vtables::find(&image.elf))).clone();
        if in_file.is_empty() {
            let warning = format!(
                "the tasks of {module} are missing: its tokio lays them out in a way that is not known; versions from 1.25 \
                 on are read, so use a newer tokio or a newer fiberscope"
            );
            return Search::impossible(warning);
        }
        let vtables = Vtables { in_file, bias: image.bias };
        let (image, known) = (Image::new(image.file.clone(), image.bias), self.known.clone());
        let module = Module { id, image, name: module.into(), vtables: vtables.clone() };
        tasks::search(cx, vtables, Box::new(move |cx, tasks| Listing::start(cx, module, known, &tasks)))
    }
}
