//! *Leaves*: the futures and resources that end a chain of awaits, and what each waits for.

use std::sync::Arc;
use std::time::Duration;

use super::fields::{self, Field, Number, Trail};
use super::tasks::{JOINER, Vtables};
use crate::model::{Detail, Wait, WaitKind};
use crate::symbols::types::{EntryId, Type, Types};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// Where a leaf keeps the waker of the task that waits for it.
#[derive(Clone, Copy)]
enum Place {
    Itself,
    /// Behind a pointer in the leaf. These member names are the path to that pointer.
    Behind(&'static [&'static str]),
}

/// For each type of leaf: its path, its kind of wait, and where its wakers are.
const LEAVES: [(&str, WaitKind, Place); 15] = [
    ("tokio::time::sleep::Sleep", WaitKind::Timer, Place::Itself),
    ("tokio::sync::batch_semaphore::Acquire", WaitKind::Semaphore, Place::Itself),
    ("tokio::sync::notify::Notified", WaitKind::Notification, Place::Itself),
    ("tokio::sync::notify::OwnedNotified", WaitKind::Notification, Place::Itself),
    ("tokio::sync::broadcast::Recv", WaitKind::BroadcastChannel, Place::Itself),
    ("tokio::sync::mpsc::chan::Rx", WaitKind::Channel, Place::Behind(&["inner"])),
    ("tokio::sync::oneshot::Receiver", WaitKind::OneshotChannel, Place::Behind(&["inner"])),
    ("tokio::runtime::task::join::JoinHandle", WaitKind::Task, Place::Itself),
    ("tokio::task::join_set::JoinSet", WaitKind::JoinSet, Place::Behind(&["lists"])),
    ("tokio::runtime::io::scheduled_io::Readiness", WaitKind::Descriptor, Place::Itself),
    ("tokio::io::poll_evented::PollEvented", WaitKind::Descriptor, REGISTRATION),
    ("tokio::io::async_fd::AsyncFd", WaitKind::Descriptor, REGISTRATION),
    ("futures_channel::oneshot::Receiver", WaitKind::OneshotChannel, Place::Behind(&["inner"])),
    ("futures_channel::mpsc::Receiver", WaitKind::Channel, Place::Behind(&["inner"])),
    ("futures_channel::mpsc::UnboundedReceiver", WaitKind::Channel, Place::Behind(&["inner"])),
];
const REGISTRATION: Place = Place::Behind(&["registration", "shared"]);

/// What the `async fn`s in each of tokio's modules wait for. This is more specific than the leaf that they await.
const MODULES: [(&str, WaitKind); 8] = [
    ("tokio::sync::mutex::", WaitKind::Mutex),
    ("tokio::sync::rwlock::", WaitKind::RwLock),
    ("tokio::sync::mpsc::", WaitKind::FullChannel),
    ("tokio::sync::watch::", WaitKind::WatchChannel),
    ("tokio::sync::barrier::", WaitKind::Barrier),
    ("tokio::sync::once_cell::", WaitKind::OnceCell),
    ("tokio::signal::", WaitKind::Signal),
    ("tokio::net::", WaitKind::Socket),
];

/// What the `async fn` with this path waits for, if it is in one of [`MODULES`].
pub(super) fn purpose_of_coroutine(path: &str) -> Option<WaitKind> {
    if path.starts_with("tokio::sync::mpsc::") && path.ends_with("::closed") {
        return Some(WaitKind::ChannelToClose);
    }
    MODULES.iter().find(|(module, _)| path.starts_with(module)).map(|&(_, kind)| kind)
}

/// The `RawWaker`s in a value, each with the offsets of its data and vtable pointers.
type Wakers = Vec<Field<[u64; 2]>>;

#[derive(Debug)]
pub(super) struct Leaf {
    kind: WaitKind,
    /// The leaf's pointer to the state that it shares with whoever wakes it. `None` if the wakers are in the leaf itself.
    shared: Option<Field<EntryId>>,
    wakers: Wakers,
    /// In a tokio runtime built with `enable_alt_timer`: a `Sleep`'s pointer to its timer entry, and the wakers in that entry.
    timer_entry: Option<(Field<EntryId>, Wakers)>,
    rule: Rule,
}

