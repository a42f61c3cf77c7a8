use super::drop_glue::{DropGlue, Dropper};
use super::*;
use crate::fibers::Suspended;
use crate::handmade::{MODULES, Pages, functions, read_all};
use crate::target::memory::Cache;

const VTABLE: u64 = 0x5000;
const TRAILER: u64 = 128;

/// Lays out the given tasks, each as (header, state, list neighbours), and returns the headers that the search finds alive.
fn live_tasks(all: &[(u64, u64, [u64; 2])]) -> Vec<u64> {
    let mut pages = Pages::default();
    for &(header, state, links) in all {
        pages.put(header, &[state, 0, VTABLE, 1, 0, 7]).put(header + TRAILER, &links);
    }
    let vtable = Vtable { poll: 0, dealloc: 0, shutdown: 0, trailer: TRAILER, id: 40, spawn_site: None };
    let vtables = Vtables { in_file: Arc::new(HashMap::from_iter([(VTABLE, vtable)])), bias: 0 };
    let as_found = |task: &tasks::Task| Suspended { root_sp: task.header, ..Suspended::default() };
    let then = Box::new(move |_: &mut Context<'_>, all: Vec<tasks::Task>, _| {
        Search::found(all.iter().map(as_found).collect())
    });
    read_all(&pages, |cx| tasks::search(cx, vtables, None, then)).0.iter().map(|(it, _)| it.root_sp).collect()
}

#[test]
fn a_task_counts_only_if_it_is_alive_and_in_a_list() {
    const IDLE: u64 = 2 << 6;
    const COMPLETE: u64 = IDLE | 2;
    let (first, second, third, freed) = (0x1_0000, 0x1_0100, 0x1_0200, 0x1_0300);
    let all = [
        (first, IDLE, [0, second]),
        (second, COMPLETE, [first, third]),
        (third, IDLE, [second, 0]),
        (freed, IDLE, [0, 0]),
    ];
    assert_eq!(live_tasks(&all), [first, third]);
}

// Drop glue to emulate. Each `drop_` function takes a future of two words: a drop flag, and a guard's pointer to its lock.
functions! {
    unlock: "lock add qword ptr [rdi], 1", "ret";
    drop_if_flagged: "cmp byte ptr [rdi], 0", "je 2f", "mov rdi, [rdi + 8]", "call unlock", "2: ret";
    drop_through_a_copy: "movups xmm0, [rdi]", "sub rsp, 24", "movups [rsp], xmm0", "mov rdi, rsp", "call drop_if_flagged",
        "add rsp, 24", "ret";
    drop_by_the_carry: "cmp byte ptr [rdi], 1", "inc rdi", "jc 2f", "mov rax, [rdi + 7]", "lock dec dword ptr [rax]", "2: ret";
    drop_by_an_unknown_instruction: "rdtsc", "test eax, eax", "je 2f", "mov rdi, [rdi + 8]", "call unlock", "2: ret";
    drop_after_long_loops: "mov ecx, 100000", "2: mov qword ptr [rsp - 8], 1000", "3: dec qword ptr [rsp - 8]", "jne 3b",
        "dec ecx", "jne 2b", "jmp drop_if_flagged";
    drop_after_a_race: "lock cmpxchg [rdi + 16], rcx", "jne 2f", "ret", "2: jmp drop_if_flagged";
}

/// Whether emulating the drop glue `function` uses the guard: first with the drop flag clear, then with it set.
fn uses_guard(function: u64) -> [bool; 2] {
    const FUTURE: u64 = 0x1000;
    [0, 1].map(|flag| {
        let memory = &mut Cache::new(Pages::default().put(FUTURE, &[flag, FUTURE + 0x100]).source());
        DropGlue::new(&MODULES).uses(
            memory,
            Dropper { function, argument: FUTURE },
            FUTURE + 8,
            &[FUTURE..FUTURE + 9],
        )
    })
}

#[test]
fn a_guard_is_alive_if_dropping_its_future_would_use_it() {
    let functions = [
        drop_if_flagged(),
        drop_through_a_copy(),
        drop_by_the_carry(),
        drop_after_a_race(),
        drop_after_long_loops(),
    ];
    assert_eq!(functions.map(uses_guard), [[false, true]; 5]);
}

#[test]
fn code_that_cannot_be_followed_accuses_no_one() {
    assert_eq!(uses_guard(drop_by_an_unknown_instruction()), [false; 2]);
}
