//! The `generator` crate, on which `may` runs its coroutines.
//!
//! ```text
//! | the generator  |  <- the top of a mapping of its own
//! | context        |  128-aligned: the registers of a stack that is switched out, and its links
//! | the closure    |
//! |                |  <- `end`
//! | (not set)      |  where the first function's return address would be; there is no CFI beyond
//! | ...            |
//! | a sentinel     |  <- `begin`, above one page of guard
//! ```
//!
//! Nothing marks a stack's first function, except that it never returns. So every function with no epilogue
//! gets an unwind program that looks above the frame for a context whose `end` is the frame's CFA.
//!
//! Suspended stacks are found in two passes: the mappings that start with a sentinel, then the contexts in them.

use std::ops::Range;
use std::sync::Arc;

use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Variable};
use crate::cfi::row::{Role, Row, Rule, SAVED};
use crate::cfi::{Amendments, Function};
use crate::fibers::fingerprint::Fingerprint;
use crate::fibers::{Context, Family, Loaded, Runtime, Search, Stack, Suspended, rust};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::source::{BATCH, PAGE, holding, word_at, words};
use crate::walk::{Memory, Registers};
use crate::x86::register::{RAX, RDI, RSI, RSP};

const SENTINELS: [u64; 2] = [0xeeee_eeee_eeee_eeee, 0xdead_beef];
const ALIGNMENT: u64 = 128;

/// `bootstrap_green_task`, where a stack starts.
const BOOTSTRAP: &[u8] =
    &[0x4c, 0x89, 0xe7, 0x4c, 0x89, 0xee, 0x48, 0x83, 0xe4, 0xf0, 0x4c, 0x89, 0x34, 0x24, 0xc3];

/// `mov rsp, [rsi + 8]; mov rbp, [rsi + 16]`, in `swap_registers`, the switch of [`CALLED`].
const CALLED_SWITCH: &[u8] = &[0x48, 0x8b, 0x66, 0x08, 0x48, 0x8b, 0x6e, 0x10];
/// `mov rsp, [rsi + 24]; jmp [rsi + 16]`, which ends each switch of [`INLINE`].
const SWITCH_END: &[u8] = &[0x48, 0x8b, 0x66, 0x18, 0xff, 0x66, 0x10];
/// `mov rbx, [rsi]; mov rbp, [rsi + 8]`, with which each switch of [`INLINE`] begins to load registers.
const SWITCH_LOAD: &[u8] = &[0x48, 0x8b, 0x1e, 0x48, 0x8b, 0x6e, 0x08];

/// The offsets in a context that differ between versions.
#[derive(Clone, Copy)]
struct Layout {
    /// The offsets of the registers in [`SAVED`].
    saved: [u8; 6],
    rsp: u8,
    /// The offset of the pc. `None` if the switch is a call, which leaves the pc on the stack.
    pc: Option<u8>,
    /// The offset of a pointer to a context: while this stack runs, its resumer's; while suspended, its chain's innermost.
    parent: u8,
    /// The offset of a pointer to the context that this one has resumed.
    child: u8,
}

/// The layout up to 0.8.14, where the switch is a function that is called.
const CALLED: Layout = Layout { saved: [0, 16, 32, 40, 48, 56], rsp: 8, pc: None, parent: 72, child: 64 };
/// The layout of 0.8.17, where the switch is inline assembly.
const INLINE: Layout =
    Layout { saved: [0, 8, 32, 40, 48, 56], rsp: 24, pc: Some(16), parent: 64, child: 104 };

impl Layout {
    /// The offset of a count in the context, which is zero while the generator waits at a yield or has yet to start.
    const RESUMPTIONS: u8 = 112;
    const BEGIN: u8 = 144;
    const END: u8 = 152;
    const SIZE: usize = 160;

