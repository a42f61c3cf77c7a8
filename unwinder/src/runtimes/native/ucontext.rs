//! glibc's `makecontext` and `swapcontext`.
//!
//! ```text
//! | uc_link         |  <- the base
//! | __start_context |  the entry function's return address. No call comes before that address, so no CFI covers it.
//! | ...             |
//! ```
//!
//! A context is a `ucontext_t`, which the program keeps where it likes. `uc_link` is the context to resume when the
//! fiber ends, and is the resumer's only by convention. Nothing shows which context was saved last, so the parent
//! is always a guess.

use std::sync::Arc;

use foldhash::HashMap;

use super::call_graph::{Call, CallGraph, Next};
use super::method::{Candidate, FiberState, Method, Saved};
use super::{code, runtime_if_named, search};
use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Value, Variable};
use crate::cfi::row::{Role, Row, Rule, SAVED};
use crate::cfi::{Amendments, Function};
use crate::elf::Elf;
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::walk::{Memory, Registers};
use crate::x86;
use crate::x86::register::{RBX, RDX, RSP};

/// `mov rsp, rbx; mov rdi, [rsp]; test rdi, rdi`, with which `__start_context` begins.
const START_CONTEXT: &[u8] = &[0x48, 0x89, 0xdc, 0x48, 0x8b, 0x3c, 0x24, 0x48, 0x85, 0xff];
const STUB_LEN: u64 = 26;
/// `mov rsp, [rdx + 0xa0]`, the switch in `swapcontext` and `setcontext`.
const LOAD_RSP: &[u8] = &[0x48, 0x8b, 0xa2, 0xa0, 0, 0, 0];
/// `mov rcx, [rdx + 0xa8]; push rcx`, which pushes the new pc. From then on rsp points to a return address, as the CFI says.
const PUSH_PC: &[u8] = &[0x48, 0x8b, 0x8a, 0xa8, 0, 0, 0, 0x51];

/// `uc_link` lies above an entry function's stack arguments, and is looked for only above fewer than this many.
const MAX_ARGUMENTS: i64 = 16;

/// Offsets in `ucontext_t`.
mod record {
    /// The offsets of the callee-saved registers, in the order of `SAVED`.
    pub const REGISTERS: [i64; 6] = [0x80, 0x78, 0x48, 0x50, 0x58, 0x60];
    pub const SP: i64 = 0xa0;
    pub const PC: i64 = 0xa8;
    /// This field points to the record's own `FPU_STATE`, and so tells a context from other data.
    pub const FPU_POINTER: i64 = 0xe0;
    pub const FPU_STATE: i64 = 0x1a8;
}

pub(in crate::runtimes) struct Ucontext;

impl Family for Ucontext {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let (elf, stub) = (&file.elf, start_context(&file.elf));
        // A file with `__start_context` that does not export `makecontext` is a static program, which links it only to use it.
        let is_static = stub.is_some() && !code::exports(elf, "makecontext");
        let is_user =
            (is_static || code::imports(elf, "makecontext")) && !is_only_for_openssl(elf, is_static);
        (is_user || stub.is_some()).then(|| Arc::new(File { stub, is_user }) as _)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        runtime_if_named(frame, &["swapcontext", "setcontext", "__start_context"])
    }
}

/// Where a C library, or a static program, has `__start_context`.
pub(super) fn start_context(elf: &Elf) -> Option<u64> {
    let may_have_it = code::exports(elf, "makecontext") || !code::mentions(elf, "libc.so");
    let found = may_have_it.then(|| code::search(elf, START_CONTEXT).next())??;
    Some(code::back_over(elf, found, code::ENDBR64))
}

/// The address of `__start_context` in the process.
pub(super) fn stub_in(cx: &Context<'_>) -> Option<u64> {
    let mut files = cx.runtimes.iter().filter(|(name, _)| [NAME, ROWS_ONLY].contains(name));
    files.find_map(|(_, image)| Some(start_context(&image.elf)?.wrapping_add(image.bias)))
}

