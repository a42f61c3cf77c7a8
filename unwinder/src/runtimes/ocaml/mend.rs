//! Corrects OCaml's CFI where it is wrong.
//!
//! Binaries may be stripped, so each place is recognised by its machine code. The rows over those instructions
//! are then replaced. docs/runtimes.md lists the gaps, and each method here mends one kind.

use std::ops::Range;

use super::{Build, HANDLER, PARENT};
use crate::cfi::Function;
use crate::cfi::program::UnwindProgram;
use crate::cfi::row::{Cfa, Chain, Kind, Role, Row, Rule};
use crate::x86::register::{R10, R11, R13, RSP};

/// Corrects the rows of `function`. `program` finds a fiber's parent during a callback from C (see `callback.rs`).
pub(super) fn mend(ocaml: &Build, program: &'static UnwindProgram, function: &mut Function, code: &[u8]) {
    let whole = function.range();
    let mut mending = Mending { function, code, start: whole.start, saved: ocaml.saved_size() as i32 };
    if ocaml.is_in_runtime(whole.start) {
        let is_runstack = whole.start == ocaml.runstack.start;
        let is_callback = whole.start == ocaml.start_program.start;
        mending.signal_frames(is_runstack, if is_callback { Role::Landmark } else { Role::Inner });
        if is_runstack {
            mending.end_of_fiber(ocaml.fiber_return);
            mending.function.patch(whole, |row| match row.cfa {
                Cfa::Chain(Chain { base: RSP, offsets: [link, ..], .. })
                    if row.role == Role::Base && link == (HANDLER + PARENT) as i32 =>
                {
                    Row { program: Some(program), ..row }
                }
                _ => row,
            });
        }
        if ocaml.has_frame_pointers {
            mending.switches();
        }
    } else {
        mending.growth();
        if ocaml.has_frame_pointers {
            mending.epilogues();
        }
    }
    mending.raises();
}

struct Mending<'a> {
    function: &'a mut Function,
    code: &'a [u8],
    start: u64,
    /// The bytes that a function has pushed when it switches: see [`Build::saved_size`].
    saved: i32,
}

