//! Writes the change from one row to the next as directives, which both GNU as and LLVM take in either syntax.

use gimli::constants::{
    DW_CFA_def_cfa_expression, DW_CFA_expression, DW_OP_breg0, DW_OP_consts, DW_OP_deref, DW_OP_plus,
};

use crate::cfi::row::{Cfa, Chain, RIP, Row, Rule, SAVED};
use crate::check::problem::{cfa_words, name, sum};

pub(super) fn between(before: &Row, after: &Row) -> Vec<String> {
    let mut directives = Vec::from_iter(match (before.cfa.plain(), after.cfa.plain()) {
        _ if before.cfa == after.cfa => None,
        (Some((old, _)), Some((new, offset))) if old == new => Some(format!(".cfi_def_cfa_offset {offset}")),
        (Some((_, old)), Some((base, new))) if old == new => {
            Some(format!(".cfi_def_cfa_register {}", name(base)))
        }
        _ => Some(define_cfa(after.cfa)),
    });
    let rules = |row: &Row| row.saved.into_iter().chain([row.return_address]);
    let changes = SAVED.into_iter().chain([RIP]).zip(rules(before).zip(rules(after)));
    directives.extend(
        changes.filter(|(_, (old, new))| old != new).map(|(register, (_, new))| define(register, new)),
    );
    directives
}

/// The directive that sets a derived CFA, whatever the CFA was before.
pub(super) fn define_cfa(cfa: Cfa) -> String {
    match cfa {
        Cfa::Chain(Chain { base, loads: 0, offsets }) => {
            format!(".cfi_def_cfa {}, {}", name(base), offsets[0])
        }
        Cfa::Chain(Chain { base, offsets, .. }) => {
            let mut expression = [register_plus(base, offsets[0]), vec![DW_OP_deref.0]].concat();
            if offsets[1] != 0 {
                expression.extend([vec![DW_OP_consts.0], signed(offsets[1]), vec![DW_OP_plus.0]].concat());
            }
            escape(&[DW_CFA_def_cfa_expression.0], &expression, &format!("the CFA is {}", cfa_words(cfa)))
        }
        Cfa::Expression(_) => String::new(),
    }
}

fn define(register: u8, rule: Rule) -> String {
    let own = name(register);
    match rule {
        Rule::Same => format!(".cfi_restore {own}"),
        Rule::AtCfa(offset) => format!(".cfi_offset {own}, {offset}"),
        Rule::IsRegister(other) => format!(".cfi_register {own}, {}", name(other)),
        Rule::AtRegister(base, offset) => {
            let meaning = format!("{own} is saved at {}", sum(name(base), offset));
            escape(&[DW_CFA_expression.0, register], &register_plus(base, offset), &meaning)
        }
        _ => format!(".cfi_undefined {own}"),
    }
}

/// An instruction with a DWARF expression, for which assemblers have no directive.
fn escape(instruction: &[u8], expression: &[u8], meaning: &str) -> String {
    let bytes = [instruction, &[expression.len() as u8], expression].concat();
    format!(
        ".cfi_escape {} /* {meaning} */",
        Vec::from_iter(bytes.iter().map(|byte| format!("{byte:#04x}"))).join(", ")
    )
}

fn register_plus(register: u8, offset: i32) -> Vec<u8> {
    [vec![DW_OP_breg0.0 + register], signed(offset)].concat()
}

/// The number in signed LEB128.
fn signed(mut number: i32) -> Vec<u8> {
    let mut bytes: Vec<u8> = Vec::new();
    while !(-64..64).contains(&number) {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8 & 0x7f);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cfi::row::{RBP, RSP};

    #[test]
    fn only_what_changes_is_written() {
        let (entry, mut pushed) = (Row::from_chain(RSP, &[8]), Row::from_chain(RSP, &[16]));
        pushed.saved[1] = Rule::AtCfa(-16);
        let framed = Row { saved: pushed.saved, ..Row::from_chain(RBP, &[16]) };
        assert_eq!(between(&entry, &pushed), [".cfi_def_cfa_offset 16", ".cfi_offset rbp, -16"]);
        assert_eq!(between(&pushed, &framed), [".cfi_def_cfa_register rbp"]);
        assert_eq!(between(&framed, &entry), [".cfi_def_cfa rsp, 8", ".cfi_restore rbp"]);
        assert!(between(&framed, &framed).is_empty());
    }

    #[test]
    fn a_cfa_on_the_stack_is_an_expression() {
        assert_eq!(
            define_cfa(Row::from_chain(RSP, &[200, -8]).cfa),
            ".cfi_escape 0x0f, 0x07, 0x77, 0xc8, 0x01, 0x06, 0x11, 0x78, 0x22 /* the CFA is [rsp+200]-8 */"
        );
    }
}
