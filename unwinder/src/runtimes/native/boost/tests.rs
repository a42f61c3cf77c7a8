use super::link::{LinkFinder, Location};
use super::values::Root;
use crate::handmade::{functions, in_file};
use crate::runtimes::native::code::Callee;
use crate::x86::register::RBX;

functions! {
    pretend_jump_fcontext: "ret";
    body_that_yields: "mov rax, [rdi]", "mov qword ptr [rdi], 0", "mov rdi, rax", "call pretend_jump_fcontext", "ret";
    entry_with_fiber_in_memory: "sub rsp, 40", "xor esi, esi", "call pretend_jump_fcontext", "mov [rsp + 8], rax",
        "lea rdi, [rsp + 8]", "call body_that_yields", "ud2";
    entry_with_inlined_body: "push rbx", "xor esi, esi", "call pretend_jump_fcontext", "mov rbx, rax", "2: call rbp", "jmp 2b";
    no_entry_function: "push rbx", "call pretend_jump_fcontext", "ud2";
}

fn with_finder<T>(function: u64, ask: impl FnOnce(LinkFinder<'_>, std::ops::Range<u64>) -> T) -> T {
    let (image, range) = in_file(function);
    let jump = Callee { entries: vec![in_file(pretend_jump_fcontext()).1.start], slots: Vec::new() };
    ask(LinkFinder { elf: &image.elf, jump: &jump, ontop: &Callee::default() }, range)
}

#[test]
fn the_link_is_where_the_first_yield_takes_it_from() {
    let place =
        with_finder(entry_with_fiber_in_memory(), |finder, range| finder.object(range.start)).unwrap();
    assert_eq!((place.root, place.offsets()), (Root::Base, &[-40][..]));
}

#[test]
fn a_link_in_a_register_is_followed_round_a_loop() {
    let locations = with_finder(entry_with_inlined_body(), |finder, range| finder.locations(range));
    assert_eq!(locations.last().unwrap().1, Location::Register(RBX));
    assert_eq!(locations.iter().filter(|(_, it)| *it == Location::InSwitch).count(), 1);
}

#[test]
fn an_entry_function_first_switches_back_with_no_data() {
    let is_entry =
        |function| with_finder(function, |finder, range| finder.first_switch(range.start).is_some());
    assert_eq!([entry_with_inlined_body(), no_entry_function()].map(is_entry), [true, false]);
}
