//! What a thread or a task waits for.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::Site;

/// What a continuation waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wait {
    /// The kind of resource, such as `socket`.
    pub kind: Arc<str>,
    /// Identifies the resource among others of its kind.
    pub id: Option<u64>,
    /// Where the resource was created.
    pub created_at: Option<Arc<Site>>,
    /// The wait has lasted at least this long.
    pub duration: Option<Duration>,
    /// `kind` as an enum, or [`WaitKind::Other`] if `kind` is not a standard name.
    pub(crate) typed_kind: WaitKind,
    pub(crate) detail: Detail,
    /// The file descriptors after the one in `detail`: of a `poll`, or of the waits that were merged into this one.
    pub(crate) more_descriptors: Option<Arc<Vec<u32>>>,
    /// What is waited on, where `kind` only says how: one channel or lock, or each case of a `select`.
    pub(crate) objects: Option<Arc<Vec<WaitObject>>>,
    /// In a saved dump, which has no descriptors: the names of what they led to, each with a count.
    pub(crate) saved_peers: Option<Arc<Vec<(String, usize)>>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct WaitObject {
    pub description: Arc<Description>,
    /// `None` if this stands for several objects.
    pub address: Option<u64>,
    /// [`Detail::Due`] for a channel that a timer feeds.
    pub due: Detail,
}

/// What a waiter does to an object, and the object's type and state, in the words of its runtime.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Description {
    pub action: &'static str,
    pub type_name: String,
    pub state: Vec<(&'static str, i64)>,
}

/// The kinds of resource that mean the same in every runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitKind {
    Mutex,
    RwLock,
    Semaphore,
    Task,
    Thread,
    Group,
    JoinSet,
    Worker,
    Turn,
    Process,
    FileLock,
    Timer,
    Socket,
    Descriptor,
    Signal,
    Channel,
    FullChannel,
    ChannelToClose,
    OneshotChannel,
    BroadcastChannel,
    WatchChannel,
    Notification,
    Barrier,
    OnceCell,
    /// A runtime or a program has its own word for the resource.
    Other,
}

/// The name of each kind, in the order of the variants. Dumps show these names, and scripts rely on them.
const NAMES: [(WaitKind, &str); 25] = [
    (WaitKind::Mutex, "mutex"),
    (WaitKind::RwLock, "rwlock"),
    (WaitKind::Semaphore, "semaphore"),
    (WaitKind::Task, "task"),
    (WaitKind::Thread, "thread"),
    (WaitKind::Group, "group"),
    (WaitKind::JoinSet, "join set"),
    (WaitKind::Worker, "a worker"),
    (WaitKind::Turn, "turn"),
    (WaitKind::Process, "process"),
    (WaitKind::FileLock, "file lock"),
    (WaitKind::Timer, "timer"),
    (WaitKind::Socket, "socket"),
    (WaitKind::Descriptor, "descriptor"),
    (WaitKind::Signal, "signal"),
    (WaitKind::Channel, "channel"),
    (WaitKind::FullChannel, "full channel"),
    (WaitKind::ChannelToClose, "channel to close"),
    (WaitKind::OneshotChannel, "oneshot channel"),
    (WaitKind::BroadcastChannel, "broadcast channel"),
    (WaitKind::WatchChannel, "watch channel"),
    (WaitKind::Notification, "notification"),
    (WaitKind::Barrier, "barrier"),
    (WaitKind::OnceCell, "once cell"),
    (WaitKind::Other, "something"),
];

impl WaitKind {
    pub fn is_lock(self) -> bool {
        matches!(self, Self::Mutex | Self::RwLock | Self::FileLock)
    }

    /// Whether a task with this wait could run now, and lacks only a thread.
    pub fn is_ready(self) -> bool {
        matches!(self, Self::Worker | Self::Turn)
    }
}

impl Wait {
    pub(crate) fn new(typed_kind: WaitKind, id: Option<u64>) -> Self {
        static SHARED: LazyLock<[Arc<str>; NAMES.len()]> =
            LazyLock::new(|| NAMES.map(|(_, name)| name.into()));
        Self::with_name(SHARED[typed_kind as usize].clone(), typed_kind, id)
    }

    /// Makes a wait from a kind's name that was read from the target, and looks up the matching [`WaitKind`].
    pub(crate) fn named(kind: Arc<str>, id: Option<u64>) -> Self {
        let typed_kind =
            NAMES.iter().find(|(_, name)| **name == *kind).map_or(WaitKind::Other, |known| known.0);
        Self::with_name(kind, typed_kind, id)
    }

    pub(crate) fn with_name(kind: Arc<str>, typed_kind: WaitKind, id: Option<u64>) -> Self {
        let (detail, more_descriptors) = (Detail::None, None);
        Self {
            kind,
            id,
            created_at: None,
            duration: None,
            typed_kind,
            detail,
            more_descriptors,
            objects: None,
            saved_peers: None,
        }
    }

    pub(crate) fn objects(&self) -> impl Iterator<Item = &WaitObject> {
        self.objects.iter().flat_map(|all| all.iter())
    }

