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
//! when nothing refers to it, but does not free the stacks, which then leak.

mod callback;
mod chains;
mod frame_tables;
mod mend;
mod search;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use self::frame_tables::{CallSites, Native};
use crate::cfi::program::UnwindProgram;
use crate::cfi::{Amendments, Function};
use crate::fibers::sampling::{Sampling, Sighting, Turn};
use crate::fibers::{CodeAddress, Context, Family, Language, Loaded, Runtime, Search};
use crate::model::{Cause, Owner};
use crate::symbols::Frame;
use crate::target::malloc;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::{PAGE, Source};
use crate::walk::{Memory, Registers};
use crate::x86::register::RBP;

/// The minor versions that the tests have passed on.
const VERIFIED: [u32; 4] = [1, 3, 4, 5];

/// The offset of a stack's handler from the rsp of its base frame.
const HANDLER: u64 = 32;
/// The offset of the parent link in a handler.
const PARENT: u64 = 24;

/// `lea r10, [rax - 1]; mov rax, rdi; test r10, r10`, with which `caml_resume` starts.
const RESUME: &[u8] = &[0x4c, 0x8d, 0x50, 0xff, 0x48, 0x89, 0xf8, 0x4d, 0x85, 0xd2];

/// The header words of a continuation's block, without the GC's colour bits: tag 245, and one field or two.
const CONTINUATION_HEADERS: [u64; 2] = [0x4f5, 0x8f5];
const COLOUR: u64 = 0x300;

pub(super) struct Ocaml;

impl Family for Ocaml {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let runtime =
            || NativeCode::new(file).map_or(Arc::new(Unsupported) as _, |native| Arc::new(native) as _);
        frame_tables::has_runtime(&file.elf).then(runtime)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        let [name, file] = [&frame.function, &frame.file].map(|it| it.as_deref().unwrap_or_default());
        let is_named = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
        let is_in = |folders: &[&str]| folders.iter().any(|folder| file.contains(folder));
        match () {
            () if is_named(&["caml_", "Stdlib.Effect."]) => Some(Owner::Runtime),
            () if is_named(&["Stdlib.", "Camlinternal"]) => Some(Owner::System),
            () if is_in(&["/.opam/", "/_opam/", "/.opam-switch/", "/lib/ocaml/"]) => Some(Owner::Dependency),
            () => None,
        }
    }

    fn language(&self) -> Option<&dyn Language> {
        Some(self)
    }
}

impl Language for Ocaml {
    fn demangle(&self, symbol: &str) -> Option<String> {
        frame_tables::demangle(symbol)
    }

    fn starts_program(&self, function: &str) -> bool {
        function.starts_with("caml_")
    }

    /// False for OCaml's functions, whose symbols start with `caml`: OCaml has no callee-saved registers.
    fn preserves_registers(&self, symbol: &str) -> bool {
        !symbol.starts_with("caml")
    }
}

/// A file with OCaml's runtime, but for bytecode, or in a form that is not recognised.
struct Unsupported;

impl Amendments for Unsupported {}

impl Runtime for Unsupported {
    fn name(&self) -> &'static str {
        "ocaml"
    }

    fn find(&self, _: &mut Context<'_>, Loaded { module, .. }: Loaded<'_>) -> Search {
        let warning = format!(
            "the continuations in {module} are missing: it runs OCaml bytecode, or an OCaml that has not been verified; build the program with ocamlopt 5.3"
        );
        Search::impossible(warning)
    }
}

/// A file with the runtime for native code.
struct NativeCode {
    native: Arc<Native>,
    build: Build,
    /// The unwind program that finds a fiber's parent during a callback from C (see `callback.rs`).
    unwind_program: &'static UnwindProgram,
    /// The call sites in the frame tables, read when a name is first wanted.
    call_sites: OnceLock<CallSites>,
}

