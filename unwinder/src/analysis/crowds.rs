//! Finds crowds: many who wait for one holder, or for one silent peer.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use foldhash::HashSet;

use super::chain::{Follower, is_stalled};
use super::scene::Scene;
use super::{CROWD, LONG};
use crate::model::Wait;
use crate::model::finding::{Crowd, Finding, Problem, Root};
use crate::model::graph::Party;
use crate::model::survey::{Debt, Endpoint, Socket};

/// The crowds behind the holders of locks, and everyone who waits for a holder that has exited.
pub(super) fn behind_holders(follower: &Follower<'_>) -> Vec<Finding> {
    let graph = &follower.scene.graph;
    // With no holder among the tasks, only a thread's wait can lead to one, and there may be a million tasks.
    let waits =
        follower.scene.waits().take_while(|(waiter, _)| waiter.is_thread() || !graph.holders.is_empty());
    let mut by_holder: BTreeMap<Party, Vec<(Party, &Wait)>> = BTreeMap::new();
    for (waiter, wait) in waits.filter(|(_, wait)| wait.typed_kind.is_lock()) {
        if let Some(holder) = follower.awaited(waiter, wait) {
            by_holder.entry(holder).or_default().push((waiter, wait));
        }
    }
    by_holder.into_iter().filter_map(|(holder, waits)| behind_holder(follower, holder, waits)).collect()
}

fn behind_holder(follower: &Follower<'_>, holder: Party, mut waits: Vec<(Party, &Wait)>) -> Option<Finding> {
    waits.dedup_by_key(|&mut (waiter, _)| waiter);
    waits.retain(|&(waiter, _)| waiter != holder);
    let &(first, wait) = waits.first()?;
    let owner = follower.scene.survey.mutex_owner(first.process(), wait);
    let has_exited = owner.is_some_and(|owner| owner.process.is_none());
    if waits.len() < CROWD && !has_exited {
        return None;
    }
    let chain = follower.follow(first, Some(wait.clone()));
    let last = chain.steps.last()?.party;
    let has_waited_long = waits.iter().filter(|(_, wait)| wait.duration >= Some(LONG)).count() >= CROWD;
    let are_threads = waits.iter().all(|&(waiter, _)| waiter.is_thread());
    let is_sure = match chain.root {
        // Workers take turns to wait for a job, and the rest queue for the lock meanwhile.
        Root::Accepting => return None,
        Root::MaybeIdle if follower.are_alike(first, last) => return None,
        // A lock that is merely in use has a queue now and then. Threads get a second look, and tasks do not.
        Root::Busy if !are_threads && !has_waited_long => return None,
        Root::Deadlocked | Root::Halted | Root::Exited | Root::Stalled => true,
        Root::Busy | Root::Waiting | Root::Cycle => has_waited_long,
        Root::MaybeIdle => false,
    };
    let is_sure = is_sure && owner.is_none_or(|owner| owner.is_sure);
    // A deadlock lasts by itself, and so needs no second look.
    let rests_on_sleep =
        chain.root != Root::Deadlocked && chain.steps.iter().any(|step| step.party.is_thread());
    let crowd = Crowd { waiters: waits.into_iter().map(|(waiter, _)| waiter).collect(), chain };
    let problem = if has_exited { Problem::ExitedHolder(crowd) } else { Problem::Contention(crowd) };
    Some(Finding { problem, is_sure, rests_on_sleep })
}

/// The peers that have left a crowd of awaited connections without an answer.
pub(super) fn behind_peers(scene: &Scene<'_>) -> Vec<Finding> {
    let endpoints = scene.survey.processes.values().flat_map(|view| view.descriptors.values());
    if !endpoints.clone().any(|endpoint| stalled(endpoint).is_some()) {
        return Vec::new();
    }
    let serving: HashSet<SocketAddr> = endpoints.filter_map(lately_served).collect();
    // A thread that has woken counts too: an event loop wakes all the time, and a socket's silence is proof enough.
    let of_threads = scene.threads.iter().filter_map(|(&party, thread)| Some((party, thread.wait?)));
    let mut by_peer: BTreeMap<SocketAddr, Vec<(Party, &Socket)>> = BTreeMap::new();
    for (waiter, wait) in of_threads.chain(scene.task_waits()) {
        for socket in
            scene.survey.endpoints(waiter.process(), wait).filter_map(|(_, endpoint)| stalled(endpoint))
        {
            by_peer.entry(socket.remote).or_default().push((waiter, socket));
        }
    }
    let finding = |(address, waits): (SocketAddr, Vec<(Party, &Socket)>)| {
        let mut waiters = Vec::from_iter(waits.iter().map(|&(waiter, _)| waiter));
        waiters.dedup();
        let connections = waits.iter().map(|(_, socket)| socket.local).collect::<HashSet<SocketAddr>>().len();
        let size = waiters.len().max(connections);
        let silence =
            waits.iter().filter_map(|(_, socket)| socket.silence).max().filter(|_| size >= CROWD)?;
        // Report the strongest sign that a crowd by itself shows.
        let mut debts = Vec::from_iter(waits.iter().map(|(_, socket)| socket.debt));
        debts.sort_unstable();
        let debt = debts[debts.len().saturating_sub(CROWD)];
        let serves_others = serving.contains(&address);
        let problem = Problem::Peer { address, waiters, connections, silence, debt, serves_others };
        Some(Finding { problem, is_sure: debt > Debt::Answer && !serves_others, rests_on_sleep: false })
    };
    by_peer.into_iter().filter_map(finding).collect()
}

/// The socket's peer, if that has lately taken or answered a request.
fn lately_served(endpoint: &Endpoint) -> Option<SocketAddr> {
    let Endpoint::Internet(socket) = endpoint else { return None };
    (socket.debt <= Debt::Answer && socket.silence? < LONG).then_some(socket.remote)
}

fn stalled(endpoint: &Endpoint) -> Option<&Socket> {
    if let Endpoint::Internet(socket) = endpoint { is_stalled(socket).then_some(socket) } else { None }
}
