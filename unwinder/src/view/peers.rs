//! What descriptors lead to, in words, and tallied over many waits.

use std::cmp::Reverse;
use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;

use super::label::{count_of, duration_label, printable};
use super::who::processes_label;
use crate::model::Wait;
use crate::model::survey::{Debt, Endpoint, Role, Socket, Survey};
use crate::snapshot::Snapshot;

/// The most lines of a tally, and the most clients that are listed singly.
const SHOWN: usize = 4;
/// Until a peer has been silent for this long, it is too early to say what it has left undone.
const NOTABLE_SILENCE: Duration = Duration::from_secs(1);

/// An address, a path or a process. Not yet safe to print.
pub(super) fn name(survey: &Survey, endpoint: &Endpoint) -> String {
    match endpoint {
        Endpoint::Internet(Socket { role: Role::Listening, local, .. }) => local.to_string(),
        Endpoint::Internet(socket) => socket.remote.to_string(),
        Endpoint::Unix { path, others, .. } | Endpoint::Pipe { path, others, .. } => match path {
            Some(path) if others.processes.is_empty() => path.clone(),
            Some(path) => format!("{} at {path}", processes_label(survey, &others.processes)),
            None => processes_label(survey, &others.processes),
        },
        Endpoint::File { path: name, .. } | Endpoint::Other(name) => name.clone(),
    }
}

/// The names of what a wait in `process` is on, each with how often, the commonest first.
pub fn peers(snapshot: &Snapshot, process: u32, wait: &Wait) -> Vec<(String, usize)> {
    let mut counts: HashMap<String, usize> = HashMap::default();
    for (_, endpoint) in snapshot.survey.endpoints(process, wait) {
        *counts.entry(name(&snapshot.survey, endpoint)).or_default() += 1;
    }
    for (name, count) in wait.saved_peers.iter().flat_map(|peers| peers.iter()) {
        let sum = counts.entry(name.clone()).or_default();
        *sum = sum.saturating_add(*count);
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_unstable_by(|one, other| (other.1, &one.0).cmp(&(one.1, &other.0)));
    counts
}

/// The address that a wait in `process` has connected to, if it waits on just one socket.
pub(super) fn called_address(survey: &Survey, process: u32, wait: &Wait) -> Option<SocketAddr> {
    let mut endpoints = survey.endpoints(process, wait);
    match (endpoints.next()?, endpoints.next()) {
        ((_, Endpoint::Internet(Socket { role: Role::Outgoing, remote, .. })), None) => Some(*remote),
        _ => None,
    }
}

/// "200 sockets to 127.0.0.1:9001, silent for up to 42.0 s", for the commonest few peers of these waits. The snapshots
/// must be of one tree. Safe to print.
pub fn peer_notes<'a>(waits: impl IntoIterator<Item = (&'a Snapshot, &'a Wait)>) -> Vec<String> {
    let mut waits = waits.into_iter().peekable();
    let Some(&(first, _)) = waits.peek() else { return Vec::new() };
    if first.saved.is_some() {
        let line = |(name, count): (String, usize)| {
            format!("{}: {}", count_of(count as u64, "descriptor"), printable(&name))
        };
        return waits
            .flat_map(|(snapshot, wait)| peers(snapshot, snapshot.pid, wait))
            .take(SHOWN)
            .map(line)
            .collect();
    }
    lines(&first.survey, waits.map(|(snapshot, wait)| (snapshot.pid, wait)))
}

/// What the descriptors of one line have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Key {
    Internet {
        role: Role,
        address: SocketAddr,
        debt: Debt,
    },
    /// Accepted sockets, by their listener's port.
    Clients {
        port: u16,
        debt: Debt,
    },
    Other {
        noun: String,
        place: String,
    },
}

#[derive(Default)]
struct Tally {
    count: u64,
    /// The descriptor, which is shown if there is only one.
    number: u32,
    is_listening: bool,
    silence: Option<Duration>,
    unread: u64,
    unsent: u64,
}

