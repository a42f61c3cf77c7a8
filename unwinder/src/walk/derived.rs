//! Walks by the rows that are derived from code, and decides which of the callers that they give are guesses.

use super::step::{Caller, Step};
use super::{CallSite, End, Frame, Memory, Tables};
use crate::cfi::derive::DerivedRow;
use crate::cfi::row::Kind;

/// The caller of `frame` by a derived row. `None` if there is no such row, or if it leads nowhere.
pub(super) fn caller<T: Tables, M: Memory>(step: &mut Step<'_, T, M>, frame: &mut Frame) -> Option<Caller> {
    let (table, bias) = step.tables.find(step.address)?;
    let derived = table.derived()?.row(step.address.wrapping_sub(bias))?;
    frame.after_call &= derived.row.kind != Kind::Sigreturn;
    match step.by_row(derived.row) {
        Ok((caller, _)) if !caller.after_call || step.tables.is_code(caller.pc().wrapping_sub(1)) => {
            Some(Caller { registers: Ok(caller), is_guess: is_guess(step.tables, derived, caller.pc()) })
        }
        Err(end @ (End::Root | End::UnknownRegister | End::Unreadable)) if derived.is_sure => {
            Some(Caller { registers: Err(end), is_guess: false })
        }
        _ => None,
    }
}

/// Marks the guesses among frames that were walked elsewhere, by a walker that takes derived rows like any others.
pub(crate) fn mark_guesses(tables: &impl Tables, frames: &mut [Frame]) {
    for index in 1..frames.len() {
        let (callee, caller) = (frames[index - 1].instruction(), frames[index].address);
        let derived = tables
            .find(callee)
            .and_then(|(table, bias)| table.already_derived()?.row(callee.wrapping_sub(bias)));
        frames[index].guessed |= derived.is_some_and(|derived| is_guess(tables, derived, caller));
    }
}

/// Whether the caller at `pc`, which `derived` led to, is a guess. A true return address follows a call, or is where a
/// signal handler returns.
fn is_guess(tables: &impl Tables, derived: DerivedRow<'_>, pc: u64) -> bool {
    let is_return_address = || {
        let Some((table, bias)) = tables.find(pc.wrapping_sub(1)) else { return false };
        let address = pc.wrapping_sub(bias);
        table.bytes_before(address).and_then(|code| CallSite::ending(code, pc)).is_some()
            || table.known_row(address).is_some_and(|row| row.kind == Kind::Sigreturn)
    };
    derived.row.kind != Kind::Sigreturn && !(derived.is_sure && is_return_address())
}
