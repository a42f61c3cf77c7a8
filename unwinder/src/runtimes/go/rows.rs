//! Makes rows from Go's frame sizes, with unwind programs for the functions that switch stacks.
//!
//! The runtime's own work, and C code, run on the thread's *system stack*. Each function that switches to that stack
//! is decoded, to find which of its instructions run there.

use std::ops::Range;

use iced_x86::{Code, Instruction, Mnemonic, OpKind, Register};

use super::layout::{Layout, ThreadLocal};
use super::pclntab::{Function, Pclntab};
use crate::cfi;
use crate::cfi::program::{Builder, Is, Label, Outcome, UnwindProgram, Variable};
use crate::cfi::row::{Kind, Role, Row, Rule, SAVED};
use crate::x86;
use crate::x86::register::{RBP, RDX, RSP};

/// Functions entered by the kernel or by an injected call, so their return address is an interrupted instruction.
const INTERRUPTS: [&[u8]; 6] = [
    b"runtime.asyncPreempt",
    b"runtime.sigpanic",
    b"runtime.sigpanic0",
    b"runtime.debugCallV2",
    b"runtime.sigtramp",
    b"runtime.cgoSigtramp",
];
/// Functions that C calls. They save C's callee-saved registers at `SAVED_FOR_C` from the CFA, in the order of [`SAVED`].
const CALLED_BY_C: [&[u8]; 2] = [b"crosscall2", b"runtime.sigtramp"];
const SAVED_FOR_C: [i32; 6] = [-24, -16, -32, -40, -48, -56];
/// The first bytes and the length of each encoding of `mov [rsp + N], rbp`. Up to Go 1.20, a prologue saves rbp with this
/// instruction just after allocating the frame.
const SAVES_RBP: [(&[u8], u64); 2] = [(&[0x48, 0x89, 0x6c, 0x24], 5), (&[0x48, 0x89, 0xac, 0x24], 8)];

/// Makes the unwind rows of `function`. `layout` is a closure because only a few stack-switching functions need it.
pub(super) fn of<'a>(
    table: &Pclntab,
    function: Function<'_>,
    layout: impl Fn() -> Option<&'a Layout>,
) -> cfi::Function {
    let name = function.name();
    let mut rows: Vec<(u64, Row)> = Vec::new();
    for (run, size) in function.frame_sizes() {
        let mut row = Row::from_chain(RSP, &[size.wrapping_add(8)]);
        row.kind = if INTERRUPTS.contains(&name) { Kind::Interrupt } else { Kind::Call };
        let code = table.data.elf.loaded_from(run.start).filter(|_| size > 0);
        let unsaved =
            SAVES_RBP.iter().find(|(start, _)| code.as_ref().is_some_and(|it| it.bytes.starts_with(start)));
        let saved_from = run.start.saturating_add(unsaved.map_or(0, |&(_, len)| len));
        if unsaved.is_some() {
            rows.push((run.start, row));
        }
        row.saved[1] = if size > 0 { Rule::AtCfa(-16) } else { Rule::Same };
        if CALLED_BY_C.contains(&name) && size > 48 {
            row.saved = SAVED_FOR_C.map(Rule::AtCfa);
        }
        if saved_from < run.end {
            rows.push((saved_from, row));
        }
    }
    let mut rows = cfi::Function::from_rows(rows, function.end());
    let whole = rows.range();
    match name {
        b"runtime.goexit" => {
            let program = Some(ending(Outcome::Outermost));
            rows.patch(whole, |row| Row { role: Role::Base, program, ..row })
        }
        b"runtime.schedule" => rows.patch(whole, |row| Row { role: Role::Landmark, ..row }),
        b"runtime.sigreturn" | b"runtime.sigreturn__sigaction" => {
            rows.patch(whole, |row| Row { kind: Kind::Sigreturn, ..row })
        }
        b"runtime.sigtramp" => {}
        _ if function.is_outermost() => rows.patch(whole, root),
        _ if function.writes_rsp() => mend_switch(&mut rows, name, &function.instructions(), layout),
        _ => {}
    }
    rows
}

fn root(row: Row) -> Row {
    Row { return_address: Rule::Undefined, ..row }
}

