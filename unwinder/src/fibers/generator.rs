//! The `generator` crate, on which `may` runs its coroutines.
//!
//! ```text
//! | the generator  |  <- the top of a mapping of its own
//! | context        |  128-aligned: the registers of a stack that is switched out, and its links
//! | the closure    |
//! |                |  <- `end`
//! | (not set)      |  where the first function's return address would be; there is no CFI past it
//! | ...            |
//! | a sentinel     |  <- `begin`, above one page of guard
//! ```

use std::ops::Range;
use std::sync::Arc;

use super::{Base, Failed, Fibers, Found, Hints, Runtime, Stopped, Suspended, search_rust_code};
use crate::cfi::row::{RBP, RBX, Role, Row, Rule};
use crate::cfi::{Function, Mender};
use crate::target::memory::Cache;
use crate::target::modules::{Image, Module};
use crate::target::source::{BATCH, Mapping, PAGE, holding, word_at, words};
use crate::walk::{Memory, Registers, Tables};

const RSI: u8 = 4;
const RDI: u8 = 5;
const SENTINELS: [u64; 2] = [0xeeee_eeee_eeee_eeee, 0xdead_beef];
const ALIGNMENT: u64 = 128;

/// `bootstrap_green_task`, where a stack starts.
const BOOTSTRAP: &[u8] =
    &[0x4c, 0x89, 0xe7, 0x4c, 0x89, 0xee, 0x48, 0x83, 0xe4, 0xf0, 0x4c, 0x89, 0x34, 0x24, 0xc3];

/// `mov rsp, [rsi + 8]; mov rbp, [rsi + 16]`, in the switch of [`Layout::Called`].
const CALLED_SWITCH: &[u8] = &[0x48, 0x8b, 0x66, 0x08, 0x48, 0x8b, 0x6e, 0x10];
/// `mov rsp, [rsi + 24]; jmp [rsi + 16]`, which ends each switch of [`Layout::Inline`].
const SWITCH_END: &[u8] = &[0x48, 0x8b, 0x66, 0x18, 0xff, 0x66, 0x10];
/// `mov rbx, [rsi]; mov rbp, [rsi + 8]`, with which that switch begins to load.
const SWITCH_LOAD: &[u8] = &[0x48, 0x8b, 0x1e, 0x48, 0x8b, 0x6e, 0x08];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    /// Up to 0.8.14: a switch is a call, which leaves the pc on the stack.
    Called = 1,
    /// 0.8.17: the context has the pc.
    Inline,
}

struct Generator {
    bootstrap: u64,
    layout: Option<Layout>,
}

pub(super) fn recognise(image: &Image) -> Option<Arc<dyn Runtime>> {
    let bootstrap = search_rust_code(image, BOOTSTRAP).next()?.wrapping_add(image.bias);
    let layouts = [(CALLED_SWITCH, Layout::Called), (SWITCH_END, Layout::Inline)];
    let found = layouts.into_iter().find(|(switch, _)| search_rust_code(image, switch).next().is_some());
    Some(Arc::new(Generator { bootstrap, layout: found.map(|(_, layout)| layout) }))
}

#[derive(Clone, Copy)]
struct Context {
    address: u64,
    layout: Layout,
    saved: [u64; 8],
    /// While it runs, who resumed it. While it is suspended, the innermost of its chain.
    parent: u64,
    /// What it has resumed.
    child: u64,
    /// It has yielded, or has yet to start.
    is_idle: bool,
    begin: u64,
    end: u64,
}

impl Context {
    const END_OFFSET: u64 = 152;

    /// A thread has one too, with no stack.
    fn read(memory: &mut Cache, layout: Layout, address: u64) -> Option<Self> {
        let all: [u64; 20] = memory.read_words(address)?;
        let (parent, child) = if layout == Layout::Called { (all[9], all[8]) } else { (all[8], all[13]) };
        Some(Self {
            address,
            layout,
            saved: *all.first_chunk()?,
            parent,
            child,
            is_idle: all[14] == 0,
            begin: all[18],
            end: all[19],
        })
    }

    fn of_stack(memory: &mut Cache, layout: Layout, address: u64) -> Option<Self> {
        Self::read(memory, layout, address).filter(|context| {
            is_near(context.end, address)
                && context.begin.is_multiple_of(PAGE)
                && (PAGE..context.end).contains(&context.begin)
                && context.parent.is_multiple_of(ALIGNMENT)
                && context.parent != 0
        })
    }

    fn registers(&self, memory: &mut Cache) -> Option<Registers> {
        let [rbx, second, third, fourth, rest @ ..] = self.saved;
        let (rbp, pc, sp) = match self.layout {
            Layout::Called => (third, memory.read_word(second)?, second.checked_add(8)?),
            Layout::Inline => (second, third, fourth),
        };
        let mut registers = Registers::returning(pc, sp);
        [(RBX, rbx), (RBP, rbp)]
            .into_iter()
            .chain((12..).zip(rest))
            .for_each(|(number, value)| registers.set(number, value));
        Some(registers)
    }

    /// The rsp of the frame that the first function seems to return to.
    fn past_base(&self) -> u64 {
        self.end & !15
    }

    fn stack(&self) -> Range<u64> {
        self.begin..self.past_base()
    }
}

/// Whether there is room for just a closure between the two.
fn is_near(end: u64, context: u64) -> bool {
    (16..=64 << 10).contains(&context.wrapping_sub(end))
}

