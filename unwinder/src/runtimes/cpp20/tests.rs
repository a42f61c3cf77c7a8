use super::accesses::{Accesses, Field};
use super::signs::coroutine_name;
use crate::handmade::{functions, in_file};

functions! {
    resumes_by_table: "sub rsp, 24", "mov [rsp], rdi", "movzx eax, word ptr [rdi + 32]", "add rax, rcx", "jmp rax",
        "mov rbx, [rsp]", "add rbx, 16", "call rcx", "mov edx, 4", "mov [rbx + 16], dx", "ud2",
        "mov word ptr [rsi + 32], 6", "mov qword ptr [rdi], 0", "ud2";
    marks_its_frame: "or word ptr [rdi + 32], 1", "jmp resumes_by_table";
}

fn accesses(function: u64) -> Accesses {
    let (image, range) = in_file(function);
    Accesses::of(&image.elf, range)
}

#[test]
fn stores_to_the_frame_are_found_through_spills_and_tables_and_no_others_are() {
    let all = Vec::from_iter(
        accesses(resumes_by_table()).all().map(|it| (it.field.offset, it.field.size, it.constant)),
    );
    assert_eq!(all, [(32, 2, None), (32, 2, Some(4)), (0, 8, Some(0))]);
}

#[test]
fn only_gccs_destroy_function_has_a_mark() {
    let marks = [marks_its_frame(), resumes_by_table()].map(|function| accesses(function).marked_field());
    assert_eq!(marks, [Some(Field { offset: 32, size: 2 }), None]);
}

#[test]
fn each_compilers_symbol_gives_the_coroutines_name() {
    for symbol in [
        "_Z4leafPZ4leafiE14_Z4leafi.Frame.actor",
        "leaf(leaf(int)::_Z4leafi.Frame*) [clone .actor] [clone .cold]",
        "_Z4leafi.actor",
        "leaf(int) [clone .resume]",
    ] {
        assert_eq!(coroutine_name(symbol).as_deref(), Some("leaf(int)"), "{symbol}");
    }
    assert_eq!([coroutine_name("leaf(int) [clone .destroy]"), coroutine_name("main.resume")], [None, None]);
}
