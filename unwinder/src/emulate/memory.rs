//! The emulator's view of memory: its own writes, laid over the target's bytes.

use foldhash::HashMap;
use iced_x86::Instruction;

use super::value::Value;
use crate::target::modules::Modules;
use crate::x86;

/// The top of the stack that a call starts on. No process has memory here.
pub(super) const SCRATCH_STACK_TOP: u64 = 0x4000_0000_0000_0000;
const SCRATCH_STACK_SIZE: u64 = 1 << 30;
const BLOCK: u64 = 16;

/// The target, as the emulator reads it.
pub(crate) trait AddressSpace {
    /// Reads `size` bytes, at most 16, at `address`. Returns `None` if the target has no memory there.
    fn read(&mut self, address: u64, size: usize) -> Option<Value>;

    /// Decodes the instruction at `address`. Returns `None` if there is no valid instruction there.
    fn instruction_at(&mut self, address: u64) -> Option<Instruction>;
}

/// Decodes the instruction at an address of the process, from its module's file.
pub(crate) fn instruction_at(modules: &Modules, address: u64) -> Option<Instruction> {
    let image = modules.at(address)?.image.as_ref()?;
    let code = image.elf.loaded_from(address.wrapping_sub(image.bias))?;
    Some(x86::decoder(&code.bytes, address).decode()).filter(|it| !it.is_invalid())
}

/// Whether `address` is on the emulator's own stack, whose bytes are unknown until they are written.
pub(crate) fn is_on_scratch_stack(address: u64) -> bool {
    SCRATCH_STACK_TOP.wrapping_sub(address) < SCRATCH_STACK_SIZE
}

/// The emulator's writes: maps the address of each aligned block to its contents and a mask of the bytes written.
#[derive(Clone, Default)]
pub(super) struct Overlay(HashMap<u64, (Value, u16)>);

/// Splits an access at a block's boundary. Each part is the block, the offset in the block, the offset in the access,
/// and the size.
fn parts(address: u64, size: usize) -> impl Iterator<Item = (u64, usize, usize, usize)> {
    let (block, offset) = (address - address % BLOCK, (address % BLOCK) as usize);
    let first = size.min(BLOCK as usize - offset);
    [(block, offset, 0, first), (block.wrapping_add(BLOCK), 0, first, size - first)]
        .into_iter()
        .filter(|it| it.3 > 0)
}

fn underneath(space: &mut dyn AddressSpace, address: u64, size: usize) -> Option<Value> {
    if is_on_scratch_stack(address) { Some(Value::unknown(size)) } else { space.read(address, size) }
}

impl Overlay {
    /// Each block that both overlays have: this one's value, the other's, and a bit for each byte that both have written.
    pub fn shared_blocks(&mut self, other: &Self) -> impl Iterator<Item = (&mut Value, Value, u16)> {
        self.0.iter_mut().filter_map(|(block, (own, written))| {
            other.0.get(block).map(|&(theirs, also_written)| (own, theirs, *written & also_written))
        })
    }

    /// Makes room for this many more blocks.
    pub fn reserve(&mut self, blocks: usize) {
        self.0.reserve(blocks);
    }

    pub fn read(&self, space: &mut dyn AddressSpace, address: u64, size: usize) -> Option<Value> {
        // Most reads are of an aligned word, which has been written whole or not at all.
        if size == 8 && address.is_multiple_of(8) {
            let offset = (address % BLOCK) as usize;
            match self
                .0
                .get(&(address - offset as u64))
                .map(|&(own, written)| (own, (written >> offset) as u8))
            {
                None | Some((_, 0)) => return underneath(space, address, 8),
                Some((own, u8::MAX)) => {
                    return Some(if offset == 0 { own.first(8) } else { own.slice(8, 8) });
                }
                Some(_) => {}
            }
        }
        let mut value = underneath(space, address, size)?;
        for (block, in_block, in_access, size) in parts(address, size) {
            let Some(&(own, written)) = self.0.get(&block) else { continue };
            let wanted = !u16::MAX.unbounded_shl(size as u32) << in_block;
            if written & wanted == wanted {
                value = value.with(in_access, size, own.slice(in_block, size));
                continue;
            }
            for byte in (0..size).filter(|byte| written >> (in_block + byte) & 1 == 1) {
                value = value.with(in_access + byte, 1, own.slice(in_block + byte, 1));
            }
        }
        Some(value)
    }

    /// Records a write in the overlay. Returns `None` if the target has no memory at `address`.
    pub fn write(
        &mut self,
        space: &mut dyn AddressSpace,
        address: u64,
        size: usize,
        value: Value,
    ) -> Option<()> {
        underneath(space, address, size)?;
        if size == 8 && address.is_multiple_of(8) {
            let offset = address % BLOCK;
            let (own, written) = self.0.entry(address - offset).or_default();
            *own = if offset == 0 { own.with(0, 8, value) } else { own.with(8, 8, value) };
            *written |= 0xff << offset;
            return Some(());
        }
        for (block, in_block, in_access, size) in parts(address, size) {
            let (own, written) = self.0.entry(block).or_default();
            *own = own.with(in_block, size, value.slice(in_access, size));
            *written |= !u16::MAX.unbounded_shl(size as u32) << in_block;
        }
        Some(())
    }
}
