//! The probe that reads tokio's thread-local `CONTEXT`, which is found in the file by its initial value.
//!
//! ```text
//! CONTEXT    borrow flag | kind of handle | handle | depth | 3 or 4 words | random numbers | random numbers, budget, entered
//! scheduler  [kind, unless there is only one] | handle or worker | borrow flag | core
//! ```
//!
//! The words in the middle are the thread's id, the task's id, and a pointer to the scheduler, in an order that has varied.

use std::ops::Range;

use object::elf::R_X86_64_DTPMOD64;

use super::ticks::Ticks;
use crate::cfi::program::{Builder, Is, UnwindProgram, Variable};
use crate::elf::Elf;
use crate::fibers::notes::Run;

/// The last word of a new thread's `CONTEXT`, which says that no runtime has been entered.
const NOT_ENTERED: u64 = 2 << 48;
/// In the last word, the bit that says that a poll has a budget.
const HAS_BUDGET: u64 = 1 << 32;
/// No id is this large, and every stack lies higher.
const LEAST_POINTER: u64 = 1 << 40;
const CORE: i64 = 16;

/// What the probe has read.
#[derive(Default)]
pub(super) struct Noted {
    /// A mix of the words among which is the task's id.
    pub task: u64,
    /// Some future is being polled.
    pub is_budgeted: bool,
    /// If the thread has a scheduler: the address of its core, or zero, and the tick if it is known where that is.
    pub core: Option<(u64, Option<u64>)>,
}

impl Noted {
    pub fn read(mut notes: Run<'_>) -> Self {
        let (Some(task), Some(budget)) = (notes.word(), notes.word()) else { return Self::default() };
        Self { task, is_budgeted: budget != 0, core: notes.word().map(|core| (core, notes.word())) }
    }
}

/// The offsets among the file's thread-locals of the words in the middle of `CONTEXT`.
fn middle_words(initial: &[u8]) -> Option<Range<i64>> {
    let words = Vec::from_iter(initial.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)));
    (0..words.len()).filter(|&last| words[last] == NOT_ENTERED).find_map(|last| {
        let kind = words[..last].iter().rposition(|&word| word != 0)?;
        let fits = (1..=3).contains(&words[kind]) && (7..=8).contains(&(last - kind));
        fits.then_some(8 * (kind as i64 + 3)..8 * (last as i64 - 1))
    })
}

/// Emits code for the address of the file's thread-locals, which take `size` bytes.
fn thread_locals(program: &mut Builder, elf: &Elf, size: u64) -> Variable {
    // In a library, the loader stores the module's number here. That is an index into the thread's table, of 16 bytes for each.
    let Some([slot, ..]) = elf.relocations().find(|&[_, info, _]| info == u64::from(R_X86_64_DTPMOD64.0))
    else {
        return program.subtract(Variable::THREAD_POINTER, size);
    };
    let (table, number) =
        (program.load(Variable::THREAD_POINTER + 8), program.load(Variable::BIAS + slot.cast_signed()));
    let offset = program.rotate_right(number, 60);
    let entry = program.sum(table, offset);
    program.load(entry)
}

pub(super) fn build(elf: &Elf, ticks: &Ticks) -> Option<&'static UnwindProgram> {
    let locals = elf.thread_locals()?;
    let (middle, mut program) = (middle_words(&locals.initial)?, Builder::default());
    let block = thread_locals(&mut program, elf, locals.size);
    let (task, scheduler) = (program.copy(0), program.copy(0));
    for offset in middle.clone().step_by(8) {
        let word = program.load(block + offset);
        let shifted = program.rotate_right(task, 16);
        let mixed = program.xor(shifted, word);
        program.set(task, mixed);
        program.attempt(|program, is_id| {
            program.jump_if(word, Is::Below, LEAST_POINTER, is_id);
            program.set(scheduler, word);
        });
    }
    let last = program.load(block + (middle.end + 8));
    let budget = program.and(last, HAS_BUDGET);
    [task, budget].into_iter().for_each(|word| program.note_word(word));

    let (is_multi_thread, end) = (program.label(), program.label());
    program.jump_if(scheduler, Is::Equal, 0, end);
    let kind = program.load(scheduler);
    program.attempt(|program, has_no_kind| {
        program.jump_if(kind, Is::NotBelow, 4096, has_no_kind);
        program.set(scheduler, scheduler + 8);
    });
    let core = program.load(scheduler + CORE);
    program.note_word(core);
    let note_tick = |program: &mut Builder, offset: Option<i32>| {
        if let Some(offset) = offset {
            let word = program.load(core + offset.into());
            let tick = program.and(word, u32::MAX.into());
            program.note_word(tick);
        }
    };
    program.jump_if(kind, Is::Equal, 1, is_multi_thread);
    note_tick(&mut program, ticks.current_thread);
    program.jump(end);
    program.place(is_multi_thread);
    note_tick(&mut program, ticks.multi_thread);
    program.place(end);
    Some(program.build())
}
