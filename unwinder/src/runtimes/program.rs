//! A target's modules, with the runtimes that they have.

use std::ops::Range;
use std::sync::Arc;

use super::false_roots::FalseRoots;
use super::{FAMILIES, musl};
use crate::cfi::Amendments;
use crate::fibers::interpreter::{Interpreted, Interpreter, NativeWalk};
use crate::fibers::{
    Attached, Context, Loaded, Observations, Runtime, Search, ThreadStack, Wishes, finish_searches,
    recognised_in,
};
use crate::model::graph::InstanceId;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::{Image, Module, Modules};
use crate::target::source::Source;
use crate::walk::{End, Frame, Registers, Walker};

/// The runtimes that a file has. The first call recognises them, and lets them amend the file's table.
pub(crate) fn runtimes_in(file: &ModuleFile) -> &[Arc<dyn Runtime>] {
    file.runtimes.get_or_init(|| {
        let found: Vec<Arc<dyn Runtime>> =
            FAMILIES.iter().filter_map(|family| family.recognise(file)).collect();
        let of_runtimes = found.iter().map(|runtime| runtime.clone() as Arc<dyn Amendments>);
        file.table.amend(of_runtimes.chain([Arc::new(FalseRoots(file.elf.clone())) as _]).collect());
        // Every walk in a program on musl needs derived rows, so derive them now, before any pause.
        if musl::starts(&file.elf) {
            file.table.derived();
        }
        Box::new(found)
    });
    recognised_in(file)
}

/// The code of a file for which its runtimes supply rows in place of CFI.
#[derive(Default)]
pub(crate) struct OwnRows {
    /// For a runtime with unwind tables of its own, such as Go: its name, and the sorted starts of the functions covered.
    pub tables: Option<(&'static str, Vec<u64>)>,
    /// The address ranges of all other runtimes' stack-switching functions, which only Fiberscope has rows for.
    pub switches: Vec<Range<u64>>,
}

/// Finds the code for which the file's runtimes supply rows. Unlike [`runtimes_in`], this amends no table.
pub(crate) fn own_rows(file: &ModuleFile) -> OwnRows {
    let mut own = OwnRows::default();
    for runtime in FAMILIES.iter().filter_map(|family| family.recognise(file)) {
        let mut starts = runtime.own_functions();
        starts.sort_unstable();
        if runtime.managed().is_none() {
            own.switches.extend(starts.into_iter().map(|start| runtime.own_rows(start).range()));
        } else if !starts.is_empty() {
            own.tables = Some((runtime.name(), starts));
        }
    }
    own
}

#[derive(Clone, Default)]
pub(crate) struct Program {
    pub modules: Modules,
    pub runtimes: Vec<(Arc<Module>, Arc<dyn Runtime>)>,
    pub wishes: Wishes,
}

impl Program {
    /// Recognises the modules' runtimes, which amend the modules' tables. Call this before any walk uses the tables.
    pub fn new(modules: Modules) -> Self {
        let mut runtimes: Vec<(Arc<Module>, Arc<dyn Runtime>)> = Vec::new();
        let mut last: Option<(u64, u64)> = None;
        for (module, image) in modules.iter().filter_map(|module| Some((module, module.image.as_ref()?))) {
            let (found, place) = (runtimes_in(image), (image.identity, image.bias));
            // A module whose code is in several mappings has its runtimes listed only once.
            if !image.is_piece && last.replace(place) != Some(place) {
                runtimes.extend(found.iter().map(|runtime| (module.clone(), runtime.clone())));
            }
        }
        Self { modules, runtimes, wishes: Wishes::default() }
    }

    /// Takes the modules that the target has now.
    pub fn reload(&mut self, modules: Modules) {
        *self = Self { wishes: self.wishes, ..Self::new(modules) };
    }

    pub fn context<'a>(&'a self, source: &'a Source, threads: Vec<ThreadStack>) -> Context<'a> {
        let mut cx = Context::new(&self.modules, source, threads);
        let loaded =
            self.runtimes.iter().filter_map(|(module, it)| Some((it.name(), module.image.as_ref()?)));
        cx.runtimes.extend(loaded);
        cx.wishes = self.wishes;
        cx
    }

    /// Searches for the fibers of each runtime. A runtime whose index is not `wanted` gets an instance with no fibers.
    pub fn attach(
        &self,
        cx: &mut Context<'_>,
        seen: &mut Observations,
        wanted: impl Fn(usize) -> bool,
    ) -> Vec<Attached> {
        let mut searches: Vec<(InstanceId, Search)> = Vec::new();
        for (place, (module, runtime)) in self.runtimes.iter().enumerate() {
            let id = InstanceId { process: cx.pid, runtime: runtime.name(), place: place as u32 };
            let search = match module.image.as_ref().filter(|_| wanted(place)) {
                Some(image) => runtime.find(cx, Loaded { id, image, module: &module.name }),
                None => Search::found(Vec::new()),
            };
            searches.push((id, search));
        }
        finish_searches(cx, searches, seen)
    }

    /// The interpreters among the runtimes, each with its image.
    pub fn interpreters(&self) -> impl Iterator<Item = (&Image, &dyn Interpreter)> {
        self.runtimes
            .iter()
            .filter_map(|(module, runtime)| Some((module.image.as_ref()?, runtime.interpreter()?)))
    }

    /// What the thread that has just been walked is interpreting. This may cut the walk short.
    pub fn interpreted(
        &self,
        memory: &mut Cache,
        top: &Registers,
        frames: &mut Vec<Frame>,
        end: &mut End,
    ) -> Option<Interpreted> {
        let modules = &self.modules;
        self.interpreters()
            .find_map(|(image, it)| it.read(image, memory, NativeWalk { modules, top, frames, end }))
    }

    pub fn walk_thread(
        &self,
        walker: &mut Walker,
        memory: &mut Cache,
        top: Registers,
        frames: &mut Vec<Frame>,
    ) -> End {
        // A kernel worker thread, as for io_uring, has never been in user code.
        if (top.pc(), top.sp()) == (0, 0) {
            frames.clear();
            return End::Root;
        }
        walker.walk(&self.modules, memory, top, frames)
    }
}
