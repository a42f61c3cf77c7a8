//! Finds where each scheduler's core keeps its tick.
//!
//! To choose a queue, a scheduler computes `core.tick % core.global_queue_interval`, two numbers of 32 bits that lie side by side.

use std::ops::Range;

use foldhash::{HashMap, HashSet};
use iced_x86::Mnemonic;

use super::{Scheduler, schedulers_in};
use crate::cfi::Table;
use crate::fibers::rust_file::RustFile;
use crate::x86::register::{RAX, RSP};
use crate::x86::{self, Base, Operand, Operation};

/// `xor edx, edx`, which comes before an unsigned division.
const CLEAR_EDX: [u8; 2] = [0x31, 0xd2];

/// The offset of the tick in the core of each scheduler.
#[derive(Default)]
pub(super) struct Ticks {
    pub current_thread: Option<i32>,
    pub multi_thread: Option<i32>,
}

pub(super) fn find(file: &RustFile, table: &Table) -> Ticks {
    let divides =
        |&at: &u64| x86::instructions(&file.elf, at).take(3).any(|it| it.mnemonic() == Mnemonic::Div);
    let divisions = file.elf.search(&CLEAR_EDX, |segment| segment.executable).filter(divides);
    let functions: HashSet<Range<u64>> = divisions.filter_map(|at| table.function_range(at)).collect();
    let mut ticks = Ticks::default();
    for function in functions {
        let Some(offset) = divided_by_neighbour(&x86::decode_range(&file.elf, function.clone())) else {
            continue;
        };
        let schedulers = Vec::from_iter(schedulers_in(file, function));
        if schedulers.contains(&Scheduler::CurrentThread) {
            ticks.current_thread = Some(offset);
        } else if schedulers.contains(&Scheduler::MultiThread) {
            ticks.multi_thread = Some(offset);
        }
    }
    ticks
}

/// The offset of a field of 32 bits that `code` divides by the next field.
fn divided_by_neighbour(code: &[iced_x86::Instruction]) -> Option<i32> {
    /// A register, or a place on the stack.
    #[derive(Clone, Copy, PartialEq, Eq, Hash)]
    enum Holder {
        Register(u8),
        Stack(i32),
    }
    let holder = |operand: Operand| match operand {
        Operand::Part(number, 4) => Some(Holder::Register(number)),
        Operand::Memory(Base::Register(RSP), offset, 4) => Some(Holder::Stack(offset)),
        _ => None,
    };
    // The offset of the field that each holder was loaded from. Jumps are ignored, as the loads come just before the division.
    let mut fields: HashMap<Holder, i32> = HashMap::default();
    for instruction in code {
        let field = |operand: Operand| match (holder(operand), operand) {
            (Some(holder), _) => fields.get(&holder).copied(),
            (None, Operand::Memory(Base::Register(_), offset, 4)) => Some(offset),
            _ => None,
        };
        let (operation, first) = (Operation::of(instruction), Operand::of(instruction, 0));
        let copied = match (instruction.mnemonic(), operation) {
            (Mnemonic::Div, _) => match field(Operand::Part(RAX, 4)).zip(field(first)) {
                Some((dividend, divisor)) if dividend.checked_add(4) == Some(divisor) => {
                    return Some(dividend);
                }
                _ => None,
            },
            (Mnemonic::Inc, _) => field(first),
            (_, Operation::Move { from, plus: 0 | 1, .. }) => field(from),
            _ => None,
        };
        operation.writes().iter().for_each(|number| _ = fields.remove(&Holder::Register(number)));
        fields.extend(holder(first).zip(copied));
    }
    None
}
