//! Finds threads that wait in the C library for a mutex, a read-write lock's writer, or another thread. No symbols are needed.
//!
//! Each wait is a `futex` call whose word leads to the awaited thread. Other locks use `futex` too, but record no owner.
//! The layouts here are glibc's. `musl.rs` has musl's.

use std::collections::BTreeMap;

use foldhash::HashMap;
use libc::{
    FUTEX_CMD_MASK, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_TID_MASK, FUTEX_WAIT, FUTEX_WAIT_BITSET,
    FUTEX_WAITERS,
};

use super::musl;
use crate::fibers::mentions::Mentions;
use crate::fibers::{Context, ThreadStack};
use crate::model::graph::{Blocked, Evidence, Hold, Holder, Needs, Resource, WaitGraph};
use crate::model::{Detail, Wait, WaitKind};
use crate::target::memory::Cache;
use crate::target::sleep::Call;
use crate::walk::Memory;

/// The offset of a thread's id in its control block, which starts at the thread pointer.
const THREAD_ID: u64 = 0x2d0;
const CONTROL_BLOCK_SIZE: u64 = 0x900;
const MAX_THREAD_ID: u32 = 1 << 22;
/// The bits that may be set in the `__kind` field of a `pthread_mutex_t`. With any other bit set, it is not a mutex.
const KINDS: u32 = 0x3f3;
const PASSES_ON_PRIORITY: u32 = 0x20;
/// Identifies glibc's function that locks a priority-inheritance mutex: the text of one of its assertions starts like this.
const IN_SLOW_LOCK: [u8; 12] = *b"e != EDEADLK";

/// A thread's wait for a lock that records its owner.
struct LockWait {
    kind: WaitKind,
    lock: u64,
    /// The owner's thread id in its own PID namespace. The owner may have exited. Zero if it is not recorded.
    owner: u32,
}

/// The first words of a `pthread_mutex_t` that is locked.
struct Mutex {
    word: u32,
    owner: u32,
    kind: u32,
}

impl Mutex {
    fn at(memory: &mut Cache, address: u64) -> Option<Self> {
        let [word, count, owner, users, kind] = numbers_at(memory, address)?;
        // A plain mutex keeps no count. That tells it from the lock of a `FILE`, which has one.
        let is_of_known_kind = kind & !KINDS == 0 && (kind != 0 || count == 0);
        let is_mutex = address.is_multiple_of(8) && (1..1 << 16).contains(&users) && is_of_known_kind;
        (is_mutex && (1..MAX_THREAD_ID).contains(&owner)).then_some(Self { word, owner, kind })
    }

    /// Whether the futex word has the owner's id and the waiters bit, as in a robust or priority-inheritance mutex.
    fn word_names_owner(&self) -> bool {
        self.word & FUTEX_TID_MASK == self.owner && self.word & FUTEX_WAITERS != 0
    }
}

fn numbers_at<const N: usize>(memory: &mut Cache, address: u64) -> Option<[u32; N]> {
    let mut numbers = [[0; 4]; N];
    memory.read(address, numbers.as_flattened_mut())?;
    Some(numbers.map(u32::from_le_bytes))
}

