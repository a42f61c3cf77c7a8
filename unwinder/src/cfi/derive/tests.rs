use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use iced_x86::Mnemonic;

use super::*;
use crate::cfi::row::{Cfa, Kind, RBP, RSP, Rule};
use crate::elf::Elf;
use crate::handmade::{functions, in_file};
use crate::x86::{self, REGISTER_NAMES};

// Each `2:` or later label that nothing jumps to stands for another function, or for a landing pad.
functions! {
    with_pushes: "push rbx", "sub rsp, 16", "xor ebx, ebx", "add rsp, 16", "pop rbx", "ret";
    with_alloca: "push rbp", "mov rbp, rsp", "sub rsp, rax", "call rcx", "leave", "ret";
    with_link: "mov rax, rsp", "and rsp, -32", "sub rsp, 32", "mov [rsp + 8], rax", "call rcx", "mov rsp, [rsp + 8]", "ret";
    with_probes: "lea r11, [rsp - 8192]", "2: sub rsp, 4096", "cmp rsp, r11", "jne 2b", "add rsp, 8192", "ret";
    with_table: "push rax", "lea rdx, [rip + 4f]", "movsxd rax, dword ptr [rdx + 4 * rdi]", "add rax, rdx", "jmp rax",
        "2: call rcx", "ud2", "3: push rax", "ud2",
        ".pushsection .rodata", "4: .long 2b - 4b, 3b - 4b, 0", ".popsection";
    with_abort: "push rax", "call 3f", "2: sub rsp, 24", "call rcx", "add rsp, 24", "ret", "3: ud2";
    with_pad: "sub rsp, 40", "call rcx", "add rsp, 40", "ret", "2: call rdx", "ud2";
    with_pad_that_catches: "sub rsp, 40", "call rcx", "3: add rsp, 40", "ret", "2: call rdx", "jmp 3b";
    with_unbalanced_paths: "jz 2f", "push rax", "2: ret";
    with_switch: "mov rsp, rdi", "pop rbx", "ret";
    like_vfork: "pop rdx", "syscall", "push rdx", "ret";
    like_clone: "syscall", "test eax, eax", "jnz 2f", "xor ebp, ebp", "pop rdi", "call r9", "hlt", "2: ret";
    like_a_restorer: "ret", "nop", "mov rax, 15", "syscall";
}

fn derive(function: u64) -> Vec<Option<(Row, bool)>> {
    let (image, range) = in_file(function);
    let derived =
        Derived::of(&image.table, vec![range.clone()], &[(range.start, Row::from_chain(RSP, &[8]))]);
    x86::instructions_in(&image.elf, range)
        .map(|it| derived.row(it.ip()).map(|it| (*it.row, it.is_sure)))
        .collect()
}

/// The CFA at each instruction. A `?` marks a guess.
fn cfas(function: u64) -> String {
    let describe = |found: Option<(Row, bool)>| {
        let Some((row @ Row { cfa: Cfa::Chain(chain), .. }, is_sure)) = found else { return "none".into() };
        let (base, [first, second, ..]) = (REGISTER_NAMES[usize::from(chain.base)], chain.offsets);
        let cfa = match (chain.base, chain.loads) {
            _ if row.kind == Kind::Sigreturn => "signal".into(),
            _ if row.return_address == Rule::Undefined => "root".into(),
            (RSP, 0) => first.to_string(),
            (_, 0) => format!("{base}+{first}"),
            _ => format!("[{base}+{first}]+{second}"),
        };
        if is_sure { cfa } else { cfa + "?" }
    };
    Vec::from_iter(derive(function).into_iter().map(describe)).join(" ")
}

#[test]
fn the_cfa_follows_rsp_and_moves_to_what_outlasts_a_realignment() {
    assert_eq!(cfas(with_pushes()), "8 16 32 32 16 8");
    assert_eq!(cfas(with_alloca()), "8 16 rbp+16 rbp+16 rbp+16 8");
    assert_eq!(cfas(with_link()), "8 8 rax+8 rax+8 [rsp+8]+8 [rsp+8]+8 8");
    assert_eq!(cfas(with_probes()), "8 r11+8200 r11+8200 r11+8200 8200 8");
}

#[test]
fn saved_registers_and_the_return_address_are_followed() {
    let rules = |function, rule: fn(Row) -> Rule| {
        Vec::from_iter(derive(function).into_iter().map(|it| rule(it.unwrap().0)))
    };
    let saved = Rule::AtCfa(-16);
    assert_eq!(
        rules(with_pushes(), |row| row.saved[0]),
        [Rule::Same, saved, saved, saved, saved, Rule::Same]
    );
    assert_eq!(rules(with_alloca(), |row| row.saved[1])[3], saved);
    assert_eq!(
        rules(like_vfork(), |row| row.return_address)[1..],
        [Rule::IsRegister(1), Rule::IsRegister(1), Rule::AtCfa(-8)]
    );
    assert_eq!(derive(with_alloca())[3].unwrap().0.cfa.plain(), Some((RBP, 16)));
}

