//! A *plan* says where, in a future of one type, the things are that the future awaits.

use super::fields::{Field, Number};
use super::leaves::Leaf;
use super::shapes::FrameId;
use crate::model::WaitKind;
use crate::symbols::types::EntryId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct PlanId(pub usize);

/// What is known of a value from where it lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Role {
    /// It is a future, and is being awaited.
    Awaited,
    /// It is a part of such a future.
    Part,
}

#[derive(Debug)]
pub(super) enum Plan {
    Nothing,
    Coroutine(Coroutine),
    /// A hand-written future.
    Named(FrameId, PlanId),
    Leaf(FrameId, Leaf, Role),
    Parts(Vec<Field<Part>>),
    /// No future is polled through a shared reference.
    Pointer {
        target: PlanId,
        is_shared: bool,
    },
    /// A trait object. The frame stands for it if its type cannot be found.
    Dynamic {
        data: u64,
        vtable: u64,
        of_type: EntryId,
        frame: FrameId,
        role: Role,
    },
    Slice {
        start: u64,
        len: Number,
        stride: u64,
        element: PlanId,
    },
    /// `select!`'s closure, which points to a mask of the branches that are off and to a tuple of futures.
    Select {
        disabled: u64,
        mask_size: u64,
        futures: u64,
        /// It points to a reference to that tuple.
        is_indirect: bool,
        branches: Vec<(u64, PlanId)>,
        /// Its other branches are taken not to fire.
        is_patient: bool,
    },
    /// `FuturesUnordered`. `next` and `future` are in each of its nodes.
    Unordered {
        head: u64,
        next: u64,
        future: Field<PlanId>,
    },
}

#[derive(Debug)]
pub(super) struct Part {
    pub plan: PlanId,
    /// Nothing around it gives up on it.
    pub is_firm: bool,
}

/// The tags before this are those of one that has not started, has returned and has panicked.
pub(super) const FIRST_AWAIT: u64 = 3;

#[derive(Debug)]
pub(super) struct Coroutine {
    pub tag: Number,
    pub size: u64,
    /// By tag.
    pub states: Vec<State>,
    /// What its leaves are waited for on behalf of, such as a mutex.
    pub purpose: Option<WaitKind>,
    /// It is one of tokio's own.
    pub is_runtimes: bool,
}

#[derive(Debug)]
pub(super) struct State {
    pub frame: FrameId,
    /// Its offset and its plan.
    pub awaitee: Option<(u64, PlanId)>,
    /// It does not give up on what it awaits.
    pub is_firm: bool,
    /// Guards that were moved or dropped are among them.
    pub guards: Vec<Field<Guard>>,
    /// The offsets of the flags that say which locals were moved.
    pub drop_flags: Vec<u64>,
    /// In a method of one of tokio's sockets: the offset of `self`, and the source of I/O in what that points to.
    pub source: Option<(u64, Field<Leaf>)>,
}

/// The guard of a `Mutex` or an `RwLock`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Guard {
    /// The offset of its pointer to the lock, and that of the semaphore in what it points to.
    pub pointer: u64,
    pub semaphore: u64,
    pub is_shared: bool,
    /// The offset in the frame of the variable that has it, and whether it is only a part of that.
    pub variable: u64,
    pub is_part: bool,
}
