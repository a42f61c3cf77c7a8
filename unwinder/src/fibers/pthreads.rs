//! Threads that wait in glibc for a mutex or for another thread. It needs no symbols.
//!
//! Both are a `futex` call whose word says who is waited for. Other locks use that call too, but record no owner.

use foldhash::HashMap;
use libc::{FUTEX_CMD_MASK, FUTEX_LOCK_PI, FUTEX_TID_MASK, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAITERS};

use super::blocked::{Blocked, Holder, Party, Thing};
use super::{Detail, Stopped, Wait};
use crate::target::sleep::Call;
use crate::walk::Memory;

/// A thread's control block starts at its thread pointer, and has its id here.
const THREAD_ID: u64 = 0x2d0;
const CONTROL_BLOCK_SIZE: u64 = 0x900;
const MAX_THREAD_ID: u32 = 1 << 22;
/// The bits that a mutex's kind can have.
const KINDS: u32 = 0x3f3;

/// What each thread waits for, by its id. `calls` are the system calls that some of them are in.
pub(crate) fn waits(target: &mut Stopped<'_>, calls: &[(u32, Call)]) -> HashMap<u32, Wait> {
    let is_futex = |(_, call): &&(u32, Call)| call.number == libc::SYS_futex;
    if !calls.iter().any(|it| is_futex(&it)) {
        return HashMap::default();
    }
    let mut threads = Threads::default();
    for (&tid, (top, _)) in target.tids.iter().zip(&target.threads) {
        let block = Some(top.thread_pointer).filter(|&block| target.memory.read_word(block) == Some(block));
        let inner_id = block.and_then(|block| target.memory.read_array(block.wrapping_add(THREAD_ID)));
        threads.by_inner_id.extend(inner_id.map(|id| (u32::from_le_bytes(id), tid)));
        threads.blocks.extend(block.map(|block| (block, tid)));
    }
    threads.blocks.sort_unstable();

    let mut waits: HashMap<u32, Wait> = HashMap::default();
    let mut owners: HashMap<u64, u32> = HashMap::default();
    let mut blocked: Vec<Blocked> = Vec::new();
    for &(tid, call) in calls.iter().filter(is_futex) {
        let [word, _, _, timeout, ..] = call.arguments;
        let (wait, need) = if let Some(owner) = threads.owner_of_mutex(target, &call) {
            owners.extend(threads.by_inner_id.get(&owner).map(|&owner| (word, owner)));
            (Wait { detail: Detail::Address, ..Wait::new("mutex".into(), Some(word)) }, Thing::Lock(word))
        } else if let Some(joined) = threads.joined(target, &call).filter(|&joined| joined != tid) {
            (Wait::new("thread".into(), Some(joined.into())), Thing::End(Party::Thread(joined)))
        } else {
            continue;
        };
        waits.insert(tid, wait.clone());
        let party = Party::Thread(tid);
        blocked.extend((timeout == 0).then(|| Blocked {
            party,
            wait,
            frame: None,
            needs: vec![need],
            keeps: Vec::new(),
        }));
    }
    let first = target.ties.blocked.len();
    target.ties.blocked.extend(blocked);
    for (lock, owner) in owners {
        let party = Party::Thread(owner);
        target.ties.holders.push(Holder { lock, party, frame: None, wait: waits.get(&owner).cloned() });
        let of_owner = target.ties.blocked.iter_mut().skip(first).filter(|it| it.party == party);
        of_owner.for_each(|it| it.keeps.push(Thing::Lock(lock)));
    }
    waits
}

#[derive(Default)]
struct Threads {
    /// In a container a thread has another id for itself.
    by_inner_id: HashMap<u32, u32>,
    /// Each control block and its thread, in order.
    blocks: Vec<(u64, u32)>,
}

impl Threads {
    /// By its own id. It may have exited.
    fn owner_of_mutex(&self, target: &mut Stopped<'_>, call: &Call) -> Option<u32> {
        let [word, operation, expected, timeout, ..] = call.arguments;
        let bytes: [u8; 20] = target.memory.read_array(word)?;
        let [lock, _count, owner, users, kind] =
            std::array::from_fn(|it| u32::from_le_bytes(bytes.as_chunks().0[it]));
        // A robust mutex, or one that passes on priority, has the owner in its word too.
        let names_owner = lock & FUTEX_TID_MASK == owner && lock & FUTEX_WAITERS != 0;
        let is_contended = lock == expected as u32 && (lock == 2 || names_owner);
        // Rust's locks wait with a bitset, and what follows their word is the program's.
        let fits = match operation as i32 & FUTEX_CMD_MASK {
            FUTEX_WAIT => is_contended,
            FUTEX_WAIT_BITSET => is_contended && (timeout != 0 || names_owner),
            FUTEX_LOCK_PI => names_owner,
            _ => false,
        };
        let is_mutex = fits && word.is_multiple_of(8) && (1..1 << 16).contains(&users) && kind & !KINDS == 0;
        (is_mutex && (1..MAX_THREAD_ID).contains(&owner)).then_some(owner)
    }

    /// The kernel clears a word of a thread's control block when that ends.
    fn joined(&self, target: &mut Stopped<'_>, call: &Call) -> Option<u32> {
        let [word, operation, expected, ..] = call.arguments;
        let &(block, tid) = self.blocks[..self.blocks.partition_point(|&(block, _)| block <= word)].last()?;
        let is_join = match operation as i32 {
            // The locks in the block are private, but the kernel's wake-up is not.
            operation if operation & libc::FUTEX_PRIVATE_FLAG != 0 => false,
            operation => matches!(operation & FUTEX_CMD_MASK, FUTEX_WAIT | FUTEX_WAIT_BITSET),
        };
        let has_not_ended =
            expected as u32 != 0 && target.memory.read_array(word) == Some((expected as u32).to_le_bytes());
        (is_join && has_not_ended && word - block < CONTROL_BLOCK_SIZE).then_some(tid)
    }
}