fn ending(outcome: Outcome) -> &'static UnwindProgram {
    let mut program = Builder::default();
    program.finish(outcome);
    program.build()
}

fn mend_switch<'a>(
    rows: &mut cfi::Function,
    name: &[u8],
    code: &[Instruction],
    layout: impl Fn() -> Option<&'a Layout>,
) {
    let plain = rows.clone();
    let frame_size = |address: u64| plain.row(address).and_then(|row| row.cfa.frame_size()).unwrap_or(8);
    let is_switch = |it: &&Instruction| {
        it.op0_register() == Register::RSP
            && it.mnemonic() != Mnemonic::Cmp
            && frame_size(it.ip()) == frame_size(it.next_ip())
    };
    let switches: Vec<&Instruction> = code.iter().filter(is_switch).collect();
    let based_on =
        |register: u8, offsets: &[i32], row: Row| Row { cfa: Row::from_chain(register, offsets).cfa, ..row };
    let with_program = |program: Option<&'static UnwindProgram>, row: Row| Row {
        program: program.or(Some(ending(Outcome::NoParent))),
        ..row
    };

    if let Some((register, copy)) = saved_rsp(code).filter(|_| name != b"runtime.mcall") {
        // rsp is kept in a callee-saved register. Go calls the vDSO like this, and C from a signal handler.
        let size = frame_size(copy.ip());
        let is_in_body = |row: &Row| row.cfa.frame_size() == Some(size);
        return rows.patch(copy.next_ip()..plain.end, |row| {
            if is_in_body(&row) { based_on(register, &[size], row) } else { row }
        });
    }
    for elsewhere in stretches(&switches, plain.end) {
        let size = frame_size(elsewhere.start);
        match name {
            b"gogo" | b"runtime.clone" => rows.patch(elsewhere, root),
            // rbp still points to this function's frame on the system stack, where C called it.
            b"runtime.cgocallback" => rows.patch(elsewhere, |row| based_on(RBP, &[16], row)),
            b"runtime.mcall" | b"runtime.morestack" => {
                let program = Some(out_of_scheduler(layout()));
                rows.patch(elsewhere, |row| Row { program, ..root(row) })
            }
            b"runtime.systemstack" => {
                let program = layout().map(|layout| out_of_systemstack(layout, size));
                rows.patch(elsewhere, |row| with_program(program, row))
            }
            _ => match depth_slot(code, &elsewhere).filter(|_| name == b"runtime.asmcgocall") {
                Some((slot, stored)) => {
                    let program = Some(out_of_c(slot, size));
                    rows.patch(elsewhere.start..stored, |row| based_on(RDX, &[size], row));
                    let through_slot = |row| Row { program, ..based_on(RSP, &[slot, size], row) };
                    rows.patch(stored..elsewhere.end, through_slot);
                }
                None => rows.patch(elsewhere, |row| with_program(None, row)),
            },
        }
    }
}

/// The ranges of code that run on another stack: from after each switch of rsp to the end of the `mov` that restores rsp.
fn stretches(mut switches: &[&Instruction], end: u64) -> Vec<Range<u64>> {
    let mut found: Vec<Range<u64>> = Vec::new();
    while let Some((away, rest)) = switches.split_first() {
        let back = rest.iter().position(|it| it.mnemonic() == Mnemonic::Mov);
        found.push(away.next_ip()..back.map_or(end, |back| rest[back].next_ip()));
        switches = back.map_or(&[], |back| &rest[back + 1..]);
    }
    found
}

/// The callee-saved register in which `code` saves rsp, and the instruction that copies rsp there.
fn saved_rsp(code: &[Instruction]) -> Option<(u8, &Instruction)> {
    let moves = |it: &Instruction, to: u8, from: u8| {
        it.mnemonic() == Mnemonic::Mov
            && [0, 1].map(|index| x86::operand(it, index)) == [Some(to), Some(from)]
    };
    SAVED.into_iter().find_map(|register| {
        let back = code.iter().position(|it| moves(it, RSP, register))?;
        Some((register, code[..back].iter().rfind(|it| moves(it, register, RSP))?))
    })
}

