//! Decides whether a snapshot is worth taking again. No rows are derived during a pause, so a first snapshot can only guess
//! its way through code that has no CFI.

use super::Snapshot;
use crate::symbols::Stack;
use crate::target::modules::Modules;
use crate::walk::End;

/// Derives the rows that the snapshot's stacks went without. Returns whether any of their frames has a row now.
pub(super) fn derive_missing_rows(snapshot: &Snapshot, modules: &Modules) -> bool {
    let stacks =
        snapshot.threads.iter().map(|it| &it.stack).chain(snapshot.groups.iter().map(|it| &it.stack));
    let with_image = |address: u64| Some((address, modules.awaiting_derivation(address)?));
    let mut has_gained = false;
    for (address, image) in Vec::from_iter(stacks.flat_map(unsure_callees).filter_map(with_image)) {
        has_gained |=
            image.table.derived().is_some_and(|it| it.row(address.wrapping_sub(image.bias)).is_some());
    }
    has_gained
}

/// The instruction of each frame whose caller is a guess, or is missing for want of CFI.
fn unsure_callees(stack: &Stack) -> impl Iterator<Item = u64> {
    let before_guesses = stack.frames.windows(2).filter(|pair| pair[1].guessed).map(|pair| &pair[0]);
    let unsure = before_guesses.chain(stack.frames.last().filter(|_| stack.end == End::NoCfi));
    unsure.map(|frame| frame.address.wrapping_sub((!frame.is_interrupted).into()))
}
