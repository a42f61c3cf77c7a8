//! Looks sockets up in the network namespace of the process that has them.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use foldhash::{HashMap, HashSet};

use super::socket_diagnostics::Diagnostics;
use super::socket_tables::{self, Entry, Table, UnixSocket};
use crate::model::survey::{Debt, Endpoint, Role, Socket, Survey};

/// The network namespaces that have been met.
#[derive(Default)]
pub(super) struct Networks {
    all: Vec<Network>,
    /// The index in `all` of each thread's namespace.
    places: HashMap<u32, usize>,
}

struct Network {
    name: Option<PathBuf>,
    /// A thread that is in the namespace.
    tid: u32,
    /// `None` if we may not enter the namespace. The files in `/proc/TID/net` then serve, which say less.
    diagnostics: Option<Diagnostics>,
    unix_sockets: Option<HashMap<u32, UnixSocket>>,
    /// A whole table, which was listed before it was known which of its sockets are wanted.
    ahead: Option<(Table, Vec<Entry>)>,
    /// A socket of the survey was read from those files.
    has_used_files: bool,
}

/// What is kept of the listed Internet sockets of one namespace.
#[derive(Default)]
struct Listing {
    tables: Vec<Table>,
    /// The wanted sockets, by inode, each with its entry once that is found.
    wanted: HashMap<u32, Option<Entry>>,
    listeners: HashSet<SocketAddr>,
    /// The local and remote addresses of the connections that are not accepted yet, or have unread bytes.
    neglected: HashSet<(SocketAddr, SocketAddr)>,
}

impl Networks {
    fn place_of(&mut self, tid: u32) -> usize {
        let name_of = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        *self.places.entry(tid).or_insert_with(|| {
            let name = name_of(&tid.to_string());
            self.all.iter().position(|known| name.is_some() && known.name == name).unwrap_or_else(|| {
                let is_ours = name == name_of("thread-self");
                let diagnostics =
                    if is_ours { Diagnostics::here() } else { Diagnostics::in_namespace_of(tid) };
                self.all.push(Network {
                    name,
                    tid,
                    diagnostics: diagnostics.ok(),
                    unix_sockets: None,
                    ahead: None,
                    has_used_files: false,
                });
                self.all.len() - 1
            })
        })
    }

    /// The Unix sockets in a thread's namespace, by inode.
    pub fn unix_sockets(&mut self, tid: u32) -> &HashMap<u32, UnixSocket> {
        let place = self.place_of(tid);
        let Network { diagnostics, unix_sockets, .. } = &mut self.all[place];
        unix_sockets.get_or_insert_with(|| {
            let listed = diagnostics.as_mut().and_then(|diagnostics| diagnostics.unix_sockets().ok());
            listed.unwrap_or_else(|| socket_tables::unix_sockets(tid))
        })
    }

    /// Lists the table of the socket that a thread has under this `number`, for `count` sockets that will be wanted.
    /// The list is dropped if it is far longer than that, to bound our memory.
    pub fn list_ahead(&mut self, (tid, number): (u32, u32), count: usize) {
        let (place, limit) = (self.place_of(tid), 16 * count);
        let Network { diagnostics: Some(diagnostics), ahead: ahead @ None, .. } = &mut self.all[place] else {
            return;
        };
        let Some(table) = Table::for_protocol(&protocol(tid, number)) else { return };
        let mut entries: Vec<Entry> = Vec::with_capacity(count);
        let mut keep = |entry: Entry| {
            if entries.len() < limit {
                entries.push(entry);
            }
        };
        if diagnostics.list(table, &mut keep).is_ok() && entries.len() < limit {
            *ahead = Some((table, entries));
        }
    }

    /// Adds Internet sockets to the views in `survey`. `sockets` has, by process and live thread, each descriptor's inode.
    pub fn add_sockets(&mut self, sockets: &BTreeMap<(u32, u32), HashMap<u32, u32>>, survey: &mut Survey) {
        let sockets = || sockets.iter().filter(|(_, inodes)| !inodes.is_empty());
        let mut listings: HashMap<usize, Listing> = HashMap::default();
        for (&(_, tid), inodes) in sockets() {
            let listing = listings.entry(self.place_of(tid)).or_default();
            listing.wanted.extend(inodes.values().map(|&inode| (inode, None)));
        }
        for (&(pid, tid), inodes) in sockets() {
            let place = self.place_of(tid);
            let (network, listing) = (&mut self.all[place], listings.entry(place).or_default());
            let endpoint =
                |(&number, &inode): (&u32, &u32)| (number, network.endpoint(listing, (tid, number), inode));
            let mut endpoints = inodes.iter().map(endpoint).collect();
            survey.processes.entry(pid).or_default().descriptors.append(&mut endpoints);
        }
        if self.all.iter().any(|network| network.has_used_files) {
            let gap = "how long sockets have been silent, as the kernel's socket diagnostics could not be had in the \
                       process's network namespace (run as root)";
            survey.gaps.insert(gap.into());
        }
    }
}

impl Network {
    fn endpoint(&mut self, listing: &mut Listing, (tid, number): (u32, u32), inode: u32) -> Endpoint {
        if listing.entry(inode).is_none() {
            let protocol = protocol(tid, number);
            if let Some(table) = Table::for_protocol(&protocol) {
                self.list(table, listing);
            }
            if listing.entry(inode).is_none() {
                return Endpoint::Other(format!("{protocol} socket").trim_start().into());
            }
        }
        // A peer on this machine may have its end in the other table, as a dual-stack server does.
        if listing.entry(inode).is_some_and(|entry| entry.may_be_unanswered()) {
            Table::TCP.into_iter().for_each(|table| self.list(table, listing));
        }
        listing
            .entry(inode)
            .map_or(Endpoint::Other("socket".into()), |entry| Endpoint::Internet(listing.judge(entry)))
    }