#[test]
fn the_cases_of_a_jump_table_have_the_frame_of_the_jump() {
    assert_eq!(cfas(with_table()), "8 16 16 16 16 16 16 16 24");
}

#[test]
fn a_call_that_never_returns_does_not_run_into_the_next_function() {
    assert_eq!(cfas(with_abort()), "8 16 8 32 32 8 8");
}

#[test]
fn a_landing_pad_is_a_guess_unless_it_rejoins_its_function() {
    assert_eq!(cfas(with_pad()), "8 48 48 8 48? 48?");
    assert_eq!(cfas(with_pad_that_catches()), "8 48 48 8 48 48");
}

#[test]
fn paths_that_disagree_give_guesses_and_a_switch_gives_nothing() {
    assert_eq!(cfas(with_unbalanced_paths()), "8? 8? 8?");
    assert_eq!(cfas(with_switch()), "8 none none");
}

#[test]
fn a_new_thread_is_a_root_and_a_restorer_is_a_signal_frame() {
    assert_eq!(cfas(like_clone()), "8 8 8 root root root root 8");
    assert_eq!(cfas(like_a_restorer()), "8 signal signal signal");
}

fn table_of(path: &Path) -> Table {
    Table::new(Arc::new(Elf::open(&std::fs::File::open(path).unwrap()).unwrap()))
}

#[test]
fn nothing_is_derived_during_a_postponement() {
    let table = table_of(Path::new("/bin/true"));
    let postponement = Postponement::begin();
    assert!(table.derived().is_none());
    drop(postponement);
    assert!(table.derived().is_some());
    let _again = Postponement::begin();
    assert!(table.derived().is_some());
}

#[test]
fn random_bytes_cause_no_panic_and_give_rows_in_order() {
    let (original, mut random) = (std::fs::read("/bin/true").unwrap(), fastrand::Rng::with_seed(31));
    let text = Elf::from_bytes(original.clone()).unwrap().section(".text").unwrap();
    let range = text.address..text.address + text.bytes.len() as u64;
    for damaged in [10, 300, 30_000] {
        let mut bytes = original.clone();
        (0..damaged).for_each(|_| bytes[random.u64(range.clone()) as usize] = random.u8(..));
        let derived =
            Derived::of(&Table::new(Arc::new(Elf::from_bytes(bytes).unwrap())), vec![range.clone()], &[]);
        assert!(
            !derived.runs.is_empty()
                && derived.runs.is_sorted_by(|a, b| a.addresses.end <= b.addresses.start)
        );
    }
}

fn of_compiler(question: &str) -> PathBuf {
    String::from_utf8(Command::new("g++").arg(question).output().unwrap().stdout).unwrap().trim().into()
}

/// Prints the figures of docs/benchmarks.md under `--nocapture`.
#[test]
#[ignore = "needs g++"]
fn rows_derived_for_stripped_files_are_the_compilers() {
    let bare = tempfile::NamedTempFile::new().unwrap();
    for question in
        ["-print-file-name=libc.so.6", "-print-file-name=libstdc++.so", "-print-prog-name=cc1plus"]
    {
        let (path, mut objcopy) = (of_compiler(question), Command::new("objcopy"));
        objcopy.args(["--strip-all", "-R", ".eh_frame", "-R", ".eh_frame_hdr"]).args([&path, bare.path()]);
        assert!(objcopy.status().unwrap().success());
        let (truth, table) = (table_of(&path), table_of(bare.path()));
        assert!(table.eh_frame.is_none());
        let derived = table.derived().unwrap();
        let [mut all, mut found, mut sure, mut differing, mut excused] = [0.0; 5];
        for (start, function) in truth.functions().filter(|&(start, _)| table.stub(start).is_none()) {
            // Some of glibc's assembly pushes with no directive, so its table is no measure.
            let is_wrong = function.rows.len() == 1
                && function.rows[0].cfa.is_frameless()
                && x86::instruction_at(&truth.elf, start).is_some_and(|it| it.mnemonic() == Mnemonic::Push);
            for address in x86::instructions_in(&truth.elf, function.range())
                .filter(|it| !x86::is_filler(it))
                .map(|it| it.ip())
            {
                let (theirs, ours) = (function.row(address).unwrap(), derived.row(address));
                let differs = |ours: &Row| {
                    ours.kind != theirs.kind || ours.kind != Kind::Sigreturn && ours.cfa != theirs.cfa
                };
                let is_sure_and_differs = ours.is_some_and(|it| it.is_sure && differs(it.row));
                all += 1.0;
                found += f64::from(ours.is_some());
                sure += f64::from(ours.is_some_and(|it| it.is_sure));
                differing += f64::from(is_sure_and_differs);
                excused += f64::from(is_sure_and_differs && is_wrong);
            }
        }
        let [has_row, is_sure, differs] =
            [found / all, sure / all, differing / sure].map(|share| 100.0 * share);
        println!(
            "{path:?}: {all} instructions, {has_row:.2}% have a row, {is_sure:.2}% are sure, {differs:.4}% of those differ"
        );
        assert!(
            all > 100_000.0 && has_row >= 97.0 && is_sure >= 90.0 && (differing - excused) / sure < 0.0005
        );
    }
}
