//! Go, from 1.18 on. docs/go.md has the method.
//!
//! No symbols or DWARF are needed. `pclntab.rs` has frame sizes and names, from which `rows.rs` makes rows.
//! `layout.rs` learns the runtime's structures from the file, and `goroutines.rs` reads them. `waits.rs` says what each
//! goroutine waits for, `holders` who holds its lock, and `leaks` whether it can ever wake.

mod channels;
mod collections;
mod data;
mod goroutine;
mod goroutines;
mod holders;
mod labels;
mod layout;
mod leaks;
mod owner;
mod pclntab;
mod poller;
mod rows;
mod sampling;
mod stack_maps;
mod sync;
mod types;
mod waits;

use std::sync::{Arc, OnceLock};

use object::Object;

use self::channels::ChannelLayout;
use self::data::Data;
use self::goroutines::Goroutines;
use self::layout::{Layout, ThreadLocal};
use self::pclntab::Pclntab;
use self::poller::PollFrames;
use crate::cfi::{Amendments, Function};
use crate::fibers::sampling::Sampling;
use crate::fibers::{CodeAddress, Context, Family, Loaded, Managed, Preparation, Runtime, Search};
use crate::model::{Cause, Owner};
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::walk::{Memory, Registers};

const NOTE_NAME: &[u8] = b"Go";
const NOTE_BUILD_ID: u32 = 4;

pub(super) struct Go;

impl Family for Go {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let has_section =
            |name: &str| file.elf.object().is_some_and(|object| object.section_by_name(name).is_some());
        let is_go = file.elf.notes(NOTE_NAME, NOTE_BUILD_ID).next().is_some()
            || [".go.buildinfo", ".gopclntab"].into_iter().any(has_section);
        let table = is_go.then(|| Pclntab::find(Data::new(file.elf.clone())))?;
        Some(Arc::new(Module(table.map(|table| {
            Arc::new(GoProgram {
                table,
                layout: OnceLock::new(),
                poll_frames: OnceLock::new(),
                channels: OnceLock::new(),
            })
        }))))
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        owner::of(frame)
    }

    fn idle_thread(&self, frames: &[Frame]) -> Option<&'static str> {
        owner::is_idle(frames).then_some("idle Go thread")
    }

    fn is_external_call(&self, function: &str) -> bool {
        ["runtime.systemstack", "runtime.mcall", "runtime.morestack", "runtime.asmcgocall"]
            .contains(&function)
    }
}

/// A module with Go code. Holds `None` if its function table is of an unknown version.
struct Module(Option<Arc<GoProgram>>);

struct GoProgram {
    table: Pclntab,
    layout: OnceLock<Option<Layout>>,
    poll_frames: OnceLock<Option<PollFrames>>,
    channels: OnceLock<Option<ChannelLayout>>,
}

impl GoProgram {
    fn layout(&self) -> Option<&Layout> {
        self.layout.get_or_init(|| Layout::read(&self.table)).as_ref()
    }

    fn channels(&self) -> Option<&ChannelLayout> {
        self.channels.get_or_init(|| ChannelLayout::read(&self.table, self.layout()?)).as_ref()
    }

    fn poll_frames(&self) -> Option<&PollFrames> {
        self.poll_frames.get_or_init(|| PollFrames::read(&self.table)).as_ref()
    }
}

impl Amendments for Module {
    fn own_functions(&self) -> Vec<u64> {
        self.0.iter().flat_map(|program| program.table.functions()).map(|function| function.start).collect()
    }

    fn own_rows(&self, start: u64) -> Function {
        let rows = |program: &Arc<GoProgram>| {
            Some(rows::of(&program.table, program.table.function_before(start)?, || program.layout()))
        };
        self.0.as_ref().and_then(rows).unwrap_or_default()
    }

    fn own_end(&self, start: u64) -> u64 {
        self.0.as_ref().and_then(|program| program.table.function_before(start)).map_or(start, |it| it.end())
    }
}

impl Runtime for Module {
    fn name(&self) -> &'static str {
        "go"
    }

    fn managed(&self) -> Option<&dyn Managed> {
        Some(self)
    }

    fn sampling(&self) -> Option<&dyn Sampling> {
        Some(self)
    }

    fn lists_its_fibers(&self) -> bool {
        true
    }

    fn searches_for_leaks(&self) -> bool {
        true
    }

    fn own_names(
        &self,
        &CodeAddress { address, is_in_call, .. }: &CodeAddress,
        _: &dyn Fn() -> Vec<Frame>,
    ) -> Option<Vec<Frame>> {
        let function =
            self.0.as_ref()?.table.function_before(address).filter(|function| address < function.end())?;
        Some(function.calls(address, is_in_call))
    }

    fn prepare(&self) -> Preparation {
        if let Some(program) = &self.0 {
            // Called only to fill their caches, so that the slow work is done before the target is paused.
            _ = (program.layout(), program.poll_frames(), program.channels(), program.table.knows_inlining());
        }
        Preparation::Done
    }

    fn find(&self, cx: &mut Context<'_>, copy: Loaded<'_>) -> Search {
        let module = copy.module;
        // A plugin's goroutines are in the list of the program that has loaded it.
        let is_plugin = self.0.as_ref().is_some_and(|it| it.layout().is_none_or(|it| it.lists.is_empty()));
        if is_plugin && cx.runtimes.iter().filter(|(name, _)| *name == self.name()).count() > 1 {
            return Search::found(Vec::new());
        }
        let found = self.0.as_ref().and_then(|it| Goroutines::find(cx, it.clone(), it.layout()?, copy));
        let search = found.unwrap_or_else(|| {
            Search::impossible(format!(
                "the goroutines of {module} are missing: its Go keeps them in a way that is not known; versions from 1.18 \
                 on are read unless they are obfuscated, so use a newer Go or a newer fiberscope"
            ))
        });
        let lacks_channels =
            self.0.as_ref().is_some_and(|it| it.layout().is_some() && it.channels().is_none());
        let search = search.warning_if(lacks_channels, Cause::MayBeMissing, || {
            format!("the channels and timers that the goroutines of {module} wait on are missing; use a newer fiberscope")
        });
        search.warning_if(self.0.as_ref().is_some_and(|it| !it.table.knows_inlining()), Cause::Unsupported, || {
            format!("the inlined calls of {module} are missing, and lines may be theirs; use a newer fiberscope")
        })
    }
}

impl Managed for Module {
    fn id_on_thread(&self, memory: &mut Cache, top: &Registers, bias: u64) -> Option<u64> {
        let layout = self.0.as_ref()?.layout()?;
        let distance = match layout.thread_local {
            ThreadLocal::Fixed(distance) => distance.cast_unsigned(),
            ThreadLocal::Through(slot) => memory.read_word(bias.wrapping_add(slot))?,
        };
        let mut offsets = [distance, layout.thread, layout.current, layout.id].into_iter();
        offsets.try_fold(top.thread_pointer, |address, offset| memory.read_word(address.wrapping_add(offset)))
    }
}