/// Whether the file's only call of `makecontext` is OpenSSL's, for its rarely used async jobs. Such a file is not worth
/// a search of memory, as half of all processes load OpenSSL.
fn is_only_for_openssl(elf: &Elf, is_static: bool) -> bool {
    if code::exports(elf, "ASYNC_start_job") && code::mentions(elf, "libcrypto.so") {
        return true;
    }
    let calls = || {
        let slots = code::slots_for(elf, |name| name == "makecontext");
        let tables = [".plt", ".plt.sec", ".plt.got"].into_iter().filter_map(|name| elf.section(name));
        let stubs = tables.flat_map(|plt| {
            (0..plt.bytes.len() as u64).step_by(8).map(move |at| plt.address.wrapping_add(at))
        });
        let slot_of = |stub: u64| x86::slot(&code::first_jump(elf, stub)?);
        let is_makecontext = |&stub: &u64| slot_of(stub).is_some_and(|slot| slots.contains(&slot));
        let stubs: Vec<u64> = stubs.filter(is_makecontext).collect();
        code::direct_calls(elf, |callee| stubs.contains(&callee)).len()
    };
    !is_static && code::has_text(elf, "crypto/async/async.c") && calls() <= 1
}

const NAME: &str = "ucontext";
/// The runtime's name for a file that has the switch, but is not taken to make fibers.
const ROWS_ONLY: &str = "glibc";

struct File {
    stub: Option<u64>,
    is_user: bool,
}

impl Amendments for File {
    /// Adds a row to `swapcontext` for just after it loads the new rsp, where its single row of CFI is wrong.
    fn mend(&self, function: &mut Function, code: &[u8]) {
        const LONGEST: usize = 1024;
        let find = |needle: &[u8], from: usize| {
            Some(from + memchr::memmem::find(&code[from..], needle)? + needle.len())
        };
        if self.stub.is_some()
            && code.len() < LONGEST
            && function.rows.len() == 1
            && let Some(switched) = find(LOAD_RSP, 0)
            && let Some(pushed) = find(PUSH_PC, switched)
        {
            let (start, at) = (function.range().start, |offset: i64| Rule::AtRegister(RDX, offset as i32));
            let row = Row {
                return_address: at(record::PC),
                saved: record::REGISTERS.map(at),
                ..Row::from_chain(RSP, &[0])
            };
            function.patch(start + switched as u64..start + pushed as u64, |_| row);
        }
    }

    fn own_functions(&self) -> Vec<u64> {
        Vec::from_iter(self.stub.map(|stub| stub.wrapping_sub(1)))
    }

    /// The one row of `__start_context`, which is the entry function's return address. A caller's row is looked up at the
    /// return address minus 1, so this row starts one byte before the function. It takes rsp for the fiber's base, which
    /// holds throughout the function unless the entry function has more than six arguments.
    fn own_rows(&self, start: u64) -> Function {
        let row = Row { role: Role::Base, program: Some(program_to_link()), ..Row::from_chain(RSP, &[0]) };
        Function::from_rows([(start, row)], start.saturating_add(1 + STUB_LEN))
    }
}

fn program_to_link() -> &'static UnwindProgram {
    let (mut program, base) = (Builder::default(), Variable::CFA);
    let no_parent = program.label();
    // Find `uc_link`: rbx points to it, above any stack arguments. If rbx is unknown or too far off, use the base.
    let place = program.copy(base);
    program.attempt(|program, is_unknown| {
        let rbx = program.frame_register(RBX);
        let arguments = program.subtract(rbx, base);
        program.jump_if(arguments, Is::NotBelow, 8 * MAX_ARGUMENTS as u64, is_unknown);
        program.set(place, rbx);
    });
    let link = program.load(place);
    program.attempt(|program, has_link| {
        program.jump_if(link, Is::NotEqual, 0, has_link);
        program.finish(Outcome::Outermost);
    });
    let [fpu, pc, sp] =
        [record::FPU_POINTER, record::PC, record::SP].map(|offset| program.load(link + offset));
    program.jump_if(fpu, Is::NotEqual, link + record::FPU_STATE, no_parent);
    // Reject a stale context: once it has been resumed, its frame's next call overwrites the return address below its rsp.
    let return_address = program.load(sp + -8);
    program.jump_if(return_address, Is::NotEqual, pc, no_parent);
    let [rbx, rbp, r12, r13, r14, r15] = record::REGISTERS.map(|offset| program.load(link + offset));
    program.set_results(&[pc, sp, rbp, rbx, r12, r13, r14, r15].map(Value::from));
    program.finish(Outcome::Guessed);
    program.place(no_parent);
    program.finish(Outcome::NoParent);
    program.build()
}

impl Runtime for File {
    fn name(&self) -> &'static str {
        if self.is_user { NAME } else { ROWS_ONLY }
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        // One search finds the contexts of all modules, so only the first module that uses ucontext runs it.
        let first_user = cx.runtimes.iter().find(|(name, _)| *name == NAME);
        let is_first = self.is_user && first_user.is_some_and(|&(_, first)| std::ptr::eq(first, image));
        if !is_first || cx.runtimes.iter().any(|(name, _)| *name == super::QEMU) {
            return Search::found(Vec::new());
        }
        match stub_in(cx) {
            Some(stub) => search::find(cx, Records { stub, jumps_away: HashMap::default() }),
            None => Search::impossible(format!(
                "continuations of {module} are missing: it calls a `makecontext` that is not glibc's, and only that is known"
            )),
        }
    }
}

