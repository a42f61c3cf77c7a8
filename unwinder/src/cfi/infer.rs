//! Guesses the row for code that has no CFI, such as all of musl, by following it to a `ret`.

use std::collections::VecDeque;

use foldhash::HashSet;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::row::{Kind, RBP, RSP, Row, Rule};
use crate::elf::Elf;

const MAX_INSTRUCTIONS: usize = 2000;
/// `mov rax, 15; syscall`, to which a signal handler returns.
const SIGRETURN: [u8; 9] = [0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f, 0x05];
/// In the order of [`Row::saved`].
const SAVED: [Register; 6] =
    [Register::RBX, Register::RBP, Register::R12, Register::R13, Register::R14, Register::R15];

/// One path through the code, from where the frame stands.
#[derive(Clone, Copy)]
struct Path {
    address: u64,
    /// rsp, from the value that this register has in the frame.
    base: u8,
    offset: i32,
    /// Where rbp has been set from rsp on the way, its distance from `base`.
    new_rbp: Option<i32>,
    /// What is below this was pushed on the way.
    highest: i32,
    saved: [Rule; 6],
}

/// `address` is the frame's program counter.
pub(super) fn row(elf: &Elf, address: u64, after_call: bool) -> Option<Row> {
    let code =
        elf.segments().iter().find(|segment| address.wrapping_sub(segment.address) < segment.file_size)?;
    let (bytes, mut seen) = (elf.loaded_from(code.address)?.bytes, HashSet::<u64>::default());
    if bytes.get(address.wrapping_sub(code.address) as usize..)?.starts_with(&SIGRETURN) {
        return Some(Row { kind: Kind::Sigreturn, ..Row::from_chain(RSP, &[0]) });
    }
    let mut paths = VecDeque::from([Path {
        address,
        base: RSP,
        offset: 0,
        new_rbp: None,
        highest: 0,
        saved: [Rule::Same; 6],
    }]);
    while let Some(path) = paths.pop_front().filter(|_| seen.len() < MAX_INSTRUCTIONS) {
        let Some(rest) = bytes
            .get(path.address.wrapping_sub(code.address) as usize..)
            .filter(|_| seen.insert(path.address))
        else {
            continue;
        };
        let instruction = Decoder::with_ip(64, rest, path.address, DecoderOptions::NONE).decode();
        let to = |address: u64| Path { address, ..path };
        match instruction.flow_control() {
            // The stack is aligned at a call. If it is not here, that call does not return, and this is another function.
            FlowControl::Return if path.offset >= 0 || path.base == RBP => {
                let size = path
                    .offset
                    .checked_add(8)
                    .filter(|size| !after_call || path.base == RBP || size % 16 == 0)?;
                return Some(Row { saved: path.saved, ..Row::from_chain(path.base, &[size]) });
            }
            FlowControl::UnconditionalBranch => paths.push_front(to(instruction.near_branch_target())),
            FlowControl::ConditionalBranch => [instruction.next_ip(), instruction.near_branch_target()]
                .into_iter()
                .for_each(|address| paths.push_front(to(address))),
            // A call may not return, so paths with fewer come first.
            FlowControl::Call | FlowControl::IndirectCall => paths.push_back(to(instruction.next_ip())),
            FlowControl::Next => after(to(instruction.next_ip()), &instruction)
                .into_iter()
                .for_each(|path| paths.push_front(path)),
            _ => {}
        }
    }
    None
}

fn after(mut path: Path, instruction: &Instruction) -> Option<Path> {
    let register = |index: u32| {
        Some(instruction.op_register(index))
            .filter(|_| index < instruction.op_count() && instruction.op_kind(index) == OpKind::Register)
    };
    let constant = || instruction.try_immediate(1).ok().map(|value| value as i32);
    match (instruction.mnemonic(), register(0), register(1)) {
        (Mnemonic::Hlt | Mnemonic::Endbr64, ..) => return None,
        (Mnemonic::Leave, ..) => path.restore_from_rbp(0).pop(Some(Register::RBP))?,
        (Mnemonic::Pop, popped, _) => path.pop(popped)?,
        (Mnemonic::Mov, Some(Register::RSP), Some(Register::RBP)) => _ = path.restore_from_rbp(0),
        (Mnemonic::Lea, Some(Register::RSP), _) if instruction.memory_base() == Register::RBP => {
            _ = path.restore_from_rbp(instruction.memory_displacement32().cast_signed())
        }
        (Mnemonic::Mov, Some(Register::RBP), Some(Register::RSP)) => path.new_rbp = Some(path.offset),
        (Mnemonic::Add, Some(Register::RSP), None) => path.offset = path.offset.checked_add(constant()?)?,
        (Mnemonic::Sub, Some(Register::RSP), None) => path.offset = path.offset.checked_sub(constant()?)?,
        (_, Some(Register::RSP), _) => return None,
        _ => path.offset = path.offset.checked_add(instruction.stack_pointer_increment())?,
    }
    path.highest = path.highest.max(path.offset);
    Some(path)
}

impl Path {
    fn restore_from_rbp(&mut self, distance: i32) -> &mut Self {
        match self.new_rbp {
            Some(offset) => self.offset = offset.wrapping_add(distance),
            None => (self.base, self.offset, self.highest) = (RBP, distance, distance),
        }
        self
    }

    fn pop(&mut self, register: Option<Register>) -> Option<()> {
        if let Some(index) =
            SAVED.iter().position(|&saved| Some(saved) == register).filter(|_| self.offset >= self.highest)
        {
            self.saved[index] = Rule::AtRegister(self.base, self.offset);
        }
        self.offset = self.offset.checked_add(8)?;
        Some(())
    }
}
