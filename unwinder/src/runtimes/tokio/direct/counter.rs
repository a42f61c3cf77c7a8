//! Finds the variable from which tokio numbers its lists of tasks, one for each runtime and each `LocalSet`.
//!
//! That starts at 1, and is raised in a loop that skips zero. So is the variable that numbers the tasks.

use iced_x86::Mnemonic;

use crate::elf::Elf;
use crate::target::memory::Cache;
use crate::walk::Memory;
use crate::x86::{self, Flow};

/// The opcode of `xadd`, which comes after the prefixes for `lock` and for 64 bits.
const XADD: [u8; 2] = [0x0f, 0xc1];
const PREFIXES: u64 = 2;

/// The addresses in a file of the variables that are used so. An unoptimised build has none.
pub(crate) struct Counters(pub(super) Vec<u64>);

impl Counters {
    pub fn of(elf: &Elf) -> Self {
        let counter = |opcode: u64| {
            let mut code = x86::instructions(elf, opcode.checked_sub(PREFIXES)?);
            let add = code.next().filter(|it| it.mnemonic() == Mnemonic::Xadd && it.has_lock_prefix())?;
            let test = code.next().filter(|it| it.mnemonic() == Mnemonic::Test)?;
            let is_loop = matches!(Flow::of(&code.next()?), Flow::Branch(to) if to <= add.ip());
            let address = x86::slot(&add).filter(|_| is_loop && test.op0_register() == add.op1_register())?;
            (*elf.loaded_from(address)?.bytes.first_chunk()? == 1_u64.to_le_bytes()).then_some(address)
        };
        let mut addresses =
            Vec::from_iter(elf.search(&XADD, |segment| segment.executable).filter_map(counter));
        addresses.sort_unstable();
        addresses.dedup();
        Self(addresses)
    }

    /// How many lists have been made, or else a greater number: the highest counter is taken to be that of the tasks, and the
    /// next to be that of the lists.
    pub(super) fn lists_made(&self, memory: &mut Cache, bias: u64) -> Option<u64> {
        let values = self.0.iter().map(|address| memory.read_word(address.wrapping_add(bias)));
        let mut values: Vec<u64> = values.collect::<Option<_>>()?;
        values.sort_unstable();
        values.get(values.len().saturating_sub(2))?.checked_sub(1)
    }
}
