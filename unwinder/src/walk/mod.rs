//! The stack walker: turns unwind tables, registers and memory into frames, and says why the walk ended.
//!
//! The caller owns the memory and the map of modules, so a walk can read a live process, a core or
//! a recorded copy of a stack.

pub(crate) mod base;
mod call_site;
#[cfg(feature = "inspect")]
mod derived;
mod end;
mod no_cfi;
mod registers;
mod shortcut;
mod step;
#[cfg(all(test, feature = "inspect"))]
mod tests;

pub(crate) use self::call_site::CallSite;
pub use self::end::End;
use self::no_cfi::Guesses;
pub use self::registers::Registers;
use self::shortcut::Shortcuts;
use self::step::Step;
#[cfg(feature = "inspect")]
pub(crate) use self::{derived::mark_guesses, no_cfi::is_new_thread};
use crate::cfi::program::UnwindProgram;
use crate::cfi::row::{Kind, Role, Row};
use crate::cfi::{Missing, Table};

/// A walk stops after this many frames.
pub const MAX_FRAMES: usize = 1 << 20;

const CACHE_SLOTS: usize = 512;

/// The target's memory.
pub trait Memory {
    /// The eight bytes at `address`, if they can be read.
    fn read_word(&mut self, address: u64) -> Option<u64>;
}

/// The target's modules.
pub trait Tables {
    /// The table of the module whose code holds `address`, and that module's
    /// [bias](crate::elf::Elf::bias).
    fn find(&self, address: u64) -> Option<(&Table, u64)>;

    /// Whether `address` is executable. In executable memory with no module, such as JIT code, a walk guesses the caller.
    /// At any other address it ends with [`End::NotCode`], unless a call has just jumped there through a bad pointer.
    fn is_code(&self, address: u64) -> bool {
        self.find(address).is_some()
    }

    /// The rsp with which the process started. A frame there is the root even with no CFI to say so,
    /// since the loader's entry point has no such CFI.
    fn initial_sp(&self) -> Option<u64> {
        None
    }
}

/// One function's activation, with whatever was inlined into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// The program counter: a return address, or the instruction at which the frame was interrupted.
    pub address: u64,
    /// The frame's rsp.
    pub sp: u64,
    /// `address` is a return address.
    pub after_call: bool,
    /// This frame is the outermost of a fiber.
    pub boundary: bool,
    /// This frame may be wrong, and frames may be missing before it. Either its callee has no CFI and that code leaves the
    /// caller in doubt, or the frame was searched for on the stack, as a fiber's parent may be.
    pub guessed: bool,
}

impl Frame {
    /// An address inside the frame's current instruction, such as its call. Look up names by this address.
    pub fn instruction(&self) -> u64 {
        self.address.wrapping_sub(self.after_call.into())
    }
}

/// How far a walk is to go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    ThreadRoot,
    /// To a continuation's outermost frame. The value is that frame's rsp or, if the frame's row has an unwind program,
    /// may instead be the address at which the frame's return address is stored.
    Root(u64),
    /// To the first frame whose row has `Role::Base` and an unwind program. No unwind program is run on the way.
    #[cfg_attr(not(feature = "inspect"), allow(dead_code))]
    FirstBase,
}

/// Walks the stacks of one address space, and remembers the rows that it has used.
///
/// Make a new walker when a module is unloaded or replaced.
pub struct Walker {
    cache: Box<[Option<(u64, Row)>]>,
    shortcuts: Shortcuts,
    guesses: Guesses,
}

impl Default for Walker {
    fn default() -> Self {
        let cache = vec![None; CACHE_SLOTS].into();
        Self { cache, shortcuts: Shortcuts::default(), guesses: Guesses::default() }
    }
}

impl Walker {
    /// Walks a thread's stack. Replaces the contents of `frames`, innermost first.
    pub fn walk(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        registers: Registers,
        frames: &mut Vec<Frame>,
    ) -> End {
        self.walk_to(tables, memory, registers, Goal::ThreadRoot, frames)
    }

