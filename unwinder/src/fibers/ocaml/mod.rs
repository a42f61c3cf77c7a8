//! OCaml 5's native code, which keeps no list of its stacks.
//!
//! ```text
//! | parent              |  zero on the outermost fiber of a continuation, and during a call from C
//! | three closures      |  <- `handler`
//! | (32 bytes)          |  <- the rsp of the base frame
//! | pc in caml_runstack |
//! | ...                 |
//! | pc                  |  <- `sp`, while it is switched out; with frame pointers rbp comes first
//! | ...                 |
//! | (7 words)           |  <- a `malloc` block: `sp`, exception pointer, `handler`, size class, -, -, id
//! ```
//!
//! A continuation is a block in the heap that points to its innermost stack. The GC frees such a block
//! when nothing refers to it, but not its stacks: those have leaked.

mod chains;
mod mend;
mod search;

use std::ops::Range;
use std::sync::Arc;

use super::{Base, Failed, Fibers, Found, Hints, Runtime, Stopped};
use crate::cfi::Mender;
use crate::cfi::row::RBP;
use crate::symbols::ocaml::{self, Native};
use crate::target::memory::Cache;
use crate::target::modules::{Image, Module};
use crate::target::source::PAGE;
use crate::walk::{Memory, Registers};

/// The minor versions that the tests have passed on.
const VERIFIED: [u32; 4] = [1, 3, 4, 5];

const RAX: u8 = 0;
const R10: u8 = 10;

/// From the rsp of a base frame.
const HANDLER: u64 = 32;
/// From the handler.
const PARENT: u64 = 24;

/// `lea r10, [rax - 1]; mov rax, rdi; test r10, r10`, with which `caml_resume` starts.
const RESUME: &[u8] = &[0x4c, 0x8d, 0x50, 0xff, 0x48, 0x89, 0xf8, 0x4d, 0x85, 0xd2];

#[derive(Clone)]
struct Ocaml {
    version: Option<String>,
    minor: Option<u32>,
    bias: u64,
    /// These are addresses in the process.
    fiber_return: u64,
    start_program: Range<u64>,
    runstack: Range<u64>,
    resume: Range<u64>,
    has_frame_pointers: bool,
}

/// The runtime is there, but not as native code has it.
struct Unsupported;

pub(super) fn recognise(image: &Image) -> Option<Arc<dyn Runtime>> {
    if !ocaml::has_runtime(&image.elf) {
        return None;
    }
    Some(Ocaml::new(image).map_or(Arc::new(Unsupported), |ocaml| Arc::new(ocaml)))
}

impl Runtime for Unsupported {
    fn name(&self) -> &'static str {
        "ocaml"
    }

    fn fibers(&self, target: &mut Stopped<'_>, module: &Module) -> Box<dyn Fibers> {
        target.warnings.push(format!(
            "the continuations in {} are missing: it runs OCaml bytecode, or an OCaml that has not been verified; build the program with ocamlopt 5.3",
            module.name
        ));
        Box::new(Found::default())
    }
}

impl Ocaml {
    fn new(image: &Image) -> Option<Self> {
        const PUSH_RBP: u8 = 0x55;
        let (native, bias) = (Native::find(&image.elf)?, image.bias);
        // A table of its own, so that the module's compiles nothing before it has its mender.
        let table = crate::cfi::Table::new(image.elf.clone());
        let loaded = |range: Range<u64>| range.start.wrapping_add(bias)..range.end.wrapping_add(bias);
        let runstack = table.function_range(native.fiber_return)?;
        let resume = image
            .elf
            .search(RESUME, |segment| segment.executable)
            .find(|start| start.abs_diff(runstack.start) < PAGE);
        Some(Self {
            minor: native.minor_version(),
            bias,
            fiber_return: native.fiber_return.wrapping_add(bias),
            start_program: loaded(table.function_range(native.callback_return)?),
            has_frame_pointers: image.elf.loaded_from(runstack.start)?.bytes.first() == Some(&PUSH_RBP),
            runstack: loaded(runstack),
            resume: resume.and_then(|start| table.function_range(start)).map_or(0..0, loaded),
            version: native.version,
        })
    }

    /// The size of what a function has pushed when it switches: the pc, and perhaps rbp.
    fn saved_size(&self) -> u64 {
        if self.has_frame_pointers { 16 } else { 8 }
    }

