//! Finds the lock, `WaitGroup` or `Cond` that a goroutine is parked on, from its stack alone.
//!
//! Each of those parks under a few known calls, one of which has the object as its first argument, and has spilled
//! that to the word above its return address.

use foldhash::HashMap;

use super::pclntab::Pclntab;
use crate::walk::Memory;

/// The most frames from `gopark` out to the call that says what is waited for.
const MAX_FRAMES: usize = 6;
const LIST_IN_COND: u64 = 16;
/// Offsets in an `RWMutex`, which starts with the `Mutex` of its writers.
const WRITER_SEMAPHORE: u64 = 8;
pub(super) const READER_SEMAPHORE: u64 = 12;
pub(super) const DEPARTING_READERS: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Object {
    Mutex,
    /// An `RWMutex`, for a writer that waits for another writer.
    Writing,
    /// An `RWMutex`, for the writer that waits for its readers to go.
    Draining,
    Reading,
    /// The lock on reading a file, or that on writing it. Its address is that of its semaphore.
    FileLock,
    WaitGroup,
    Cond,
}

impl Object {
    pub fn is_lock(self) -> bool {
        !matches!(self, Self::WaitGroup | Self::Cond)
    }
}

/// The address of the lock on reading or on writing in the `fdMutex` at `address`.
pub(super) fn file_lock(address: u64, is_for_reading: bool) -> u64 {
    address.wrapping_add(if is_for_reading { 8 } else { 12 })
}

/// The address of the word that says whether a lock is locked, and the bit that does.
pub(super) fn locked_bit(object: Object, lock: u64) -> (u64, u64) {
    match object {
        Object::FileLock if lock.is_multiple_of(8) => (lock.wrapping_sub(8), 2),
        Object::FileLock => (lock.wrapping_sub(12), 4),
        _ => (lock, 1),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Parked {
    pub object: Object,
    pub address: u64,
    /// The rsp and the size of the frame that has the goroutine's `sudog`, if the goroutine is on a semaphore.
    pub semaphore_frame: Option<(u64, u64)>,
}

/// What a call says about the wait under it.
#[derive(Clone, Copy, PartialEq)]
enum Call {
    Runtimes,
    Semaphore,
    Notification,
    /// The call that takes a semaphore for this object, which lies so many bytes before the semaphore.
    Takes(Object, u64),
    CondWait,
    Other,
}

/// Each call's meaning and the size of its frame, by its return address in the file.
#[derive(Default)]
pub(super) struct ParkingCalls(HashMap<u64, Option<(Call, u64)>>);

impl ParkingCalls {
    /// `pc` and `sp` are the goroutine's saved registers.
    pub fn parked(
        &mut self,
        (table, bias): (&Pclntab, u64),
        stack: &mut impl Memory,
        (mut pc, mut sp): (u64, u64),
    ) -> Option<Parked> {
        let mut call_at = |pc: u64| {
            let address = pc.wrapping_sub(bias);
            *self.0.entry(address).or_insert_with(|| describe(table, address))
        };
        let (mut semaphore, mut list) = (None::<(u64, (u64, u64))>, None::<u64>);
        for _ in 0..MAX_FRAMES {
            let (call, size) = call_at(pc)?;
            let caller_sp = sp.wrapping_add(size + 8);
            pc = stack.read_word(caller_sp.wrapping_sub(8))?;
            match call {
                Call::Runtimes => {}
                Call::Semaphore => semaphore = Some((stack.read_word(caller_sp)?, (sp, size))),
                Call::Notification => list = Some(stack.read_word(caller_sp)?),
                Call::CondWait => {
                    // That argument is dead by now. `Wait` itself keeps the condition's address, which confirms it.
                    let address = list?.wrapping_sub(LIST_IN_COND);
                    (sp..caller_sp).step_by(8).find(|&word| stack.read_word(word) == Some(address))?;
                    return Some(Parked { object: Object::Cond, address, semaphore_frame: None });
                }
                Call::Takes(object, offset) => {
                    let (address, frame) = semaphore?;
                    let is_for_writer = matches!(call_at(pc), Some((Call::Takes(Object::Draining, _), _)));
                    let object =
                        if object == Object::Mutex && is_for_writer { Object::Writing } else { object };
                    return Some(Parked {
                        object,
                        address: address.wrapping_sub(offset),
                        semaphore_frame: Some(frame),
                    });
                }
                Call::Other => return None,
            }
            sp = caller_sp;
        }
        None
    }
}

fn describe(table: &Pclntab, return_address: u64) -> Option<(Call, u64)> {
    let (function, size) = table.frame_at(return_address.wrapping_sub(1))?;
    let frames = function.calls(return_address - 1, true);
    let meaning = |name: &str| match name.strip_prefix("internal/").unwrap_or(name) {
        "runtime.semacquire1" => Some(Call::Semaphore),
        "sync.runtime_notifyListWait" => Some(Call::Notification),
        "sync.(*Mutex).lockSlow" => Some(Call::Takes(Object::Mutex, 4)),
        "sync.(*RWMutex).Lock" => Some(Call::Takes(Object::Draining, WRITER_SEMAPHORE)),
        "sync.(*RWMutex).RLock" => Some(Call::Takes(Object::Reading, READER_SEMAPHORE)),
        "sync.(*WaitGroup).Wait" => Some(Call::Takes(Object::WaitGroup, 8)),
        "poll.(*fdMutex).rwlock" => Some(Call::Takes(Object::FileLock, 0)),
        "sync.(*Cond).Wait" => Some(Call::CondWait),
        _ => None,
    };
    let other = if is_runtimes(function.name()) { Call::Runtimes } else { Call::Other };
    Some((frames.iter().find_map(|frame| meaning(frame.function.as_deref()?)).unwrap_or(other), size))
}

/// Whether the function is the runtime's, under its own name or one that it lends to another package.
pub(super) fn is_runtimes(name: &[u8]) -> bool {
    let name = name.strip_prefix(b"internal/").unwrap_or(name);
    ["runtime.", "runtime/", "sync.runtime_", "poll.runtime_", "time.Sleep"]
        .iter()
        .any(|it| name.starts_with(it.as_bytes()))
}