    /// Walks a suspended continuation, whose outermost frame has its rsp at `root_sp`.
    ///
    /// The outermost frame's CFI is not followed, since it leads to whoever last resumed the continuation.
    pub fn walk_suspended(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        registers: Registers,
        root_sp: u64,
        frames: &mut Vec<Frame>,
    ) -> End {
        self.walk_to(tables, memory, registers, Goal::Root(root_sp), frames)
    }

    /// As [`walk`](Self::walk), or with `root_sp` as [`walk_suspended`](Self::walk_suspended), but gives each frame with
    /// the registers that the CFI recovers for the frame. This method is several times slower.
    pub fn walk_with_registers(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        registers: Registers,
        root_sp: Option<u64>,
    ) -> (Vec<(Frame, Registers)>, End) {
        let (mut frames, mut all) = (Vec::<Frame>::new(), Vec::<Registers>::new());
        let note = |index: usize, registers: &Registers| {
            all.truncate(index);
            all.push(*registers);
        };
        let goal = root_sp.map_or(Goal::ThreadRoot, Goal::Root);
        let end = self.attempt::<false>(tables, memory, &registers, goal, &mut frames, note);
        (frames.into_iter().zip(all).collect(), end)
    }

    /// Walks up to the first fiber's base (outermost frame), and ends there as [`End::NoParent`] without seeking the parent.
    #[cfg(feature = "inspect")]
    pub(crate) fn walk_to_base(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        registers: Registers,
        frames: &mut Vec<Frame>,
    ) -> End {
        self.walk_to(tables, memory, registers, Goal::FirstBase, frames)
    }

    /// Walks by rsp and rbp alone, which is enough for most rows. If that fails, walks again with all saved registers.
    fn walk_to(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        registers: Registers,
        goal: Goal,
        frames: &mut Vec<Frame>,
    ) -> End {
        match self.attempt::<true>(tables, memory, &registers, goal, frames, |_, _| {}) {
            End::UnknownRegister | End::NoCfi | End::NoModule | End::BadCfi => {
                self.attempt::<false>(tables, memory, &registers, goal, frames, |_, _| {})
            }
            end => end,
        }
    }

