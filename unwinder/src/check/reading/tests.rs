use super::flow::analyse;
use super::*;
use crate::handmade::{functions, in_file};
use crate::x86::register::RBX;

functions! {
    right_with_a_loop: "push rbx", ".cfi_adjust_cfa_offset 8", ".cfi_offset rbx, -16", "2: mov rbx, rdi", "dec rdi", "jne 2b",
        "pop rbx", ".cfi_adjust_cfa_offset -8", ".cfi_restore rbx", "ret";
    undescribed_push: "nop", "push rax", "nop", "pop rax", "ret";
    wrong_slot: "push rbx", ".cfi_adjust_cfa_offset 8", ".cfi_offset rbx, -24", "xor ebx, ebx", "ud2";
    fence_on_a_saved_register: "push rbx", ".cfi_adjust_cfa_offset 8", ".cfi_offset rbx, -16", "xor ebx, ebx",
        "lock add qword ptr [rsp], 0", "pop rbx", ".cfi_adjust_cfa_offset -8", ".cfi_restore rbx", "ret";
}

/// The offset of the first problem, and the register that it is about.
fn first_problem(function: u64) -> Option<(u64, Option<u8>)> {
    let (image, range) = in_file(function);
    let problems = analyse(image, image.table.function(range.start).unwrap(), &mut Report::default());
    problems.first().map(|(address, problem)| (address - range.start, problem.saved_register()))
}

#[test]
fn right_rules_pass() {
    assert_eq!([right_with_a_loop(), fence_on_a_saved_register()].map(first_problem), [None; 2]);
}

#[test]
fn a_mistake_shows_at_the_instruction_after_it() {
    assert_eq!(
        [undescribed_push(), wrong_slot()].map(first_problem),
        [Some((2, None)), Some((1, Some(RBX)))]
    );
}
