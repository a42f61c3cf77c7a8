//! A *plan* says where a future of one type keeps the things that it awaits.

use super::fields::{Field, Number};
use super::leaves::Leaf;
use crate::model::WaitKind;
use crate::runtimes::shapes::FrameId;
use crate::symbols::types::EntryId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct PlanId(pub usize);

/// What a value's position in its parent says about the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Role {
    /// The value is a future that is being awaited.
    Awaited,
    /// The value is a part of an awaited future, and may or may not be polled.
    Part,
}

#[derive(Debug)]
pub(super) enum Plan {
    Nothing,
    Coroutine(Coroutine),
    /// A hand-written future: the frame that shows its type's name, and the plan of its parts.
    Named(FrameId, PlanId),
    /// A future with a span of the `tracing` crate, whose `Metadata` the word at `metadata` points to. `frame` is shown if the
    /// span is not the program's.
    Instrumented {
        metadata: u64,
        frame: Option<FrameId>,
        future: (u64, PlanId),
    },
    Leaf(FrameId, Leaf, Role),
    Parts(Vec<Field<Part>>),
    /// A box or a reference. `is_shared` marks a `&`, through which no future can be polled.
    Pointer {
        target: PlanId,
        is_shared: bool,
    },
    /// A trait object. `frame` is shown in its place if the concrete type cannot be found.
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
    /// `select!`'s closure, which points to a mask of the disabled branches and to a tuple of futures.
    Select {
        disabled: u64,
        mask_size: u64,
        futures: u64,
        /// The closure points to a reference to the tuple, and not to the tuple itself.
        is_indirect: bool,
        branches: Vec<(u64, PlanId)>,
        /// Whether the branches are taken not to cancel one another, as in `axum::serve`.
        is_patient: bool,
    },
    /// A `FuturesUnordered`. `next` and `future` are relative to each node of its list.
    Unordered {
        head: u64,
        next: u64,
        future: Field<PlanId>,
    },
}

#[derive(Debug)]
pub(super) struct Part {
    pub plan: PlanId,
    /// No type that encloses this part can cancel it.
    pub is_firm: bool,
}

/// The coroutine's tag at its first `.await`. Tags 0, 1 and 2 mean unstarted, returned and panicked.
pub(super) const FIRST_AWAIT: u64 = 3;

#[derive(Debug)]
pub(super) struct Coroutine {
    pub of_type: EntryId,
    pub tag: Number,
    pub size: u64,
    /// The states, indexed by tag.
    pub states: Vec<AwaitState>,
    /// The kind of wait to report in place of the leaf's own: under `Mutex::lock`, a semaphore's wait is shown as a mutex's.
    pub purpose: Option<WaitKind>,
    /// The coroutine is tokio's own code.
    pub is_runtimes: bool,
}

#[derive(Debug)]
pub(super) struct AwaitState {
    pub frame: FrameId,
    /// The offset and the plan of the awaited future.
    pub awaitee: Option<(u64, PlanId)>,
    /// The coroutine cannot cancel what it awaits in this state.
    pub is_firm: bool,
    /// The lock guards among the locals, including guards that were moved or dropped.
    pub guards: Vec<Field<Guard>>,
    /// The offsets of the flags that say which locals were moved.
    pub drop_flags: Vec<u64>,
    /// In a method of one of tokio's sockets: the offset of `self`, and the I/O source within `*self`.
    pub source: Option<(u64, Field<Leaf>)>,
}

/// The guard of a `Mutex` or an `RwLock`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Guard {
    /// The offset of the guard's pointer to the lock. `semaphore` is the offset of the semaphore in the pointee.
    pub pointer: u64,
    pub semaphore: u64,
    pub is_shared: bool,
    /// The offset in the frame of the local that is the guard, or, if `is_part`, that contains the guard.
    pub variable: u64,
    pub is_part: bool,
}
