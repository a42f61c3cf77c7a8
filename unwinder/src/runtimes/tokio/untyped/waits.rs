//! Says what a future waits for in a slot, by what its poll has done around that slot.
//!
//! The kind of wait is worked out once for each chain of calls that leads to a slot. Only its object is read for each task.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::sources;
use crate::emulate::{Access, AccessKind, Sandbox, Trial};
use crate::fibers::rust::crate_file;
use crate::model::{Detail, Wait, WaitKind};
use crate::runtimes::polling::{Node, Slot, Trace, Wakers, site_of_panic, sites_near};
use crate::runtimes::tokio::shapes::Branch;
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
pub(super) enum Future {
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

/// A slot, and the poll that has used it.
pub(super) struct Surroundings<'a> {
    pub trace: &'a Trace,
    pub node: &'a Node,
    pub slot: &'a Slot,
    /// The trial as it was before the poll.
    pub start: &'a Trial,
    pub vtables: &'a Vtables,
    pub wakers: &'a Wakers,
}

/// One wait of a task.
#[derive(Clone, Debug)]
pub(super) struct Leaf {
    pub wait: Wait,
    pub slot: u64,
    pub sort: Future,
    /// In a wait for a task, that task's address.
    pub joined: Option<u64>,
    /// For the leaf's frame: an address in the code that uses the slot, the future's name, and a source file near that code.
    pub call: u64,
    pub future: Option<&'static str>,
    pub file: Option<Arc<str>>,
}

#[derive(Clone)]
struct Rule {
    future: Future,
    /// What the enclosing async function of tokio's waits for.
    purpose: Option<WaitKind>,
    file: Option<Arc<str>>,
}

/// The rule for each chain of calls.
#[derive(Default)]
pub(super) struct Rules(HashMap<Box<[u64]>, Rule>);

pub(super) fn is_join_set(branch: &Branch) -> bool {
    matches!(&branch.waits[..], [Some(wait)] if wait.typed_kind == WaitKind::JoinSet)
}

impl Rules {
    pub fn read(&mut self, sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>) -> Option<Leaf> {
        let calls = around.trace.calls(around.node);
        if !self.0.contains_key(calls) {
            self.0.insert(calls.into(), around.learn(sandbox));
        }
        let Rule { future, purpose, file } = self.0[calls].clone();
        let slot = around.slot.address;
        let at = |kind: WaitKind, address: Option<u64>| Wait::new(kind, address).with(Detail::Address);
        let mut joined: Option<u64> = None;
        let (name, wait) = match (future, purpose) {
            (Future::LocalSet, _) => return None,
            (_, Some(WaitKind::JoinSet)) => ("tokio::task::join_set::JoinSet", at(WaitKind::JoinSet, None)),
            (Future::Sleep, _) => {
                let due = around.deadline(sandbox).zip(sandbox.now);
                let due = due.map_or(Detail::None, |(deadline, now)| Detail::due(deadline, now));
                ("tokio::time::sleep::Sleep", Wait::new(WaitKind::Timer, None).with(due))
            }
            (Future::Acquire, _) => {
                let kind = purpose.map(|it| if it == WaitKind::Channel { WaitKind::FullChannel } else { it });
                (
                    "tokio::sync::batch_semaphore::Acquire",
                    at(kind.unwrap_or(WaitKind::Semaphore), around.lock()),
                )
            }
            (Future::Notified, _) => {
                let kind =
                    purpose.map(|it| if it == WaitKind::Channel { WaitKind::ChannelToClose } else { it });
                (
                    "tokio::sync::notify::Notified",
                    at(kind.unwrap_or(WaitKind::Notification), around.lock().map(|it| it.wrapping_sub(8))),
                )
            }
            (Future::Oneshot, _) => {
                ("tokio::sync::oneshot::Receiver", at(WaitKind::OneshotChannel, Some(slot)))
            }
            (Future::OneshotClosed, _) => {
                ("tokio::sync::oneshot::Sender", at(WaitKind::ChannelToClose, Some(slot)))
            }
            (Future::Receive, _) => ("tokio::sync::mpsc::chan::Rx", at(WaitKind::Channel, Some(slot))),
            (Future::Join, _) => {
                let task = around.joined_task(sandbox);
                joined = task.map(|task| task.header);
                (
                    "tokio::runtime::task::join::JoinHandle",
                    Wait::new(WaitKind::Task, task.map(|task| task.id)),
                )
            }
            (Future::Source, _) => {
                let (kind, descriptor) = sources::descriptor(sandbox, around).unzip();
                let kind = purpose.or(kind).unwrap_or(WaitKind::Descriptor);
                (
                    "tokio::io::poll_evented::PollEvented",
                    Wait::new(kind, descriptor).with(Detail::descriptor(descriptor)),
                )
            }
            (Future::Other, Some(kind)) => ("", at(kind, around.lock().or(Some(slot)))),
            (Future::Other, None) => {
                let wait = match file.as_deref().and_then(crate_file) {
                    Some(("futures-channel", "oneshot.rs")) => {
                        Wait::new(WaitKind::OneshotChannel, Some(slot))
                    }
                    Some(("futures-channel", _)) if around.has_used(AccessKind::Atomic, slot + 16) => {
                        Wait::new(WaitKind::Channel, Some(slot))
                    }
                    Some((name, _)) => Wait::named(format!("something in {name}").into(), Some(slot)),
                    None => Wait::new(WaitKind::Other, Some(slot)),
                };
                ("", wait.with(Detail::Address))
            }
        };
        let (call, name) = (*calls.last()?, Some(name).filter(|name| !name.is_empty()));
        Some(Leaf {
            wait,
            slot,
            sort: future,
            joined,
            call,
            future: name,
            file: file.filter(|_| name.is_none()),
        })
    }
}

