//! Finds the descriptor of an I/O source, by making the source ready and seeing which system call its future makes.

use crate::emulate::{AccessKind, Event, Sandbox};
use crate::model::WaitKind;
use crate::runtimes::polling::{Surroundings, libraries};
use crate::walk::Memory;

/// The bits of a `ScheduledIo`'s readiness for reading and for writing.
const READY: u64 = 0b11;
/// The most bytes from the start of a `ScheduledIo`'s allocation to its mutex.
const MAX_OFFSET_OF_LOCK: u64 = 192;

/// The kind of the source that the slot belongs to, and its descriptor.
pub(super) fn descriptor(sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>) -> Option<(WaitKind, u64)> {
    let (mut trial, lock, slot) = (around.start.clone(), around.lock()?, around.slot.address);
    let readiness = lock.wrapping_sub(8);
    let ready = sandbox.memory.read_word(readiness)? | READY;
    trial.write(sandbox, readiness, 8, ready).ok()?;
    // A future that waits in the source's list goes by a flag in its own node.
    let is_flag = |size: u8, address: u64| size == 1 && address.abs_diff(slot) <= 40 && address != lock;
    let mut under_lock = around.before().take_while(|access| access.kind != AccessKind::Atomic);
    if let Some(flag) =
        under_lock.find(|access| is_flag(access.size, access.address) && slot.abs_diff(lock) > 64)
    {
        trial.write(sandbox, flag.address, 1, 1).ok()?;
    }
    let mut numbers: Vec<u64> = Vec::new();
    let call = loop {
        match around.wakers.advance(sandbox, &mut trial, &mut Vec::new()).ok()? {
            Event::Access(access) if access.size == 4 => numbers.push(access.address),
            Event::SystemCall(call) if call.number != libc::SYS_futex => break call,
            _ => {}
        }
    };
    let (kind, descriptor) = libraries::source_of_call(call)?;
    // The call could be any that follows the wait. The source's own descriptor is stored beside its pointer to the lock.
    let is_of_source = |&address: &u64| {
        let beside = sandbox.memory.read_words::<7>((address & !7).wrapping_sub(32)).unwrap_or_default();
        sandbox.memory.read_array(address) == Some((descriptor as u32).to_le_bytes())
            && beside.iter().any(|&word| lock.wrapping_sub(word) <= MAX_OFFSET_OF_LOCK)
    };
    numbers.iter().rev().any(is_of_source).then_some((kind, descriptor))
}