/// Finds the slot where `asmcgocall` stores how deep its goroutine's stack is. Returns the slot's offset from rsp, and the
/// address of the instruction after the store. The word above the slot points to the goroutine; with no goroutine
/// that word is zero, and the slot has the old rsp instead.
fn depth_slot(code: &[Instruction], elsewhere: &Range<u64>) -> Option<(i32, u64)> {
    let on_stack =
        || code.iter().filter(|it| it.op0_kind() == OpKind::Memory && it.memory_base() == Register::RSP);
    let no_goroutine = on_stack().find(|it| it.code() == Code::Mov_rm64_imm32)?;
    let slot = no_goroutine.memory_displacement64().checked_sub(8)?;
    let store = on_stack().find(|it| elsewhere.contains(&it.ip()) && it.memory_displacement64() == slot)?;
    Some((slot.try_into().ok()?, store.next_ip()))
}

/// Emits the end of an unwind program, which gives the caller's pc, rsp and rbp for the frame of `size` bytes at `sp`.
fn return_from(program: &mut Builder, sp: Variable, size: i32) {
    let [pc, rbp] = [8, 16].map(|below| program.load(sp + (i64::from(size) - below)));
    program.found(&[pc.into(), sp + size.into(), rbp.into()]);
}

/// The unwind program of `asmcgocall`, which saves a depth and not an rsp, since a callback may move the goroutine's stack.
fn out_of_c(slot: i32, size: i32) -> &'static UnwindProgram {
    let mut program = Builder::default();
    program.attempt(|program, has_not_switched| {
        let [depth, goroutine] = [0, 8].map(|offset| program.load(Variable::SP + (i64::from(slot) + offset)));
        program.jump_if(goroutine, Is::Equal, 0, has_not_switched);
        let top = program.load(goroutine + 8);
        let sp = program.subtract(top, depth);
        return_from(program, sp, size);
    });
    program.build()
}

/// Emits code to load the thread's current goroutine (zero if none), or to jump to `unknown` if the thread pointer is zero.
pub(super) fn current_goroutine(program: &mut Builder, layout: &Layout, unknown: Label) -> Variable {
    program.jump_if(Variable::THREAD_POINTER, Is::Equal, 0, unknown);
    let distance = match layout.thread_local {
        ThreadLocal::Fixed(distance) => program.copy(distance.cast_unsigned()),
        ThreadLocal::Through(slot) => program.load(Variable::BIAS + slot.cast_signed()),
    };
    let variable = program.sum(Variable::THREAD_POINTER, distance);
    [0, layout.thread, layout.current]
        .into_iter()
        .fold(variable, |address, offset| program.load(address + offset.cast_signed()))
}

fn out_of_systemstack(layout: &Layout, size: i32) -> &'static UnwindProgram {
    let mut program = Builder::default();
    program.attempt(|program, unknown| {
        let goroutine = current_goroutine(program, layout, unknown);
        let sp = program.load(goroutine + layout.saved_sp.cast_signed());
        program.jump_if(sp, Is::Equal, 0, unknown);
        return_from(program, sp, size);
    });
    program.finish(Outcome::NoParent);
    program.build()
}

/// The unwind program of `mcall` and `morestack`, which never return. Once the thread has released the goroutine that
/// made the call, the frame is the thread's root.
fn out_of_scheduler(layout: Option<&Layout>) -> &'static UnwindProgram {
    let mut program = Builder::default();
    let (is_root, unknown) = (program.label(), program.label());
    // Stop here if the stack has a frame of `schedule` (the `Role::Landmark`), which makes `LANDMARK_SP` differ from the
    // innermost rsp. There, the thread's current goroutine is the next one to run, and not the caller.
    let innermost = program.register(RSP);
    program.jump_if(innermost, Is::NotEqual, Variable::LANDMARK_SP, is_root);
    if let Some(layout) = layout {
        let goroutine = current_goroutine(&mut program, layout, unknown);
        program.jump_if(goroutine, Is::Equal, 0, is_root);
        let saved = [layout.saved_pc, layout.saved_sp, layout.saved_bp]
            .map(|at| program.load(goroutine + at.cast_signed()).into());
        program.found(&saved);
    }
    program.place(unknown);
    program.finish(Outcome::NoParent);
    program.place(is_root);
    program.build()
}