impl Surroundings<'_> {
    /// The accesses before the slot's first use, latest first.
    pub fn before(&self) -> impl Iterator<Item = &Access> {
        self.trace.accesses[..self.slot.accesses].iter().rev().take(48)
    }

    pub fn after(&self) -> impl Iterator<Item = &Access> {
        self.trace.accesses[self.slot.accesses..].iter().take(48)
    }

    /// Whether the poll has used the word at `address` in this way, shortly before the slot.
    fn has_used(&self, kind: AccessKind, address: u64) -> bool {
        self.before().any(|it| (it.kind, it.size, it.address) == (kind, 8, address))
    }

    /// The address of the mutex under which the slot was used.
    pub fn lock(&self) -> Option<u64> {
        let is_lock = |access: &&Access| access.kind == AccessKind::Atomic && access.size <= 4;
        self.before().find(is_lock).map(|access| access.address)
    }

    fn joined_task(&self, sandbox: &mut Sandbox<'_>) -> Option<Task> {
        let has_slot =
            |task: &Task| task.header.wrapping_add(task.vtable.trailer + JOINER) == self.slot.address;
        self.before().find_map(|access| self.vtables.task_at(sandbox.memory, access.address).filter(has_slot))
    }

    /// A timer's state, which its poll reads last: the milliseconds from the runtime's start to the deadline.
    fn tick(&self, sandbox: &mut Sandbox<'_>) -> Option<u64> {
        let is_state = |access: &&Access| {
            let offset = access.address.wrapping_sub(self.slot.address).cast_signed();
            (access.kind, access.size) == (AccessKind::Load, 8) && matches!(offset, -16..0 | 24..40)
        };
        sandbox.memory.read_word(self.after().find(is_state)?.address)
    }

    /// A timer's deadline: the nearest pair of seconds and nanoseconds that fits its tick.
    fn deadline(&self, sandbox: &mut Sandbox<'_>) -> Option<Duration> {
        let (slot, now, tick) = (self.slot.address, sandbox.now?, self.tick(sandbox)?);
        let mut places =
            (2..12).flat_map(|words: u64| [slot.wrapping_add(8 * words), slot.wrapping_sub(8 * words)]);
        places.find_map(|place| {
            let [seconds, nanoseconds] = sandbox.memory.read_words(place)?;
            let nanoseconds =
                Some(nanoseconds as u32).filter(|&it| it < 1_000_000_000 && u64::from(it) != tick)?;
            let deadline = Duration::new(seconds, nanoseconds);
            let start = deadline.checked_sub(Duration::from_millis(tick))?;
            (seconds != tick && start <= now).then_some(deadline)
        })
    }

    fn learn(&self, sandbox: &mut Sandbox<'_>) -> Rule {
        let files = self.trace.frames_around(self.node).filter_map(|frame| frame.site.as_ref());
        let in_tokio = Vec::from_iter(files.map_while(|site| tokio_file(&site.file)));
        let purpose_of =
            |file: &&str| PURPOSES.iter().find(|(start, _)| file.starts_with(start)).map(|it| it.1);
        let purpose = in_tokio.iter().rev().find_map(purpose_of);
        let nearest = self.assertions(sandbox, self.trace.branches_before(self.node)).into_iter().next();
        let file = nearest.or_else(|| self.mentioned_file(sandbox));
        let future =
            self.future(sandbox, purpose, [in_tokio.first().copied(), file.as_deref().and_then(tokio_file)]);
        Rule { future, purpose, file }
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
        let slot = self.slot.address;
        let has_used = |kind: AccessKind, address: u64| self.has_used(kind, address);
        let is_in = |file: &str| files.contains(&Some(file));
        if self.joined_task(sandbox).is_some() {
            return Future::Join;
        }
        // An `AtomicWaker` has its state after its slot.
        if has_used(Atomic, slot.wrapping_add(16)) {
            // A timer reads its state next, and a channel's receiver its queue, which is a cache line away.
            let offsets = self
                .after()
                .filter(|it| it.kind == Load)
                .map(|it| it.address.wrapping_sub(slot).cast_signed());
            let uses_queue =
                offsets.filter(|offset| !(0..24).contains(offset)).find(|it| it.abs() < 256) >= Some(128);
            let is_timers = |file: Arc<str>| tokio_file(&file) == Some("runtime/time/entry.rs");
            let has_timers_assertion = self.assertions(sandbox, 0).into_iter().any(is_timers);
            return match purpose {
                _ if has_timers_assertion && !uses_queue && self.tick(sandbox).is_some() => Future::Sleep,
                Some(WaitKind::Channel) => Future::Receive,
                _ if slot.is_multiple_of(128) && uses_queue => Future::Receive,
                _ if is_in("task/local.rs") => Future::LocalSet,
                _ => Future::Other,
            };
        }
        if files[1] == Some("sync/oneshot.rs") && self.before().next().is_some_and(|it| it.kind == Load) {
            // The receiver's slot is just before the state, and the sender's before that.
            return if has_used(Load, slot.wrapping_add(16)) {
                Future::Oneshot
            } else {
                Future::OneshotClosed
            };
        }
        let Some(lock) = self.lock() else { return Future::Other };
        let mut pointers = self.before().filter(|it| it.size == 8 && it.address.abs_diff(slot) <= 64);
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

    /// The files of the assertions that the poll has passed just before the slot, nearest first, and of one just after it.
    /// Its first `skipped` branches are left out.
    fn assertions(&self, sandbox: &mut Sandbox<'_>, skipped: usize) -> Vec<Arc<str>> {
        const REACH: usize = 24;
        let (before, after) = self.trace.untaken.split_at(self.node.branches);
        let near = before.iter().skip(skipped).rev().take(REACH).chain(after.first());
        let sites = near.filter_map(|&untaken| site_of_panic(sandbox, untaken));
        sites.map(|site| site.file).filter(|file| is_telling(file)).collect()
    }

    /// A source file that the innermost functions have locations in.
    fn mentioned_file(&self, sandbox: &mut Sandbox<'_>) -> Option<Arc<str>> {
        let mut calls = self.trace.calls(self.node).iter().rev().take(3);
        calls.find_map(|&call| {
            sites_near(sandbox, call).into_iter().map(|it| it.file).find(|file| is_telling(file))
        })
    }
}

/// The path under `src`, if the file is tokio's.
fn tokio_file(path: &str) -> Option<&str> {
    crate_file(path).filter(|&(name, _)| name == "tokio").map(|(_, file)| file)
}

/// Whether code in this file says something of a wait. That of std, and tokio's for any task or any waker, does not.
fn is_telling(path: &str) -> bool {
    const PLUMBING: [&str; 7] =
        ["loom/", "runtime/task/", "runtime/context", "runtime/coop", "task/coop", "sync/task/", "util/"];
    let is_plumbing = tokio_file(path).is_some_and(|file| PLUMBING.iter().any(|it| file.starts_with(it)));
    !is_plumbing
        && !path.starts_with("/rustc/")
        && !path.starts_with("library/")
        && !path.contains("/rustlib/")
}
