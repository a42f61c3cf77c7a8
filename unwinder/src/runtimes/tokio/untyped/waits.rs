//! Says what a future waits for in a slot, by what its poll has done around that slot.
//!
//! The kind of wait is worked out once for each chain of calls that leads to a slot. Only its object is read for each task.

use std::sync::Arc;

use foldhash::HashMap;

use super::deadlines::RuntimeStarts;
use super::sources;
use crate::emulate::{Access, AccessKind, Sandbox};
use crate::fibers::rust::crate_file;
use crate::model::{Detail, Wait, WaitKind};
use crate::runtimes::polling::{Awaited, Leaf, Slots, Surroundings, libraries};
use crate::runtimes::tokio::tasks::{JOINER, Task, Vtables};
use crate::walk::Memory;

/// What the async functions in each of tokio's files and folders wait for.
const PURPOSES: [(&str, WaitKind); 11] = [
    ("sync/mutex", WaitKind::Mutex),
    ("sync/rwlock", WaitKind::RwLock),
    ("sync/semaphore", WaitKind::Semaphore),
    ("sync/mpsc/", WaitKind::Channel),
    ("sync/watch", WaitKind::WatchChannel),
    ("sync/broadcast", WaitKind::BroadcastChannel),
    ("sync/barrier", WaitKind::Barrier),
    ("sync/once_cell", WaitKind::OnceCell),
    ("signal/", WaitKind::Signal),
    ("net/", WaitKind::Socket),
    ("task/join_set", WaitKind::JoinSet),
];

/// The offset of a semaphore's permits from its mutex. They are counted in twos, as the lowest bit says that it is closed.
pub(super) const PERMITS: u64 = 32;

/// The hand-written futures that end a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Future {
    Sleep,
    Acquire,
    Notified,
    Oneshot,
    /// A oneshot's sender, which waits for the receiver to be dropped.
    OneshotClosed,
    Receive,
    Join,
    Source,
    /// A `LocalSet`'s own slot, through which its tasks wake it.
    LocalSet,
    Other,
}

/// A slot of one of tokio's tasks.
struct Slot<'a> {
    around: &'a Surroundings<'a>,
    address: u64,
    vtables: &'a Vtables,
}

#[derive(Clone)]
struct Rule {
    future: Future,
    /// What the enclosing async function of tokio's waits for.
    purpose: Option<WaitKind>,
    files: Vec<Arc<str>>,
}

pub(crate) struct Rules {
    vtables: Vtables,
    /// The rule for each chain of calls.
    by_calls: HashMap<Box<[u64]>, Rule>,
    starts: RuntimeStarts,
}

impl Rules {
    pub fn new(vtables: Vtables) -> Self {
        Self { vtables, by_calls: HashMap::default(), starts: RuntimeStarts::default() }
    }
}

impl Slots for Rules {
    fn read(&mut self, sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>) -> Option<Leaf> {
        use WaitKind::{
            Channel, ChannelToClose, Descriptor, FullChannel, JoinSet, Notification, OneshotChannel,
            Semaphore, Timer,
        };
        let (calls, slot) = (
            around.trace.calls(around.node),
            Slot { around, address: around.slot.address, vtables: &self.vtables },
        );
        if !self.by_calls.contains_key(calls) {
            self.by_calls.insert(calls.into(), slot.learn(sandbox));
        }
        let &Rule { future, purpose, ref files } = &self.by_calls[calls];
        let at = |kind: WaitKind, address: Option<u64>| Wait::new(kind, address).with(Detail::Address);
        // In an mpsc channel, the future says which of three things is awaited.
        let kind = |in_channel: WaitKind, alone: WaitKind| {
            purpose.map_or(alone, |it| if it == Channel { in_channel } else { it })
        };
        let (name, wait, awaited) = match (future, purpose) {
            (Future::LocalSet, _) => return None,
            (_, Some(JoinSet)) => ("tokio::task::join_set::JoinSet", at(JoinSet, None), Awaited::Other),
            (Future::Sleep, _) => {
                let tick = slot.tick(sandbox).filter(|_| sandbox.now.is_some());
                let deadline = |tick: u64| self.starts.deadline(sandbox.memory, slot.address, tick);
                let due = tick.and_then(deadline).zip(sandbox.now);
                let due = due.map_or(Detail::None, |(deadline, now)| Detail::due(deadline, now));
                ("tokio::time::sleep::Sleep", Wait::new(Timer, None).with(due), Awaited::Other)
            }
            (Future::Acquire, _) => {
                let wait = at(kind(FullChannel, Semaphore), around.lock());
                ("tokio::sync::batch_semaphore::Acquire", wait, Awaited::Permits)
            }
            (Future::Notified, _) => {
                let wait = at(kind(ChannelToClose, Notification), around.lock().map(|it| it.wrapping_sub(8)));
                ("tokio::sync::notify::Notified", wait, Awaited::Other)
            }
            (Future::Oneshot, _) => {
                ("tokio::sync::oneshot::Receiver", at(OneshotChannel, Some(slot.address)), Awaited::Reply)
            }
            (Future::OneshotClosed, _) => {
                ("tokio::sync::oneshot::Sender", at(ChannelToClose, Some(slot.address)), Awaited::Other)
            }
            (Future::Receive, _) => {
                ("tokio::sync::mpsc::chan::Rx", at(Channel, Some(slot.address)), Awaited::Message)
            }
            (Future::Join, _) => {
                let task = slot.joined_task(sandbox);
                let awaited = task.map_or(Awaited::Other, |task| Awaited::Task(task.header));
                (
                    "tokio::runtime::task::join::JoinHandle",
                    Wait::new(WaitKind::Task, task.map(|it| it.id)),
                    awaited,
                )
            }
            (Future::Source, _) => {
                let (kind, descriptor) = sources::descriptor(sandbox, around).unzip();
                let wait = Wait::new(purpose.or(kind).unwrap_or(Descriptor), descriptor);
                (
                    "tokio::io::poll_evented::PollEvented",
                    wait.with(Detail::descriptor(descriptor)),
                    Awaited::Other,
                )
            }
            (Future::Other, Some(kind)) => {
                // Only a broadcast channel's future is expected here. Any other slot may be a mere copy of the waker.
                let awaited =
                    if kind == WaitKind::BroadcastChannel { Awaited::Other } else { Awaited::Unknown };
                ("tokio::sync", at(kind, around.lock().or(Some(slot.address))), awaited)
            }
            (Future::Other, None) => return Some(libraries::read(sandbox, around, files)),
        };
        Some(Leaf { wait, slot: slot.address, awaited, future: Some(name), file: None })
    }
}