/// As [`peer_notes`], for waits that are each given with their process.
pub(super) fn lines<'a>(survey: &Survey, waits: impl IntoIterator<Item = (u32, &'a Wait)>) -> Vec<String> {
    let all = Vec::from_iter(waits.into_iter().flat_map(|(process, wait)| survey.endpoints(process, wait)));
    let is_client =
        |endpoint: &Endpoint| matches!(endpoint, Endpoint::Internet(Socket { role: Role::Accepted, .. }));
    let folds_clients = all.iter().filter(|(_, endpoint)| is_client(endpoint)).count() >= SHOWN;
    let mut tallies: HashMap<Key, Tally> = HashMap::default();
    for (number, endpoint) in all {
        let tally = tallies.entry(key(survey, endpoint, folds_clients)).or_default();
        (tally.count, tally.number, tally.is_listening) = (tally.count + 1, number, endpoint.is_listening());
        if let Endpoint::Internet(Socket { unread, unsent, .. }) | Endpoint::Unix { unread, unsent, .. } =
            *endpoint
        {
            (tally.unread, tally.unsent) =
                (tally.unread + u64::from(unread), tally.unsent + u64::from(unsent));
        }
        if let Endpoint::Internet(socket) = endpoint {
            tally.silence = tally.silence.max(socket.silence);
        }
    }
    let mut tallies = Vec::from_iter(tallies);
    tallies.sort_unstable_by(|one, other| {
        (Reverse(one.1.count), &one.0).cmp(&(Reverse(other.1.count), &other.0))
    });
    let rest = tallies.split_off(if tallies.len() > SHOWN + 1 { SHOWN } else { tallies.len() });
    let rest = rest.iter().map(|(_, tally)| tally.count).reduce(|sum, count| sum + count);
    let lines = tallies.iter().map(|(key, tally)| printable(&line(key, tally)).into_owned());
    lines.chain(rest.map(|count| format!("and {count} more descriptors"))).collect()
}

/// "pipe 3 from process 12 (cat)": the first descriptor of a wait in `process`, without its queues. Safe to print.
pub(super) fn descriptor_label(survey: &Survey, process: u32, wait: &Wait) -> String {
    let label = |(number, endpoint)| {
        line(&key(survey, endpoint, false), &Tally { count: 1, number, ..Tally::default() })
    };
    printable(&survey.endpoints(process, wait).next().map(label).unwrap_or_default()).into()
}

fn key(survey: &Survey, endpoint: &Endpoint, folds_clients: bool) -> Key {
    let (noun, preposition) = match endpoint {
        &Endpoint::Internet(Socket { role, local, remote, debt, silence, .. }) => {
            let debt = if debt == Debt::Handshake || silence >= Some(NOTABLE_SILENCE) {
                debt
            } else {
                Debt::Nothing
            };
            return match role {
                Role::Accepted if folds_clients => Key::Clients { port: local.port(), debt },
                _ => Key::Internet {
                    role,
                    address: if role == Role::Listening { local } else { remote },
                    debt,
                },
            };
        }
        Endpoint::Other(noun) => return Key::Other { noun: noun.clone(), place: String::new() },
        Endpoint::Unix { role: Role::Listening, .. } => ("socket", "listening on"),
        Endpoint::Unix { role: Role::Accepted, .. } => ("socket", "from"),
        Endpoint::Unix { .. } => ("socket", "to"),
        Endpoint::Pipe { is_for_writing, .. } => ("pipe", if *is_for_writing { "to" } else { "from" }),
        Endpoint::File { .. } => ("file", "at"),
    };
    Key::Other { noun: noun.into(), place: format!(" {preposition} {}", name(survey, endpoint)) }
}

fn line(key: &Key, tally: &Tally) -> String {
    let (noun, place, debt) = match *key {
        Key::Internet { role: Role::Listening, address, debt } => {
            ("socket", format!(" listening on {address}"), debt)
        }
        Key::Internet { role: Role::Accepted, address, debt } => ("socket", format!(" from {address}"), debt),
        Key::Internet { role: Role::Outgoing, address, debt } => ("socket", format!(" to {address}"), debt),
        Key::Clients { port, debt } => ("socket", format!(" from clients of port {port}"), debt),
        Key::Other { ref noun, ref place } => (&**noun, place.clone(), Debt::Nothing),
    };
    let mut line =
        if tally.count == 1 { format!("{noun} {}", tally.number) } else { count_of(tally.count, noun) }
            + &place;
    line += match debt {
        Debt::Nothing => "",
        Debt::Answer => ", unanswered",
        Debt::Reading => ", unread by the peer",
        Debt::Handshake => ", still connecting",
    };
    if let Some(silence) = tally.silence {
        _ = write!(
            line,
            ", silent for {}{}",
            if tally.count > 1 { "up to " } else { "" },
            duration_label(silence)
        );
    }
    let arrived = if tally.is_listening { ("connection", "not accepted") } else { ("byte", "unread") };
    for (amount, (unit, state)) in [(tally.unread, arrived), (tally.unsent, ("byte", "unsent"))] {
        if amount > 0 {
            _ = write!(line, ", {} {state}", count_of(amount, unit));
        }
    }
    line
}