    fn unwind_program(&self) -> &'static UnwindProgram {
        const SEARCHED: i64 = 32;
        let (mut program, at) = (Builder::default(), |base: Variable, offset: u8| base + offset.into());
        let above = program.copy(Variable::CFA + (ALIGNMENT - 1).cast_signed());
        let first = program.and(above, !(ALIGNMENT - 1));
        program.search(first, ALIGNMENT.cast_signed(), SEARCHED, |program, context, next| {
            let end = program.load(at(context, Self::END));
            let past_base = program.and(end, !15);
            program.jump_if(past_base, Is::NotEqual, Variable::CFA, next);
            let (begin, parent) =
                (program.load(at(context, Self::BEGIN)), program.load(at(context, self.parent)));
            for (pointer, alignment) in [(begin, PAGE), (parent, ALIGNMENT)] {
                let excess = program.and(pointer, alignment - 1);
                program.jump_if(excess, Is::NotEqual, 0, next);
                program.jump_if(pointer, Is::Equal, 0, next);
            }
            program.jump_if(begin, Is::NotBelow, end, next);

            program.attempt(|program, is_unlinked| {
                let child = program.load(at(parent, self.child));
                program.jump_if(child, Is::NotEqual, context, is_unlinked);
                let [sp, rbx, rbp] =
                    [self.rsp, self.saved[0], self.saved[1]].map(|offset| program.load(at(parent, offset)));
                let (pc, sp) = match self.pc {
                    Some(pc) => (program.load(at(parent, pc)), sp.into()),
                    None => (program.load(sp), sp + 8),
                };
                program.found(&[pc.into(), sp, rbp.into(), rbx.into()]);
            });
            program.finish(Outcome::NoParent);
        });
        program.build()
    }

    /// The row in the middle of a switch: it unwinds from the saved context that the register `base` points to.
    fn row_from_context(&self, base: u8) -> Row {
        let row = Row::from_chain(base, &[self.rsp.into(), if self.pc.is_some() { 0 } else { 8 }]);
        Row {
            return_address: self.pc.map_or(row.return_address, |pc| Rule::AtRegister(base, pc.into())),
            saved: self.saved.map(|offset| Rule::AtRegister(base, offset.into())),
            role: Role::Hidden,
            ..row
        }
    }
}

pub(super) struct Generator;

impl Family for Generator {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let bootstrap = rust::search_code(file, BOOTSTRAP).next()?;
        let called_switch = rust::search_code(file, CALLED_SWITCH).next();
        let inline = || rust::search_code(file, SWITCH_END).next().map(|_| INLINE);
        let layout = called_switch.map(|_| CALLED).or_else(inline);
        let unwind_program = layout.as_ref().map(Layout::unwind_program);
        Some(Arc::new(Version { bootstrap, called_switch, layout, unwind_program }))
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        rust::runtime_if_in(frame, &["generator", "may"])
    }
}

struct Version {
    bootstrap: u64,
    /// Where [`CALLED_SWITCH`] is.
    called_switch: Option<u64>,
    /// The layout of a context. `None` for a version that we do not know.
    layout: Option<Layout>,
    unwind_program: Option<&'static UnwindProgram>,
}

/// Offsets in `swap_registers`, which has no CFI: the point where all registers are saved and rbx is loaded,
/// the final jump, and the function's end.
const SWAP_LOADING: u64 = 30;
const SWAP_JUMP: u64 = 55;
const SWAP_LEN: u64 = 57;

impl Amendments for Version {
    fn mend(&self, function: &mut Function, code: &[u8]) {
        let start = function.range().start;
        if let Some(program) = self.unwind_program {
            function.add_program_if_frame_is_never_popped(program);
        }
        // An inline switch has no CFI of its own.
        let ends = memchr::memmem::find_iter(code, SWITCH_END)
            .filter(|_| self.layout.is_some_and(|layout| layout.pc.is_some()));
        for end in ends {
            let Some(load) = memchr::memmem::rfind(&code[..end], SWITCH_LOAD).filter(|load| end - load <= 24)
            else {
                continue;
            };
            // The context being left is saved at rdi. Patch only the first byte of the final jump: a suspended stack is
            // looked up at its pc minus 1, the jump's last byte, and needs the compiler's row there.
            function.patch(start + load as u64 + 1..start + end as u64 + 1, |_| INLINE.row_from_context(RDI));
            function.patch(start + end as u64 + 4..start + end as u64 + 5, |_| INLINE.row_from_context(RSI));
        }
    }

