//! Finds the thread that owns one of the C library's mutexes, which may be in another process, or may have exited.
//!
//! A mutex records its owner's id in the owner's own PID namespace. So for a mutex in shared memory, threads of several
//! containers can fit, and an owner is named only if exactly one thread that maps that memory has the id.

use std::fs;

use foldhash::HashMap;

use super::Reach;
use crate::model::survey::MutexOwner;
use crate::runtimes::pthreads;
use crate::target::memory::Cache;
use crate::target::procfs::{self, Status};
use crate::target::sleep::Call;
use crate::target::source::{Mapping, Source, holding};

/// The kernel gives its first PID namespace this fixed name. From there, every process can be seen.
const FIRST_NAMESPACE: &str = "pid:[4026531836]";

const MAX_ANCESTORS: usize = 8;

/// What has been read of processes, so that a thousand mutexes do not take a thousand readings.
#[derive(Default)]
pub(super) struct Mutexes {
    /// For a process in a nested PID namespace, its threads by their ids in that namespace.
    inner_ids: HashMap<u32, HashMap<u32, u32>>,
    /// The shared mappings of each process. `None` if we may not read them.
    shared: HashMap<u32, Option<Vec<Mapping>>>,
}

impl Mutexes {
    /// The owner of the mutex that `call` waits for, in process `pid`, which is read through `live_thread`.
    pub fn owner(&mut self, (pid, live_thread): (u32, u32), call: &Call, reach: Reach) -> Option<MutexOwner> {
        let read_owner = || Some(pthreads::owned_mutex(&mut Cache::new(Source::Live(live_thread)), call)?.1);
        let inner_tid = read_owner()?;
        let may_be_shared = call.arguments[1] as i32 & libc::FUTEX_PRIVATE_FLAG == 0;
        let mappings = if may_be_shared { self.shared_mappings(pid, live_thread)? } else { &[] };
        let shared = holding(mappings, |it| &it.range, call.arguments[0]).cloned();
        let (threads, is_sure) = match &shared {
            Some(_) if reach == Reach::Subjects => return None,
            Some(mapping) => (self.sharers_with_id(mapping, inner_tid)?, can_see_all_sharers(mapping)),
            None => (Vec::from_iter(self.thread_with_id(pid, inner_tid).map(|tid| (pid, tid))), true),
        };
        let owner = match threads[..] {
            [] => {
                let parent = |&pid: &u32| Status::read(pid).ok().map(|status| status.parent);
                let mut ancestors = std::iter::successors(parent(&pid), parent).take(MAX_ANCESTORS);
                let is_before_fork =
                    shared.is_none() && ancestors.any(|it| self.thread_with_id(it, inner_tid).is_some());
                MutexOwner { tid: inner_tid, process: None, is_before_fork, is_sure }
            }
            [(process, tid)] => MutexOwner { tid, process: Some(process), is_before_fork: false, is_sure },
            _ => return None,
        };
        // Read the mutex again, as its owner may have unlocked it and then exited.
        (read_owner() == Some(inner_tid)).then_some(owner)
    }

    fn shared_mappings(&mut self, pid: u32, tid: u32) -> Option<&[Mapping]> {
        let read =
            || Some(procfs::mappings(tid).ok()?.into_iter().filter(|mapping| mapping.shared).collect());
        self.shared.entry(pid).or_insert_with(read).as_deref()
    }

    /// The live thread of a process that has this id in its own PID namespace.
    fn thread_with_id(&mut self, pid: u32, inner_tid: u32) -> Option<u32> {
        let live_status =
            |tid: u32| Status::read(tid).ok().filter(|status| status.pid == pid && !status.has_exited());
        if Status::read(pid).ok()?.nested_pids.len() <= 1 {
            return live_status(inner_tid).map(|_| inner_tid);
        }
        let known = self.inner_ids.entry(pid).or_default();
        // The thread may be newer than what is known, so a miss is never trusted.
        if !known.contains_key(&inner_tid) {
            let threads = procfs::threads(pid).ok()?.into_iter();
            *known = threads.filter_map(|tid| Some((live_status(tid)?.inner_tid, tid))).collect();
        }
        known.get(&inner_tid).copied()
    }

    /// The threads with this inner id, each after its process, that have the memory of `mapping` too. `None` if one that
    /// has the id may not be looked into.
    fn sharers_with_id(&mut self, mapping: &Mapping, inner_tid: u32) -> Option<Vec<(u32, u32)>> {
        let mut sharers: Vec<(u32, u32)> = Vec::new();
        for pid in procfs::numbers_in("/proc").ok()? {
            let Some(tid) = self.thread_with_id(pid, inner_tid) else { continue };
            if self.shared_mappings(pid, tid)?.iter().any(|it| it.inode == mapping.inode) {
                sharers.push((pid, tid));
            }
        }
        Some(sharers)
    }
}

/// Whether every process that shares the mapping is in our `/proc`. Anonymous memory is shared only by `fork`.
fn can_see_all_sharers(mapping: &Mapping) -> bool {
    let is_first_namespace =
        fs::read_link("/proc/self/ns/pid").is_ok_and(|name| name.as_os_str() == FIRST_NAMESPACE);
    // With `hidepid`, the processes of other users are missing from `/proc`, and the first process is one of those.
    mapping.path.as_os_str() == "/dev/zero" || is_first_namespace && Status::read(1).is_ok()
}
