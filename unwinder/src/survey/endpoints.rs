//! What a descriptor leads to.

use std::collections::BTreeMap;

use foldhash::HashMap;
use rustix::fs::FileType;

use super::network::Networks;
use super::open_files::{self, Folder, Links, OpenFiles};
use super::{Reach, file_locks};
use crate::model::survey::{Endpoint, Object, Others, ProcessView, Role, Survey};
use crate::target::sleep::Call;
use crate::target::{beside, procfs};

pub(super) struct Endpoints {
    files: OpenFiles,
    networks: Networks,
    /// The sockets that are not Unix sockets: by process and live thread, the inode of each descriptor. They are looked up
    /// together at the end, since the kernel lists a whole network at once.
    sockets: BTreeMap<(u32, u32), HashMap<u32, u32>>,
    /// Some search for a pipe's other end or a lock's holder has found nothing.
    has_missed_any: bool,
    is_forbidden: bool,
}

/// How a descriptor is waited on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    /// An event loop watches the descriptor.
    Polled,
    /// A thread is in a system call on the descriptor, such as a read or a write.
    InCall,
}

impl Endpoints {
    pub fn new(reach: Reach) -> Self {
        let (files, networks) = (OpenFiles::new(reach), Networks::default());
        Self { files, networks, sockets: BTreeMap::new(), has_missed_any: false, is_forbidden: false }
    }

    /// Adds these polled descriptors of a process to its `view`. Internet sockets are added only by [`finish`](Self::finish).
    pub fn add(&mut self, process: (u32, u32), view: &mut ProcessView, numbers: &[u32]) {
        self.add_as(Usage::Polled, process, view, numbers);
    }

    fn add_as(&mut self, usage: Usage, (pid, tid): (u32, u32), view: &mut ProcessView, numbers: &[u32]) {
        let Some(folder) = Folder::open(tid) else {
            self.is_forbidden |= !numbers.is_empty() && procfs::is_alive(pid);
            return;
        };
        let mut sockets = self.sockets.remove(&(pid, tid)).unwrap_or_default();
        let is_new = |number: &u32| !view.descriptors.contains_key(number) && !sockets.contains_key(number);
        let mut numbers = Vec::from_iter(numbers.iter().copied().filter(is_new));
        numbers.sort_unstable();
        numbers.dedup();
        for (number, link) in self.links((tid, &folder), &numbers) {
            let inode = link.strip_prefix("socket:[").and_then(|rest| rest.strip_suffix(']')?.parse().ok());
            match inode.map(|inode: u32| (inode, self.unix_socket(usage, (pid, tid), inode))) {
                Some((inode, None)) => _ = sockets.insert(number, inode),
                Some((_, Some(unix))) => _ = view.descriptors.insert(number, unix),
                None => _ = view.descriptors.insert(number, self.file(usage, (pid, tid), number, link)),
            }
        }
        self.sockets.insert((pid, tid), sockets);
    }

    /// Reads the descriptors' links. For many, that takes as long as listing their sockets, so both are done at once.
    fn links(&mut self, (tid, folder): (u32, &Folder), numbers: &[u32]) -> Vec<(u32, String)> {
        const MANY: usize = 500;
        let read =
            || Vec::from_iter(numbers.iter().filter_map(|&number| Some((number, folder.link(number)?))));
        if numbers.len() < MANY {
            return read();
        }
        let list_sockets = || self.networks.list_ahead((tid, numbers[numbers.len() / 2]), numbers.len());
        let ((), links) = beside::run(list_sockets, read);
        links
    }

