//! What the kernel says about processes: each thread's system call, and what each awaited descriptor leads to.
//!
//! Our cores store a [`Survey`] as MessagePack, so the names of these fields and variants are a format. A change needs a
//! default, or a new version: see "Cores" in `docs/formats.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::wait::{Detail, Wait, WaitKind};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Survey {
    /// The dumped processes, and the others that they wait for or that are their children.
    pub processes: BTreeMap<u32, ProcessView>,
    /// What could not be read, each as a noun phrase with the reason.
    pub gaps: BTreeSet<String>,
    /// Whether the threads were watched for a while, so that [`ThreadView::has_woken`] is known.
    pub has_second_look: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ProcessView {
    pub name: String,
    pub halt: Option<Halt>,
    /// The signals that have a handler. Bit `n - 1` stands for signal `n`.
    pub caught_signals: u64,
    /// The process has a POSIX timer, whose signal can interrupt a wait.
    pub has_timer: bool,
    pub children: Vec<u32>,
    /// Every thread, or none if the threads were not looked at.
    pub threads: BTreeMap<u32, ThreadView>,
    pub descriptors: BTreeMap<u32, Endpoint>,
    /// The owners of awaited mutexes, by the mutex's address.
    pub mutex_owners: BTreeMap<u64, MutexOwner>,
    /// The addresses of the executors' witnesses that had changed at the second look.
    pub changed_witnesses: Vec<u64>,
}

/// Why none of a process's threads can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Halt {
    Signal,
    /// The debugger with this id has stopped the process.
    Tracer(u32),
    Frozen,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ThreadView {
    /// The name of the system call that the thread is in.
    pub call: Option<String>,
    pub object: Object,
    pub is_uninterruptible: bool,
    /// The kernel's functions, innermost first. Read only for a thread that is uninterruptible or halted.
    pub kernel_frames: Vec<String>,
    /// The thread did not sleep in `call` throughout the second look.
    pub has_woken: bool,
}

/// What a system call is on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Object {
    #[default]
    Unknown,
    Reading(u32),
    Writing(u32),
    /// A descriptor, in a call that neither reads nor writes.
    Descriptor(u32),
    /// The descriptors that `poll`, `select` or `epoll_wait` watches. Empty if they were not listed.
    Polling(Vec<u32>),
    FileLock(u32),
    Path(String),
    /// The children of which any one's end would end the call.
    Children(Vec<u32>),
    /// One of glibc's mutexes.
    Mutex {
        address: u64,
        has_timeout: bool,
    },
    /// The address of any other futex.
    Futex(u64),
    /// A sleep that was asked to last this long.
    Time(Duration),
}

/// What a descriptor leads to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Endpoint {
    Internet(Socket),
    /// `others` have the other end. `path` is where this socket, or its other end, is bound.
    Unix {
        path: Option<String>,
        role: Role,
        unread: u32,
        unsent: u32,
        others: Others,
    },
    /// `others` have the other end. A FIFO has a `path`.
    Pipe {
        path: Option<String>,
        is_for_writing: bool,
        others: Others,
    },
    /// `lockers` hold the locks that a thread waits for.
    File {
        path: String,
        lockers: Others,
    },
    /// The kernel's word for anything else, such as `eventfd`.
    Other(String),
}

/// The processes that can end a wait on a descriptor.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Others {
    /// For a file lock, the process that took it comes before those that have only inherited it.
    pub processes: Vec<u32>,
    /// No other process can end the wait.
    pub is_complete: bool,
    /// For a file lock that `processes` have inherited, the process that took it, if that has exited.
    pub exited_taker: Option<u32>,
}

/// A TCP or UDP socket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Socket {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub role: Role,
    /// Bytes that have arrived and are not read yet. For a listener, connections that are not accepted yet.
    pub unread: u32,
    /// Bytes that are written, and that the peer has not acknowledged.
    pub unsent: u32,
    /// No new data has gone either way for at least this long.
    pub silence: Option<Duration>,
    pub debt: Debt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Listening, or for UDP bound and not connected.
    Listening,
    Accepted,
    Outgoing,
}

/// What a peer owes us. The later variants are the stronger signs that the peer is stuck.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Debt {
    Nothing,
    /// We connected, and spoke last. A long poll looks the same.
    Answer,
    /// The peer has not accepted the connection, or has not read what we sent.
    Reading,
    /// The peer has not completed the connection.
    Handshake,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MutexOwner {
    pub tid: u32,
    /// The thread's process, or `None` if the thread has exited or `is_before_fork` is set.
    pub process: Option<u32>,
    /// The thread is in a parent process, and a `fork` has copied the mutex while it was locked.
    pub is_before_fork: bool,
    /// False if the owner could instead be in a PID namespace that we cannot see.
    pub is_sure: bool,
}

impl Survey {
    pub fn thread(&self, process: u32, tid: u32) -> Option<&ThreadView> {
        self.processes.get(&process)?.threads.get(&tid)
    }

    pub fn halt(&self, process: u32) -> Option<Halt> {
        self.processes.get(&process)?.halt
    }