    fn saved_registers(&self, memory: &mut Cache, sp: u64) -> Option<Registers> {
        let after = sp.checked_add(self.saved_size())?;
        let mut registers = Registers::returning(memory.read_word(after - 8)?, after);
        if self.has_frame_pointers {
            registers.set(RBP, memory.read_word(sp)?);
        }
        Some(registers)
    }

    /// The runtime's assembly is all in one small piece.
    fn is_in_runtime(&self, function: &Range<u64>) -> bool {
        function.start.wrapping_add(self.bias).abs_diff(self.runstack.start) < 2 * PAGE
    }
}

/// The stack that a continuation points to, if `value` is one that has not been resumed.
fn continued_stack(memory: &mut Cache, value: u64) -> Option<u64> {
    let [header, stack] =
        memory.read_words(value.checked_sub(8).filter(|header| header.is_multiple_of(8))?)?;
    (is_continuation(header) && stack > 1).then(|| stack - 1)
}

/// The stack that `value` is, tagged or not, unless that is the one with the handler `own`.
fn other_stack(memory: &mut Cache, value: u64, own: u64) -> Option<u64> {
    let stack = value & !1;
    let [sp, exception, handler] = memory.read_words(stack)?;
    let is_stack = stack < sp && sp <= exception && exception < handler && handler - stack < 1 << 32;
    (is_stack && handler != own).then_some(stack)
}

/// Tag 245, any colour, and one field or two.
fn is_continuation(header: u64) -> bool {
    matches!(header & !0x300, 0x4f5 | 0x8f5)
}

impl Runtime for Ocaml {
    fn name(&self) -> &'static str {
        "ocaml"
    }

    fn hint(&self, hints: &mut Hints) {
        hints.ocaml_saved_size = self.saved_size() as u32;
    }

    fn mender(&self) -> Option<Mender> {
        let ocaml = self.clone();
        Some(Box::new(move |function, code| mend::mend(&ocaml, function, code)))
    }

    /// A call from C takes the fiber's parent away, and keeps it in a continuation. That is a root
    /// in the caller's frame, which is among the last on the C stack before this fiber's frames.
    fn base(&self, walk: &mut Failed<'_>) -> Option<Base> {
        const SEARCHED: u64 = 64;
        const LOCALS: usize = 8;
        let Failed { memory, top, frames, .. } = walk;
        let (base, inner) = frames.split_last().filter(|(base, _)| base.address == self.fiber_return)?;
        memory.read_word(base.sp.checked_add(HANDLER + PARENT)?).filter(|&parent| parent == 0)?;
        let on_this_fiber =
            &inner[inner.iter().rposition(|frame| frame.boundary).map_or(0, |index| index + 1)..];
        let entry = on_this_fiber.iter().rposition(|frame| self.start_program.contains(&frame.address));
        let caller = on_this_fiber.get(entry.map_or(0, |index| index + 1))?;
        let slots = (0..SEARCHED).map(|index| caller.sp.wrapping_add(8 * index));
        let in_root = |memory: &mut Cache, at: u64| {
            let [1, 1, root] = memory.read_words(at)? else { return None };
            let value = memory.read_word(root).filter(|_| root.abs_diff(at) < 8 * SEARCHED)?;
            continued_stack(memory, value)
        };
        // For a few instructions before and after the call it is no root, but in rax or in a local. Once
        // it has been used, rax has the parent itself.
        let (rax, locals) =
            (top.get(RAX).filter(|_| entry.is_none()), if entry.is_none() { LOCALS } else { 0 });
        let parent = (rax.and_then(|value| continued_stack(memory, value)))
            .or_else(|| slots.clone().find_map(|at| in_root(memory, at)))
            .or_else(|| {
                slots
                    .take(locals)
                    .find_map(|at| memory.read_word(at).and_then(|value| continued_stack(memory, value)))
            })
            .or_else(|| other_stack(memory, rax?, base.sp + HANDLER));
        let sp = parent.and_then(|parent| memory.read_word(parent));
        Some(Base {
            index: inner.len(),
            root_sp: base.sp,
            parent: sp.and_then(|sp| self.saved_registers(memory, sp)),
        })
    }

    fn fibers(&self, target: &mut Stopped<'_>, module: &Module) -> Box<dyn Fibers> {
        if !self.minor.is_some_and(|minor| VERIFIED.contains(&minor)) {
            target.warnings.push(format!(
                "{} has OCaml {}, which has not been verified, so its continuations may be missing or wrong; 5.1 and 5.3 to 5.5 have been",
                module.name,
                self.version.as_deref().unwrap_or("of an unknown version")
            ));
        }
        Box::new(search::search(self, target))
    }
}