impl Slot<'_> {
    fn joined_task(&self, sandbox: &mut Sandbox<'_>) -> Option<Task> {
        let has_slot = |task: &Task| task.header.wrapping_add(task.vtable.trailer + JOINER) == self.address;
        self.around
            .before()
            .find_map(|access| self.vtables.task_at(sandbox.memory, access.address).filter(has_slot))
    }

    /// A timer's state, which its poll reads last: the milliseconds from the runtime's start to the deadline.
    fn tick(&self, sandbox: &mut Sandbox<'_>) -> Option<u64> {
        let is_state = |access: &&Access| {
            let offset = access.address.wrapping_sub(self.address).cast_signed();
            (access.kind, access.size) == (AccessKind::Load, 8) && matches!(offset, -16..0 | 24..40)
        };
        sandbox.memory.read_word(self.around.after().find(is_state)?.address)
    }

    fn learn(&self, sandbox: &mut Sandbox<'_>) -> Rule {
        let files = self.around.trace.frames_around(self.around.node).filter_map(|frame| frame.site.as_ref());
        let in_tokio = Vec::from_iter(files.map_while(|site| tokio_file(&site.file)));
        let purpose_of =
            |file: &&str| PURPOSES.iter().find(|(start, _)| file.starts_with(start)).map(|it| it.1);
        let purpose = in_tokio.iter().rev().find_map(purpose_of);
        let files = self.around.files(sandbox);
        let future = self.future(
            sandbox,
            purpose,
            [in_tokio.first().copied(), files.first().and_then(|it| tokio_file(it))],
        );
        Rule { future, purpose, files }
    }

    /// Tells the future by the words that its poll has used. `files` are tokio's files of the enclosing async function and of
    /// the nearest assertion.
    fn future(
        &self,
        sandbox: &mut Sandbox<'_>,
        purpose: Option<WaitKind>,
        files: [Option<&str>; 2],
    ) -> Future {
        use AccessKind::{Atomic, Load};
        let slot = self.address;
        let has_used = |kind: AccessKind, address: u64| self.around.has_used(kind, address);
        let is_in = |file: &str| files.contains(&Some(file));
        if self.joined_task(sandbox).is_some() {
            return Future::Join;
        }
        // An `AtomicWaker` has its state after its slot.
        if has_used(Atomic, slot.wrapping_add(16)) {
            // A timer reads its state next, and a channel's receiver its queue, which is a cache line away.
            let offsets = self
                .around
                .after()
                .filter(|it| it.kind == Load)
                .map(|it| it.address.wrapping_sub(slot).cast_signed());
            let uses_queue =
                offsets.filter(|offset| !(0..24).contains(offset)).find(|it| it.abs() < 256) >= Some(128);
            let is_timers = |file: Arc<str>| tokio_file(&file) == Some("runtime/time/entry.rs");
            let has_timers_assertion = self.around.assertions(sandbox, 0).into_iter().any(is_timers);
            return match purpose {
                _ if has_timers_assertion && !uses_queue && self.tick(sandbox).is_some() => Future::Sleep,
                Some(WaitKind::Channel) => Future::Receive,
                _ if slot.is_multiple_of(128) && uses_queue => Future::Receive,
                _ if is_in("task/local.rs") => Future::LocalSet,
                _ => Future::Other,
            };
        }
        if files[1] == Some("sync/oneshot.rs")
            && self.around.before().next().is_some_and(|it| it.kind == Load)
        {
            // The receiver's slot is just before the state, and the sender's before that.
            return if has_used(Load, slot.wrapping_add(16)) {
                Future::Oneshot
            } else {
                Future::OneshotClosed
            };
        }
        let Some(lock) = self.around.lock() else { return Future::Other };
        let mut pointers = self.around.before().filter(|it| it.size == 8 && it.address.abs_diff(slot) <= 64);
        // An I/O source has its readiness before its mutex, and a `Notify` its state.
        let before_lock = lock.wrapping_sub(8);
        if has_used(Atomic, lock.wrapping_add(PERMITS)) && has_used(Atomic, slot.wrapping_add(32)) {
            Future::Acquire
        } else if is_in("runtime/io/scheduled_io.rs")
            || slot.wrapping_sub(lock) <= 40 && has_used(Load, before_lock)
        {
            Future::Source
        } else if has_used(Load, slot.wrapping_add(16))
            && pointers.any(|it| {
                sandbox
                    .memory
                    .read_word(it.address)
                    .is_some_and(|it| matches!(before_lock.wrapping_sub(it), 0 | 16))
            })
        {
            Future::Notified
        } else {
            Future::Other
        }
    }
}

/// The path under `src`, if the file is tokio's.
fn tokio_file(path: &str) -> Option<&str> {
    crate_file(path).filter(|&(name, _)| name == "tokio").map(|(_, file)| file)
}
