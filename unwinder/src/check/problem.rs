//! What can be wrong with a row, and how to say it.

use crate::cfi::row::{Cfa, Chain, RIP, RSP, Rule};
use crate::walk::End;
use crate::x86::REGISTER_NAMES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Problem {
    /// The CFA is wrong. `truth` is the right CFA as a register and an offset, if known.
    Cfa {
        claimed: Cfa,
        truth: Option<(u8, i64)>,
    },
    /// The rule for a callee-saved register, or for the return address, is wrong.
    Register {
        register: u8,
        claimed: Rule,
        truth: Place,
    },
    NoFde,
    Unevaluable(End),
}

/// Where the caller's value of a register really is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    AtCfa(i64),
    InRegister(u8),
    Unknown,
}

pub(super) struct Words {
    pub message: String,
    pub cfi: String,
    pub truth: String,
    pub help: String,
}

impl Problem {
    /// The callee-saved register that this problem is about. `None` if it is about the CFA, the return address or a whole row.
    pub fn saved_register(&self) -> Option<u8> {
        match *self {
            Self::Register { register, .. } if register != RIP => Some(register),
            _ => None,
        }
    }

    pub fn words(&self) -> Words {
        let needs = |directive: String| format!("this instruction needs `{directive}` before it");
        let [message, cfi, truth, help]: [String; 4] = match *self {
            Self::Cfa { claimed, truth } => {
                let (truth, help) = match truth {
                    Some((base, offset)) => {
                        let directive = match claimed.plain() {
                            Some((same, _)) if same == base => format!(".cfi_def_cfa_offset {offset}"),
                            _ => format!(".cfi_def_cfa {}, {offset}", name(base)),
                        };
                        (format!("the CFA is {}", sum(name(base), offset)), needs(directive))
                    }
                    None => (
                        "the caller's frame is at no fixed distance from that".into(),
                        "keep the old rsp in a register and name it with `.cfi_def_cfa_register`, or follow it with a CFA expression".into(),
                    ),
                };
                ["wrong CFA".into(), format!("the CFA is {}", cfa_words(claimed)), truth, help]
            }
            Self::Register { register, claimed, truth } => {
                let own = name(register);
                let (message, what) = match register {
                    RIP => ("wrong return address".into(), "the return address".into()),
                    _ => (format!("wrong rule for {own}"), format!("the caller's {own}")),
                };
                let (truth, directive) = match truth {
                    Place::AtCfa(offset) => (
                        format!("it is saved at {}", sum("CFA", offset)),
                        format!(".cfi_offset {own}, {offset}"),
                    ),
                    Place::InRegister(other) if other == register => {
                        (format!("it is in {own}"), format!(".cfi_restore {own}"))
                    }
                    Place::InRegister(other) => {
                        (format!("it is in {}", name(other)), format!(".cfi_register {own}, {}", name(other)))
                    }
                    Place::Unknown => (
                        "it is neither there nor elsewhere in this frame".into(),
                        format!(".cfi_undefined {own}"),
                    ),
                };
                [message, format!("{what} {}", rule_words(claimed, register)), truth, needs(directive)]
            }
            Self::NoFde => [
                "moves the stack with no FDE",
                "nothing",
                "the return address is no longer at rsp",
                "give the function `.cfi` directives; `check --suggest` writes them",
            ]
            .map(String::from),
            Self::Unevaluable(end) => [
                "the rule cannot be evaluated".into(),
                format!("something for which {end}"),
                "this frame has a caller".into(),
                "check the registers and the offsets that the rule uses".into(),
            ],
        };
        Words { message, cfi, truth, help }
    }
}

pub(super) fn name(register: u8) -> &'static str {
    REGISTER_NAMES.get(usize::from(register)).unwrap_or(&REGISTER_NAMES[usize::from(RSP)])
}

pub(super) fn sum(base: &str, offset: impl Into<i64>) -> String {
    match offset.into() {
        0 => base.into(),
        offset => format!("{base}{offset:+}"),
    }
}

pub(super) fn cfa_words(cfa: Cfa) -> String {
    let Cfa::Chain(Chain { base, loads, offsets }) = cfa else { return "given by an expression".into() };
    let after_loads = offsets.iter().skip(1).take(loads.into());
    after_loads.fold(sum(name(base), offsets[0]), |inner, &offset| sum(&format!("[{inner}]"), offset))
}

fn rule_words(rule: Rule, register: u8) -> String {
    match rule {
        Rule::Undefined => "is undefined, as in an outermost frame".into(),
        Rule::Same => format!("is still in {}", name(register)),
        Rule::AtCfa(offset) => format!("is saved at {}", sum("CFA", offset)),
        Rule::IsCfa(offset) => format!("is {}", sum("CFA", offset)),
        Rule::AtRegister(base, offset) => format!("is saved at {}", sum(name(base), offset)),
        Rule::IsRegister(other) => format!("is in {}", name(other)),
        Rule::AtExpression(_) | Rule::IsExpression(_) => "is given by an expression".into(),
        Rule::Invalid => "has no valid rule".into(),
    }
}
