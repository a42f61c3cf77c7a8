//! The switch of Ruby and of Tarantool, which pushes six registers and exchanges rsp through two pointers.
//!
//! Both programs run a fiber's body by an indirect call, and keep the stacks of finished fibers in a pool.

use std::ops::Range;
use std::sync::Arc;

use super::call_graph::CallGraph;
use super::method::{Candidate, FiberState, Method, Places, Saved};
use super::switch::{Layout, Switch};
use super::{code, pool, runtime_if_named, search, unlisted};
use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Variable};
use crate::cfi::{Amendments, Function};
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;

/// `mov [rdi], rsp; mov rsp, [rsi]`
const EXCHANGE: &[u8] = &[0x48, 0x89, 0x27, 0x48, 0x8b, 0x26];

/// A program that has this switch.
struct Host {
    name: &'static str,
    title: &'static str,
    /// What the warning calls the host's switch, if [`EXCHANGE`] is not found.
    unknown: &'static str,
    /// An exported symbol that identifies the host.
    symbol: &'static str,
    /// How many frames of a finished fiber are in an indirect call. A fiber with more is still in its body.
    indirect_calls_when_idle: usize,
}

const HOSTS: [Host; 2] = [
    Host {
        name: "ruby",
        title: "Ruby",
        unknown: "an unknown version of Ruby's stack switch",
        symbol: "rb_fiber_resume",
        indirect_calls_when_idle: 0,
    },
    Host {
        name: "tarantool",
        title: "Tarantool",
        unknown: "an unknown version of Tarantool's stack switch",
        symbol: "fiber_wakeup",
        indirect_calls_when_idle: 1,
    },
];

pub(in crate::runtimes) struct Libcoro;

impl Family for Libcoro {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let elf = &file.elf;
        let host = HOSTS.iter().find(|host| code::exports(elf, host.symbol));
        let Some(switch) = code::search(elf, EXCHANGE).find_map(|at| Switch::around(elf, at)) else {
            // The switch is missing. Warn only if this is Ruby or Tarantool, and was not built to use ucontext instead.
            let host = host.filter(|_| !code::imports(elf, "swapcontext"))?;
            return Some(unlisted::runtime(host.unknown));
        };
        Some(Arc::new(File { switch, host, unwind_program: end_at_null() }))
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        runtime_if_named(frame, &["coroutine_transfer", "coro_transfer", "coro_init"])
    }
}

fn end_at_null() -> &'static UnwindProgram {
    let mut program = Builder::default();
    program.attempt(|program, is_called| {
        let return_address = program.load(Variable::CFA + -8);
        program.jump_if(return_address, Is::NotEqual, 0, is_called);
        program.jump_if(Variable::CFA, Is::Equal, 0, is_called);
        program.finish(Outcome::NoParent);
    });
    program.build()
}

struct File {
    switch: Switch,
    unwind_program: &'static UnwindProgram,
    host: Option<&'static Host>,
}

impl Amendments for File {
    /// Ends walks at the null return address that Ruby gives a fiber's entry function. That function is known only by never
    /// returning, so every function that never pops its frame gets the check.
    fn mend(&self, function: &mut Function, _: &[u8]) {
        function.add_program_if_frame_is_never_popped(self.unwind_program);
    }

    fn own_functions(&self) -> Vec<u64> {
        vec![self.switch.start]
    }

    fn own_rows(&self, _: u64) -> Function {
        self.switch.function.clone()
    }
}

impl Runtime for File {
    fn name(&self) -> &'static str {
        self.host.map_or("libcoro", |host| host.name)
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        let Some(host) = self.host else {
            return unlisted::warn(module, "a stack switch like libcoro's");
        };
        let switches = [self.switch.start.wrapping_add(image.bias)];
        let code = cx.modules.at(switches[0]).map(|module| module.mapping.range.clone()).unwrap_or_default();
        search::find(cx, Stacks { host, layout: self.switch.layout, switches, code })
    }
}

struct Stacks {
    host: &'static Host,
    layout: Layout,
    switches: [u64; 1],
    /// The mapping that holds the switch, and so every caller of the switch.
    code: Range<u64>,
}

impl Method for Stacks {
    fn title(&self) -> &'static str {
        self.host.title
    }

    fn places(&self, cx: &mut Context<'_>) -> Places {
        Places::Only(Places::guarded(cx))
    }

    fn saved(&self) -> Saved<'_> {
        Saved::OnStack { layout: self.layout, switches: &self.switches }
    }

    fn stub(&self) -> Option<u64> {
        None
    }

    fn context_at(&self, address: u64, word: u64) -> Option<u64> {
        self.code.contains(&word).then(|| address.wrapping_add(8).wrapping_sub(self.layout.size))
    }

    fn state(&mut self, graph: &mut CallGraph<'_>, _: &mut Cache, fiber: &Candidate<'_>) -> FiberState {
        let indirect_calls = fiber.path.iter().filter(|&&site| pool::is_indirect(graph, site)).count();
        if indirect_calls > self.host.indirect_calls_when_idle {
            FiberState::Suspended
        } else {
            FiberState::Unwanted
        }
    }
}
