//! The target as a [`Trial`](super::Trial) sees it: its memory, memory that it lacks, and its decoded code.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use iced_x86::{Instruction, Mnemonic, OpKind};

use super::memory::{AddressSpace, instruction_at};
use super::stand_ins::{self, StandIn};
use super::value::Value;
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::x86::{Effects, Flow};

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
pub(super) struct Decoded {
    address: u64,
    pub instruction: Instruction,
    pub flow: Flow,
    /// How the instruction uses its operand in memory, if it has one.
    pub access: Option<AccessKind>,
    /// What is run in place of the function that starts here.
    pub stand_in: Option<StandIn>,
    /// The index of the entry that followed this one the last time, and likely will again.
    successor: usize,
}

/// What has been learnt of one process's code. It may be kept for as long as the process's modules stay the same.
#[derive(Default)]
pub(crate) struct Code {
    decoded: Vec<Decoded>,
    /// The index in `decoded` of each address, and of the last that was asked for.
    places: HashMap<u64, usize>,
    last: usize,
    stand_ins: HashMap<u64, StandIn>,
    /// The load biases of the modules whose stand-ins are known.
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
    pub(super) fn decoded_at(&mut self, address: u64) -> Option<&Decoded> {
        let Code { decoded, last, .. } = &*self.code;
        let guesses = decoded.get(*last).map(|entry| [entry.successor, *last]);
        let guess =
            guesses.and_then(|both| both.into_iter().find(|&index| decoded[index].address == address));
        self.code.last = guess.or_else(|| self.look_up(address))?;
        self.code.decoded.get(self.code.last)
    }

    fn look_up(&mut self, address: u64) -> Option<usize> {
        let index = self.code.places.get(&address).copied().or_else(|| self.decode(address))?;
        self.code.decoded[self.code.last].successor = index;
        Some(index)
    }

    #[cold]
    fn decode(&mut self, address: u64) -> Option<usize> {
        let (code, image) = (&mut *self.code, self.modules.at(address)?.image.as_ref()?);
        if code.modules.insert(image.bias) {
            for (function, stand_in) in stand_ins::find(self.modules, self.memory, image) {
                code.stand_ins.entry(function).or_insert(stand_in);
            }
        }
        let (instruction, index) = (instruction_at(self.modules, address)?, code.decoded.len());
        let (flow, access, stand_in) =
            (Flow::of(&instruction), access_kind(&instruction), code.stand_ins.get(&address));
        code.decoded.push(Decoded {
            address,
            instruction,
            flow,
            access,
            stand_in: stand_in.copied(),
            successor: index,
        });
        code.places.insert(address, index);
        Some(index)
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
