//! Makes rows from Go's frame sizes, with ways out of the functions that switch stacks.
//!
//! The runtime's own work, and C, run on the thread's *system stack*. Each function that goes there is decoded, to
//! see at which instructions it has.

use std::ops::Range;

use iced_x86::{Code, Instruction, Mnemonic, OpKind, Register};

use super::layout::{Layout, ThreadLocal, instructions};
use super::pclntab::{Function, Pclntab};
use crate::cfi;
use crate::cfi::program::{Builder, Is, Label, Outcome, UnwindProgram, Variable};
use crate::cfi::row::{Kind, Role, Row, Rule, SAVED};
use crate::x86;
use crate::x86::register::{RBP, RDX, RSP};

/// These are entered as if called from an instruction that has not run yet, or by the kernel.
const INTERRUPTS: [&[u8]; 6] = [
    b"runtime.asyncPreempt",
    b"runtime.sigpanic",
    b"runtime.sigpanic0",
    b"runtime.debugCallV2",
    b"runtime.sigtramp",
    b"runtime.cgoSigtramp",
];
/// C calls these, and they save its registers here, in the order of [`SAVED`].
const CALLED_BY_C: [&[u8]; 2] = [b"crosscall2", b"runtime.sigtramp"];
const SAVED_FOR_C: [i32; 6] = [-24, -16, -32, -40, -48, -56];
/// `mov [rsp + N], rbp` in its two lengths. Up to 1.20 it follows the instruction that makes a frame.
const SAVES_RBP: [(&[u8], u64); 2] = [(&[0x48, 0x89, 0x6c, 0x24], 5), (&[0x48, 0x89, 0xac, 0x24], 8)];

/// `layout` is asked for only by the few functions that need it.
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
        rows.extend(unsaved.map(|_| (run.start, row)));
        row.saved[1] = if size > 0 { Rule::AtCfa(-16) } else { Rule::Same };
        if CALLED_BY_C.contains(&name) && size > 48 {
            row.saved = SAVED_FOR_C.map(Rule::AtCfa);
        }
        rows.extend((saved_from < run.end).then_some((saved_from, row)));
    }
    let mut rows = cfi::Function::from_rows(rows, function.end());
    let whole = rows.range();
    match name {
        b"runtime.goexit" => rows.patch(whole, |row| Row {
            role: Role::Base,
            program: Some(ending(Outcome::Outermost)),
            ..row
        }),
        b"runtime.schedule" => rows.patch(whole, |row| Row { role: Role::Landmark, ..row }),
        b"runtime.sigreturn" | b"runtime.sigreturn__sigaction" => {
            rows.patch(whole, |row| Row { kind: Kind::Sigreturn, ..row })
        }
        b"runtime.sigtramp" => {}
        _ if function.is_outermost() => rows.patch(whole, root),
        _ if function.writes_rsp() => {
            mend_switch(&mut rows, name, &instructions(&table.data, function), layout)
        }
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
        // So the vDSO is called, and C from a signal handler.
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
            // rbp still points to its frame on the system stack, which C has called.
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
                    rows.patch(stored..elsewhere.end, |row| Row {
                        program,
                        ..based_on(RSP, &[slot, size], row)
                    });
                }
                None => rows.patch(elsewhere, |row| with_program(None, row)),
            },
        }
    }
}

/// From after each change of rsp up to and with the `mov` that puts it back.
fn stretches(mut switches: &[&Instruction], end: u64) -> Vec<Range<u64>> {
    let mut found: Vec<Range<u64>> = Vec::new();
    while let Some((away, rest)) = switches.split_first() {
        let back = rest.iter().position(|it| it.mnemonic() == Mnemonic::Mov);
        found.push(away.next_ip()..back.map_or(end, |back| rest[back].next_ip()));
        switches = back.map_or(&[], |back| &rest[back + 1..]);
    }
    found
}

/// The callee-saved register that keeps rsp for a while, and the instruction that copies it there.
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

/// Where on the system stack `asmcgocall` keeps how deep its goroutine's stack is, and from which instruction on.
/// The goroutine is in the next word. If there is none, that is zero and the first is the old rsp.
fn depth_slot(code: &[Instruction], elsewhere: &Range<u64>) -> Option<(i32, u64)> {
    let is_on_stack =
        |it: &&Instruction| it.op0_kind() == OpKind::Memory && it.memory_base() == Register::RSP;
    let no_goroutine = code.iter().filter(is_on_stack).find(|it| it.code() == Code::Mov_rm64_imm32)?;
    let slot = no_goroutine.memory_displacement64().checked_sub(8)?;
    let store = code
        .iter()
        .filter(is_on_stack)
        .find(|it| elsewhere.contains(&it.ip()) && it.memory_displacement64() == slot)?;
    Some((slot.try_into().ok()?, store.next_ip()))
}

/// Ends the way in the caller of a frame of `size` at `sp`.
fn return_from(program: &mut Builder, sp: Variable, size: i32) {
    let [pc, rbp] = [8, 16].map(|below| program.load(sp + (i64::from(size) - below)));
    program.found(&[pc.into(), sp + size.into(), rbp.into()]);
}

/// The stack may have been moved during a callback, which is why its depth is kept.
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

/// The goroutine that the thread works for, or zero. It jumps to `unknown` if the thread pointer is not known.
fn current_goroutine(program: &mut Builder, layout: &Layout, unknown: Label) -> Variable {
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

/// These calls never return. Once the thread has let go of the goroutine that made one, it is the root.
fn out_of_scheduler(layout: Option<&Layout>) -> &'static UnwindProgram {
    let mut program = Builder::default();
    let (is_root, unknown) = (program.label(), program.label());
    // Under `schedule`, the thread's goroutine is the next one.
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
