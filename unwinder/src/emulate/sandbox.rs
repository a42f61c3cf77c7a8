//! The target as a [`Trial`](super::Trial) sees it: its memory, memory that it lacks, and its decoded code.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use iced_x86::{Instruction, Mnemonic, OpKind};

use super::library::{self, StandIn};
use super::memory::AddressSpace;
use super::value::Value;
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::x86::{self, Effects, Flow};

/// Where trials have their stacks and allocations. No process has memory here, and it reads as zeroes.
pub(super) const FRESH_START: u64 = 0x3000_0000_0000_0000;
pub(super) const FRESH_SIZE: u64 = 1 << 40;

/// Whether `address` is in a trial's own stack or allocations, and so not in the target.
pub(crate) fn is_fresh(address: u64) -> bool {
    address.wrapping_sub(FRESH_START) < FRESH_SIZE
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AccessKind {
    Load,
    /// A store, with or without a load of the same bytes.
    Store,
    Atomic,
}

/// What is at an address of code.
#[derive(Clone, Copy)]
pub(super) enum Decoded {
    /// An instruction, and how it uses its operand in memory, if it has one.
    Instruction(Instruction, Flow, Option<AccessKind>),
    StandIn(StandIn),
}

/// What has been learnt of one process's code. It may be kept for as long as the process's modules stay the same.
#[derive(Default)]
pub(crate) struct Code {
    decoded: HashMap<u64, Decoded>,
    /// The load biases of the modules whose stand-ins are in `decoded`.
    modules: HashSet<u64>,
    can_return: HashMap<u64, bool>,
}

pub(crate) struct Sandbox<'a> {
    pub modules: &'a Modules,
    /// The target's own memory, which has none of a trial's writes.
    pub memory: &'a mut Cache,
    /// The time on the target's monotonic clock.
    pub now: Option<Duration>,
    pub code: &'a mut Code,
}

impl Sandbox<'_> {
    #[inline]
    pub(super) fn decoded_at(&mut self, address: u64) -> Option<Decoded> {
        self.code.decoded.get(&address).copied().or_else(|| self.decode(address))
    }

    #[cold]
    fn decode(&mut self, address: u64) -> Option<Decoded> {
        let image = self.modules.at(address)?.image.as_ref()?;
        if self.code.modules.insert(image.bias) {
            for (function, stand_in) in library::stand_ins(self.modules, self.memory, image) {
                self.code.decoded.entry(function).or_insert(Decoded::StandIn(stand_in));
            }
        }
        let instruction = instruction_at(self.modules, address)?;
        let decoded = Decoded::Instruction(instruction, Flow::of(&instruction), access_kind(&instruction));
        Some(*self.code.decoded.entry(address).or_insert(decoded))
    }

    /// Whether the function at `address` may return. One that panics or aborts does not.
    pub fn can_return(&mut self, address: u64) -> bool {
        *self
            .code
            .can_return
            .entry(address)
            .or_insert_with(|| self.modules.can_return(address) != Some(false))
    }
}

impl AddressSpace for Sandbox<'_> {
    #[inline]
    fn read(&mut self, address: u64, size: usize) -> Option<Value> {
        if is_fresh(address) {
            return Some(Value::default());
        }
        if size == 8 {
            return self.memory.read_array(address).map(|bytes| u64::from_le_bytes(bytes).into());
        }
        let mut bytes = [0; 16];
        self.memory.read(address, &mut bytes[..size]).map(|()| Value::of_bytes(bytes))
    }

    fn instruction_at(&mut self, address: u64) -> Option<Instruction> {
        instruction_at(self.modules, address)
    }
}

/// Decodes the instruction at an address of the process, from its module's file.
pub(crate) fn instruction_at(modules: &Modules, address: u64) -> Option<Instruction> {
    let image = modules.at(address)?.image.as_ref()?;
    let code = image.elf.loaded_from(address.wrapping_sub(image.bias))?;
    Some(x86::decoder(&code.bytes, address).decode()).filter(|it| !it.is_invalid())
}

fn access_kind(instruction: &Instruction) -> Option<AccessKind> {
    let index = instruction.op_kinds().position(|kind| kind == OpKind::Memory);
    let index = index.filter(|_| Flow::of(instruction) == Flow::Next)?;
    let effects = Effects::of(instruction);
    if instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg {
        Some(AccessKind::Atomic)
    } else if index == 0 && effects.writes_first_operand {
        Some(AccessKind::Store)
    } else {
        (effects.operands_read >> index & 1 == 1).then_some(AccessKind::Load)
    }
}