#[derive(Debug)]
enum Rule {
    Timer {
        seconds: Number,
        nanoseconds: Number,
    },
    Acquire {
        semaphore: Number,
        lacking: Number,
        wanted: Number,
        is_queued: Number,
        node: u64,
        links: u64,
    },
    Join,
    /// An I/O source, with the field that has its file descriptor.
    Source(Option<Field<Arc<Type>>>),
    /// A wait for an I/O source to be ready, with the field that points to the source's shared state, its `ScheduledIo`.
    Readiness(Number),
    /// Any other leaf. The wait's id is its `notify` pointer (this field) if any, or else the address of its shared state.
    Other(Option<Number>),
}

/// What a leaf is doing.
pub(super) struct Reading {
    pub wait: Wait,
    /// The leaf's place in a semaphore's queue, if it has one. tokio's locks are semaphores too.
    pub queued: Option<Queued>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Queued {
    pub node: u64,
    /// The node that will be served just before `node`, or zero.
    pub ahead: u64,
    pub wants_all: bool,
}

/// What the enclosing futures say about a leaf.
pub(super) struct Surroundings<'a> {
    pub vtables: &'a Vtables,
    pub now: Option<Duration>,
    pub purpose: Option<WaitKind>,
    /// If an I/O source's method awaits the leaf: the address of that source's `ScheduledIo` `Arc`, and its file descriptor.
    pub source: Option<(u64, u64)>,
}

pub(super) fn is_leaf(of_type: &Type) -> bool {
    LEAVES.iter().any(|(name, ..)| of_type.is(name))
}

impl Leaf {
    /// Works out how to read a leaf of this type. `None` if the type is not a leaf, or lacks a member that we need.
    pub fn of(types: &Types, of_type: &Type) -> Option<Self> {
        let &(_, kind, place) = LEAVES.iter().find(|(name, ..)| of_type.is(name))?;
        let number = |name: &str| fields::number(types, of_type.id, name);
        let rule = match of_type.bare_name() {
            "Sleep" => {
                let deadline =
                    fields::first(types, of_type.id, &["deadline"], |it| it.bare_name() == "Timespec")?;
                let [seconds, nanoseconds] = ["tv_sec", "tv_nsec"].map(|name| {
                    let number = fields::number(types, deadline.found.id, name)?;
                    Some(Number { offset: number.offset.wrapping_add(deadline.offset), ..number })
                });
                Rule::Timer { seconds: seconds?, nanoseconds: nanoseconds? }
            }
            "Acquire" => Rule::Acquire {
                semaphore: number("semaphore")?,
                lacking: number("state")?,
                wanted: number("num_permits")?,
                is_queued: number("queued")?,
                node: number("node")?.offset,
                links: number("pointers")?.offset,
            },
            "JoinHandle" => Rule::Join,
            "Readiness" => Rule::Readiness(number("scheduled_io")?),
            "PollEvented" | "AsyncFd" => {
                Rule::Source(fields::first(types, of_type.id, &[], |it| it.bare_name() == "OwnedFd"))
            }
            _ => Rule::Other(number("notify")),
        };
        let shared = match place {
            Place::Itself => None,
            Place::Behind(members) => Some(fields::pointer(types, of_type.id, members)?),
        };
        let waker = |part: &Arc<Type>, _: &Trail| {
            let offsets = || Some([part.member("data")?.offset, part.member("vtable")?.offset]);
            part.is("core::task::wake::RawWaker").then(offsets).flatten().into()
        };
        let wakers = fields::select(types, shared.as_ref().map_or(of_type.id, |it| it.found), waker);
        let find_entry = || fields::pointer(types, of_type.id, &["Alternative", "entry"]);
        let entry = if kind == WaitKind::Timer { find_entry() } else { None };
        let timer_entry = entry.map(|entry| (entry.clone(), fields::select(types, entry.found, waker)));
        let is_socket = kind == WaitKind::Descriptor && of_type.name.contains("mio::net::");
        let kind = if is_socket { WaitKind::Socket } else { kind };
        Some(Self { kind, shared, wakers, timer_entry, rule })
    }

    fn shared_part(&self, memory: &mut Cache, leaf: u64) -> Option<u64> {
        let Some(pointer) = &self.shared else { return Some(leaf) };
        pointer.locate(memory, leaf).and_then(|at| memory.read_word(at))
    }

