//! What `tests/fuzz` needs of this crate. Only its build has this module.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use iced_x86::Instruction;
use object::LittleEndian as LE;
use object::elf::{FileHeader64, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};

use crate::emulate::{AddressSpace, Machine, Stop, Value};
use crate::target::memory::ADDRESSES_READ;
use crate::x86;

/// The offsets in `core` of the words that `read` uses, and of the words just after those that are not zero.
pub fn words_used(core: &[u8], read: impl FnOnce()) -> Option<Vec<u64>> {
    const RECORD: u64 = 448;
    let swap = |noted: &Mutex<_>, new| {
        std::mem::replace(&mut *noted.lock().unwrap_or_else(PoisonError::into_inner), new)
    };
    swap(&ADDRESSES_READ, Some(BTreeSet::new()));
    read();
    let (addresses, mut offsets) = (swap(&ADDRESSES_READ, None)?, BTreeSet::<u64>::new());
    let segments = FileHeader64::<LE>::parse(core).ok()?.program_headers(LE, core).ok()?;
    for segment in segments.iter().filter(|it| it.p_type(LE) == PT_LOAD) {
        let (start, (offset, size)) = (segment.p_vaddr(LE), segment.file_range(LE));
        for first in addresses.range(start..start + size).map(|address| (offset + address - start) & !7) {
            let record = (first..(first + RECORD).min(offset + size)).step_by(8);
            offsets.extend(record.filter(|&at| at == first || core[at as usize..][..8] != [0; 8]));
        }
    }
    Some(offsets.into_iter().collect())
}

/// Memory that has the same bytes again and again, and whose upper half is not mapped.
struct Repeated<'a>(&'a [u8]);

impl Repeated<'_> {
    fn bytes_at(&self, address: u64) -> Option<[u8; 16]> {
        let first = address.checked_rem(self.0.len() as u64).filter(|_| address < 1 << 63)? as usize;
        Some(std::array::from_fn(|index| self.0[(first + index) % self.0.len()]))
    }
}

impl AddressSpace for Repeated<'_> {
    fn read(&mut self, address: u64, size: usize) -> Option<Value> {
        let mut bytes = self.bytes_at(address)?;
        bytes[size..].fill(0);
        Some(Value::of_bytes(bytes))
    }

    fn instruction_at(&mut self, address: u64) -> Option<Instruction> {
        Some(x86::decoder(&self.bytes_at(address)?, address).decode()).filter(|it| !it.is_invalid())
    }
}

/// Runs `bytes` in the emulator. They are also its data, and their last words its first registers.
pub fn emulate(bytes: &[u8]) {
    const STEPS: usize = 256;
    let (space, mut machine, mut budget) = (&mut Repeated(bytes), Machine::calling(0, &[]), STEPS);
    for (register, &word) in machine.registers.iter_mut().zip(bytes.as_rchunks().1.iter().rev()) {
        *register = u64::from_le_bytes(word).into();
    }
    let earlier = machine.clone();
    loop {
        match machine.run(space, &mut budget) {
            (_, instruction) if instruction.is_invalid() => return,
            (Stop::OutOfBudget, _) => return,
            (Stop::Loop, _) => _ = machine.forget_changes_since(&earlier),
            (_, instruction) => {
                machine.target(space, &instruction);
                if machine.step(space, &instruction).is_err() {
                    machine.skip(space, &instruction);
                }
            }
        }
    }
}
