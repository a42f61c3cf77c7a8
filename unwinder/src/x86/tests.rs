use super::register::*;
use super::*;
use crate::handmade::{MODULES, functions};

fn instruction(code: &[u8]) -> iced_x86::Instruction {
    decoder(code, 0x100).decode()
}

#[test]
fn effects_include_the_registers_that_an_instruction_does_not_name() {
    let effects = |code: &[u8]| {
        let Effects { read, written, .. } = Effects::of(&instruction(code));
        (Vec::from_iter(read.iter()), Vec::from_iter(written.iter()))
    };
    // mul rbx
    assert_eq!(effects(&[0x48, 0xf7, 0xe3]), (vec![RAX, RBX], vec![RAX, RDX]));
    // mov [rdi + rcx], ah
    assert_eq!(effects(&[0x88, 0x24, 0x0f]), (vec![RAX, RCX, RDI], vec![]));
    // cmove rax, rbx
    assert_eq!(effects(&[0x48, 0x0f, 0x44, 0xc3]), (vec![RAX, RBX], vec![RAX]));
}

#[test]
fn the_ways_to_write_one_move_give_one_operation() {
    use Operand::*;
    let operation = |code: &[u8]| Operation::of(&instruction(code));
    let lower_rsp = Operation::Move { to: Register(RSP), from: Register(RSP), plus: -8 };
    // sub rsp, 8; add rsp, -8; lea rsp, [rsp - 8]
    for code in [&[0x48, 0x83, 0xec, 8][..], &[0x48, 0x83, 0xc4, 0xf8], &[0x48, 0x8d, 0x64, 0x24, 0xf8]] {
        assert_eq!(operation(code), lower_rsp);
    }
    // xor ebx, ebx; mov ebx, 0
    assert_eq!(operation(&[0x31, 0xdb]), operation(&[0xbb, 0, 0, 0, 0]));
    // xor al, ah
    assert!(matches!(operation(&[0x30, 0xe0]), Operation::Other(_)));
    // mov rax, fs:[-16]
    let thread_local =
        Operation::Move { to: Register(RAX), from: Memory(Base::ThreadPointer, -16, 8), plus: 0 };
    assert_eq!(operation(&[0x64, 0x48, 0x8b, 0x04, 0x25, 0xf0, 0xff, 0xff, 0xff]), thread_local);
}

#[test]
fn an_operation_writes_what_its_instruction_writes() {
    let mut rng = fastrand::Rng::with_seed(1);
    for code in std::iter::repeat_with(|| rng.u128(..).to_le_bytes()).take(300_000) {
        let instruction = instruction(&code);
        if Flow::of(&instruction) == Flow::Next {
            assert_eq!(
                Operation::of(&instruction).writes(),
                Effects::of(&instruction).written,
                "{}",
                text(&instruction)
            );
        }
    }
}

#[test]
fn a_system_call_is_no_call_and_a_trap_has_no_successor() {
    let flows = [&[0x0f, 0x05][..], &[0xff, 0xd0], &[0x74, 2], &[0xff, 0xe0], &[0xf4], &[0x0f, 0x0b]];
    let expected =
        [Flow::SystemCall, Flow::Call(None), Flow::Branch(0x104), Flow::Jump(None), Flow::Stop, Flow::Stop];
    assert_eq!(flows.map(|code| Flow::of(&instruction(code))), expected);
}

functions! {
    plain_return: "ret";
    endless_loop: "2: call plain_return", "jmp 2b";
    tail_call: "test eax, eax", "jne plain_return", "ud2";
    jump_by_pointer: "jmp rax";
}

#[test]
fn a_function_returns_unless_nothing_leads_out_of_it() {
    let answers =
        [plain_return(), endless_loop(), tail_call(), jump_by_pointer(), 8].map(|it| MODULES.can_return(it));
    assert_eq!(answers, [Some(true), Some(false), Some(true), Some(true), None]);
}

/// A domain for the test: a bit set of the points that a path may have come through.
impl Domain for u8 {
    fn join(&mut self, other: &Self) -> bool {
        std::mem::replace(self, *self | other) != *self
    }
}

#[test]
fn the_solver_reaches_the_fixed_point_of_a_loop() {
    let successors: [&[u64]; 5] = [&[1], &[2, 4], &[3], &[1], &[]];
    let mut worklist = Worklist::starting_at(0, &0_u8);
    while let Some((point, seen)) = worklist.pop() {
        successors[point as usize].iter().for_each(|&next| worklist.reach(next, &(seen | 1 << point)));
    }
    assert_eq!([0, 1, 4].map(|point| *worklist.state(point).unwrap()), [0, 0b1111, 0b1111]);
}