    /// The data and vtable pointers of each waker registered with the leaf at address `leaf`.
    pub fn wakers(&self, memory: &mut Cache, vtables: &Vtables, leaf: u64) -> Vec<[u64; 2]> {
        if let Rule::Join = self.rule {
            let task = memory.read_word(leaf).and_then(|header| vtables.task_at(memory, header));
            let waker = task
                .filter(|task| task.state.has_joiner())
                .and_then(|task| memory.read_words(task.header.wrapping_add(task.vtable.trailer + JOINER)));
            // The compiler chooses the order of a waker's two words, so give both orders.
            return waker.map_or(Vec::new(), |[one, other]| vec![[one, other], [other, one]]);
        }
        let in_entry = self.timer_entry.as_ref().and_then(|(pointer, wakers)| {
            Some((pointer.locate(memory, leaf).and_then(|at| memory.read_word(at))?, wakers))
        });
        let in_itself = || Some((self.shared_part(memory, leaf)?, &self.wakers));
        let Some((holder, wakers)) = in_entry.or_else(in_itself) else { return Vec::new() };
        let read = |field: &Field<[u64; 2]>| {
            let waker = field.locate(memory, holder)?;
            let [data, vtable] = field.found.map(|offset| memory.read_word(waker.wrapping_add(offset)));
            Some([data?, vtable?])
        };
        wakers.iter().filter_map(read).collect()
    }

    /// For an I/O source, the address of its shared state (see `Leaf::shared`) and its file descriptor. Otherwise `None`.
    pub fn as_source(&self, memory: &mut Cache, leaf: u64) -> Option<(u64, u64)> {
        let Rule::Source(descriptor) = &self.rule else { return None };
        let at = descriptor.as_ref()?.locate(memory, leaf)?;
        Some((self.shared_part(memory, leaf)?, u32::from_le_bytes(memory.read_array(at)?).into()))
    }

    /// Reads what the leaf at address `leaf` waits for. `None` if its memory cannot be read.
    pub fn read(&self, memory: &mut Cache, leaf: u64, around: &Surroundings<'_>) -> Option<Reading> {
        /// The most bytes from an `Arc`'s pointer to its value: the two reference counts, then padding to align the value.
        const MAX_ARC_HEADER: u64 = 128;
        let named = |id: Option<u64>, detail: Detail| Wait::new(self.kind, id).with(detail);
        let purpose = around.purpose.unwrap_or(self.kind);
        let for_purpose = |id: Option<u64>, detail: Detail| Wait::new(purpose, id).with(detail);
        let mut queued: Option<Queued> = None;
        let wait = match &self.rule {
            Rule::Timer { seconds, nanoseconds } => {
                let deadline = Duration::from_secs(seconds.read(memory, leaf)?)
                    .saturating_add(Duration::from_nanos(nanoseconds.read(memory, leaf)?));
                named(None, around.now.map_or(Detail::None, |now| Detail::due(deadline, now)))
            }
            Rule::Acquire { semaphore, lacking, wanted, is_queued, node, links } => {
                if is_queued.read(memory, leaf)? == 1 && lacking.read(memory, leaf)? > 0 {
                    // tokio adds waiters at the front and serves them from the back, so the `next` link is the one ahead.
                    let [_, ahead] = memory.read_words(leaf.wrapping_add(*links))?;
                    let wants_all = wanted.read(memory, leaf)? > 1;
                    queued = Some(Queued { node: leaf.wrapping_add(*node), ahead, wants_all });
                }
                for_purpose(Some(semaphore.read(memory, leaf)?), Detail::Address)
            }
            Rule::Join => {
                let header = memory.read_word(leaf)?;
                named(around.vtables.task_at(memory, header).map(|task| task.id), Detail::None)
            }
            Rule::Source(_) => {
                let descriptor = self.as_source(memory, leaf).map(|(_, descriptor)| descriptor);
                named(descriptor, Detail::descriptor(descriptor))
            }
            Rule::Readiness(shared) => {
                let shared = shared.read(memory, leaf)?;
                let source = around.source.filter(|&(arc, _)| shared.wrapping_sub(arc) <= MAX_ARC_HEADER);
                let descriptor = source.map(|(_, descriptor)| descriptor);
                for_purpose(descriptor, Detail::descriptor(descriptor))
            }
            Rule::Other(Some(pointer)) => for_purpose(Some(pointer.read(memory, leaf)?), Detail::Address),
            Rule::Other(None) => {
                named(self.shared.as_ref().and_then(|_| self.shared_part(memory, leaf)), Detail::Address)
            }
        };
        Some(Reading { wait, queued })
    }
}