    fn own_functions(&self) -> Vec<u64> {
        Vec::from_iter(self.called_switch.and_then(|address| address.checked_sub(SWAP_LOADING)))
    }

    fn own_rows(&self, start: u64) -> Function {
        let jumping =
            Row { return_address: Rule::IsRegister(RAX), role: Role::Hidden, ..Row::from_chain(RSP, &[0]) };
        let loading = CALLED.row_from_context(RSI);
        let rows = [(0, Row::from_chain(RSP, &[8])), (SWAP_LOADING, loading), (SWAP_JUMP, jumping)];
        let rows = rows.map(|(offset, row)| (start.saturating_add(offset), row));
        Function::from_rows(rows, start.saturating_add(SWAP_LEN))
    }
}

impl Runtime for Version {
    fn name(&self) -> &'static str {
        "generator"
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        let Some(layout) = self.layout else {
            let warning = format!(
                "continuations of {module} are missing: it has a release of the `generator` crate that has not been verified; use 0.8.11 or 0.8.17"
            );
            return Search::impossible(warning);
        };
        find_stacks(cx, layout, self.bootstrap.wrapping_add(image.bias))
    }
}

fn find_stacks(cx: &mut Context<'_>, layout: Layout, bootstrap: u64) -> Search {
    let anonymous: Vec<Range<u64>> =
        cx.data().into_iter().filter(|mapping| mapping.inode == 0).map(|mapping| mapping.range).collect();
    let starts = anonymous.iter().map(|range| range.start..range.end.min(range.start + 2 * PAGE)).collect();
    // On finding a sentinel keep the whole mapping, since stacks with no guard between them share one.
    let add_mapping = move |address: u64, page: &[u8], stacks: &mut Vec<Range<u64>>| {
        if SENTINELS.contains(&word_at(page, 0)) {
            let mapping = holding(&anonymous, |range| range, address);
            stacks.extend(mapping.filter(|&mapping| stacks.last() != Some(mapping)).cloned());
        }
    };
    Search::collect(starts, add_mapping, move |_, stacks| {
        Search::collect(stacks, add_candidates, move |cx, candidates| {
            let mut found: Vec<Suspended> = Vec::new();
            for batch in candidates.chunks(BATCH) {
                cx.memory.clear();
                cx.memory.prefetch(batch.iter().map(|&at| at..at.wrapping_add(Layout::SIZE as u64)));
                found.extend(batch.iter().filter_map(|&address| suspended(cx, layout, bootstrap, address)));
            }
            Search::found(found)
        })
    })
}

/// Adds each address in the page at which a context could be, judging by the would-be `end` field.
fn add_candidates(address: u64, page: &[u8], candidates: &mut Vec<u64>) {
    const FIRST: usize = (Layout::END as u64 % ALIGNMENT / 8) as usize;
    let ends = words(address, page).skip(FIRST).step_by(ALIGNMENT as usize / 8);
    let contexts = ends.map(|(at, end)| (at.wrapping_sub(Layout::END.into()), end));
    candidates.extend(contexts.filter(|&(context, end)| is_near(end, context)).map(|(context, _)| context));
}

/// Whether `end` could be the `end` field of `context`: below it by a distance that a closure could fill.
fn is_near(end: u64, context: u64) -> bool {
    (16..=64 << 10).contains(&context.wrapping_sub(end))
}

