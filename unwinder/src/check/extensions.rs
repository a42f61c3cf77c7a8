//! Faults that compilers make for two of GNU C's extensions. No directive in the source can mend them.
//!
//! - `__builtin_longjmp` loads rbp and rsp and then jumps, with the rule of the frame that it has left.
//! - The compiler does not save a register that holds a global variable. If a function saves the old value in a
//!   local itself, as PHP's interpreter does, the CFI has no rule that says so.

use std::cell::OnceCell;

use iced_x86::{Instruction, Mnemonic};

use super::decode;
use super::problem::{Place, Problem};
use crate::cfi::row::{RBP, RSP, Rule, SAVED};
use crate::target::modules::Image;
use crate::x86::{self, Flow, Operand, Operation};

/// Recognises the faults that GNU C's extensions cause in one module.
#[derive(Default)]
pub(super) struct Extensions {
    /// A bit for each callee-saved register that holds a global variable. Computing the mask reads all of the code.
    global_registers: OnceCell<u32>,
}

impl Extensions {
    pub fn explain(&self, image: &Image, address: u64, problem: Problem) -> bool {
        match problem {
            Problem::Cfa { claimed, .. } => {
                claimed.plain().is_some_and(|(base, _)| base == RBP) && is_in_longjmp(image, address)
            }
            Problem::Register { register, claimed: Rule::Same, truth: Place::AtCfa(_) } => {
                let is_pushed = |it: &Instruction| it.mnemonic() == Mnemonic::Push && stores(it, register);
                !decode::up_to(image, address).iter().any(is_pushed)
                    && self.global_registers.get_or_init(|| global_registers(image)) >> register & 1 == 1
            }
            _ => false,
        }
    }
}

/// Whether `address` is in a `__builtin_longjmp`: moves that set rsp and rbp, and then an indirect jump.
/// A fiber switch differs by setting other callee-saved registers too.
fn is_in_longjmp(image: &Image, address: u64) -> bool {
    const MOVES: usize = 4;
    let rest = x86::decode_range(&image.elf, address..address.saturating_add(32));
    let is_move = |it: &&Instruction| it.mnemonic() == Mnemonic::Mov;
    let Some(jump) = rest.iter().find(|it| !is_move(it)) else { return false };
    let before = decode::up_to(image, jump.ip());
    let set: Vec<u8> =
        before.iter().rev().take_while(is_move).take(MOVES).filter_map(|it| x86::operand(it, 0)).collect();
    Flow::of(jump) == Flow::Jump(None)
        && set.contains(&RSP)
        && SAVED.into_iter().all(|saved| set.contains(&saved) == (saved == RBP))
}

/// A bit for each callee-saved register that seems to hold a global variable: some function uses it without saving it,
/// which the ABI forbids. A function that uses over `MAX_GLOBALS` that way is loading a whole context, and is ignored.
fn global_registers(image: &Image) -> u32 {
    const MAX_GLOBALS: u32 = 3;
    let mut found = 0;
    for (start, function) in image.table.functions() {
        let instructions = x86::decode_range(&image.elf, start..function.end);
        let is_global = |&(place, register): &(usize, u8)| {
            function.rows.iter().all(|row| row.saved[place] == Rule::Same)
                && instructions.iter().any(|it| mentions(it, register))
                && !instructions.iter().any(|it| stores(it, register))
        };
        let globals = SAVED.into_iter().enumerate().filter(is_global);
        let used = globals.fold(0_u32, |mask, (_, register)| mask | 1 << register);
        if used.count_ones() <= MAX_GLOBALS && instructions.iter().any(|it| it.mnemonic() == Mnemonic::Ret) {
            found |= used;
        }
    }
    found
}

fn mentions(instruction: &Instruction, register: u8) -> bool {
    let operands = (0..instruction.op_count()).map(|index| instruction.op_register(index));
    operands.chain([instruction.memory_base()]).any(|operand| x86::number(operand) == Some(register))
}

fn stores(instruction: &Instruction, register: u8) -> bool {
    match Operation::of(instruction) {
        Operation::Push(from, _) | Operation::Move { to: Operand::Memory(..), from, .. } => {
            from == Operand::Register(register)
        }
        _ => false,
    }
}
