//! The registers of one frame.

use crate::cfi::row::{RBP, RIP, RSP};

/// The general registers and rip, each known or not, by DWARF number.
///
/// [`register`](crate::x86::register) has the numbers. Give a walk all that you have: CFI may use any of them in the innermost frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registers {
    values: [u64; 17],
    known: u32,
    /// rip is a return address, so the frame's current instruction is the call before rip.
    pub(crate) after_call: bool,
    /// The base of fs, or zero if it is not known. Only the innermost frame's value is used.
    pub(crate) thread_pointer: u64,
}

impl Registers {
    /// The registers of a thread that was stopped at the instruction `pc`.
    pub fn interrupted(pc: u64, sp: u64) -> Self {
        let mut registers = Self { values: [0; 17], known: 0, after_call: false, thread_pointer: 0 };
        registers.set(RIP, pc);
        registers.set(RSP, sp);
        registers
    }

    /// The registers of a frame that waits for a call to return to `pc`. `sp` is rsp after the return.
    pub fn returning(pc: u64, sp: u64) -> Self {
        Self { after_call: true, ..Self::interrupted(pc, sp) }
    }

    /// Sets a register. Numbers above 16 are ignored.
    #[inline]
    pub fn set(&mut self, number: u8, value: u64) {
        if let Some(slot) = self.values.get_mut(usize::from(number)) {
            *slot = value;
            self.known |= 1 << number;
        }
    }

    /// A register's value, if it is known.
    #[inline]
    pub fn get(&self, number: u8) -> Option<u64> {
        self.values.get(usize::from(number)).copied().filter(|_| self.known >> number & 1 == 1)
    }

    /// rip.
    #[inline]
    pub fn pc(&self) -> u64 {
        self.values[usize::from(RIP)]
    }

    /// rsp.
    #[inline]
    pub fn sp(&self) -> u64 {
        self.values[usize::from(RSP)]
    }

    /// Moves on to a caller with the given rip, rsp and rbp. All other registers become unknown.
    #[inline]
    pub(super) fn return_to(&mut self, pc: u64, sp: u64, rbp: Option<u64>) {
        (self.known, self.after_call) = (0, true);
        self.set(RIP, pc);
        self.set(RSP, sp);
        if let Some(rbp) = rbp {
            self.set(RBP, rbp);
        }
    }

    #[inline]
    pub(super) fn frame_pointer(&self) -> Option<u64> {
        self.get(RBP)
    }
}