impl Mending<'_> {
    fn find(&self, sequence: &[u8]) -> Vec<u64> {
        memchr::memmem::find_iter(self.code, sequence).map(|at| self.start + at as u64).collect()
    }

    fn code_at(&self, address: u64) -> &[u8] {
        self.code.get(address.wrapping_sub(self.start) as usize..).unwrap_or_default()
    }

    fn set_cfa(&mut self, addresses: Range<u64>, base: u8, offsets: &[i32]) {
        self.function.patch(addresses, |row| Row { cfa: Row::from_chain(base, offsets).cfa, ..row });
    }

    /// Clears the signal-frame mark, which OCaml puts on every move between the C stack and an OCaml stack.
    /// Only the marked frame of `caml_runstack` is a fiber's base. The other marked rows get the role `otherwise`.
    fn signal_frames(&mut self, is_runstack: bool, otherwise: Role) {
        self.function.patch(self.function.range(), |row| match (row.kind, row.cfa) {
            (Kind::MarkedSwitch, Cfa::Chain(chain)) => Row {
                kind: Kind::Call,
                role: if is_runstack && chain.loads > 1 { Role::Base } else { otherwise },
                ..row
            },
            _ => row,
        });
    }

    /// Mends each raise, which loads rsp from the domain, pops the next handler, and jumps to the current handler.
    fn raises(&mut self) {
        let at_handler = |size: i32, return_address: Rule| {
            move |_| Row {
                return_address,
                kind: Kind::MarkedSwitch,
                role: Role::Hidden,
                ..Row::from_chain(RSP, &[size])
            }
        };
        // `mov r13, rsp; mov r12, rax` and a move to the C stack, to save a backtrace first.
        let to_c_stack = self.find(&[0x49, 0x89, 0xe5, 0x49, 0x89, 0xc4, 0x49, 0x8b, 0x66]);
        for raise in self.find(&[0x49, 0x8b, 0x66]).into_iter().map(|load| load + 4) {
            // `pop [r14 + n]`, or `lea r11, [r14 + n]; pop [r11]`; and then `pop r11; jmp r11`, or `ret`.
            let popped = match self.code_at(raise) {
                [0x41, 0x8f, 0x46, ..] => raise + 4,
                [0x4d, 0x8d, 0x5e, _, 0x41, 0x8f, 0x03, ..] => raise + 7,
                _ => continue,
            };
            self.function.patch(raise..popped, at_handler(16, Rule::AtCfa(-8)));
            self.function.patch(popped..popped + 1, at_handler(8, Rule::AtCfa(-8)));
            if self.code_at(popped).starts_with(&[0x41, 0x5b, 0x41, 0xff, 0xe3]) {
                self.function.patch(popped + 2..popped + 3, at_handler(0, Rule::IsRegister(R11)));
            }
            for &start in to_c_stack.iter().filter(|&&start| (start..start + 64).contains(&raise)) {
                self.set_cfa(start + 10..raise, R13, &[self.saved]);
            }
        }
    }

    /// Mends the end of `caml_runstack`. rsp is 16 higher there after an exception, so the rows find the parent through
    /// r11 (the stack's handler) and r10 (the parent), as the code does.
    fn end_of_fiber(&mut self, returned: u64) {
        // `mov r11, [r10 + 8]` and `lea r11, [rsp + 16]`.
        let (Some(to_parent), Some(raised)) =
            (self.find(&[0x4d, 0x8b, 0x5a, 0x08]).pop(), self.find(&[0x4c, 0x8d, 0x5c, 0x24, 0x10]).pop())
        else {
            return;
        };
        let leaves =
            self.function.starts.iter().copied().find(|&start| start > to_parent).unwrap_or(to_parent);
        let (parent, saved, end) = (PARENT as i32, self.saved, self.function.end);
        for (addresses, base, offsets) in [
            (returned + 5..to_parent + 4, R11, &[parent, 0, saved][..]),
            (to_parent + 4..leaves, R10, &[0, saved]),
            (raised..raised + 5, RSP, &[16 + parent, 0, saved]),
            (raised + 5..end, R11, &[parent, 0, saved]),
        ] {
            self.function.patch(addresses, |_| Row { role: Role::Base, ..Row::from_chain(base, offsets) });
        }
    }

    /// Mends each switch (`mov rsp, [r10]`, two moves, `pop rbp`) in builds with frame pointers: its CFA is 8 too low.
    fn switches(&mut self) {
        let pushes = self.find(&[0x55, 0x48, 0x89, 0xe5]);
        for switch in self.find(&[0x49, 0x8b, 0x22, 0x4d, 0x8b, 0x62, 0x08]) {
            let next_push =
                pushes.iter().find(|&&push| push > switch).map_or(self.function.end, |push| push + 1);
            self.set_cfa(switch + 3..switch + 12, RSP, &[16]);
            self.set_cfa(switch + 12..next_push, RSP, &[8]);
        }
    }

    /// Adds the row that the compiler omits after a `pop rbp` that precedes a return or a tail call.
    fn epilogues(&mut self) {
        for after in self.find(&[0x5d]).into_iter().map(|pop| pop + 1) {
            if let [0xc3 | 0xe9 | 0xeb, ..] | [0xff, 0xe0..=0xe7, ..] | [0x41, 0xff, 0xe0..=0xe7, ..] =
                self.code_at(after)
                && self.function.starts.binary_search(&after).is_err()
            {
                let frameless = Row::from_chain(RSP, &[8]);
                self.function.patch(after..after + 1, |row| {
                    if row.cfa.frame_size() == Some(16) { frameless } else { row }
                });
            }
        }
    }

    /// Mends the code that grows a stack: `push size; call caml_call_realloc_stack; pop r10; jmp`. That code runs
    /// before the frame is made, but the CFI counts the frame in 5.1, and in builds with frame pointers.
    fn growth(&mut self) {
        // `lea r10, [rsp - n]`, with which the check for stack space starts.
        let has_check = matches!(self.code, [0x4c, 0x8d, 0x94, 0x24, ..]);
        let is_after_call = |&pop: &u64| {
            matches!(self.code_at(pop.wrapping_sub(5)), [0xe8, _, _, _, _, _, _, 0xe9 | 0xeb, ..])
        };
        if let Some(pop) = self.find(&[0x41, 0x5a]).into_iter().rfind(is_after_call).filter(|_| has_check) {
            let call = pop - 5;
            let is_short_push = self.code_at(call.wrapping_sub(2)).first() == Some(&0x6a);
            let push = call.saturating_sub(if is_short_push { 2 } else { 5 });
            self.set_cfa(push..pop + 3, RSP, &[8]);
            self.set_cfa(call..pop + 2, RSP, &[16]);
        }
    }
}