/// Each thread's wait, by thread id, and the wait-for graph. `calls` has the system call of each thread that is in one.
pub(crate) fn waits(cx: &mut Context<'_>, calls: &[(u32, Call)]) -> (HashMap<u32, Wait>, WaitGraph) {
    let is_futex = |(_, call): &&(u32, Call)| call.may_be_futex();
    let (mut waits, mut graph) = (HashMap::<u32, Wait>::default(), WaitGraph::default());
    if !calls.iter().any(|it| is_futex(&it)) {
        return (waits, graph);
    }
    let is_musl = cx.modules.images().any(|image| musl::starts(&image.elf));
    let mut threads = Threads {
        is_musl,
        places: cx.threads.iter().map(|it| it.tid).zip(0..).collect(),
        ..Threads::default()
    };
    for &ThreadStack { tid, ref top, .. } in &cx.threads {
        let block = top.thread_pointer;
        if cx.memory.read_word(block) == Some(block) {
            threads.blocks.push((block, tid));
            let inner_id = match is_musl {
                true => musl::thread_id(&mut cx.memory, block),
                false => cx.memory.read_array(block.wrapping_add(THREAD_ID)).map(u32::from_le_bytes),
            };
            threads.by_inner_id.extend(inner_id.map(|inner_id| (inner_id, tid)));
        }
    }
    threads.blocks.sort_unstable();

    let mut lock_waits: HashMap<u32, LockWait> = HashMap::default();
    for (tid, call) in calls.iter().filter(is_futex) {
        let of_mutex = |lock: u64, owner: u32| LockWait { kind: WaitKind::Mutex, lock, owner };
        let wait = match is_musl {
            true => musl::wanted_mutex(&mut cx.memory, call)
                .map(|(lock, owner)| of_mutex(lock, owner.unwrap_or(0))),
            false => owner_of_glibcs(&mut cx.memory, call)
                .map(|owner| of_mutex(call.arguments[0], owner))
                .or_else(|| threads.wait_for_writer(cx, call)),
        };
        lock_waits.extend(wait.map(|wait| (*tid, wait)));
    }
    let mut slow_locks = Mentions::new(|memory, text| memory.read_array(text) == Some(IN_SLOW_LOCK));
    for (tid, call) in calls.iter().filter(is_futex) {
        let wait = threads.refused_wait(cx, (*tid, call), &lock_waits, &mut slow_locks);
        lock_waits.extend(wait.map(|wait| (*tid, wait)));
    }

    let mut owners: HashMap<u64, u32> = HashMap::default();
    let mut blocked: BTreeMap<u32, Blocked> = BTreeMap::new();
    for &(tid, call) in calls.iter().filter(is_futex) {
        let (wait, need) = if let Some(&LockWait { kind, lock, owner }) = lock_waits.get(&tid) {
            // The owner of a lock in shared memory may be in another container, and have the id of one of our threads.
            if let Some(&owner) = threads.by_inner_id.get(&owner).filter(|_| !cx.is_shared(lock)) {
                owners.insert(lock, owner);
            }
            (Wait::new(kind, Some(lock)).with(Detail::Address), Resource::Lock((cx.pid, lock)))
        } else if let Some(joined) = threads.joined(cx, &call).filter(|&joined| joined != tid) {
            (Wait::new(WaitKind::Thread, Some(joined.into())), Resource::End(cx.thread(joined)))
        } else {
            continue;
        };
        waits.insert(tid, wait.clone());
        let [_, _, _, timeout, ..] = call.arguments;
        let evidence = if timeout == 0 { Evidence::Futex } else { Evidence::Cancellable };
        let (party, needs) = (cx.thread(tid), Needs::AllOf(vec![need]));
        blocked.insert(tid, Blocked { party, wait, frame: None, needs, keeps: Vec::new(), evidence });
    }
    for (lock, owner) in owners {
        let (lock, party) = ((cx.pid, lock), cx.thread(owner));
        graph.holders.push(Holder {
            lock,
            party,
            frame: None,
            wait: waits.get(&owner).cloned(),
            hold: Hold::Plain,
        });
        if let Some(blocked) = blocked.get_mut(&owner) {
            blocked.keeps.push(Resource::Lock(lock));
        }
    }
    graph.blocked.extend(blocked.into_values());
    (waits, graph)
}

/// If a futex call waits for a mutex that records its owner, the mutex's address, and the owner's id in its own PID namespace.
pub(crate) fn owned_mutex(memory: &mut Cache, call: &Call) -> Option<(u64, u32)> {
    let of_glibc = owner_of_glibcs(memory, call).map(|owner| (call.arguments[0], owner));
    of_glibc.or_else(|| musl::wanted_mutex(memory, call).and_then(|(mutex, owner)| Some((mutex, owner?))))
}

fn owner_of_glibcs(memory: &mut Cache, call: &Call) -> Option<u32> {
    let [lock, operation, expected, timeout, ..] = call.arguments;
    let mutex = Mutex::at(memory, lock)?;
    let is_contended = mutex.word == expected as u32 && (mutex.word == 2 || mutex.word_names_owner());
    // Rust's locks use `FUTEX_WAIT_BITSET`, and with the data after them can look like a mutex. So that operation counts only
    // in the cases where glibc uses it: with a timeout, or on a word that has the owner's id.
    let fits = match operation as i32 & FUTEX_CMD_MASK {
        FUTEX_WAIT => is_contended,
        FUTEX_WAIT_BITSET => is_contended && (timeout != 0 || mutex.word_names_owner()),
        FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => mutex.word_names_owner(),
        _ => false,
    };
    fits.then_some(mutex.owner)
}

