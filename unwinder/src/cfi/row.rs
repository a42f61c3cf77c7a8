//! One compiled unwind rule.

use super::program::UnwindProgram;
use crate::x86::register::{R12, R13, R14, R15};
pub(crate) use crate::x86::register::{RBP, RBX, RIP, RSP};

/// The callee-saved registers, in the order of [`Row::saved`].
pub(crate) const SAVED: [u8; 6] = [RBX, RBP, R12, R13, R14, R15];

/// The registers that hold the arguments of a system call: rdi, rsi, rdx, r10, r8 and r9.
#[cfg(feature = "inspect")]
pub(crate) const ARGUMENTS: [u8; 6] = [5, 4, 1, 10, 8, 9];

/// The offset of each register in the `ucontext_t` that the kernel saves for a signal, indexed by DWARF number.
/// In a signal trampoline's frame, rsp points to that `ucontext_t`.
pub(crate) const UCONTEXT: [i32; 17] =
    [144, 136, 152, 128, 112, 104, 120, 160, 40, 48, 56, 64, 72, 80, 88, 96, 168];

/// How to get from a frame to its caller, for one run of instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Row {
    pub cfa: Cfa,
    pub return_address: Rule,
    pub rsp: Rule,
    pub saved: [Rule; 6],
    pub kind: Kind,
    pub role: Role,
    /// The row covers a call, and its CFA is computed from a caller-saved register that the callee does not write. The
    /// walker can then take that register from the nearest interrupted frame. See `scratch.rs`.
    pub base_survives_call: bool,
    /// An unwind program that runs first, and may find the caller in place of the rules above.
    pub program: Option<&'static UnwindProgram>,
}

/// Whether a frame is a fiber's base (its outermost frame). CFI cannot say, so a runtime sets this when it corrects the rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "inspect"), allow(dead_code))]
pub(crate) enum Role {
    /// The frame counts as a fiber's base if its row looks like a switch of stacks.
    Unknown,
    Base,
    /// The frame is not a fiber's base, though it may call across stacks.
    Inner,
    /// The code is midway through a switch of stacks. If such a frame is the innermost, the walk leaves it out.
    Hidden,
    /// Like `Inner`, but the unwind program at the fiber's base gets the rsp of this frame's caller as `LANDMARK_SP`.
    Landmark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Call,
    /// Marked as a signal frame without being one, which is how runtimes mark a stack switch.
    MarkedSwitch,
    /// The function was entered like an interrupt: its return address is the interrupted instruction, and follows no call.
    #[cfg_attr(not(feature = "inspect"), allow(dead_code))]
    Interrupt,
    /// A signal trampoline: every register is in the [`UCONTEXT`].
    Sigreturn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Cfa {
    Chain(Chain),
    Expression(Expression),
}

#[cfg(feature = "inspect")]
impl Cfa {
    /// The base register and the offset, if the CFA is simply their sum.
    pub fn plain(self) -> Option<(u8, i32)> {
        match self {
            Self::Chain(Chain { base, loads: 0, offsets }) => Some((base, offsets[0])),
            _ => None,
        }
    }

    /// Bytes from rsp up to the CFA, if the CFA is rsp plus a constant.
    pub fn frame_size(self) -> Option<i32> {
        self.plain().filter(|&(base, _)| base == RSP).map(|(_, offset)| offset)
    }

    /// Whether only the return address is on the stack, as at a function's start.
    pub fn is_frameless(self) -> bool {
        self.frame_size() == Some(8)
    }
}

/// Computes a CFA: `cfa = base + offsets[0]`, and then `cfa = *cfa + offsets[n]` for each `n` in `1..=loads`.
///
/// An ordinary frame has no loads, a realigned frame has one, and a stack switch has up to three.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Chain {
    pub base: u8,
    pub loads: u8,
    pub offsets: [i32; 4],
}

impl Row {
    /// Whether a frame with this row is a fiber's base, if its CFA takes so many loads. `is_far`: the CFA lies on another stack.
    pub fn is_base(&self, loads: u8, is_far: bool) -> bool {
        match self.role {
            Role::Unknown => self.kind == Kind::MarkedSwitch || loads > 1 || (loads == 1 && is_far),
            role => role == Role::Base,
        }
    }
}

#[cfg(feature = "inspect")]
impl Row {
    /// The row of an ordinary frame that saves no registers, whose CFA is the [`Chain`] of `base` and `offsets`.
    pub fn from_chain(base: u8, offsets: &[i32]) -> Self {
        let loads = offsets.len() as u8 - 1;
        let offsets = std::array::from_fn(|index| offsets.get(index).copied().unwrap_or(0));
        Self {
            cfa: Cfa::Chain(Chain { base, loads, offsets }),
            return_address: Rule::AtCfa(-8),
            rsp: Rule::IsCfa(0),
            saved: [Rule::Same; 6],
            kind: Kind::Call,
            role: Role::Inner,
            base_survives_call: false,
            program: None,
        }
    }
}

/// The location, in `.eh_frame` or `.debug_frame`, of a DWARF expression that fits no simpler rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Expression {
    pub offset: u32,
    pub len: u16,
    pub in_debug_frame: bool,
}

/// Where the caller's value of a register is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Rule {
    Undefined,
    Same,
    AtCfa(i32),
    IsCfa(i32),
    AtRegister(u8, i32),
    IsRegister(u8),
    AtExpression(Expression),
    IsExpression(Expression),
    /// The CFI gives no usable rule for the register. A walk that needs the rule ends with `End::BadCfi`.
    Invalid,
}
