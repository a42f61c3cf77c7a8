//! tokio, whose tasks are state machines with no stack. docs/tokio.md has the method.
//!
//! `vtables.rs` and `tasks.rs` search for the tasks in any build, unless `direct` can reach them.
//! With DWARF types, `compile` makes a plan for each type of future, `awaits` follows the plan through a task's memory, and
//! `locks.rs` finds the holders of awaited locks.
//! Without types, `untyped` polls and drops each task in the emulator. `turns` serves samples.

mod awaits;
mod block_on;
mod compile;
mod direct;
mod drop_glue;
mod executors;
mod fields;
mod kinds;
mod known;
mod leaves;
mod list;
mod listed;
mod locals;
mod locks;
mod names;
mod plan;
mod running;
mod tasks;
#[cfg(test)]
mod tests;
mod turns;
mod untyped;
mod vtables;

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use foldhash::HashMap;

use self::direct::Counters;
use self::known::Known;
use self::list::Listing;
use self::tasks::{Module, Vtables};
use self::turns::Turns;
use self::vtables::Vtable;
use crate::cfi::Amendments;
use crate::fibers::sampling::Sampling;
use crate::fibers::{Context, Family, Loaded, Preparation, Runtime, Search, rust};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;

/// A panic message that every tokio has, in a function that each vtable leads to. It is split in two here, so that
/// Fiberscope's own binary is not recognised as tokio.
const MESSAGE: [&str; 2] = ["JoinHandle polled", "after completion"];
/// The crates whose frames count as the runtime's: tokio, the crates that its threads sleep in, and the crates whose
/// futures only wrap other futures.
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
        has_message.then(|| Arc::new(Tasks::new(file)) as Arc<dyn Runtime>)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        // With line tables alone, an inlined function's name has no module path, so go by its source file.
        let is_bare = |name: &str| !name.split('<').next().unwrap_or_default().contains("::");
        let is_tokios = |file: &str| file.contains("/tokio-1.") && !file.contains("/macros/");
        let is_in_source =
            frame.function.as_deref().is_some_and(is_bare) && frame.file.as_deref().is_some_and(is_tokios);
        rust::runtime_if_in(frame, &CRATES).or(is_in_source.then_some(Owner::Runtime))
    }

    fn idle_thread(&self, frames: &[Frame]) -> Option<&'static str> {
        let has = |frame: &Frame, parts: &[&str]| {
            frame.function.as_deref().is_some_and(|name| parts.iter().any(|part| name.contains(part)))
        };
        let is_worker = |frame| has(frame, &["tokio::runtime::scheduler::multi_thread::worker::"]);
        let worker = frames.iter().rposition(is_worker)?;
        let is_idle = has(frames.first()?, &["syscall", "epoll_", "futex"])
            && !frames[..worker].iter().any(|frame| has(frame, &["tokio::runtime::task::raw::", "run_task"]));
        is_idle.then_some("idle tokio worker")
    }
}

struct Tasks {
    vtables: OnceLock<Arc<HashMap<u64, Vtable>>>,
    counters: OnceLock<Counters>,
    known: Arc<Mutex<Option<Known>>>,
    turns: Turns,
}

impl Tasks {
    fn new(file: &ModuleFile) -> Self {
        Self {
            vtables: OnceLock::new(),
            counters: OnceLock::new(),
            known: Arc::default(),
            turns: Turns::new(file),
        }
    }
}

impl Amendments for Tasks {}

impl Runtime for Tasks {
    fn name(&self) -> &'static str {
        "tokio"
    }

    fn prepare(&self) -> Preparation {
        // Without types, a stop shows only what was emulated before it.
        let known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        let lacks_types = known.as_ref().is_some_and(Known::lacks_types);
        if self.vtables.get().is_none() || lacks_types {
            Preparation::NeedsRehearsal
        } else {
            Preparation::Done
        }
    }

    fn sampling(&self) -> Option<&dyn Sampling> {
        Some(&self.turns)
    }

    fn bytes_to_search(&self, _: &Source, _: &Image) -> u64 {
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
        let loaded = || Module {
            id,
            image: Image::new(image.file.clone(), image.bias),
            name: module.into(),
            vtables: vtables.clone(),
        };
        let (module, known) = (loaded(), self.known.clone());
        let wakers =
            Known::with(&known, &module, |known| known.waker_vtables(&module)).filter(|_| !cx.is_in_stop);
        if let Some(tasks) =
            direct::tasks(cx, &module, || self.counters.get_or_init(|| Counters::of(&image.elf)))
        {
            let sieve = wakers.clone().map(|wakers| direct::sieve_near(cx, &module, &tasks, wakers));
            let joiners = tasks::joiners(&mut cx.memory, if sieve.is_some() { &tasks } else { &[] });
            let (listing, seen) = Listing::new(cx, loaded(), known.clone(), tasks, sieve);
            if !listing.may_have_far_wakers(&joiners) {
                return Search::done(listing).with(seen);
            }
        }
        let list = move |cx: &mut Context<'_>, tasks: Vec<_>, sieve| {
            let (listing, seen) = Listing::new(cx, module, known, tasks, sieve);
            Search::done(listing).with(seen)
        };
        tasks::search(cx, vtables, wakers, Box::new(list))
    }
}