/// The address and the first word of a `pthread_rwlock_t` that readers hold, if `call` is a writer's wait for that lock.
pub(super) fn lock_of_readers(memory: &mut Cache, call: &Call) -> Option<(u64, u32)> {
    /// In the first word: the "write phase" and "write-locked" bits, and the count of readers from this bit up.
    const READERS_SHIFT: u32 = 3;
    let [word, operation, expected, ..] = call.arguments;
    let lock = (word & !7).checked_sub(8)?;
    // The first writer sleeps on the third word until the phase changes, and any other on the fourth.
    let [state, _, phase @ 2, writers @ (1 | 3), 0, 0, 0, 0 | 1] = numbers_at(memory, lock)? else {
        return None;
    };
    let is_awaited = expected as u32 == if word.is_multiple_of(8) { phase } else { writers };
    let fits = operation as i32 & FUTEX_CMD_MASK == FUTEX_WAIT_BITSET
        && state & 3 == 2
        && state >> READERS_SHIFT > 0;
    (fits && is_awaited).then_some((lock, state))
}

#[derive(Default)]
struct Threads {
    is_musl: bool,
    /// Each thread's id as we see it, by its id in its own PID namespace. The two differ in a container.
    by_inner_id: HashMap<u32, u32>,
    /// Each thread's index in `Context::threads`, by thread id.
    places: HashMap<u32, usize>,
    /// The address of each control block, with its thread's id, sorted by address.
    blocks: Vec<(u64, u32)>,
}

impl Threads {
    /// The wait, if `call` waits for the writer of a `pthread_rwlock_t`, which records its writer. Readers sleep on the
    /// lock's third word, and other writers on its fourth.
    fn wait_for_writer(&self, cx: &mut Context<'_>, call: &Call) -> Option<LockWait> {
        /// Two flag bits: "write phase" and "write-locked" in the first word; "taken" and "waited for" in a futex word.
        const BOTH_FLAGS: u32 = 3;
        let [word, operation, expected, ..] = call.arguments;
        if operation as i32 & FUTEX_CMD_MASK != FUTEX_WAIT_BITSET || expected as u32 != BOTH_FLAGS {
            return None;
        }
        let lock = (word & !7).checked_sub(8)?;
        let [state, _, phase @ (1 | 3), writers @ (1 | 3), 0, 0, owner, 0 | 1] =
            numbers_at(&mut cx.memory, lock)?
        else {
            return None;
        };
        let waited_on = if word.is_multiple_of(8) { phase } else { writers };
        let fits = state & BOTH_FLAGS == BOTH_FLAGS && waited_on == BOTH_FLAGS;
        let is_plausible = self.by_inner_id.contains_key(&owner) || cx.is_shared(lock);
        (fits && is_plausible).then_some(LockWait { kind: WaitKind::RwLock, lock, owner })
    }

    /// The thread's wait for a priority-inheritance mutex, if the kernel refused it because it would deadlock. glibc then
    /// sleeps for ever on a word of its own frame, so that frame and the registers are searched for the mutex's address.
    fn refused_wait(
        &self,
        cx: &mut Context<'_>,
        (tid, call): (u32, &Call),
        others: &HashMap<u32, LockWait>,
        slow_locks: &mut Mentions,
    ) -> Option<LockWait> {
        const MAX_DEPTH: u64 = 512;
        let [word, _, expected, timeout, ..] = call.arguments;
        if (expected as u32, timeout) != (0, 0) || word.wrapping_sub(call.sp) > MAX_DEPTH {
            return None;
        }
        let ThreadStack { top, frames, .. } = &cx.threads[*self.places.get(&tid)?];
        let [frame, caller] = frames.windows(2).find(|pair| pair[1].sp > word)? else { return None };
        if !slow_locks.is_in(cx.modules, &mut cx.memory, frame) {
            return None;
        }
        let mut pointers = Vec::from_iter((0..16).filter_map(|number| top.get(number)));
        let slots = (call.sp..caller.sp.min(word.saturating_add(MAX_DEPTH))).step_by(8);
        pointers.extend(slots.filter_map(|slot| cx.memory.read_word(slot)));
        let steps_back_to_us = |owner: u32| {
            let tid_of = |owner: u32| self.by_inner_id.get(&owner).copied();
            let owners = std::iter::successors(tid_of(owner), |waiter| tid_of(others.get(waiter)?.owner));
            owners.take(others.len() + 1).position(|owner| owner == tid)
        };
        let in_cycle = pointers.into_iter().filter_map(|lock| {
            let mutex = Mutex::at(&mut cx.memory, lock)
                .filter(|it| it.kind & PASSES_ON_PRIORITY != 0 && it.word_names_owner())?;
            let wait = LockWait { kind: WaitKind::Mutex, lock, owner: mutex.owner };
            Some((steps_back_to_us(mutex.owner)?, wait))
        });
        // The thread may also point to a mutex that it holds itself, so prefer any other.
        in_cycle.min_by_key(|&(steps, _)| steps == 0).map(|(_, wait)| wait)
    }

