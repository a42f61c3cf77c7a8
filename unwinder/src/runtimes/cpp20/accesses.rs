//! Follows the pointer to the frame through a function that resumes or destroys a coroutine. That is its only argument.

use std::collections::BTreeMap;
use std::ops::Range;

use iced_x86::{Instruction, Mnemonic, OpKind};

use crate::elf::Elf;
use crate::x86::register::{RDI, RSP};
use crate::x86::{self, Base, Domain, Flow, Operand, Operation, Worklist};

const MAX_STEPS: usize = 200_000;
/// The offset that rsp is given when it is realigned, far from any slot that was known before.
const REALIGNED: i32 = -1 << 28;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Value {
    Unknown,
    /// The frame's address, or rsp at the function's start, plus this offset.
    Frame(i32),
    Stack(i32),
    Constant(i32),
}

impl Value {
    fn plus(self, offset: i32) -> Self {
        match self {
            Self::Unknown => self,
            Self::Frame(it) => Self::Frame(it.wrapping_add(offset)),
            Self::Stack(it) => Self::Stack(it.wrapping_add(offset)),
            Self::Constant(it) => Self::Constant(it.wrapping_add(offset)),
        }
    }
}

#[derive(Clone, PartialEq)]
struct State {
    registers: [Value; 16],
    /// The words of the stack that point into the frame: the offsets of each, and of what it points to.
    spills: Vec<(i32, i32)>,
}

impl Domain for State {
    fn join(&mut self, other: &Self) -> bool {
        let before = (self.registers, self.spills.len());
        for (ours, _) in
            self.registers.iter_mut().zip(other.registers).filter(|(ours, theirs)| **ours != *theirs)
        {
            *ours = Value::Unknown;
        }
        self.spills.retain(|spill| other.spills.contains(spill));
        before != (self.registers, self.spills.len())
    }
}

impl State {
    /// What an operand in memory is the address of, and its size.
    fn address(&self, operand: Operand) -> Option<(Value, u8)> {
        let Operand::Memory(Base::Register(base), offset, size) = operand else { return None };
        Some((self.registers[usize::from(base)].plus(offset), size))
    }

    fn read(&self, operand: Operand) -> Value {
        match (operand, self.address(operand)) {
            (Operand::Register(register), _) => self.registers[usize::from(register)],
            (Operand::Part(register, _), _) => match self.registers[usize::from(register)] {
                constant @ Value::Constant(_) => constant,
                _ => Value::Unknown,
            },
            (Operand::Constant(constant), _) => Value::Constant(constant),
            (_, Some((Value::Stack(slot), 8))) => self
                .spills
                .iter()
                .find(|&&(at, _)| at == slot)
                .map_or(Value::Unknown, |&(_, offset)| Value::Frame(offset)),
            _ => Value::Unknown,
        }
    }

    fn apply(&mut self, operation: Operation) {
        let top = self.registers[usize::from(RSP)];
        let result = match operation {
            Operation::Move { to, from, plus } => Some((to, self.read(from).plus(plus))),
            Operation::Push(_, bytes) => Some((Operand::Register(RSP), top.plus(-bytes))),
            Operation::Pop(_, bytes) => Some((Operand::Register(RSP), top.plus(bytes))),
            Operation::Align { register: RSP, .. } => Some((Operand::Register(RSP), Value::Stack(REALIGNED))),
            _ => None,
        };
        operation.writes().iter().for_each(|it| self.registers[usize::from(it)] = Value::Unknown);
        match result.map(|(to, value)| (to, self.address(to), value)) {
            Some(
                (Operand::Register(to), _, value) | (Operand::Part(to, _), _, value @ Value::Constant(_)),
            ) => self.registers[usize::from(to)] = value,
            Some((_, Some((Value::Stack(slot), _)), value)) => {
                self.spills.retain(|&(at, _)| at != slot);
                if let Value::Frame(offset) = value {
                    self.spills.push((slot, offset));
                }
            }
            _ => {}
        }
    }
}

/// One instruction's use of a field of the frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Access {
    pub instruction: u64,
    pub field: Field,
    /// The constant that it stores, if it does.
    pub constant: Option<i32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Field {
    pub offset: u64,
    pub size: u8,
}

/// Where a function keeps a pointer into the frame at one instruction.
pub(super) enum Keeper {
    Register(u8),
    /// The word at this offset from rsp.
    Slot(i32),
}

pub(super) struct Accesses {
    instructions: BTreeMap<u64, Instruction>,
    states: Worklist<State>,
}

