//! musl, the C library of Alpine and of static Rust programs: how to tell it, and the waits of its threads.
//!
//! musl has no CFI, so its rows are derived. Only its mutexes of a kind other than the default record their owner.

use libc::{FUTEX_CMD_MASK, FUTEX_LOCK_PI, FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAIT, FUTEX_WAITERS};

use crate::elf::Elf;
use crate::target::memory::Cache;
use crate::target::sleep::Call;
use crate::walk::Memory;

/// `xor rbp, rbp; mov rdi, rsp; lea rsi, [_DYNAMIC]`, with which both a program and the loader begin.
const START: [u8; 9] = [0x48, 0x31, 0xed, 0x48, 0x89, 0xe7, 0x48, 0x8d, 0x35];
/// The offset of a thread's id in its control block, which starts at the thread pointer. It holds from musl 1.2.2.
const THREAD_ID: u64 = 48;
/// The offset there of the word that a join waits on, and that word's value while the thread can be joined.
const DETACH_STATE: u64 = 56;
const JOINABLE: u32 = 2;
/// The bits that may be set in a mutex's first word, and those that make it record its owner: recursive, error-checking,
/// robust and priority-inheriting.
const KINDS: u32 = 0x8f;
const KINDS_WITH_OWNER: u32 = 0x0f;

/// Whether the file is musl's loader, which is also its library, or a program that is linked with musl.
pub(super) fn starts(elf: &Elf) -> bool {
    elf.loaded_from(elf.entry()).is_some_and(|code| code.bytes.starts_with(&START))
}

fn number_at(memory: &mut Cache, address: u64) -> Option<u32> {
    memory.read_array(address).map(u32::from_le_bytes)
}

/// The control block of a thread other than the first, whose outermost frame is at `root_sp`. The kernel does not say where
/// a sleeping thread's block is. It follows the stack and the thread-locals, and is in a ring with the other blocks.
pub(super) fn control_block(memory: &mut Cache, root_sp: u64) -> Option<u64> {
    const MAX_THREAD_LOCALS: u64 = 1 << 16;
    const PREVIOUS: u64 = 16;
    for block in (root_sp & !7..root_sp.saturating_add(MAX_THREAD_LOCALS)).step_by(8) {
        if let [itself, _, _, next] = memory.read_words(block)?
            && itself == block
            && memory.read_word(next.wrapping_add(PREVIOUS)) == Some(block)
        {
            return Some(block);
        }
    }
    None
}

/// The id that the thread with this control block has in its own PID namespace.
pub(super) fn thread_id(memory: &mut Cache, block: u64) -> Option<u32> {
    // Older versions have a second canary here. Nothing sets that one.
    number_at(memory, block.wrapping_add(THREAD_ID)).filter(|&id| id != 0)
}

/// The address of the mutex that `call` waits for, and its owner's id if the mutex records that.
pub(super) fn wanted_mutex(memory: &mut Cache, call: &Call) -> Option<(u64, Option<u32>)> {
    let [word, operation, expected, ..] = call.arguments;
    let mutex = word.checked_sub(4).filter(|mutex| mutex.is_multiple_of(8))?;
    let [kind, lock, waiters] = [0, 4, 8].map(|offset| number_at(memory, mutex.wrapping_add(offset)));
    let (kind, lock, waiters) = (kind?, lock?, waiters?);
    let is_waited_for = match operation as i32 & FUTEX_CMD_MASK {
        FUTEX_WAIT => lock == expected as u32 && (1..1 << 16).contains(&waiters),
        command => command == FUTEX_LOCK_PI,
    };
    let owner = lock & FUTEX_TID_MASK;
    match kind & KINDS_WITH_OWNER {
        _ if !is_waited_for || lock & FUTEX_WAITERS == 0 || kind & !KINDS != 0 => None,
        0 => (owner == libc::EBUSY as u32).then_some((mutex, None)),
        // When its owner exits, a mutex forgets who that was.
        _ if owner == 0 => (lock & FUTEX_OWNER_DIED != 0).then_some((mutex, None)),
        _ => (1..1 << 22).contains(&owner).then_some((mutex, Some(owner))),
    }
}

/// The control block of the thread that `call` joins.
pub(super) fn joined_block(memory: &mut Cache, call: &Call) -> Option<u64> {
    let [word, operation, expected, ..] = call.arguments;
    let block = word.checked_sub(DETACH_STATE)?;
    let is_join = operation as i32 & FUTEX_CMD_MASK == FUTEX_WAIT && expected as u32 == JOINABLE;
    (is_join && memory.read_word(block) == Some(block) && number_at(memory, word) == Some(JOINABLE))
        .then_some(block)
}