    /// Adds the descriptor that a system call is on, if there is one. Returns the processes that could end the call.
    pub fn add_for_call(
        &mut self,
        process: (u32, u32),
        view: &mut ProcessView,
        object: &Object,
        call: &Call,
    ) -> Vec<u32> {
        let Some(number) = object.descriptor() else { return Vec::new() };
        self.add_as(Usage::InCall, process, view, &[number]);
        if let (Object::FileLock(_), Some(Endpoint::File { lockers, .. })) =
            (object, view.descriptors.get_mut(&number))
        {
            let found = file_locks::holders(&mut self.files, process, call).unwrap_or_default();
            self.has_missed_any |= found.processes.is_empty();
            // Threads that share a descriptor can wait for different bytes, and so for different holders.
            let is_contradicted = !lockers.processes.is_empty() && lockers.processes != found.processes;
            if is_contradicted { lockers.is_complete = false } else { *lockers = found }
        }
        let others = view.descriptors.get(&number).and_then(Endpoint::others);
        others.map_or(Vec::new(), |others| others.processes.clone())
    }

    fn file(&mut self, usage: Usage, (pid, tid): (u32, u32), number: u32, link: String) -> Endpoint {
        let is_fifo = || {
            let file = open_files::cached_status(tid, number);
            file.is_some_and(|file| FileType::from_raw_mode(file.stx_mode.into()) == FileType::Fifo)
        };
        let has_path = link.starts_with('/');
        if link.starts_with("pipe:") || has_path && is_fifo() {
            let own_access = access(tid, number);
            let is_other_end = |thread: u32, number: u32| {
                access(thread, number)
                    .is_some_and(|access| Some(access) != own_access || access == libc::O_RDWR)
            };
            let mut others = self.search(usage, pid, |(_, thread), links| {
                links
                    .get(&link)
                    .is_some_and(|numbers| numbers.iter().any(|&number| is_other_end(thread, number)))
            });
            // Any process may open a FIFO later.
            others.is_complete &= !has_path;
            let is_for_writing = own_access == Some(libc::O_WRONLY);
            Endpoint::Pipe { path: has_path.then_some(link), is_for_writing, others }
        } else if has_path {
            Endpoint::File { path: link, lockers: Others::default() }
        } else {
            Endpoint::Other(link.trim_start_matches("anon_inode:").trim_matches(['[', ']']).into())
        }
    }

    fn unix_socket(&mut self, usage: Usage, (pid, tid): (u32, u32), inode: u32) -> Option<Endpoint> {
        let table = self.networks.unix_sockets(tid);
        let socket = table.get(&inode)?.clone();
        // A socket that was accepted has its listener's path, and a client seldom has any.
        let role = match socket.path {
            _ if socket.is_listening => Role::Listening,
            Some(_) => Role::Accepted,
            None => Role::Outgoing,
        };
        let path = socket.path.or_else(|| table.get(&socket.peer?)?.path.clone());
        let link = socket.peer.map(|peer| format!("socket:[{peer}]"));
        let others = link
            .map(|link| self.search(usage, pid, |_, links| links.contains_key(&link)))
            .unwrap_or_default();
        Some(Endpoint::Unix { path, role, unread: socket.unread, unsent: socket.unsent, others })
    }

    fn search(&mut self, usage: Usage, pid: u32, mut test: impl FnMut((u32, u32), &Links) -> bool) -> Others {
        // Nearly every event loop polls a pipe with which it wakes itself. That is no reason to search other processes.
        if usage == Usage::Polled && self.files.has_own(pid, &mut test) {
            return Others { processes: vec![pid], ..Others::default() };
        }
        let (processes, is_complete) = self.files.search(pid, test);
        self.has_missed_any |= processes.is_empty();
        Others { processes, is_complete, exited_taker: None }
    }

    /// Adds the Internet sockets to the views in `survey`, and says what could not be read.
    pub fn finish(&mut self, survey: &mut Survey) {
        self.networks.add_sockets(&self.sockets, survey);
        if self.has_missed_any && self.files.has_skipped_any() {
            let gap = "who has the other end of a pipe, socket or file lock, as not every process's files were read (run as root)";
            survey.gaps.insert(gap.into());
        }
        if self.is_forbidden {
            survey
                .gaps
                .insert("what descriptors lead to, as /proc/PID/fd may not be read (run as root)".into());
        }
    }
}

fn access(tid: u32, number: u32) -> Option<i32> {
    procfs::file_flags(tid, number.into()).map(|flags| flags & libc::O_ACCMODE)
}