impl Accesses {
    pub fn of(elf: &Elf, function: Range<u64>) -> Self {
        let all = x86::decode_range(elf, function.clone());
        let instructions: BTreeMap<u64, Instruction> = all.iter().map(|&it| (it.ip(), it)).collect();
        let mut entry = State { registers: [Value::Unknown; 16], spills: Vec::new() };
        (entry.registers[usize::from(RDI)], entry.registers[usize::from(RSP)]) =
            (Value::Frame(0), Value::Stack(0));
        let (mut states, mut at_table, mut unreached) =
            (Worklist::starting_at(function.start, &entry), None::<State>, all.iter());
        while states.steps() < MAX_STEPS {
            let Some((address, mut state)) = states.pop() else {
                // Code that no direct jump leads to is taken for a case of the jump table by which the index is dispatched.
                let case = unreached.find(|it| states.state(it.ip()).is_none() && !x86::is_filler(it));
                let Some((case, state)) = case.zip(at_table.as_ref()) else { break };
                states.reach(case.ip(), state);
                continue;
            };
            let Some(instruction) = instructions.get(&address) else { continue };
            let flow = Flow::of(instruction);
            state.apply(Operation::of(instruction));
            if flow == Flow::Jump(None) && at_table.is_none() && is_through_table(&instructions, instruction)
            {
                at_table = Some(state.clone());
            }
            successors(instruction, flow).for_each(|next| states.reach(next, &state));
        }
        Self { instructions, states }
    }

    /// Each use of the frame, in the order of the instructions.
    pub fn all(&self) -> impl Iterator<Item = Access> {
        self.instructions.values().filter(|it| it.mnemonic() != Mnemonic::Lea).filter_map(|instruction| {
            let state = self.states.state(instruction.ip())?;
            let mut operands = (0..instruction.op_count()).map(|index| Operand::of(instruction, index));
            let (Value::Frame(offset), size) = operands.find_map(|operand| state.address(operand))? else {
                return None;
            };
            let constant = match Operation::of(instruction) {
                Operation::Move { to: Operand::Memory(..), from, plus: 0 } => Some(state.read(from)),
                _ => None,
            };
            let constant = if let Some(Value::Constant(constant)) = constant { Some(constant) } else { None };
            Some(Access {
                instruction: instruction.ip(),
                field: Field { offset: offset.try_into().ok()?, size },
                constant,
            })
        })
    }

    /// The field whose lowest bit the function sets as it starts, as gcc's destroy function does to the index.
    pub fn marked_field(&self) -> Option<Field> {
        const MARK_IS_WITHIN: usize = 10;
        let is_mark =
            |it: &Instruction| it.mnemonic() == Mnemonic::Or && Operand::of(it, 1) == Operand::Constant(1);
        let first = self.all().next().filter(|first| first.field.size == 2)?;
        self.instructions.values().take(MARK_IS_WITHIN).any(is_mark).then_some(first.field)
    }

    /// Whether the function can return from `address` with no call and no store to the frame. If a call comes just before, the
    /// coroutine has suspended already: the call is of `await_suspend`, or resumes another coroutine in place of a jump.
    pub fn has_suspended_at(&self, address: u64) -> bool {
        let stores = Vec::from_iter(self.all().filter(|it| it.constant.is_some()).map(|it| it.instruction));
        let mut paths = Worklist::starting_at(address, &());
        while let Some((address, ())) = paths.pop() {
            let Some(instruction) = self.instructions.get(&address).filter(|_| !stores.contains(&address))
            else {
                continue;
            };
            match Flow::of(instruction) {
                Flow::Return => return true,
                Flow::Call(_) | Flow::SystemCall => {}
                flow => successors(instruction, flow).for_each(|next| paths.reach(next, &())),
            }
        }
        false
    }

    /// What points into the frame during the instruction that has `address`, each with its offset from the frame's start.
    pub fn keepers(&self, address: u64) -> Vec<(Keeper, i32)> {
        let state =
            self.instructions.range(..=address).next_back().and_then(|(&start, _)| self.states.state(start));
        let Some(State { registers, spills }) = state else { return Vec::new() };
        let in_register = |(register, &value): (u8, &Value)| {
            if let Value::Frame(offset) = value { Some((Keeper::Register(register), offset)) } else { None }
        };
        let mut keepers = Vec::from_iter((0..).zip(registers).filter_map(in_register));
        if let Value::Stack(top) = registers[usize::from(RSP)] {
            keepers
                .extend(spills.iter().map(|&(slot, offset)| (Keeper::Slot(slot.wrapping_sub(top)), offset)));
        }
        keepers
    }
}

/// Whether an indirect jump reads a table of addresses, or follows the instruction that reads one or adds one's start to a
/// distance. Any other is a tail call.
fn is_through_table(instructions: &BTreeMap<u64, Instruction>, jump: &Instruction) -> bool {
    let before = instructions.range(..jump.ip()).next_back().map_or(jump, |(_, it)| it);
    let adds_start = before.mnemonic() == Mnemonic::Add && before.op1_kind() == OpKind::Register;
    adds_start || [before, jump].iter().any(|it| it.memory_index_scale() == 8)
}

fn successors(instruction: &Instruction, flow: Flow) -> impl Iterator<Item = u64> {
    flow.jump_target().into_iter().chain(flow.falls_through().then(|| instruction.next_ip()))
}
