//! Tells a lock guard that is alive from a guard that was moved or dropped.
//!
//! The type of an `async fn` lists live and dead guards alike. The future's drop glue can tell them apart, so it is
//! emulated over the target's memory: a guard is alive if dropping the future would use the guard. Code that cannot be
//! emulated counts as not using the guard, so a holder can be missed, but is never invented.

use std::ops::Range;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use iced_x86::{Instruction, Mnemonic};

use crate::emulate::{AddressSpace, Machine, Stop, Value, instruction_at, is_on_scratch_stack};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::x86::Flow;
use crate::x86::register::{RDI, RSI};

const MAX_STEPS: usize = 50_000;
const MAX_CALLS: usize = 256;
/// After this many rounds of a loop, whatever the loop changes is taken as unknown, so that its exit is tried.
const EXACT_ROUNDS: usize = 64;
/// A function is abandoned if one of its loops still goes on after this many rounds.
const MAX_ROUNDS: usize = EXACT_ROUNDS + 16;

/// A call that drops a future.
#[derive(Clone, Copy, Debug)]
pub(super) struct Dropper {
    pub function: u64,
    pub argument: u64,
}

/// The target's memory and code, for the emulator. The word at `guard_pointer` is tagged when read, to trace its uses.
struct Watching<'a> {
    modules: &'a Modules,
    memory: &'a mut Cache,
    guard_pointer: u64,
}

impl AddressSpace for Watching<'_> {
    fn read(&mut self, address: u64, size: usize) -> Option<Value> {
        let mut bytes = [0; 16];
        self.memory.read(address, &mut bytes[..size])?;
        let (value, offset) = (Value::of_bytes(bytes), self.guard_pointer.wrapping_sub(address) as usize);
        Some(if offset.saturating_add(8) <= size { value.watching_word(offset) } else { value })
    }

    fn instruction_at(&mut self, address: u64) -> Option<Instruction> {
        instruction_at(self.modules, address)
    }
}

/// One path through the code.
#[derive(Clone)]
struct Path {
    machine: Machine,
    callers: Vec<Caller>,
    /// Whether an instruction could not be emulated. An unknown value may then be a drop flag, so the path no longer forks.
    is_blind: bool,
    /// The loops of the functions that the path is in, by the depth of calls and the address of the backward jump.
    loops: HashMap<(usize, u64), Loop>,
    /// How often a loop has made values unknown. A branch that has been tried is worth trying again after that.
    generation: u64,
}

#[derive(Clone, Default)]
struct Loop {
    rounds: usize,
    /// The machine at the end of the loop's second round. Most backward jumps are taken only once.
    early: Option<Rc<Machine>>,
}

impl Path {
    /// Counts a round of the loop that ends with the jump at `address`.
    fn go_round(&mut self, address: u64) -> Next {
        let known = self.loops.entry((self.callers.len(), address)).or_default();
        known.rounds += 1;
        match (known.rounds, &known.early) {
            (2, _) => known.early = Some(Rc::new(self.machine.clone())),
            (MAX_ROUNDS.., _) => return Next::Leave,
            (EXACT_ROUNDS.., Some(early)) => {
                self.generation += u64::from(self.machine.forget_changes_since(early))
            }
            _ => {}
        }
        Next::GoOn
    }
}

#[derive(Clone)]
struct Caller {
    call: Instruction,
    registers: [Value; 16],
    was_blind: bool,
}

enum Next {
    GoOn,
    /// The branch to this address depends on other threads or on a call that was skipped, so both sides are tried.
    Fork(u64),
    UsesGuard,
    /// The current function cannot be emulated, so the path resumes in its caller.
    Leave,
    End,
}

pub(super) struct DropGlue<'a> {
    modules: &'a Modules,
    /// By a function's address, whether the function is known to return.
    returns: HashMap<u64, bool>,
}

impl<'a> DropGlue<'a> {
    pub fn new(modules: &'a Modules) -> Self {
        Self { modules, returns: HashMap::default() }
    }