fn suspended(cx: &mut Context<'_>, layout: Layout, bootstrap: u64, address: u64) -> Option<Suspended> {
    // If `RESUMPTIONS` is not zero, the generator has finished, is running or about to run, or is in another's chain.
    let context = SavedContext::read(&mut cx.memory, layout, address)
        .filter(|it| it.field(Layout::RESUMPTIONS) == 0)?;
    let innermost = SavedContext::read(&mut cx.memory, layout, context.field(layout.parent))?;
    let registers = innermost.registers(layout, &mut cx.memory)?;
    let is_running = cx.runs_on(context.stack()) || cx.runs_on(innermost.stack());
    // Leave out stacks that have yet to start, of which `may` keeps a pool.
    let has_started = registers.pc() != bootstrap && innermost.stack().contains(&registers.sp());
    let return_slot = context.stack().end - 8;
    let word = |at: u64, of: &SavedContext, offset: u8| (at.wrapping_add(offset.into()), of.field(offset));
    let own = [Layout::RESUMPTIONS, layout.parent].map(|offset| word(address, &context, offset));
    let sp_and_pc = [layout.rsp].into_iter().chain(layout.pc);
    let place = sp_and_pc.map(|offset| word(context.field(layout.parent), &innermost, offset));
    let pc_on_stack = layout.pc.is_none().then(|| (innermost.field(layout.rsp), registers.pc()));
    (has_started && !is_running).then(|| Suspended {
        fingerprint: cx.fingerprint(|| Fingerprint::of(own.into_iter().chain(place).chain(pc_on_stack))),
        stack: Stack::Saved(registers),
        root_sp: return_slot,
        stale_link: Some(return_slot),
        ..Suspended::default()
    })
}

/// A copy of the bytes of a generator's context. The crate gives each thread a context too, which `read` rejects.
struct SavedContext([u8; Layout::SIZE]);

impl SavedContext {
    fn read(memory: &mut Cache, layout: Layout, address: u64) -> Option<Self> {
        let context = Self(memory.read_array(address)?);
        let [begin, end, parent] =
            [Layout::BEGIN, Layout::END, layout.parent].map(|offset| context.field(offset));
        let is_stack = is_near(end, address) && begin.is_multiple_of(PAGE) && (PAGE..end).contains(&begin);
        (is_stack && parent.is_multiple_of(ALIGNMENT) && parent != 0).then_some(context)
    }

    fn field(&self, offset: u8) -> u64 {
        word_at(&self.0, offset.into())
    }

    fn registers(&self, layout: Layout, memory: &mut Cache) -> Option<Registers> {
        let sp = self.field(layout.rsp);
        let mut registers = match layout.pc {
            Some(pc) => Registers::returning(self.field(pc), sp),
            None => Registers::returning(memory.read_word(sp)?, sp.checked_add(8)?),
        };
        for (number, offset) in SAVED.into_iter().zip(layout.saved) {
            registers.set(number, self.field(offset));
        }
        Some(registers)
    }

    /// The stack's addresses, up to the CFA of its first function.
    fn stack(&self) -> Range<u64> {
        self.field(Layout::BEGIN)..self.field(Layout::END) & !15
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::{Pages, read_all};

    const BOOTSTRAP_PC: u64 = 0x4000;

    /// Lays out a stack at `begin`, whose context has saved `pc`. Returns the saved rsp.
    fn add_stack(pages: &mut Pages, begin: u64, pc: u64, resumptions: u64) -> u64 {
        let (context, end, sp) = (begin + 0xe00, begin + 0xd00, begin + 0x800);
        pages.put(begin, &[SENTINELS[0]]);
        let fields = [(Layout::BEGIN, begin), (Layout::END, end), (Layout::RESUMPTIONS, resumptions)];
        for (offset, value) in
            fields.into_iter().chain([(INLINE.parent, context), (INLINE.rsp, sp), (INLINE.pc.unwrap(), pc)])
        {
            pages.put(context + u64::from(offset), &[value]);
        }
        sp
    }

    #[test]
    fn only_a_stack_that_has_started_and_yielded_is_listed() {
        let mut pages = Pages::default();
        let sp = add_stack(&mut pages, 0x10_0000, 0x5000, 0);
        add_stack(&mut pages, 0x20_0000, BOOTSTRAP_PC, 0);
        add_stack(&mut pages, 0x30_0000, 0x5000, 1);
        let (found, _) = read_all(&pages, |cx| find_stacks(cx, INLINE, BOOTSTRAP_PC));
        let tops =
            Vec::from_iter(found.iter().map(|(it, _)| it.stack.registers().map(|top| (top.pc(), top.sp()))));
        assert_eq!(tops, [Some((0x5000, sp))]);
    }
}
