//! A short way for the few forms that make up most of compiled code: moves, pushes and pops of whole registers, and branches.

use iced_x86::{Code, OpKind, Register};

use super::step::Step;
use super::value::Value;
use crate::x86;
use crate::x86::register::RSP;

impl Step<'_> {
    /// Runs the instruction if it has a common form and succeeds. Otherwise changes nothing, and leaves it to its family.
    #[inline]
    pub fn common(&mut self) -> Option<()> {
        let instruction = self.instruction;
        let place = |register: Register| x86::number(register).map(usize::from);
        match instruction.code() {
            Code::Push_r64 => {
                let sp = self.machine.get(RSP).wrapping_add((-8_i64).cast_unsigned().into());
                self.store(sp, 8, self.machine.registers[place(instruction.op0_register())?]).ok()?;
                self.machine.registers[usize::from(RSP)] = sp;
            }
            Code::Pop_r64 => {
                let (sp, destination) = (self.machine.get(RSP), place(instruction.op0_register())?);
                let value = self.load(sp, 8).ok()?;
                self.machine.registers[usize::from(RSP)] = sp.wrapping_add(8.into());
                self.machine.registers[destination] = value;
            }
            Code::Mov_rm64_r64 | Code::Mov_r64_rm64 => {
                let value: Value = match instruction.op1_kind() {
                    OpKind::Register => self.machine.registers[place(instruction.op1_register())?],
                    _ => self.load(self.machine.address(instruction), 8).ok()?,
                };
                match instruction.op0_kind() {
                    OpKind::Register => self.machine.registers[place(instruction.op0_register())?] = value,
                    _ => self.store(self.machine.address(instruction), 8, value).ok()?,
                }
            }
            _ if instruction.is_jcc_short_or_near() && instruction.op0_kind() == OpKind::NearBranch64 => {
                if self.machine.flags.test(instruction.condition_code())? {
                    self.machine.pc = instruction.near_branch64();
                }
            }
            _ => return None,
        }
        Some(())
    }
}
