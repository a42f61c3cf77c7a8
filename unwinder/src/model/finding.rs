//! Findings, which say what is wrong with a program.

use std::net::SocketAddr;
use std::time::Duration;

use super::graph::{Blocked, Party};
use super::survey::Debt;
use super::wait::Wait;
use crate::symbols::Frame;

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub problem: Problem,
    pub is_sure: bool,
    /// The finding holds only if some threads stay asleep, which the survey's second look must show.
    pub rests_on_sleep: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Problem {
    /// A cycle of waits: each party waits for the next party, and the last party waits for the first.
    Deadlock(Vec<Blocked>),
    /// A process is stopped or frozen. If it is not one of the dumped processes, `chain` leads to it from one that is.
    Halted {
        process: u32,
        chain: Option<Chain>,
    },
    /// A mutex will never be unlocked, since its holder has exited.
    ExitedHolder(Crowd),
    /// Every thread of an executor is blocked, while `ready` tasks could run. Each chain starts at one of the threads.
    BlockedExecutor {
        runtime: &'static str,
        ready: usize,
        threads: Vec<Chain>,
    },
    /// Every thread of a pool for blocking jobs is blocked, while `queued` jobs wait.
    FullPool {
        runtime: &'static str,
        queued: usize,
        threads: Vec<Chain>,
    },
    Contention(Crowd),
    /// A finding of a saved dump, which has only its text.
    Saved {
        kind: &'static str,
        text: String,
        parties: Vec<(Party, Option<Frame>)>,
    },
    /// Nothing can wake these tasks, which wait in the same place.
    Leak(Vec<Party>),
    /// Many wait for one peer, on `connections` sockets, the longest of which has been silent for `silence`.
    Peer {
        address: SocketAddr,
        waiters: Vec<Party>,
        connections: usize,
        silence: Duration,
        debt: Debt,
        /// The peer has lately taken a request on another connection, so it may only be overloaded.
        serves_others: bool,
    },
}

/// Those who wait for locks that one party holds. The chain starts at the first waiter.
#[derive(Clone, Debug)]
pub(crate) struct Crowd {
    pub waiters: Vec<Party>,
    pub chain: Chain,
}

/// Parties of which each waits for the next, followed as far as is known.
#[derive(Clone, Debug)]
pub(crate) struct Chain {
    /// Never empty. A step has no wait if it is a process, or a task on a thread, and the next step is that thread.
    pub steps: Vec<Step>,
    /// What the last party is doing.
    pub root: Root,
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub party: Party,
    pub wait: Option<Wait>,
}

/// How a chain ends. Where a party waits for several things, the first of these that fits is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Root {
    /// The party is in a sure deadlock.
    Deadlocked,
    /// The party's process is stopped or frozen.
    Halted,
    Exited,
    /// The party has come up before in the chain.
    Cycle,
    /// The party waits for a peer that has long been silent, or sleeps for a long time.
    Stalled,
    /// The party waits for a new connection.
    Accepting,
    /// The party waits as an idle worker would: on a channel, a condition, an empty pipe or a quiet connection.
    MaybeIdle,
    /// The party waits for something that should come soon.
    Waiting,
    /// The party runs or is ready to, or nothing is known of it.
    Busy,
}

impl Finding {
    /// The cycle, if this is a sure deadlock.
    pub fn sure_deadlock(&self) -> Option<&[Blocked]> {
        if let (Problem::Deadlock(cycle), true) = (&self.problem, self.is_sure) { Some(cycle) } else { None }
    }

    /// Whom the finding is about, each once: the parties of its chains, and then the first of its waiters.
    pub fn parties(&self) -> Vec<Party> {
        const MAX_WAITERS: usize = 1000;
        let (chains, waiters): (&[Chain], &[Party]) = match &self.problem {
            Problem::Deadlock(cycle) => return cycle.iter().map(|blocked| blocked.party).collect(),
            Problem::Saved { parties, .. } => return parties.iter().map(|&(party, _)| party).collect(),
            &Problem::Halted { process, chain: None } => return vec![Party::Process(process)],
            Problem::Halted { chain, .. } => (chain.as_slice(), &[]),
            Problem::ExitedHolder(crowd) | Problem::Contention(crowd) => {
                (std::slice::from_ref(&crowd.chain), &crowd.waiters)
            }
            Problem::BlockedExecutor { threads, .. } | Problem::FullPool { threads, .. } => (threads, &[]),
            Problem::Peer { waiters, .. } | Problem::Leak(waiters) => (&[], waiters),
        };
        let in_chains = chains.iter().flat_map(|chain| &chain.steps).map(|step| step.party);
        let mut seen = foldhash::HashSet::default();
        in_chains
            .chain(waiters.iter().copied().take(MAX_WAITERS))
            .filter(|&party| seen.insert(party))
            .collect()
    }
}
