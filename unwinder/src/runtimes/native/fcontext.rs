//! Boost.Context's assembly, and its copies in PHP, bRPC and others.
//!
//! ```text
//! |                  |  <- the base
//! | `finish`         |  the entry function's return address: a stub that exits
//! | ...              |
//! | return address   |
//! | six registers    |
//! | (a stack guard)  |  from 1.81
//! | control words    |  <- the context
//! ```
//!
//! The assembly has no CFI. A switch returns the context of the stack that it has left, and the caller may store
//! that context anywhere. So where the parent is depends on the library that calls the switch: see `parent.rs`.

use std::sync::Arc;

use super::call_graph::CallGraph;
use super::code::{self, Callee};
use super::method::{Candidate, FiberState, Method, Places, Saved};
use super::parent::{self, Exits};
use super::switch::{Layout, Switch};
use super::{boost, php, runtime_if_named, search, unlisted};
use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Variable};
use crate::cfi::row::{Role, Row};
use crate::cfi::{Amendments, Function};
use crate::elf::Elf;
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;
use crate::x86::register::RSP;

/// `xor rdi, rdi; call`, which with a `hlt` after it is the `finish` stub. Compilers emit `xor edi, edi`, so this is rare.
const FINISH: &[u8] = &[0x48, 0x31, 0xff, 0xe8];
const HALT: &[u8] = &[0xf4];
/// `push rbp; jmp rbx`, where a fiber starts. This code comes just before `finish`.
const TRAMPOLINE: &[u8] = &[0x55, 0xff, 0xe3];
/// `mov rax, rsp; mov rsp, rdi`
const EXCHANGE: &[u8] = &[0x48, 0x89, 0xe0, 0x48, 0x89, 0xfc];
/// `mov [rdi], rsp; mov rsp, rsi`, up to Boost 1.60, and in bRPC.
const OLD_EXCHANGE: &[u8] = &[0x48, 0x89, 0x27, 0x48, 0x89, 0xf4];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Host {
    Boost,
    Php,
    Brpc,
}

pub(in crate::runtimes) struct Fcontext;

impl Family for Fcontext {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let elf = &file.elf;
        let finish = code::search(elf, FINISH).find(|at| code::has_bytes_at(elf, at.wrapping_add(8), HALT));
        let is_linked = code::mentions(elf, "jump_fcontext");
        if finish.is_none() && !is_linked {
            return None;
        }
        let switches_with = |needle: &[u8]| -> Vec<Switch> {
            code::search(elf, needle).filter_map(|address| Switch::around(elf, address)).collect()
        };
        let (switches, old) = (switches_with(EXCHANGE), switches_with(OLD_EXCHANGE));
        let finish = finish
            .filter(|&finish| !(switches.is_empty() && old.is_empty()) || follows_trampoline(elf, finish));
        let host = match () {
            () if code::mentions(elf, "zend_fiber_switch_context") => Host::Php,
            () if switches.is_empty() && !old.is_empty() && code::has_text(elf, "bthread") => Host::Brpc,
            () => Host::Boost,
        };
        let of_kind =
            |is_on_top: bool| switches.iter().filter(move |it| it.runs_function_on_top == is_on_top);
        let callee = |name: &str, is_on_top: bool| Callee {
            entries: of_kind(is_on_top).map(|it| it.start).collect(),
            slots: if is_linked { code::slots_for(elf, |symbol| symbol.contains(name)) } else { Vec::new() },
        };
        let entries =
            boost::Entries::new(elf.clone(), callee("jump_fcontext", false), callee("ontop_fcontext", true));
        let finish = finish.map(|finish| code::back_over(elf, finish, code::ENDBR64));
        Some(Arc::new(File { elf: elf.clone(), host, finish, switches, old, entries }))
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        const FUNCTIONS: [&str; 5] = [
            "jump_fcontext",
            "ontop_fcontext",
            "make_fcontext",
            "bthread_jump_fcontext",
            "bthread_make_fcontext",
        ];
        runtime_if_named(frame, &FUNCTIONS).or_else(|| boost::owner(frame)).or_else(|| php::owner(frame))
    }
}

fn follows_trampoline(elf: &Elf, finish: u64) -> bool {
    let finish = code::back_over(elf, finish, code::ENDBR64);
    code::back_over(elf, finish, &TRAMPOLINE[1..]) != finish
}

/// A file that has the assembly, or calls it.
struct File {
    elf: Arc<Elf>,
    host: Host,
    finish: Option<u64>,
    switches: Vec<Switch>,
    /// The switches that match [`OLD_EXCHANGE`]. They get rows, but their fibers are not listed.
    old: Vec<Switch>,
    entries: boost::Entries,
}

impl File {
    /// Where our rows for a fiber's base start: one byte before the trampoline, or before `finish` if there is no trampoline.
    /// Both serve as return addresses, and a caller's row is looked up at the return address minus 1.
    fn stub_start(&self, finish: u64) -> u64 {
        match code::back_over(&self.elf, finish, TRAMPOLINE) {
            start if start == finish => finish.wrapping_sub(1),
            start => code::back_over(&self.elf, start, code::ENDBR64).wrapping_sub(1),
        }
    }

