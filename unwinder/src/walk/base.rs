//! Runs the [`Way`] of a row that may be a fiber's base.

use super::step::Step;
use super::{End, Frame, Memory, Registers, Tables};
use crate::cfi::row::{RBP, RBX, Role, Row};
use crate::cfi::way::{Inputs, Machine, Outcome, Way};

/// The thread that a way is run on.
pub(crate) struct WalkedThread<'a, M> {
    pub memory: &'a mut M,
    /// The registers that the walk began with.
    pub top: &'a Registers,
}

impl<M: Memory> Machine for WalkedThread<'_, M> {
    fn load(&mut self, address: u64) -> Option<u64> {
        self.memory.read_word(address)
    }

    fn register(&self, number: u8) -> Option<u64> {
        self.top.get(number)
    }
}

/// A frame that a way has found to be a fiber's base.
pub(super) struct Base {
    /// Where its return address would be.
    pub return_slot: u64,
    pub parent: Result<Registers, End>,
}

/// `frames` are those before the one that `step` stands at.
#[cold]
pub(super) fn leave<T: Tables, M: Memory>(
    step: &mut Step<'_, T, M>,
    (row, way): (&Row, &Way),
    top: &Registers,
    frames: &[Frame],
) -> Option<Base> {
    let (sp, cfa) = (step.registers.sp(), step.cfa(row).map_or(0, |(cfa, _)| cfa));
    let is_landmark = |frame: &Frame| {
        let row = step
            .tables
            .find(frame.instruction())
            .map(|(table, bias)| table.row(frame.instruction().wrapping_sub(bias)));
        matches!(row, Some(Ok(Row { role: Role::Landmark, .. })))
    };
    // Finding this takes a row for each frame, so it is done only for a way that asks.
    let landmark_sp = way.needs_landmark().then(|| {
        let first = frames.iter().rposition(|frame| frame.boundary).map_or(0, |base| base + 1);
        let caller =
            frames[first..].iter().rposition(is_landmark).map_or(first, |landmark| first + landmark + 1);
        frames.get(caller).map_or(sp, |frame| frame.sp)
    });
    let inputs =
        Inputs { sp, cfa, landmark_sp: landmark_sp.unwrap_or(0), thread_pointer: top.thread_pointer };
    let parent = match way.run(inputs, &mut WalkedThread { memory: step.memory, top }) {
        (Outcome::FollowRow, _) => return None,
        (Outcome::Found, [pc @ 1..=u64::MAX, sp, rbp, rbx]) => {
            let mut parent = Registers::returning(pc, sp);
            [(RBP, rbp), (RBX, rbx)]
                .into_iter()
                .filter(|&(_, value)| value != 0)
                .for_each(|(number, value)| parent.set(number, value));
            Ok(parent)
        }
        _ => Err(End::NoParent),
    };
    Some(Base { return_slot: cfa.wrapping_sub(8), parent })
}
