//! Unwinds a frame whose code has no CFI: by the PLT's rows, by derived rows, and failing those by a guess.

use std::collections::HashMap;

use super::step::{Caller, Step};
use super::{End, Frame, Memory, Registers, Tables};
use crate::cfi::row::Row;
use crate::x86::register::RAX;

const MAX_REMEMBERED: usize = 512;

/// The rows that have been guessed from code, by a frame's address and whether that is a return address.
#[derive(Default)]
pub(super) struct Guesses(HashMap<(u64, bool), Option<Row>>);

impl Guesses {
    /// Finds the caller of `frame`, for which the lookup of a row gave `end`.
    #[cold]
    pub fn caller<T: Tables, M: Memory>(
        &mut self,
        step: &mut Step<'_, T, M>,
        frame: &mut Frame,
        end: End,
    ) -> Caller {
        let (tables, address) = (step.tables, step.address);
        let sure = |registers: Result<Registers, End>| Caller { registers, is_guess: false };
        if end == End::NoCfi
            && (tables.initial_sp() == Some(frame.sp) || is_new_thread(tables, step.registers))
        {
            return sure(Err(End::Root));
        }
        if let Some(row) =
            tables.find(address).and_then(|(table, bias)| table.stub_row(address.wrapping_sub(bias)))
        {
            return sure(step.by_row(row).map(|(caller, _)| caller));
        }
        #[cfg(feature = "inspect")]
        if end == End::NoCfi
            && let Some(caller) = super::derived::caller(step, frame)
        {
            return caller;
        }
        let by_code = self.row(tables, *frame).and_then(|row| step.by_row(&row).ok());
        let caller = by_code.map(|(caller, _)| caller).filter(|caller| tables.is_code(caller.pc()));
        Caller { registers: caller.or_else(|| step.by_frame_pointer()).ok_or(end), is_guess: true }
    }

    fn row(&mut self, tables: &impl Tables, Frame { address, after_call, .. }: Frame) -> Option<Row> {
        if self.0.len() >= MAX_REMEMBERED {
            self.0.clear();
        }
        let infer = || {
            let (table, bias) = tables.find(address)?;
            table.inferred_row(address.wrapping_sub(bias), after_call)
        };
        *self.0.entry((address, after_call)).or_insert_with(infer)
    }
}

/// Whether a thread has just been made, and has yet to call its first function.
pub(crate) fn is_new_thread(tables: &impl Tables, registers: &Registers) -> bool {
    let pc = registers.pc();
    registers.get(RAX) == Some(0)
        && !registers.after_call
        && tables.find(pc).is_some_and(|(table, bias)| table.follows_clone(pc.wrapping_sub(bias)))
}
