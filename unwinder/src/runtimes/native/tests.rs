use super::call_graph::{Call, CallGraph, Next};
use super::switch::Switch;
use crate::cfi::row::Rule;
use crate::handmade::{MODULES, Pages, functions, in_file, this_process};
use crate::target::memory::Cache;
use crate::x86::register::{R15, RBP};

functions! {
    switch_by_pushes: "push rbp", "push rbx", "push r12", "push r13", "push r14", "push r15", "mov [rdi], rsp", "mov rsp, [rsi]",
        "pop r15", "pop r14", "pop r13", "pop r12", "pop rbx", "pop rbp", "ret";
    switch_that_forgets_r15: "push rbp", "push rbx", "push r12", "push r13", "push r14", "mov [rdi], rsp", "mov rsp, [rsi]",
        "pop r14", "pop r13", "pop r12", "pop rbx", "pop rbp", "ret";
    graph_leaf: "ret";
    graph_tail: "nop", "jmp graph_leaf";
    graph_dropping_caller: "call graph_tail", "xor eax, eax", "ret";
    graph_using_caller: "call graph_leaf", "test rax, rax", "je 2f", "call rbx", "2: ud2";
}

#[test]
fn a_switchs_instructions_give_its_layout_and_its_rows() {
    let (image, range) = in_file(switch_by_pushes());
    let switch = Switch::around(&image.elf, range.start + 13).unwrap();
    assert_eq!((switch.function.range(), switch.layout.size), (range.clone(), 56));
    let after_two_pushes = switch.function.row(range.start + 2).unwrap();
    assert_eq!(after_two_pushes.saved[..3], [Rule::AtCfa(-24), Rule::AtCfa(-16), Rule::Same]);

    let memory = &mut Cache::new(Pages::default().put(0x1000, &[15, 14, 13, 12, 3, 6, 0x4000]).source());
    let top = switch.layout.registers(memory, 0x1000).unwrap();
    assert_eq!((top.pc(), top.sp(), top.get(RBP), top.get(R15)), (0x4000, 0x1038, Some(6), Some(15)));
}

#[test]
fn code_that_does_not_save_every_register_is_no_switch() {
    let (image, range) = in_file(switch_that_forgets_r15());
    assert!(Switch::around(&image.elf, range.start + 11).is_none());
}

#[test]
fn a_call_can_make_only_the_frames_that_its_callee_jumps_to() {
    let source = this_process();
    let (graph, site) = (&mut CallGraph::new(&MODULES, &source), graph_dropping_caller() + 5);
    let callees = [graph_tail(), graph_leaf(), graph_using_caller()];
    assert_eq!(callees.map(|callee| graph.can_have_called(site, callee)), [true, true, false]);
}

#[test]
fn the_code_after_a_call_says_what_its_caller_does_next() {
    let source = this_process();
    let graph = &mut CallGraph::new(&MODULES, &source);
    let [dropping, using] = [graph_dropping_caller() + 5, graph_using_caller() + 5];
    assert_eq!([dropping, using].map(|site| graph.ignores_result(site)), [true, false]);
    assert_eq!(graph.next(dropping), [Next::Return]);
    assert_eq!(graph.next(using), [Next::Unreachable, Next::Call(Call::Indirect, using + 7)]);
}
