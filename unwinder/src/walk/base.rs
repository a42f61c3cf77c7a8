//! Runs the [`UnwindProgram`] of a row that may be a fiber's base.

use super::step::Step;
use super::{End, Frame, Memory, Registers, Tables};
use crate::cfi::program::{Inputs, Machine, Outcome, UnwindProgram};
use crate::cfi::row::{RBP, RBX, Role, Row};
use crate::x86::register::{R12, R13, R14, R15};

/// The thread that an unwind program reads.
pub(crate) struct WalkedThread<'a, M> {
    pub memory: &'a mut M,
    /// The registers that the walk began with.
    pub top: &'a Registers,
    /// The registers of the frame whose row has the unwind program.
    pub frame: &'a Registers,
}

impl<M: Memory> Machine for WalkedThread<'_, M> {
    fn load(&mut self, address: u64) -> Option<u64> {
        self.memory.read_word(address)
    }

    fn register(&self, number: u8) -> Option<u64> {
        self.top.get(number)
    }

    fn frame_register(&self, number: u8) -> Option<u64> {
        self.frame.get(number)
    }
}

/// What an unwind program found at a fiber's base (outermost frame): the parent's registers, or why the walk ends there.
pub(super) struct Base {
    pub parent: Result<Registers, End>,
    pub is_guess: bool,
}

/// Where an ordinary call would have put the return address of `step`'s frame: 8 bytes below the CFA.
pub(super) fn return_slot<T: Tables, M: Memory>(step: &mut Step<'_, T, M>, row: &Row) -> Option<u64> {
    step.cfa(row).ok().map(|(cfa, _)| cfa.wrapping_sub(8))
}

/// Runs `program` to find the parent of the fiber whose base (outermost frame) may be `step`'s frame. `frames` are those
/// walked so far. Returns `None` if the frame is an ordinary one, to be unwound by its row.
#[cold]
pub(super) fn leave<T: Tables, M: Memory>(
    step: &mut Step<'_, T, M>,
    (row, program): (&Row, &UnwindProgram),
    top: &Registers,
    frames: &[Frame],
) -> Option<Base> {
    let (sp, cfa) = (step.registers.sp(), step.cfa(row).map_or(0, |(cfa, _)| cfa));
    let is_landmark = |frame: &Frame| {
        let address = frame.instruction();
        let row = step.tables.find(address).map(|(table, bias)| table.row(address.wrapping_sub(bias)));
        matches!(row, Some(Ok(Row { role: Role::Landmark, .. })))
    };
    // Compute `Variable::LANDMARK_SP` only if the program reads it, since that looks up a row for each frame.
    let landmark_sp = program.needs_landmark().then(|| {
        let first = frames.iter().rposition(|frame| frame.boundary).map_or(0, |base| base + 1);
        let caller =
            frames[first..].iter().rposition(is_landmark).map_or(first, |landmark| first + landmark + 1);
        frames.get(caller).map_or(sp, |frame| frame.sp)
    });
    let inputs = Inputs {
        sp,
        cfa,
        landmark_sp: landmark_sp.unwrap_or(0),
        thread_pointer: top.thread_pointer,
        bias: step.tables.find(step.address).map_or(0, |(_, bias)| bias),
    };
    let (outcome, [pc, sp, saved @ ..]) =
        program.run(inputs, &mut WalkedThread { memory: step.memory, top, frame: step.registers });
    let parent = match outcome {
        Outcome::FollowRow => return None,
        Outcome::Found | Outcome::Guessed if pc != 0 => {
            let mut parent = Registers::returning(pc, sp);
            let known =
                [RBP, RBX, R12, R13, R14, R15].into_iter().zip(saved).filter(|&(_, value)| value != 0);
            known.for_each(|(number, value)| parent.set(number, value));
            Ok(parent)
        }
        Outcome::Outermost => Err(End::Root),
        _ => Err(End::NoParent),
    };
    Some(Base { parent, is_guess: outcome == Outcome::Guessed })
}