impl Runtime for Generator {
    fn name(&self) -> &'static str {
        "generator"
    }

    fn hint(&self, hints: &mut Hints) {
        hints.generator_layout = self.layout.map_or(0, |layout| layout as u32);
    }

    /// A switch has no CFI. Once it has begun to load, the thread is as good as on the other stack.
    fn mender(&self) -> Option<Mender> {
        let mend = |function: &mut Function, code: &[u8]| {
            let start = function.range().start;
            for end in memchr::memmem::find_iter(code, SWITCH_END) {
                let Some(load) =
                    memchr::memmem::rfind(&code[..end], SWITCH_LOAD).filter(|load| end - load <= 24)
                else {
                    continue;
                };
                let from_context = |base: u8| Row {
                    return_address: Rule::AtRegister(base, 16),
                    saved: [0, 8, 32, 40, 48, 56].map(|offset| Rule::AtRegister(base, offset)),
                    role: Role::Hidden,
                    ..Row::from_chain(base, &[24, 0])
                };
                // The stack that it leaves is saved at rdi. The last byte is left for return addresses.
                function.patch(start + load as u64 + 1..start + end as u64 + 1, |_| from_context(RDI));
                function.patch(start + end as u64 + 4..start + end as u64 + 5, |_| from_context(RSI));
            }
        };
        (self.layout == Some(Layout::Inline)).then(|| Box::new(mend) as Mender)
    }

    fn base(&self, walk: &mut Failed<'_>) -> Option<Base> {
        /// What was left where the return address would be can lead the walk on for a few frames.
        const STRAY_FRAMES: usize = 4;
        const SEARCHED: u64 = 4096;
        let (Failed { modules, memory, frames, .. }, layout) = (walk, self.layout?);
        let context = frames.iter().rev().take(STRAY_FRAMES).find_map(|frame| {
            let first = frame.sp.checked_next_multiple_of(ALIGNMENT)?;
            let above = (first..first.saturating_add(SEARCHED)).step_by(ALIGNMENT as usize);
            let holds_frame = |context: &Context| (context.begin..=context.past_base()).contains(&frame.sp);
            above.filter_map(|address| Context::of_stack(memory, layout, address)).find(holds_frame)
        })?;
        let index = frames.iter().rposition(|frame| context.stack().contains(&frame.sp))?;
        let (table, bias) = modules.find(frames[index].instruction())?;
        let size = table.row(frames[index].instruction().wrapping_sub(bias)).ok()?.cfa.frame_size();
        let is_base = match (frames.get(index + 1), size) {
            (Some(stray), _) => stray.sp == context.past_base(),
            (None, Some(size)) => frames[index].sp.wrapping_add_signed(size.into()) == context.past_base(),
            (None, None) => memory.read_word(context.past_base() - 8) == Some(0),
        };
        let parent =
            Context::read(memory, layout, context.parent).filter(|parent| parent.child == context.address);
        is_base.then(|| Base {
            index,
            root_sp: context.address,
            parent: parent.and_then(|parent| parent.registers(memory)),
        })
    }

    fn fibers(&self, target: &mut Stopped<'_>, module: &Module) -> Box<dyn Fibers> {
        let mut found = Found::default();
        if self.layout.is_none() {
            target.warnings.push(format!(
                "continuations of {} are missing: it has a release of the `generator` crate that has not been verified; use 0.8.11 or 0.8.17",
                module.name
            ));
            return Box::new(found);
        }
        let mut candidates: Vec<u64> = Vec::new();
        let stacks = stack_mappings(target);
        target.search(&stacks, |address, page| {
            let ends = words(address, page)
                .skip((Context::END_OFFSET % ALIGNMENT / 8) as usize)
                .step_by(ALIGNMENT as usize / 8);
            candidates.extend(
                ends.map(|(at, end)| (at.wrapping_sub(Context::END_OFFSET), end))
                    .filter(|&(context, end)| is_near(end, context))
                    .map(|(context, _)| context),
            );
            0
        });
        for batch in candidates.chunks(BATCH) {
            target.memory.clear();
            target.memory.prefetch(
                batch.iter().map(|&address| address..address.wrapping_add(Context::END_OFFSET + 8)),
            );
            found.suspended.extend(batch.iter().filter_map(|&address| self.suspended(target, address)));
        }
        Box::new(found)
    }
}

impl Generator {
    fn suspended(&self, target: &mut Stopped<'_>, address: u64) -> Option<Suspended> {
        // One that is not idle has finished, is running or about to, or is inside another's chain.
        let context =
            Context::of_stack(&mut target.memory, self.layout?, address).filter(|context| context.is_idle)?;
        let innermost = Context::of_stack(&mut target.memory, context.layout, context.parent)?;
        let registers = innermost.registers(&mut target.memory)?;
        let is_running = target.runs_on(context.stack()) || target.runs_on(innermost.stack());
        // `may` keeps a pool of stacks that have yet to start.
        let has_started = registers.pc() != self.bootstrap && innermost.stack().contains(&registers.sp());
        (has_started && !is_running).then(|| Suspended {
            registers: Some(registers),
            root_sp: context.address,
            stale_link: Some(context.past_base() - 8),
            ..Suspended::default()
        })
    }
}

/// The mappings that start as a stack does. Stacks with no guard between them share one.
fn stack_mappings(target: &mut Stopped<'_>) -> Vec<Range<u64>> {
    let mappings = target.mappings();
    let is_anonymous = |mapping: &&Mapping| mapping.is_data() && mapping.inode == 0;
    let anonymous: Vec<Range<u64>> =
        mappings.iter().filter(is_anonymous).map(|mapping| mapping.range.clone()).collect();
    let starts: Vec<Range<u64>> =
        anonymous.iter().map(|range| range.start..range.end.min(range.start + 2 * PAGE)).collect();
    let mut stacks: Vec<Range<u64>> = Vec::new();
    target.search(&starts, |address, page| {
        if SENTINELS.contains(&word_at(page, 0)) {
            stacks.extend(holding(&anonymous, |range| range, address).cloned());
        }
        0
    });
    stacks.dedup();
    stacks
}
