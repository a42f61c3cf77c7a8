//! Tells a guard that is alive from one that was moved or dropped.
//!
//! The type of an `async fn` lists both alike. The code that drops the future knows, so that is run on paper, over
//! the target's memory: the guard is alive if dropping the future would use it. Whatever cannot be followed counts
//! as no use, so a holder can be missed, but none is made up.

use std::ops::Range;

use foldhash::{HashMap, HashSet};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory};

use super::machine::{Machine, Value};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::x86;
use crate::x86::register::{RDI, RSI};

const MAX_STEPS: usize = 50_000;
const MAX_CALLS: usize = 256;
/// A function is left after this many jumps back.
const MAX_ROUNDS: usize = 64;

/// A call that drops a future.
#[derive(Clone, Copy, Debug)]
pub(super) struct Dropper {
    pub function: u64,
    pub argument: u64,
}

/// One path through the code.
#[derive(Clone)]
struct Path {
    address: u64,
    machine: Machine,
    callers: Vec<Caller>,
}

#[derive(Clone)]
struct Caller {
    return_address: u64,
    registers: [Value; 16],
    /// Those that its callee has made.
    rounds: usize,
}

enum Next {
    GoOn,
    UsesGuard,
    /// This function cannot be followed.
    Leave,
    End,
}

pub(super) struct DropGlue<'a> {
    modules: &'a Modules,
    factory: InstructionInfoFactory,
    /// Whether each function can return.
    returns: HashMap<u64, bool>,
}

impl<'a> DropGlue<'a> {
    pub fn new(modules: &'a Modules) -> Self {
        Self { modules, factory: InstructionInfoFactory::new(), returns: HashMap::default() }
    }

    /// Whether `dropper` uses the pointer at `word`. Only calls with an argument in one of `spans` can.
    pub fn uses(&mut self, memory: &mut Cache, dropper: Dropper, word: u64, spans: &[Range<u64>]) -> bool {
        let machine = Machine::calling_with(dropper.argument, word);
        let mut paths = vec![Path { address: dropper.function, machine, callers: Vec::new() }];
        let mut forks: HashSet<Vec<u64>> = HashSet::default();
        for _ in 0..MAX_STEPS {
            let Some(path) = paths.last_mut() else { break };
            let mut other: Option<Path> = None;
            let next = match self.instruction_at(path.address) {
                Some(instruction) => self.step(path, &instruction, (memory, spans), &mut other),
                None => Next::Leave,
            };
            let place = || path.callers.iter().map(|it| it.return_address).chain([path.address]).collect();
            let has_ended = match next {
                Next::UsesGuard => return true,
                Next::GoOn => other.is_some() && !forks.insert(place()),
                Next::Leave => path.callers.pop().map(|caller| path.skip_call(&caller)).is_none(),
                Next::End => true,
            };
            if has_ended { drop(paths.pop()) } else { paths.extend(other) }
        }
        false
    }

    fn instruction_at(&self, address: u64) -> Option<Instruction> {
        let image = self.modules.at(address)?.image.as_ref()?;
        let code = image.elf.loaded_from(address.wrapping_sub(image.bias))?;
        Some(Decoder::with_ip(64, &code.bytes, address, DecoderOptions::NONE).decode())
            .filter(|it| !it.is_invalid())
    }

    /// What follows the call of a function that never returns is other code.
    fn can_return(&mut self, function: u64) -> bool {
        let look = || {
            let image = self.modules.at(function)?.image.as_ref()?;
            let start = function.wrapping_sub(image.bias);
            let range = image.table.function_range(start)?;
            Some(x86::instructions_in(&image.elf, start..range.end).any(|it| match it.flow_control() {
                FlowControl::Return | FlowControl::IndirectBranch => true,
                FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch => {
                    !range.contains(&it.near_branch64())
                }
                _ => false,
            }))
        };
        *self.returns.entry(function).or_insert_with(|| look().unwrap_or(false))
    }

    /// `other` gets the other side of a branch that can go either way.
    fn step(
        &mut self,
        path: &mut Path,
        instruction: &Instruction,
        (memory, spans): (&mut Cache, &[Range<u64>]),
        other: &mut Option<Path>,
    ) -> Next {
        let machine = &mut path.machine;
        path.address = instruction.next_ip();
        let mut target =
            || x86::target(instruction).or_else(|| machine.operand(instruction, 0, memory).number());
        match instruction.flow_control() {
            FlowControl::Next if machine.locks_guard(instruction) => return Next::UsesGuard,
            FlowControl::Next => machine.step(instruction, memory, &mut self.factory),
            FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => {
                return target().map_or(Next::Leave, |target| path.jump(target));
            }
            FlowControl::ConditionalBranch => match machine.condition(instruction) {
                Value::Known(0, _) => {}
                Value::Known(..) => return path.jump(instruction.near_branch64()),
                Value::Opaque => *other = Some(Path { address: instruction.near_branch64(), ..path.clone() }),
                Value::Lost => return Next::Leave,
            },
            FlowControl::Call | FlowControl::IndirectCall => {
                let Some(callee) = target() else { return Next::Leave };
                if !self.can_return(callee) {
                    return Next::End;
                }
                if machine.get(RDI).is_from_guard() {
                    return Next::UsesGuard;
                }
                let caller = Caller { return_address: path.address, registers: machine.registers, rounds: 0 };
                let leads_on =
                    |at: u64| Machine::is_on_stack(at) || spans.iter().any(|span| span.contains(&at));
                let matters = [RDI, RSI].into_iter().filter_map(|it| machine.get(it).number()).any(leads_on);
                if matters && path.callers.len() < MAX_CALLS {
                    machine.push(Value::Opaque);
                    path.callers.push(caller);
                    path.address = callee;
                } else {
                    path.skip_call(&caller);
                }
            }
            FlowControl::Return => {
                let Some(caller) = path.callers.pop() else { return Next::End };
                machine.pop(memory);
                path.address = caller.return_address;
            }
            _ => return Next::End,
        }
        Next::GoOn
    }
}

impl Path {
    fn jump(&mut self, target: u64) -> Next {
        let is_back = target < self.address;
        self.address = target;
        let Some(caller) = self.callers.last_mut() else { return Next::GoOn };
        caller.rounds += usize::from(is_back);
        if caller.rounds > MAX_ROUNDS { Next::Leave } else { Next::GoOn }
    }

    fn skip_call(&mut self, caller: &Caller) {
        self.address = caller.return_address;
        self.machine.return_from_unseen(caller.registers);
    }
}
