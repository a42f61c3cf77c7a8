//! A target's modules, with the runtimes that they have.

use std::sync::Arc;

use super::{Failed, Hints, RUNTIMES, Runtime, fiberscope};
use crate::target::memory::Cache;
use crate::target::modules::{Module, Modules};
use crate::walk::{End, Frame, MAX_FRAMES, Registers, Walker};

#[derive(Clone, Default)]
pub(crate) struct Program {
    pub modules: Modules,
    pub runtimes: Vec<(Arc<Module>, Arc<dyn Runtime>)>,
}

impl Program {
    /// Recognises the runtimes in the modules that are new since `self`, and mends their tables.
    pub fn with(&self, modules: Modules) -> Self {
        let mut runtimes: Vec<(Arc<Module>, Arc<dyn Runtime>)> = Vec::new();
        let mut last: Option<(u64, u64)> = None;
        for module in modules.iter() {
            let Some(image) = module.image.as_ref().filter(|image| !image.is_piece) else { continue };
            let is_same = |other: &Arc<Module>| Arc::ptr_eq(other, module);
            // A module whose code is in several mappings has its runtimes once.
            let is_repeat = last.replace((image.identity, image.bias)) == Some((image.identity, image.bias));
            if self.modules.iter().any(is_same) {
                runtimes.extend(self.runtimes.iter().filter(|(other, _)| is_same(other)).cloned());
                continue;
            }
            let found: Vec<Arc<dyn Runtime>> =
                RUNTIMES.iter().filter_map(|recognise| recognise(image)).collect();
            let menders: Vec<_> = found.iter().filter_map(|runtime| runtime.mender()).collect();
            if !menders.is_empty() {
                image.table.mend_with(Box::new(move |function, code| {
                    menders.iter().for_each(|mend| mend(function, code))
                }));
            }
            runtimes
                .extend(found.into_iter().filter(|_| !is_repeat).map(|runtime| (module.clone(), runtime)));
        }
        Self { modules, runtimes }
    }

    pub fn hints(&self) -> Hints {
        let mut hints = Hints::default();
        self.runtimes.iter().for_each(|(_, runtime)| runtime.hint(&mut hints));
        hints
    }

    /// The name of the innermost fiber of a walk that has one.
    pub fn fiber_name(&self, memory: &mut Cache, frames: &[Frame]) -> Option<Arc<str>> {
        let hints = self.hints();
        frames
            .iter()
            .filter(|frame| frame.boundary)
            .find_map(|base| fiberscope::sampled_name(memory, hints, base.sp))
    }

    /// Walks a thread or, with `root_sp`, a continuation. It crosses bases that have no CFI too.
    pub fn walk(
        &self,
        walker: &mut Walker,
        memory: &mut Cache,
        top: Registers,
        root_sp: Option<u64>,
        frames: &mut Vec<Frame>,
    ) -> End {
        const MAX_CROSSINGS: usize = 4096;
        // A thread that does the kernel's work, as for io_uring, has never been in user code.
        if (top.pc(), top.sp(), root_sp) == (0, 0, None) {
            frames.clear();
            return End::Root;
        }
        let mut from = |registers: Registers, memory: &mut Cache, frames: &mut Vec<Frame>| match root_sp {
            Some(root_sp) => walker.walk_suspended(&self.modules, memory, registers, root_sp, frames),
            None => walker.walk(&self.modules, memory, registers, frames),
        };
        let (mut end, mut more) = (from(top, memory, frames), Vec::<Frame>::new());
        for _ in 0..MAX_CROSSINGS {
            if matches!(end, End::Root | End::Cycle | End::TooDeep) {
                return end;
            }
            let mut failed = Failed { modules: &self.modules, memory, top: &top, frames };
            let Some(base) = self.runtimes.iter().find_map(|(_, runtime)| runtime.base(&mut failed)) else {
                return end;
            };
            frames.truncate(base.index + 1);
            frames[base.index].boundary = true;
            let registers = match base.parent {
                _ if root_sp == Some(base.root_sp) => return End::Root,
                Some(registers) => registers,
                None => return End::NoParent,
            };
            end = from(registers, memory, &mut more);
            frames.append(&mut more);
            if frames.len() > MAX_FRAMES {
                frames.truncate(MAX_FRAMES);
                break;
            }
        }
        End::TooDeep
    }
}