    /// Walks the stack once. `SHORTCUTS` turns on the fast path of `shortcut.rs`. Without it, `note` gets each frame's index
    /// and registers. A frame that is left out (`Role::Hidden`) is noted too, with the same index as its caller.
    fn attempt<const SHORTCUTS: bool>(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        top: &Registers,
        goal: Goal,
        frames: &mut Vec<Frame>,
        mut note: impl FnMut(usize, &Registers),
    ) -> End {
        frames.clear();
        let (mut registers, mut interrupted) = (*top, *top);
        let root_sp = if let Goal::Root(sp) = goal { Some(sp) } else { None };
        let (mut guessed, mut after_signal_mark) = (false, false);
        // rsp need not grow across fibers, so detect a cycle by a repeat of an earlier (pc, rsp), with Brent's method.
        let mut checkpoint: Option<(u64, u64)> = None;
        for steps in 1..=MAX_FRAMES {
            if SHORTCUTS && !guessed && !after_signal_mark {
                self.shortcuts.follow(memory, &mut registers, root_sp, frames);
            }
            let (pc, sp, after_call) = (registers.pc(), registers.sp(), registers.after_call);
            if frames.len() >= MAX_FRAMES {
                break;
            } else if checkpoint == Some((pc, sp)) {
                return End::Cycle;
            } else if steps.is_power_of_two() {
                checkpoint = Some((pc, sp));
            }
            note(frames.len(), &registers);
            let mut frame = Frame { address: pc, sp, after_call, boundary: root_sp == Some(sp), guessed };
            if frame.boundary {
                frames.push(frame);
                return End::Root;
            }
            // A row is usually looked up at pc - 1, inside the call. But if the callee's CFI marks it as a signal frame,
            // other unwinders use the pc itself, and runtimes write their CFI to suit that.
            let address = if after_signal_mark { pc } else { frame.instruction() };
            let mut step = Step { tables, memory, registers: &registers, interrupted: &interrupted, address };
            (guessed, after_signal_mark) = (false, false);
            let mut hidden = false;
            let caller = match self.row(tables, address) {
                Ok(row) => {
                    hidden = row.role == Role::Hidden && frames.is_empty();
                    after_signal_mark = row.kind == Kind::MarkedSwitch;
                    // A signal trampoline's address was pushed by the kernel, so no call instruction comes before it.
                    frame.after_call &= row.kind != Kind::Sigreturn;
                    let program = row.program.filter(|_| goal != Goal::FirstBase);
                    let is_base = row.program.is_some() && row.role == Role::Base;
                    if goal == Goal::FirstBase && is_base {
                        frames.push(Frame { boundary: true, ..frame });
                        return End::NoParent;
                    } else if program.is_some()
                        && root_sp.is_some()
                        && base::return_slot(&mut step, row) == root_sp
                    {
                        frames.push(Frame { boundary: true, ..frame });
                        return End::Root;
                    } else if SHORTCUTS && program.is_some_and(UnwindProgram::needs_frame_registers) {
                        return End::UnknownRegister;
                    }
                    match program.and_then(|program| base::leave(&mut step, (row, program), top, frames)) {
                        Some(base) => {
                            (frame.boundary, guessed) = (true, base.is_guess);
                            base.parent
                        }
                        None => step.by_row(row).map(|(caller, boundary)| {
                            frame.boundary = boundary;
                            caller
                        }),
                    }
                }
                Err(_) if !tables.is_code(address) => {
                    guessed = true;
                    step.out_of_wild_call().ok_or(End::NotCode)
                }
                Err(end) => {
                    let caller = self.guesses.caller(&mut step, &mut frame, end);
                    guessed = caller.is_guess;
                    caller.registers
                }
            };
            if !hidden || caller.is_err() {
                frames.push(frame);
            }
            match caller {
                Ok(caller) if caller.after_call => registers = caller,
                Ok(caller) => (registers, interrupted) = (caller, caller),
                Err(End::Root) if root_sp.is_some() => return End::MissedRoot,
                Err(end) => return end,
            }
        }
        End::TooDeep
    }

    /// Unwinds one frame by the row for `address`, with no guessing. Returns the row and the caller's registers.
    /// `registers` belong to the frame, and `interrupted` to the nearest frame that was interrupted.
    #[cfg(feature = "inspect")]
    pub(crate) fn step(
        &mut self,
        tables: &impl Tables,
        memory: &mut impl Memory,
        [registers, interrupted]: [&Registers; 2],
        address: u64,
    ) -> Result<(Row, Result<Registers, End>), End> {
        let row = self.row(tables, address)?;
        let mut step = Step { tables, memory, registers, interrupted, address };
        Ok((*row, step.by_row(row).map(|(caller, _)| caller)))
    }

    #[inline]
    fn row(&mut self, tables: &impl Tables, address: u64) -> Result<&Row, End> {
        let slot = &mut self.cache[(address ^ address >> 10) as usize % CACHE_SLOTS];
        match slot {
            Some((cached, _)) if *cached == address => {}
            _ => {
                let (table, bias) = tables.find(address).ok_or(End::NoModule)?;
                let row = table.row(address.wrapping_sub(bias)).map_err(|missing| match missing {
                    Missing::NotCovered => End::NoCfi,
                    Missing::Damaged => End::BadCfi,
                })?;
                *slot = Some((address, *row));
                self.shortcuts.learn(address, row);
            }
        }
        slot.as_ref().map(|(_, row)| row).ok_or(End::NoCfi)
    }
}