impl NativeCode {
    fn new(file: &ModuleFile) -> Option<Self> {
        const PUSH_RBP: u8 = 0x55;
        let native = Arc::new(Native::find(&file.elf)?);
        // Use a separate table, so that the file's own table compiles no rows before it has its amendments.
        let table = crate::cfi::Table::new(file.elf.clone());
        let runstack = table.function_range(native.fiber_return)?;
        let mut matches = file.elf.search(RESUME, |segment| segment.executable);
        let resume = matches.find(|start| start.abs_diff(runstack.start) < PAGE);
        let build = Build {
            minor: native.minor_version(),
            fiber_return: native.fiber_return,
            start_program: table.function_range(native.callback_return)?,
            has_frame_pointers: file.elf.loaded_from(runstack.start)?.bytes.first() == Some(&PUSH_RBP),
            runstack,
            resume: resume.and_then(|start| table.function_range(start)).unwrap_or(0..0),
        };
        let unwind_program = callback::unwind_program(&build);
        Some(Self { native, build, unwind_program, call_sites: OnceLock::new() })
    }
}

impl Amendments for NativeCode {
    fn mend(&self, function: &mut Function, code: &[u8]) {
        mend::mend(&self.build, self.unwind_program, function, code);
    }
}

/// All OCaml code runs on a fiber, schedulers included.
impl Sampling for NativeCode {
    fn turn(&self, _: &Sighting<'_>) -> Option<Turn> {
        None
    }

    fn judges_all_fibers(&self) -> bool {
        true
    }

    fn why_no_stalls(&self) -> Option<&'static str> {
        Some(
            "--stalls cannot tell OCaml's tasks from its schedulers; use `record --off-cpu` to see where threads block",
        )
    }
}

impl Runtime for NativeCode {
    fn sampling(&self) -> Option<&dyn Sampling> {
        Some(self)
    }

    fn name(&self) -> &'static str {
        "ocaml"
    }

    fn own_names(&self, at: &CodeAddress, from_elf: &dyn Fn() -> Vec<Frame>) -> Option<Vec<Frame>> {
        let (mut frames, return_address) = (from_elf(), at.is_in_call.then(|| at.address.wrapping_add(1)));
        let call_sites = self.call_sites.get_or_init(|| CallSites::new(self.native.clone()));
        call_sites.rename(&mut frames, at.function.clone(), return_address);
        Some(frames)
    }

    /// The resident size of malloc's heaps, which hold the stacks. Most of OCaml's own heap is skipped.
    fn bytes_to_search(&self, source: &Source, _: &Image) -> u64 {
        let heaps = source.mappings().unwrap_or_default().into_iter().filter(malloc::may_be_heap);
        let resident = source.resident(&Vec::from_iter(heaps.map(|heap| heap.range)));
        resident.iter().map(|it| it.end - it.start).sum()
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        let is_verified = self.build.minor.is_some_and(|minor| VERIFIED.contains(&minor));
        search::start(self.build.loaded_at(image.bias), cx).warning_if(!is_verified, Cause::Unsupported, || {
            format!(
                "{module} has OCaml {}, which has not been verified, so its continuations may be missing or wrong; 5.1 and 5.3 to 5.5 have been",
                self.native.version.as_deref().unwrap_or("of an unknown version")
            )
        })
    }
}

/// How the runtime was built, and where its assembly is.
#[derive(Clone)]
struct Build {
    minor: Option<u32>,
    /// The return address at the base of every fiber.
    fiber_return: u64,
    /// The code of `caml_start_program` (through which C calls OCaml), of `caml_runstack` and of `caml_resume`.
    start_program: Range<u64>,
    runstack: Range<u64>,
    resume: Range<u64>,
    has_frame_pointers: bool,
}

impl Build {
    /// A copy with `bias` added, which turns the file's addresses into the process's.
    fn loaded_at(&self, bias: u64) -> Self {
        let loaded = |range: &Range<u64>| range.start.wrapping_add(bias)..range.end.wrapping_add(bias);
        Self {
            fiber_return: self.fiber_return.wrapping_add(bias),
            start_program: loaded(&self.start_program),
            runstack: loaded(&self.runstack),
            resume: loaded(&self.resume),
            ..*self
        }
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

    /// Whether `address` is in the runtime's assembly, which is all in one small piece.
    fn is_in_runtime(&self, address: u64) -> bool {
        address.abs_diff(self.runstack.start) < 2 * PAGE
    }
}

/// The offsets in the `stack_info` that starts each stack.
struct StackInfo;

impl StackInfo {
    const SP: usize = 0;
    const EXCEPTION: usize = 8;
    const HANDLER: usize = 16;
    const SIZE_CLASS: usize = 24;
    const ID: usize = 48;
    const SIZE: usize = 56;
}