struct Records {
    stub: u64,
    /// Whether each entry function can end in a jump to `setcontext`.
    jumps_away: HashMap<u64, bool>,
}

impl Method for Records {
    fn title(&self) -> &'static str {
        NAME
    }

    fn saved(&self) -> Saved<'_> {
        Saved::InRecord
    }

    fn stub(&self) -> Option<u64> {
        Some(self.stub)
    }

    fn context_at(&self, address: u64, word: u64) -> Option<u64> {
        let context = address.wrapping_add_signed(-record::FPU_POINTER);
        (word == context.wrapping_add_signed(record::FPU_STATE)).then_some(context)
    }

    fn registers(&self, memory: &mut Cache, context: u64) -> Option<Registers> {
        let mut field = |offset: i64| memory.read_word(context.wrapping_add_signed(offset));
        let mut registers = Registers::returning(field(record::PC)?, field(record::SP)?);
        for (number, offset) in SAVED.into_iter().zip(record::REGISTERS) {
            registers.set(number, field(offset)?);
        }
        // A fiber that has not started has no frames, and no return address below its rsp.
        if memory.read_word(registers.sp()) == Some(self.stub) && registers.sp() % 16 == 8 {
            return Some(Registers::returning(self.stub, registers.sp().wrapping_add(8)));
        }
        (memory.read_word(registers.sp().wrapping_sub(8))? == registers.pc()).then_some(registers)
    }

    fn state(&mut self, graph: &mut CallGraph<'_>, memory: &mut Cache, fiber: &Candidate<'_>) -> FiberState {
        let mut word =
            |address: u64, offset: i64| memory.read_word(address.wrapping_add_signed(offset)).unwrap_or(0);
        let Some(entry) = fiber.path.last().and_then(|site| graph.start(site.wrapping_sub(1))) else {
            let has_started = word(fiber.context, record::PC) == self.stub;
            return if has_started || !fiber.path.is_empty() {
                FiberState::Unknown
            } else {
                FiberState::Unwanted
            };
        };
        // Detect a finished fiber: `__start_context` has then called `setcontext`, and so pushed its own return address just
        // below `uc_link`, over the entry function's return address or last stack argument.
        let is_in_stub = |word: u64| (1..STUB_LEN).contains(&word.wrapping_sub(self.stub));
        let mut arguments = (0..MAX_ARGUMENTS).map(|index| word(fiber.base, 8 * index));
        let link_place =
            arguments.position(is_in_stub).map(|index| fiber.base.wrapping_add(8 * index as u64 + 8));
        if link_place.is_some_and(|place| is_record(word(place, 0), &mut word)) {
            return FiberState::Unwanted;
        }
        // An entry function that has tail-called `setcontext` leaves one trace: the argument, which that pushes here.
        let pushed = word(fiber.base, -16);
        let may_have_jumped = pushed != fiber.context
            && *self.jumps_away.entry(entry).or_insert_with(|| jumps_to_setcontext(graph, entry, self.stub))
            && is_record(pushed, &mut word);
        if may_have_jumped { FiberState::MayHaveEnded } else { FiberState::Unknown }
    }

    fn if_stacks_lack_contexts(&self) -> Option<&'static str> {
        Some(
            "continuations of ucontext may be missing: there are stacks from `makecontext`, and `swapcontext` has left \
             none of them; fibers that switch by `setcontext` or `longjmp` cannot be listed",
        )
    }
}

fn is_record(address: u64, word: &mut impl FnMut(u64, i64) -> u64) -> bool {
    word(address, record::FPU_POINTER) == address.wrapping_add_signed(record::FPU_STATE)
}

/// Whether `entry` can tail-call `setcontext`. That is found as the callee of `__start_context` (`stub`) that is not `exit`.
fn jumps_to_setcontext(graph: &mut CallGraph<'_>, entry: u64, stub: u64) -> bool {
    let calls = graph.next(stub.wrapping_add(START_CONTEXT.len() as u64));
    calls.into_iter().any(|next| {
        matches!(next, Next::Call(Call::Direct(callee), _) if !graph.never_returns(callee) && graph.jumps(entry, callee) == Some(true))
    })
}
