//! Guesses the row of one frame by following its code to a `ret`. This is quick, and serves where no row has been derived.

use iced_x86::Mnemonic;

use super::derive::SIGRETURN;
use super::row::{Kind, RBP, RSP, Row, Rule, SAVED};
use crate::elf::Elf;
use crate::x86::{self, Domain, Flow, Operand, Operation, Worklist};

const MAX_INSTRUCTIONS: usize = 2000;

/// One path through the code, starting at the frame's pc.
#[derive(Clone, Copy)]
struct Path {
    /// rsp is `offset` plus the value that the register `base` has at the frame's pc.
    base: u8,
    offset: i32,
    /// If the path has set rbp from rsp, the `offset` at that time.
    new_rbp: Option<i32>,
    /// The highest `offset` so far. A pop from below it reads what this path pushed, not a register saved for the caller.
    highest: i32,
    saved: [Rule; 6],
    /// The path's rank in the worklist, lowest first. It grows at each call, since code after a call may never be reached.
    delay: u64,
}

/// One path to a `ret` is enough, so where two paths meet, the one with the lower `delay` is kept, and nothing is merged.
impl Domain for Path {
    fn join(&mut self, other: &Self) -> bool {
        let is_sooner = other.delay < self.delay;
        if is_sooner {
            *self = *other;
        }
        is_sooner
    }

    fn rank(&self, _: u64) -> u64 {
        self.delay
    }
}

/// Guesses the row of a frame whose program counter is `address`.
pub(super) fn row(elf: &Elf, address: u64, after_call: bool) -> Option<Row> {
    if elf.loaded_from(address)?.bytes.starts_with(&SIGRETURN) {
        return Some(Row { kind: Kind::Sigreturn, ..Row::from_chain(RSP, &[0]) });
    }
    let start = Path { base: RSP, offset: 0, new_rbp: None, highest: 0, saved: [Rule::Same; 6], delay: 0 };
    let mut paths = Worklist::starting_at(address, &start);
    while let Some((address, mut path)) = paths.pop().filter(|_| paths.steps() < MAX_INSTRUCTIONS) {
        // An `endbr64` is taken to be the start of the next function, so the path is abandoned there.
        let instruction = x86::instruction_at(elf, address).filter(|it| it.mnemonic() != Mnemonic::Endbr64);
        let Some(instruction) = instruction else { continue };
        let (flow, next) = (Flow::of(&instruction), instruction.next_ip());
        match flow {
            Flow::Return if path.offset >= 0 || path.base == RBP => {
                // A frame that is in a call has a size that is a multiple of 16. Any other size means that the call never
                // returns, and that the path has run on to the `ret` of another function.
                let size = path.offset.checked_add(8)?;
                let is_plausible = !after_call || path.base == RBP || size % 16 == 0;
                return is_plausible
                    .then(|| Row { saved: path.saved, ..Row::from_chain(path.base, &[size]) });
            }
            Flow::Call(_) | Flow::SystemCall => {
                paths.reach(next, &Path { delay: paths.steps() as u64, ..path })
            }
            _ if flow.falls_through() && path.apply(Operation::of(&instruction)).is_some() => {
                paths.reach(next, &path)
            }
            _ => {}
        }
        if let Some(target) = flow.jump_target() {
            paths.reach(target, &path);
        }
    }
    None
}

impl Path {
    /// Advances the path by one operation. Returns `None` if rsp changes in a way that cannot be followed.
    fn apply(&mut self, operation: Operation) -> Option<()> {
        use Operand::Register;
        match operation {
            Operation::Leave => {
                self.restore_from_rbp(0);
                self.pop(Register(RBP), 8)?
            }
            Operation::Pop(to, bytes) => self.pop(to, bytes)?,
            Operation::Push(_, bytes) => self.offset = self.offset.checked_sub(bytes)?,
            Operation::Move { to: Register(RSP), from: Register(RBP), plus } => self.restore_from_rbp(plus),
            Operation::Move { to: Register(RSP), from: Register(RSP), plus } => {
                self.offset = self.offset.checked_add(plus)?
            }
            Operation::Move { to: Register(RBP), from: Register(RSP), plus: 0 } => {
                self.new_rbp = Some(self.offset)
            }
            _ if operation.writes().contains(RSP) => return None,
            _ => {}
        }
        self.highest = self.highest.max(self.offset);
        Some(())
    }

    fn restore_from_rbp(&mut self, distance: i32) {
        match self.new_rbp {
            Some(offset) => self.offset = offset.wrapping_add(distance),
            None => (self.base, self.offset, self.highest) = (RBP, distance, distance),
        }
    }

    fn pop(&mut self, to: Operand, bytes: i32) -> Option<()> {
        let index = SAVED.iter().position(|&saved| to == Operand::Register(saved));
        if let Some(index) = index.filter(|_| self.offset >= self.highest) {
            self.saved[index] = Rule::AtRegister(self.base, self.offset);
        }
        self.offset = self.offset.checked_add(bytes)?;
        Some(())
    }
}
