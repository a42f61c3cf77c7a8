//! Compares the suspects' claims with the locks' own state, and makes the wait-for graph.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::paths::Lock;
use super::search::{Claim, Outlook};
use super::{HolderSearch, Locked};
use crate::model::graph::{Blocked, Evidence, Hold, Holder, Needs, Resource, WaitGraph};
use crate::model::{Detail, Site};
use crate::runtimes::go::goroutine::status;
use crate::runtimes::go::stack_maps::GoFrame;
use crate::runtimes::go::sync::Object;
use crate::symbols::Frame;

/// A claim that its lock agrees with. `suspect` is an index.
#[derive(Clone, Copy)]
struct Accepted<'a> {
    suspect: usize,
    lock: Lock,
    claim: &'a Claim,
}

impl HolderSearch {
    /// The claims that each lock agrees with: there is one claimant, or no more than the lock has readers.
    fn accepted<'a>(&self, outlooks: &'a [Outlook]) -> BTreeMap<u64, Vec<Accepted<'a>>> {
        let mut by_lock: BTreeMap<u64, Vec<Accepted<'a>>> = BTreeMap::new();
        for (suspect, outlook) in outlooks.iter().enumerate() {
            for (&lock, claim) in &outlook.claims {
                if self.locks[&lock.address].draining.is_some() == lock.is_shared {
                    by_lock.entry(lock.address).or_default().push(Accepted { suspect, lock, claim });
                }
            }
        }
        by_lock.retain(|address, claims| {
            let most = self.locks[address].holder_count();
            if claims.len() > most {
                claims.retain(|it| it.claim.is_sure);
            }
            (1..=most).contains(&claims.len())
        });
        by_lock
    }

    /// Whether all the holders of all the locks are known for sure.
    pub(super) fn is_settled(&self, outlooks: &[Outlook]) -> bool {
        let accepted = self.accepted(outlooks);
        let sure = |address: &u64| {
            accepted.get(address).map_or(0, |all| all.iter().filter(|it| it.claim.is_sure).count())
        };
        self.locks.iter().all(|(address, lock)| sure(address) == lock.holder_count())
    }

    pub(super) fn graph(&self, outlooks: &[Outlook]) -> WaitGraph {
        let (mut graph, at) = (WaitGraph::default(), |address: u64| (self.instance.process, address));
        // What each suspect keeps, and whether it surely does.
        let mut kept: BTreeMap<usize, Vec<(Resource, bool)>> = BTreeMap::new();
        for accepted @ Accepted { suspect, lock, claim } in self.accepted(outlooks).into_values().flatten() {
            let resource = if lock.is_shared { Resource::Share } else { Resource::Lock };
            kept.entry(suspect).or_default().push((resource(at(lock.address)), claim.is_sure));
            graph.holders.push(self.holder(accepted));
        }
        for (&address, lock) in &self.locks {
            if let Some((writer, _)) = lock.draining {
                kept.entry(writer).or_default().push((Resource::Turn(at(address)), true));
            }
        }
        // Who would use each channel. Only the waits of holders are followed through channels.
        let mut users: HashMap<(u64, bool), Vec<usize>> = HashMap::default();
        for (suspect, outlook) in outlooks.iter().enumerate() {
            outlook.channels.iter().for_each(|&channel| users.entry(channel).or_default().push(suspect));
        }
        for suspect in Vec::from_iter(kept.keys().copied()) {
            let wakers = self.wakers(suspect, &users);
            wakers.iter().for_each(|&waker| _ = kept.entry(waker).or_default());
            if !wakers.is_empty() {
                let needs =
                    Needs::AnyOf(wakers.into_iter().map(|waker| Resource::End(self.party(waker))).collect());
                graph.blocked.push(self.edge(suspect, needs, &kept[&suspect], Evidence::Cancellable));
            }
        }
        for (&suspect, kept) in &kept {
            let Some(parked) = self.suspects[suspect].parked else { continue };
            let needs = Needs::AllOf(match at(parked.address) {
                lock if parked.object == Object::Draining => vec![Resource::Share(lock)],
                lock => vec![Resource::Lock(lock), Resource::Turn(lock)],
            });
            let sure = Vec::from_iter(kept.iter().copied().filter(|&(_, is_sure)| is_sure));
            graph.blocked.push(self.edge(suspect, needs.clone(), &sure, Evidence::SchedulerRecord));
            if sure.len() < kept.len() {
                graph.blocked.push(self.edge(suspect, needs, kept, Evidence::Cancellable));
            }
        }
        graph
    }

    /// Those who would use the channels that a suspect waits on. Empty unless they all wait for locks, and no timer is set.
    fn wakers(&self, suspect: usize, users: &HashMap<(u64, bool), Vec<usize>>) -> Vec<usize> {
        let objects = || self.suspects[suspect].wait.objects();
        let users_of =
            objects().filter_map(|it| users.get(&(it.address?, it.description.action == "receive")));
        let wakers = Vec::from_iter(users_of.flatten().copied().filter(|&user| user != suspect));
        let is_stuck = wakers.iter().all(|&waker| self.suspects[waker].parked.is_some());
        if is_stuck && objects().all(|it| it.due == Detail::None) { wakers } else { Vec::new() }
    }

    fn edge(&self, suspect: usize, needs: Needs, kept: &[(Resource, bool)], evidence: Evidence) -> Blocked {
        let (party, wait) = (self.party(suspect), self.suspects[suspect].wait.clone());
        Blocked { party, wait, frame: None, needs, keeps: kept.iter().map(|&(it, _)| it).collect(), evidence }
    }

    fn holder(&self, Accepted { suspect, lock, claim }: Accepted<'_>) -> Holder {
        let table = &self.program.table;
        let calls_at =
            |pc: u64| table.function_before(pc).map(|it| it.calls_and_wrappers(pc)).unwrap_or_default();
        // The line is that of the innermost call that the program has written. A deferred call has the line of its `defer`.
        let is_written = |frame: &Frame| {
            let name = frame.function.as_deref().unwrap_or_default().trim_start_matches("internal/");
            !name.starts_with("sync.") && frame.file.as_deref() != Some("<autogenerated>")
        };
        let unlock = claim.calls.iter().rev().flat_map(|&pc| calls_at(pc)).find(is_written);
        let site = unlock.and_then(|it| Some(Arc::new(Site { file: it.file?, line: it.line?, column: 0 })));
        // Of the functions that are inlined in the frame, the holder is the innermost that has the unlock in it.
        let in_frame = |GoFrame { function, pc, .. }: GoFrame<'_>| {
            let (now, later) = (function.calls(pc - 1, true), calls_at(claim.calls[0]));
            now.into_iter().find(|it| later.iter().any(|other| other.function == it.function))
        };
        let frame =
            self.suspects[suspect].frames(table, self.bias).find(|it| it.sp == claim.sp).and_then(in_frame);
        let goroutine = self.suspects[suspect].goroutine;
        let is_on_thread = matches!(goroutine.status, status::RUNNING | status::IN_SYSCALL);
        Holder {
            lock: (self.instance.process, lock.address),
            party: self.party(suspect),
            frame,
            wait: (!is_on_thread).then(|| self.suspects[suspect].wait.clone()),
            hold: Hold::Until { unlock: site, is_sure: claim.is_sure },
        }
    }
}

impl Locked {
    fn holder_count(&self) -> usize {
        self.draining.map_or(1, |(_, readers)| readers)
    }
}
