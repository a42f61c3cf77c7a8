//! Python's locks: which one a thread waits for, and which ones a chain of frames holds.

use super::frames::PyFrame;
use super::heap::Heap;
use super::layout::fixed;
use super::owner;
use crate::model::Owner;
use crate::target::sleep::Call;

const PLAIN: &str = "_thread.lock";
const RECURSIVE: &str = "_thread.RLock";
/// In a recursive lock, the thread pointer of its owner.
const OWNER: u64 = 24;
/// Parts of the names of the context managers that may cancel their block, in asyncio, async-timeout, aiohttp and anyio.
const CANCELLERS: [&str; 4] = ["Timeout", "timeout", "TimerContext", "CancelScope"];

/// A lock or a semaphore whose `with` block a chain is in.
pub(super) struct Held {
    pub lock: u64,
    /// The index of the frame that has the block.
    pub frame: usize,
    /// No frame or manager from there inwards could have released it early.
    pub is_sure: bool,
    pub is_of_threads: bool,
}

/// What the `with` blocks of a chain mean.
#[derive(Default)]
pub(super) struct Blocks {
    pub held: Vec<Held>,
    /// One of the blocks has a deadline, or can be cancelled in some other way.
    pub is_timed: bool,
    /// The tasks of the task groups, which are cancelled with the chain.
    pub children: Vec<u64>,
}

impl Heap<'_> {
    /// `chain` is outermost first.
    pub fn blocks(&mut self, chain: &[PyFrame]) -> Blocks {
        let mut blocks = Blocks::default();
        let all = self.entered(chain);
        for (index, entered) in all.iter().enumerate() {
            let Some(of_type) = self.type_of(entered.manager) else { continue };
            if of_type.inherits("TaskGroup") {
                blocks.children.extend(self.tasks_of_group(entered.manager));
            }
            // asyncio's own timeout has no deadline if it was given `None`.
            let is_asyncios_without = |heap: &mut Self| {
                heap.attribute(entered.manager, "_timeout_handler").is_none()
                    && heap.attribute(entered.manager, "_cancelling").is_some()
            };
            blocks.is_timed |=
                CANCELLERS.iter().any(|part| of_type.name.contains(part)) && !is_asyncios_without(self);

            let is_condition = of_type.inherits("Condition");
            let lock =
                if is_condition { self.attribute(entered.manager, "_lock") } else { Some(entered.manager) };
            let Some((lock, lock_type)) = lock.and_then(|lock| Some((lock, self.type_of(lock)?))) else {
                continue;
            };
            let is_of_threads = lock_type.inherits(PLAIN);
            let is_locked =
                |heap: &mut Self| heap.attribute(lock, "_locked").and_then(|it| heap.integer(it)) == Some(1);
            let inner = &chain[entered.frame..];
            if (is_of_threads
                || lock_type.inherits("Semaphore")
                || lock_type.inherits("Lock") && is_locked(self))
                && !inner.iter().any(|frame| self.has_let_go(frame, lock))
            {
                // The standard library releases only its own locks, as `logging` does.
                let is_systems = |frame: &PyFrame| owner::of(&frame.named()) == Some(Owner::System);
                let may_release = |frame: &PyFrame| {
                    frame.code.mentions("release")
                        && !is_of_locking(frame)
                        && (is_systems(&inner[0]) || !is_systems(frame))
                };
                let is_sure =
                    !inner.iter().any(may_release) && !all[index + 1..].iter().any(|it| it.may_unlock);
                blocks.held.push(Held { lock, frame: entered.frame, is_sure, is_of_threads });
            }
        }
        blocks
    }

    /// Whether the frame is the `wait` of a condition, which releases the condition's lock for that time.
    fn has_let_go(&mut self, frame: &PyFrame, lock: u64) -> bool {
        is_of_locking(frame)
            && frame.code.plain_name() == "wait"
            && self.local(frame, "self").and_then(|it| self.attribute(it, "_lock")) == Some(lock)
    }

    /// The `threading.Lock` or `RLock` that a thread in `call` waits for. `frame` is the thread's innermost.
    pub fn wanted_lock(&mut self, frame: &PyFrame, call: &Call) -> Option<u64> {
        let futex = Some(call.arguments[0]).filter(|_| call.may_be_futex())?;
        // An older lock points to a semaphore, on which its waiters sleep. A newer one has a byte of its own, and each waiter
        // sleeps on a record that has that byte's address before the semaphore.
        let parked_on = self.word(futex.wrapping_sub(8), 0).map(|byte| byte.wrapping_sub(fixed::FIRST_FIELD));
        let is_lock = |heap: &mut Self, it: u64| {
            heap.type_of(it).is_some_and(|it| it.inherits(PLAIN) || it.inherits(RECURSIVE))
        };
        let by_semaphore = |heap: &mut Self| {
            heap.all_slots(frame).into_iter().find_map(|object| {
                let is_method = heap.type_of(object)?.built_in().starts_with("builtin_");
                let lock = if is_method { heap.pointer(object, fixed::METHOD_SELF)? } else { object };
                (heap.word(lock, fixed::FIRST_FIELD) == Some(futex) && is_lock(heap, lock)).then_some(lock)
            })
        };
        let lock = parked_on
            .filter(|&it| self.layout.minor >= 13 && is_lock(self, it))
            .or_else(|| by_semaphore(self))?;
        // `threading` also uses locks to signal, and those have no holder.
        let is_signal = is_of_locking(frame)
            && (self.local(frame, "waiter") == Some(lock)
                || frame.code.plain_name() == "_wait_for_tstate_lock");
        (!is_signal).then_some(lock)
    }

    /// The thread pointer of the thread that has `lock`, if that is a recursive lock.
    pub fn owner_of(&mut self, lock: u64) -> Option<u64> {
        self.pointer(lock, OWNER).filter(|_| self.type_of(lock).is_some_and(|it| it.inherits(RECURSIVE)))
    }

    /// The thread pointer of the thread that `chain` joins.
    pub fn joined_thread(&mut self, chain: &[PyFrame]) -> Option<u64> {
        let join = chain.iter().rev().take(2).find(|frame| frame.code.is("/threading.py", "join"))?;
        let ident = self.local(join, "self").and_then(|thread| self.attribute(thread, "_ident"))?;
        self.integer(ident)
    }
}

/// Whether the frame is in the standard library's code for locks.
fn is_of_locking(frame: &PyFrame) -> bool {
    frame.code.file.ends_with("/threading.py") || frame.code.file.ends_with("/asyncio/locks.py")
}
