//! Why a walk ended.

use std::fmt;

/// Why a walk ended. Only [`Root`](Self::Root) means that the stack is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum End {
    /// The last frame is the outermost of its thread or continuation, or the base of a fiber of a kind that has no parent.
    Root,
    /// The last frame's address is not code, so the last frame or an earlier frame is wrong.
    NotCode,
    /// The last frame's code is in no module that could be read.
    NoModule,
    /// The last frame's module has no CFI for the frame's address.
    NoCfi,
    /// The last frame's CFI is damaged, or cannot be evaluated.
    BadCfi,
    /// The last frame's CFI needs a register whose value is lost.
    UnknownRegister,
    /// The last frame's CFI points to memory that cannot be read.
    Unreadable,
    /// The last frame's return address is zero.
    NullReturnAddress,
    /// The frames go round in a circle.
    Cycle,
    /// The walk hit a limit: [`MAX_FRAMES`](super::MAX_FRAMES), 1,024 frames with the `bpf` engine, or that on an async task's depth.
    TooDeep,
    /// The walk of a continuation reached a thread's outermost frame without meeting the continuation's outermost frame.
    MissedRoot,
    /// The last frame is the base of a fiber whose parent is not known, as during a switch.
    NoParent,
    /// The `bpf` engine had not been given the table for the next frame's code yet.
    NotLoaded,
    /// The last frame's CFI is an expression, which the `bpf` engine does not evaluate.
    TooComplex,
    /// There was nothing to start from, because the thread could not be stopped, and was not seen asleep.
    NoRegisters,
    /// An async task's innermost frame awaits something unknown, because the debug information lacks the future's type.
    NoTypes,
    /// An async task's innermost frame awaits something unknown, because the task's memory does not fit the future's type.
    Damaged,
}

impl End {
    /// Whether the walk reached the root.
    pub fn is_complete(self) -> bool {
        self == Self::Root
    }

    /// A short identifier for this reason, which scripts can rely on not to change.
    pub fn code(self) -> &'static str {
        self.words().0
    }

    /// The end of a walk or a task's chain in a dump that has this [code](Self::code).
    #[cfg(feature = "inspect")]
    pub(crate) fn with_code(code: &str) -> Option<Self> {
        use End::*;
        let all = [
            NotCode,
            NoModule,
            NoCfi,
            BadCfi,
            UnknownRegister,
            Unreadable,
            NullReturnAddress,
            Cycle,
            TooDeep,
            MissedRoot,
            NoParent,
            NoRegisters,
            NoTypes,
            Damaged,
        ];
        all.into_iter().find(|end| end.code() == code)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Root => ("root", "the stack is whole"),
            Self::NotCode => {
                ("not_code", "the address is not code, so an unwind table or the stack is wrong")
            }
            Self::NoModule => ("no_module", "the code is in no file that could be read"),
            Self::NoCfi => ("no_cfi", "the code has no unwind table"),
            Self::BadCfi => ("bad_cfi", "the unwind table is damaged"),
            Self::UnknownRegister => {
                ("unknown_register", "the unwind table needs a register that was not saved")
            }
            Self::Unreadable => ("unreadable", "the unwind table points to memory that cannot be read"),
            Self::NullReturnAddress => ("null_return_address", "the return address is zero"),
            Self::Cycle => ("cycle", "the frames form a cycle"),
            Self::TooDeep => ("too_deep", "there are too many frames"),
            Self::MissedRoot => ("missed_root", "the walk did not pass the base of the continuation"),
            Self::NoParent => ("no_parent", "no link to the fiber's parent is known at this moment"),
            Self::NotLoaded => ("not_loaded", "the kernel did not have the unwind table yet"),
            Self::TooComplex => ("too_complex", "the unwind rule is too complex for the kernel"),
            Self::NoRegisters => ("no_registers", "the thread could be neither stopped nor read asleep"),
            Self::NoTypes => ("no_types", "the debug information has no type to say what it awaits"),
            Self::Damaged => ("damaged", "what it awaits cannot be read, or makes no sense"),
        }
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}