    /// The unwind program from a fiber's base to its parent. `is_shared` is for the byte before the trampoline, which is
    /// also the `ret` of `make_fcontext`: there the program first tells the two apart by rsp's alignment.
    fn unwind_program(&self, is_shared: bool) -> &'static UnwindProgram {
        let mut program = Builder::default();
        if is_shared {
            program.attempt(|program, is_base| {
                let excess = program.and(Variable::SP, 15);
                program.jump_if(excess, Is::Equal, 0, is_base);
                program.finish(Outcome::FollowRow);
            });
        }
        if self.switches.is_empty() {
            program.finish(if self.host == Host::Brpc { Outcome::Outermost } else { Outcome::NoParent });
            return program.build();
        }
        let exits = Exits::new(&mut program);
        match self.host {
            Host::Php => php::add_parent(&mut program, exits),
            _ => boost::add_parent(&mut program, exits),
        }
        exits.build(program)
    }
}

impl Amendments for File {
    fn mend(&self, function: &mut Function, _: &[u8]) {
        self.entries.mend(function);
    }

    fn own_functions(&self) -> Vec<u64> {
        let switches = self.switches.iter().chain(&self.old).map(|switch| switch.start);
        switches.chain(self.finish.map(|finish| self.stub_start(finish))).collect()
    }

    fn own_rows(&self, start: u64) -> Function {
        if let Some(switch) = self.switches.iter().chain(&self.old).find(|switch| switch.start == start) {
            return switch.function.clone();
        }
        let finish = self.finish.unwrap_or_default();
        let base = |above: i32, is_shared: bool| Row {
            role: Role::Base,
            program: Some(self.unwind_program(is_shared)),
            ..Row::from_chain(RSP, &[above])
        };
        // A row is looked up at the return address minus 1, so the base's is at `finish - 1`, in the trampoline's jump.
        let [before, first, jump, last] =
            [start, start.wrapping_add(1), finish.wrapping_sub(2), finish.wrapping_sub(1)];
        let rows = [
            (before, base(8, true)),
            (first, base(0, false)),
            (jump, base(8, false)),
            (last, base(0, false)),
        ];
        Function::from_rows(rows[if before == last { 3 } else { 0 }..].iter().copied(), finish)
    }
}

impl Runtime for File {
    fn name(&self) -> &'static str {
        if self.host == Host::Php { "php" } else { "boost" }
    }

    fn bytes_to_search(&self, _: &Source, _: &Image) -> u64 {
        if self.host == Host::Boost && self.finish.is_some() { u64::MAX } else { 0 }
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        let Some(finish) = self.finish else { return Search::found(Vec::new()) };
        let layout = self.switches.first().map(|switch| switch.layout);
        let Some((layout, control)) = layout.and_then(|layout| Some((layout, layout.control?))) else {
            let switch = match self.host {
                Host::Brpc => "bRPC's stack switch",
                _ => "an unknown version of Boost.Context's stack switch",
            };
            return unlisted::warn(module, switch);
        };
        let stacks = Stacks {
            host: self.host,
            layout,
            control,
            finish: finish.wrapping_add(image.bias),
            switches: self.switches.iter().map(|switch| switch.start.wrapping_add(image.bias)).collect(),
            rules: boost::Rules::default(),
        };
        search::find(cx, stacks)
    }
}

struct Stacks {
    host: Host,
    layout: Layout,
    /// The offset of the floating-point control words in a context.
    control: u64,
    finish: u64,
    switches: Vec<u64>,
    rules: boost::Rules,
}

impl Method for Stacks {
    fn title(&self) -> &'static str {
        if self.host == Host::Php { "PHP" } else { "Boost.Context" }
    }

    fn places(&self, cx: &mut Context<'_>) -> Places {
        if self.host == Host::Php { Places::Only(Places::guarded(cx)) } else { Places::Anywhere }
    }

    fn saved(&self) -> Saved<'_> {
        Saved::OnStack { layout: self.layout, switches: &self.switches }
    }

    fn stub(&self) -> Option<u64> {
        Some(self.finish)
    }

    /// Freed stacks never look suspended: Boost unwinds a stack before freeing it, and PHP unmaps its stacks.
    fn needs_heap(&self) -> bool {
        false
    }

    fn context_at(&self, address: u64, word: u64) -> Option<u64> {
        let context = address.wrapping_sub(self.control);
        let is_aligned = context.wrapping_add(self.layout.size).is_multiple_of(16);
        ((word & parent::CONTROL_MASK == parent::CONTROL_BITS) & is_aligned).then_some(context)
    }

    fn state(&mut self, graph: &mut CallGraph<'_>, memory: &mut Cache, fiber: &Candidate<'_>) -> FiberState {
        match self.host {
            // PHP unmaps a stack as soon as the fiber has finished.
            Host::Php => FiberState::Suspended,
            _ => self.rules.state(graph, memory, fiber, &self.switches),
        }
    }
}