    /// The name of the kind of resource, such as `mutex`, even if `kind` has the runtime's words for the wait.
    pub(crate) fn noun(&self) -> &str {
        if self.objects.is_some() && self.id.is_some() {
            NAMES[self.typed_kind as usize].1
        } else {
            &self.kind
        }
    }

    pub(crate) fn with(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }

    /// The address of the resource, if that is what `id` is.
    pub(crate) fn address(&self) -> Option<u64> {
        self.id.filter(|_| self.detail == Detail::Address)
    }

    /// The file descriptors that are waited on.
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = u32> {
        let first = if let Detail::Descriptor(number) = self.detail { Some(number) } else { None };
        first.into_iter().chain(self.more_descriptors.iter().flat_map(|more| more.iter().copied()))
    }

    pub(crate) fn add_descriptor(&mut self, number: u32) {
        match self.detail {
            Detail::Descriptor(_) => {
                Arc::make_mut(self.more_descriptors.get_or_insert_default()).push(number)
            }
            _ => self.detail = Detail::Descriptor(number),
        }
    }

    /// Merges `other` into this wait. Keeps the id only if both agree, the longer duration, the earlier deadline, and
    /// the descriptors of both.
    pub(crate) fn narrow(&mut self, other: &Self) {
        self.id.take_if(|id| Some(*id) != other.id);
        self.duration = self.duration.max(other.duration);
        other.descriptors().for_each(|number| self.add_descriptor(number));
        if !matches!(self.detail, Detail::Descriptor(_)) {
            self.detail = self.detail.min(other.detail);
        }
        // The members of a saved group are copies, which share the whole group's peers.
        let is_new = |theirs: &&Arc<Vec<(String, usize)>>| {
            self.saved_peers.as_ref().is_none_or(|own| !Arc::ptr_eq(own, theirs))
        };
        if let Some(theirs) = other.saved_peers.as_ref().filter(is_new) {
            Arc::make_mut(self.saved_peers.get_or_insert_default()).extend(theirs.iter().cloned());
        }
        if self.objects != other.objects {
            self.merge_objects(other);
        }
    }

    /// Merges each of `other`'s objects into one with the same description, or else adds it while there are few.
    fn merge_objects(&mut self, other: &Self) {
        const MAX_KINDS: usize = 16;
        let own = Arc::make_mut(self.objects.get_or_insert_default());
        let mut next = 0;
        for theirs in other.objects() {
            // A `select` may have several cases with one description, which are then paired in order.
            let place =
                (next..own.len()).chain(0..next).find(|&it| own[it].description == theirs.description);
            if let Some(place) = place {
                let object = &mut own[place];
                object.address.take_if(|address| Some(*address) != theirs.address);
                let dues = [object.due, theirs.due].into_iter().filter(|&due| due != Detail::None);
                (object.due, next) = (dues.min().unwrap_or(Detail::None), place + 1);
            } else if own.len() < MAX_KINDS {
                own.push(theirs.clone());
            }
        }
    }

    /// [Narrows](Self::narrow) each wait by the wait at the same index of `others`, where both are `Some`.
    pub(crate) fn narrow_each(all: &mut [Option<Self>], others: &[Option<Self>]) {
        let pairs = all.iter_mut().zip(others).filter_map(|(wait, other)| wait.as_mut().zip(other.as_ref()));
        pairs.for_each(|(wait, other)| wait.narrow(other));
    }
}

/// What else is known of a [`Wait`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Detail {
    None,
    /// The wait's `id` is the resource's address.
    Address,
    /// Milliseconds until the wait's deadline. Negative if the deadline has passed.
    Due(i64),
    /// The wait is on this file descriptor.
    Descriptor(u32),
    /// The wait is on the file descriptor whose number is at this address. The number is read after the pause.
    DescriptorAt(u64),
}

impl Detail {
    /// `Descriptor`, if `number` can be one.
    pub fn descriptor(number: Option<u64>) -> Self {
        number.and_then(|number| u32::try_from(number).ok()).map_or(Self::None, Self::Descriptor)
    }

    pub fn due(deadline: Duration, now: Duration) -> Self {
        let [deadline, now] = [deadline, now].map(|time| i64::try_from(time.as_millis()).unwrap_or(i64::MAX));
        Self::Due(deadline - now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_and_its_name_lead_to_each_other() {
        for (kind, name) in NAMES {
            assert_eq!(
                (&*Wait::new(kind, None).kind, Wait::named(name.into(), None).typed_kind),
                (name, kind)
            );
        }
        assert_eq!(Wait::named("chan receive".into(), None).typed_kind, WaitKind::Other);
    }

    #[test]
    fn merged_waits_keep_every_descriptor() {
        let on = |number| Wait::new(WaitKind::Socket, number).with(Detail::descriptor(number));
        let mut merged = on(None);
        [Some(7), None, Some(3)].into_iter().for_each(|number| merged.narrow(&on(number)));
        assert_eq!((merged.id, Vec::from_iter(merged.descriptors())), (None, vec![7, 3]));
    }
}