    /// The thread that `call` joins. A join waits on a word of that thread's control block, which is cleared at exit.
    fn joined(&self, cx: &mut Context<'_>, call: &Call) -> Option<u32> {
        if self.is_musl {
            let block = musl::joined_block(&mut cx.memory, call)?;
            return self.blocks.iter().find(|&&(other, _)| other == block).map(|&(_, tid)| tid);
        }
        let [word, operation, expected, ..] = call.arguments;
        let &(block, tid) = self.blocks[..self.blocks.partition_point(|&(block, _)| block <= word)].last()?;
        // A join's futex is not private, as the kernel wakes it at exit. That tells it from the control block's own locks.
        let is_join = operation as i32 & libc::FUTEX_PRIVATE_FLAG == 0
            && matches!(operation as i32 & FUTEX_CMD_MASK, FUTEX_WAIT | FUTEX_WAIT_BITSET);
        let has_not_ended =
            expected as u32 != 0 && cx.memory.read_array(word) == Some((expected as u32).to_le_bytes());
        (is_join && has_not_ended && word - block < CONTROL_BLOCK_SIZE).then_some(tid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::deadlocks;
    use crate::handmade::{MODULES, Pages};
    use crate::model::graph::Certainty::Sure;
    use crate::walk::Registers;

    const LOCKS: [u64; 2] = [0x1000, 0x1100];

    /// The waits and graph when threads 1 and 2 (101 and 102 in their container) each hold a mutex and wait for the other's.
    fn crossed(operation: i32, timeout: u64) -> (HashMap<u32, Wait>, WaitGraph) {
        let (mut pages, mut threads, mut calls) = (Pages::default(), Vec::new(), Vec::new());
        for (tid, held, wanted) in [(1, LOCKS[0], LOCKS[1]), (2, LOCKS[1], LOCKS[0])] {
            let (block, inner_id) = (0x10_0000 * u64::from(tid), 100 + u64::from(tid));
            pages
                .put(block, &[block])
                .put(block + THREAD_ID, &[inner_id])
                .put(held, &[2, 1 << 32 | inner_id, 0]);
            let mut top = Registers::interrupted(0, 0);
            top.thread_pointer = block;
            threads.push(ThreadStack { tid, top, frames: Vec::new(), call: None });
            let arguments = [wanted, operation as u64, 2, timeout, 0, 0];
            calls.push((tid, Call { number: libc::SYS_futex, arguments, sp: 0, pc: 0 }));
        }
        waits(&mut Context::new(&MODULES, &pages.source(), threads), &calls)
    }

    #[test]
    fn crossed_mutexes_are_a_deadlock_unless_a_wait_has_a_timeout() {
        let (waits, graph) = crossed(FUTEX_WAIT, 0);
        assert_eq!(
            (&*waits[&1].kind, waits[&1].id, deadlocks(&graph, Sure).len()),
            ("mutex", Some(LOCKS[1]), 1)
        );
        let (_, graph) = crossed(FUTEX_WAIT, 0x7000);
        assert_eq!((graph.holders.len(), deadlocks(&graph, Sure).len()), (2, 0));
    }

    #[test]
    fn a_lock_of_rusts_is_not_taken_for_a_mutex_of_glibcs() {
        let (waits, graph) = crossed(FUTEX_WAIT_BITSET, 0);
        assert!(waits.is_empty() && graph.holders.is_empty() && graph.blocked.is_empty());
    }
}