    /// The descriptors that a wait in `process` is on, each with what it leads to, where that is known.
    pub fn endpoints<'a>(&'a self, process: u32, wait: &Wait) -> impl Iterator<Item = (u32, &'a Endpoint)> {
        let known = self.processes.get(&process).map(|view| &view.descriptors);
        wait.descriptors().filter_map(move |number| Some((number, known?.get(&number)?)))
    }

    pub fn mutex_owner(&self, process: u32, wait: &Wait) -> Option<MutexOwner> {
        self.processes.get(&process)?.mutex_owners.get(&wait.address()?).copied()
    }

    /// The processes that can end a wait on one descriptor, or for children.
    pub fn awaited_processes(&self, process: u32, wait: &Wait) -> Vec<u32> {
        let mut endpoints = self.endpoints(process, wait);
        match (wait.typed_kind, endpoints.next(), endpoints.next()) {
            (WaitKind::Process, ..) => Vec::from_iter(wait.id.map(|child| child as u32)),
            (_, Some((_, only)), None) => only.others().map_or(Vec::new(), |others| others.processes.clone()),
            _ => Vec::new(),
        }
    }

    /// Adds the survey that was taken for `subject`. Of two views of a process, the fuller is kept.
    pub fn absorb(&mut self, other: &Self, subject: u32) {
        for (&pid, view) in &other.processes {
            if pid == subject || self.processes.get(&pid).is_none_or(|known| known.threads.is_empty()) {
                self.processes.insert(pid, view.clone());
            }
        }
        self.gaps.extend(other.gaps.iter().cloned());
    }

    /// Adds a second look. A thread that has woken keeps what the first look saw, which is nearer in time to its stack.
    pub fn confirm_by(&mut self, mut second: Self) {
        let threads = self.processes.values_mut().flat_map(|view| view.threads.values_mut());
        threads.for_each(|thread| thread.has_woken = true);
        for (pid, mut later) in second.processes {
            let view = self.processes.entry(pid).or_insert_with(|| later.clone());
            for (tid, thread) in later.threads {
                let known = view.threads.entry(tid).or_insert_with(|| thread.clone());
                if thread.has_woken || matches!(thread.object, Object::Polling(_)) {
                    known.has_woken = thread.has_woken;
                } else {
                    *known = thread;
                }
            }
            view.halt = view.halt.or(later.halt);
            view.descriptors.append(&mut later.descriptors);
            (view.mutex_owners, view.changed_witnesses) = (later.mutex_owners, later.changed_witnesses);
        }
        self.gaps.append(&mut second.gaps);
        self.has_second_look = true;
    }
}

impl ProcessView {
    /// The wait of a thread whose system call is on `object`, if that is something that a program waits for.
    pub fn wait_on(&self, object: &Object) -> Option<Wait> {
        let on_descriptor = |kind: WaitKind, number: u32| {
            Wait::new(kind, Some(number.into())).with(Detail::Descriptor(number))
        };
        match *object {
            Object::Reading(number) | Object::Writing(number) | Object::Descriptor(number) => {
                let endpoint = self.descriptors.get(&number)?;
                let is_socket = matches!(endpoint, Endpoint::Internet(_) | Endpoint::Unix { .. });
                Some(on_descriptor(if is_socket { WaitKind::Socket } else { WaitKind::Descriptor }, number))
            }
            Object::Polling(ref numbers) if !numbers.is_empty() => {
                let mut wait = Wait::new(WaitKind::Descriptor, None);
                numbers.iter().for_each(|&number| wait.add_descriptor(number));
                Some(wait)
            }
            Object::FileLock(number) => Some(on_descriptor(WaitKind::FileLock, number)),
            Object::Children(ref children) => {
                let only = children.first().filter(|_| children.len() == 1);
                Some(Wait::new(WaitKind::Process, only.map(|&child| child.into())))
            }
            Object::Mutex { address, .. } => {
                Some(Wait::new(WaitKind::Mutex, Some(address)).with(Detail::Address))
            }
            _ => None,
        }
    }
}

impl Object {
    /// The descriptor, if the call is on exactly one.
    pub fn descriptor(&self) -> Option<u32> {
        match *self {
            Self::Reading(number)
            | Self::Writing(number)
            | Self::Descriptor(number)
            | Self::FileLock(number) => Some(number),
            _ => None,
        }
    }
}

impl Endpoint {
    pub fn others(&self) -> Option<&Others> {
        match self {
            Self::Unix { others, .. } | Self::Pipe { others, .. } | Self::File { lockers: others, .. } => {
                Some(others)
            }
            Self::Internet(_) | Self::Other(_) => None,
        }
    }

    pub fn is_listening(&self) -> bool {
        matches!(
            self,
            Self::Internet(Socket { role: Role::Listening, .. }) | Self::Unix { role: Role::Listening, .. }
        )
    }

    /// How much has arrived and is not read yet, where that is known.
    pub fn unread(&self) -> u32 {
        if let Self::Internet(Socket { unread, .. }) | Self::Unix { unread, .. } = *self { unread } else { 0 }
    }
}