    /// Emulates `dropper`, and says whether it uses the guard's pointer to its lock, which is stored at `word`. A call is
    /// skipped unless one of its first two arguments points into `spans` (the route to the guard) or the emulator's stack.
    pub fn uses(&mut self, memory: &mut Cache, dropper: Dropper, word: u64, spans: &[Range<u64>]) -> bool {
        let machine = Machine::calling(dropper.function, &[dropper.argument]);
        let mut paths = vec![Path {
            machine,
            callers: Vec::new(),
            is_blind: false,
            loops: HashMap::default(),
            generation: 0,
        }];
        let space = &mut Watching { modules: self.modules, memory, guard_pointer: word };
        let mut budget = MAX_STEPS;
        let mut forks: HashSet<Vec<u64>> = HashSet::default();
        while let Some(mut path) = paths.pop().filter(|_| budget > 0) {
            let (stop, instruction) = path.machine.run(space, &mut budget);
            match self.answer(stop, &instruction, &mut path, space, spans) {
                Next::UsesGuard => return true,
                Next::GoOn => paths.push(path),
                Next::Fork(target) => {
                    let calls = path.callers.iter().map(|it| it.call.ip());
                    if forks.insert(calls.chain([instruction.ip(), path.generation]).collect()) {
                        for pc in [instruction.next_ip(), target] {
                            path.machine.pc = pc;
                            paths.push(path.clone());
                        }
                    }
                }
                Next::Leave => {
                    let Some(caller) = path.callers.pop() else { continue };
                    (path.machine.registers, path.is_blind) = (caller.registers, caller.was_blind);
                    path.machine.skip(space, &caller.call);
                    paths.push(path);
                }
                Next::End => {}
            }
        }
        false
    }

    fn answer(
        &mut self,
        mut stop: Stop,
        instruction: &Instruction,
        path: &mut Path,
        space: &mut Watching<'_>,
        spans: &[Range<u64>],
    ) -> Next {
        let machine = &mut path.machine;
        if stop == Stop::Atomic && instruction.has_lock_prefix() && machine.address(instruction).is_watched()
        {
            return Next::UsesGuard;
        }
        // An atomic exchange is not emulated, because its result depends on other threads.
        let is_exchange = matches!(instruction.mnemonic(), Mnemonic::Cmpxchg | Mnemonic::Xchg);
        if stop == Stop::Atomic && !is_exchange || stop == Stop::Return && path.callers.pop().is_some() {
            let Err(failure) = machine.step(space, instruction) else { return Next::GoOn };
            stop = failure;
        }
        match (stop, Flow::of(instruction)) {
            (Stop::Call, _) => self.call(instruction, path, space, spans),
            (Stop::Loop, _) => path.go_round(instruction.ip()),
            (Stop::UnknownBranch, Flow::Branch(target)) if !path.is_blind => Next::Fork(target),
            (Stop::Trap | Stop::OutOfBudget, _) | (_, Flow::Return) => Next::End,
            (Stop::Atomic | Stop::UnknownAddress | Stop::Fault(_) | Stop::Unsupported(_), Flow::Next) => {
                path.is_blind |= matches!(stop, Stop::Fault(_) | Stop::Unsupported(_));
                machine.skip(space, instruction);
                Next::GoOn
            }
            _ => Next::Leave,
        }
    }

    fn call(
        &mut self,
        call: &Instruction,
        path: &mut Path,
        space: &mut Watching<'_>,
        spans: &[Range<u64>],
    ) -> Next {
        let machine = &mut path.machine;
        let Some(callee) = machine.target(space, call) else { return Next::Leave };
        // End the path unless the callee is known to return: the bytes after a call that never returns are unrelated code.
        if !*self.returns.entry(callee).or_insert_with(|| self.modules.can_return(callee) == Some(true)) {
            return Next::End;
        }
        if machine.get(RDI).is_watched() {
            return Next::UsesGuard;
        }
        let leads_on = |at: u64| is_on_scratch_stack(at) || spans.iter().any(|span| span.contains(&at));
        let matters = [RDI, RSI].into_iter().filter_map(|it| machine.get(it).number()).any(leads_on);
        let caller = Caller { call: *call, registers: machine.registers, was_blind: path.is_blind };
        if matters && path.callers.len() < MAX_CALLS && machine.step(space, call).is_ok() {
            path.loops.retain(|&(depth, _), _| depth <= path.callers.len());
            path.callers.push(caller);
        } else {
            machine.skip(space, call);
        }
        Next::GoOn
    }
}
