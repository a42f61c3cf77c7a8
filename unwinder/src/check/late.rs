//! Faults that LLVM makes in ordinary code, and that the code's author cannot mend.
//!
//! LLVM merges and moves the instructions that two blocks have in common, and can leave a directive
//! behind. The rule is then late:
//!
//! - A change of rsp has been hoisted above a conditional branch, and is described after the branch.
//! - A saved register has been pushed as an argument and is then set again. The push is described only afterwards.
//! - A path that saves no register shares its `ret` with another path, and the rules there say that registers are saved.

use iced_x86::{Instruction, Mnemonic};

use super::decode;
use super::problem::{Place, Problem};
use crate::cfi::row::{RSP, Rule, SAVED};
use crate::target::modules::Image;
use crate::x86::{self, Flow};

/// How many bytes of code after a wrong rule are searched for the right one, to tell if the rule is only late.
const LOOK_AHEAD: u64 = 64;

pub(super) fn is_compilers_fault(image: &Image, address: u64, problem: Problem) -> bool {
    let instructions = x86::decode_range(&image.elf, address..address.saturating_add(LOOK_AHEAD));
    match problem {
        Problem::Cfa { truth: Some((RSP, truth)), .. } => {
            is_late(image, &instructions, truth).unwrap_or(false)
        }
        Problem::Register { register, claimed: Rule::AtCfa(_), truth: Place::InRegister(own) }
            if own == register =>
        {
            instructions.first().is_some_and(|first| first.mnemonic() == Mnemonic::Ret)
        }
        _ => false,
    }
}

/// Whether the CFI is only late: a row soon after the first instruction has the true frame size, `truth`.
fn is_late(image: &Image, instructions: &[Instruction], truth: i64) -> Option<bool> {
    let frame_size = |address: u64| image.table.row(address).ok()?.cfa.frame_size().map(i64::from);
    let address = instructions.first()?.ip();
    let (row, size) = (image.table.row(address).ok()?, frame_size(address)?);

    let is_saved = |register: u8| {
        let mut rules = SAVED.into_iter().zip(row.saved);
        rules.any(|(saved, rule)| saved == register && matches!(rule, Rule::AtCfa(_)))
    };
    let sets_saved = |it: &&Instruction| {
        matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Lea)
            && x86::number(it.op0_register()).is_some_and(is_saved)
    };
    let moves = instructions.iter().take_while(sets_saved).count();
    let after_moves = instructions.get(moves).filter(|_| moves > 0);
    let next = after_moves
        .and_then(|it| if it.mnemonic() == Mnemonic::Jmp { x86::target(it) } else { Some(it.ip()) });
    if next.is_some_and(|next| frame_size(next) == Some(truth)) && truth == size + 8 {
        return Some(true);
    }

    // The right rule may come only after a later branch, so look at the successors of each one until the frame size changes.
    let is_branch = |it: &Instruction| matches!(Flow::of(it), Flow::Branch(_));
    let unchanged = instructions
        .iter()
        .take_while(|it| (is_branch(it) || Flow::of(it) == Flow::Next) && frame_size(it.ip()) == Some(size));
    let mut successors =
        unchanged.filter(|it| is_branch(it)).flat_map(|branch| [branch.next_ip(), branch.near_branch64()]);
    // The first instruction may be a `jmp` just after a conditional branch. Then the right rule is at the jump's target.
    let jump = instructions.first().filter(|it| it.mnemonic() == Mnemonic::Jmp).and_then(x86::target);
    let follows_branch = || decode::up_to(image, address).last().is_some_and(is_branch);
    let catches_up = successors.any(|successor| frame_size(successor) == Some(truth));
    Some(catches_up || (jump.and_then(frame_size) == Some(truth) && follows_branch()))
}