    fn list(&mut self, table: Table, listing: &mut Listing) {
        if listing.tables.contains(&table) {
            return;
        }
        listing.tables.push(table);
        let mut note = |entry: Entry| listing.note(entry);
        if let Some((_, entries)) = self.ahead.take_if(|(listed, _)| *listed == table) {
            return entries.into_iter().for_each(note);
        }
        if self.diagnostics.as_mut().is_none_or(|diagnostics| diagnostics.list(table, &mut note).is_err()) {
            self.has_used_files |= table.is_tcp;
            socket_tables::list(self.tid, table, &mut note);
        }
    }
}

/// The name of a socket's protocol, such as `TCPv6`.
fn protocol(tid: u32, number: u32) -> String {
    let mut name = [0_u8; 32];
    let len = rustix::fs::getxattr(format!("/proc/{tid}/fd/{number}"), "system.sockprotoname", &mut name[..]);
    String::from_utf8_lossy(&name[..len.unwrap_or(0)]).trim_end_matches('\0').into()
}

impl Listing {
    fn entry(&self, inode: u32) -> Option<&Entry> {
        self.wanted.get(&inode)?.as_ref()
    }

    fn note(&mut self, entry: Entry) {
        if entry.is_tcp && entry.state == Entry::LISTENING {
            self.listeners.insert(entry.local);
        } else if entry.is_tcp && entry.state == Entry::ESTABLISHED && (entry.inode == 0 || entry.unread > 0)
        {
            self.neglected.insert((entry.local, entry.remote));
        }
        if let Some(slot) = self.wanted.get_mut(&entry.inode) {
            *slot = Some(entry);
        }
    }

    /// The kernel does not record which side opened a connection, so one counts as accepted if it is on a listener's port.
    fn role(&self, entry: &Entry) -> Role {
        let addresses = [entry.local.ip(), IpAddr::from([0_u8; 4]), IpAddr::from([0_u8; 16])];
        let has_listener =
            || addresses.iter().any(|&ip| self.listeners.contains(&(ip, entry.local.port()).into()));
        match entry.remote.port() {
            0 => Role::Listening,
            _ if entry.is_tcp && has_listener() => Role::Accepted,
            _ => Role::Outgoing,
        }
    }

    fn judge(&self, entry: &Entry) -> Socket {
        let role = self.role(entry);
        let is_open = entry.is_tcp && entry.state == Entry::ESTABLISHED;
        let debt = match role {
            _ if entry.state == Entry::CONNECTING => Debt::Handshake,
            _ if !is_open || entry.unread > 0 => Debt::Nothing,
            _ if entry.unsent > 0 => Debt::Reading,
            Role::Outgoing if self.neglected.contains(&(entry.remote, entry.local)) => Debt::Reading,
            Role::Outgoing if entry.history.is_some_and(|history| history.we_spoke_last()) => Debt::Answer,
            _ => Debt::Nothing,
        };
        let silence =
            entry.history.filter(|_| role != Role::Listening).map(|history| history.silence(entry.state));
        // For a listener the kernel gives its backlog as the unsent bytes, and while connecting it counts the SYN.
        let unsent = if role == Role::Listening || debt == Debt::Handshake { 0 } else { entry.unsent };
        Socket { local: entry.local, remote: entry.remote, role, unread: entry.unread, unsent, silence, debt }
    }
}

#[cfg(test)]
mod tests {
    use super::super::socket_tables::History;
    use super::*;

    /// A connection between two local ports, on which data last went out and came in so many milliseconds ago.
    fn connection([local, remote]: [u16; 2], [since_sent, since_received]: [u32; 2]) -> Entry {
        let history = History {
            since_sent,
            since_received,
            since_ack: since_received,
            has_sent: true,
            has_received: true,
            ..History::default()
        };
        let [local, remote] = [local, remote].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        Entry {
            is_tcp: true,
            state: Entry::ESTABLISHED,
            local,
            remote,
            unread: 0,
            unsent: 0,
            inode: 1,
            history: Some(history),
        }
    }

    #[test]
    fn only_a_peer_that_we_called_and_that_has_not_replied_owes_an_answer() {
        let mut listing = Listing::default();
        listing.listeners.insert("[::]:80".parse().unwrap());
        listing.note(Entry { unread: 40, ..connection([9001, 5001], [0, 0]) });
        let judge = |entry: Entry| {
            let socket = listing.judge(&entry);
            (socket.role, socket.debt, socket.silence.unwrap().as_secs())
        };
        assert_eq!(
            judge(connection([80, 5000], [7000, 8000])),
            (Role::Accepted, Debt::Nothing, 7),
            "keep-alive"
        );
        assert_eq!(
            judge(connection([5000, 9001], [8000, 7000])),
            (Role::Outgoing, Debt::Nothing, 7),
            "pooled"
        );
        assert_eq!(judge(connection([5000, 9001], [7000, 7000])).1, Debt::Nothing, "answered within a tick");
        assert_eq!(judge(connection([5000, 9001], [7000, 8000])).1, Debt::Answer);
        assert_eq!(
            judge(connection([5001, 9001], [7000, 7000])).1,
            Debt::Reading,
            "the peer's end is unread"
        );
        assert_eq!(judge(Entry { unsent: 9, ..connection([80, 5000], [7000, 8000]) }).1, Debt::Reading);
        assert_eq!(judge(Entry { unread: 9, ..connection([5000, 9001], [7000, 8000]) }).1, Debt::Nothing);
    }
}
