//! Lists sockets through the kernel's socket diagnostics, as `ss` does. See sock_diag(7).

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::thread;

use foldhash::HashMap;
use nix::sched::{CloneFlags, setns};
use rustix::net::{AddressFamily, SocketFlags, SocketType, netlink};

use super::socket_tables::{Entry, History, Table, UnixSocket, unix_path};
use crate::target::source::word_at;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const HEADER: usize = 16;
/// Every state but `SYN_RECV` and `TIME_WAIT`, in which no process has the socket.
const STATES: u32 = 0xfff & !(1 << 3 | 1 << 6);
/// The attribute that has a `tcp_info`.
const INET_DIAG_INFO: u16 = 2;

/// A netlink socket. It stays in the network namespace in which it was made.
pub(super) struct Diagnostics(File);

impl Diagnostics {
    pub fn here() -> io::Result<Self> {
        let protocol = Some(netlink::SOCK_DIAG);
        let socket = rustix::net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            protocol,
        )?;
        Ok(Self(socket.into()))
    }

    /// Makes the socket on a thread of its own, so that none of our other threads leaves our namespace.
    pub fn in_namespace_of(tid: u32) -> io::Result<Self> {
        let namespace = File::open(format!("/proc/{tid}/ns/net"))?;
        let enter = move || {
            setns(namespace, CloneFlags::CLONE_NEWNET).map_err(io::Error::from).and_then(|()| Self::here())
        };
        thread::Builder::new().spawn(enter)?.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()))
    }

    pub fn list(&mut self, table: Table, visit: &mut impl FnMut(Entry)) -> io::Result<()> {
        let family = if table.is_v6 { libc::AF_INET6 } else { libc::AF_INET };
        let protocol = if table.is_tcp { libc::IPPROTO_TCP } else { libc::IPPROTO_UDP };
        let mut request = [0; 56];
        request[..3].copy_from_slice(&[family as u8, protocol as u8, 1 << (INET_DIAG_INFO - 1)]);
        request[4..8].copy_from_slice(&STATES.to_le_bytes());
        self.ask(&request, |message| visit(entry(message, table)))
    }

    pub fn unix_sockets(&mut self) -> io::Result<HashMap<u32, UnixSocket>> {
        const NAME_PEER_AND_QUEUES: u32 = 0x1 | 0x4 | 0x10;
        let request = [libc::AF_UNIX as u32, u32::MAX, 0, NAME_PEER_AND_QUEUES, 0, 0].map(u32::to_le_bytes);
        let mut sockets: HashMap<u32, UnixSocket> = HashMap::default();
        self.ask(request.as_flattened(), |message| {
            _ = sockets.insert(number_at(message, 4), unix_socket(message))
        })?;
        Ok(sockets)
    }

    /// Sends a request for a whole table, and passes each message of the reply to `visit`.
    fn ask(&mut self, request: &[u8], mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        let kind_and_flags =
            u32::from(SOCK_DIAG_BY_FAMILY) | ((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u32) << 16;
        let header = [(HEADER + request.len()) as u32, kind_and_flags, 0, 0].map(u32::to_le_bytes);
        self.0.write_all(&[header.as_flattened(), request].concat())?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let len = match self.0.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            };
            let mut rest = &buffer[..len];
            loop {
                let (len, kind) = (number_at(rest, 0) as usize, number_at(rest, 4) as u16);
                let message = rest.get(HEADER..len).ok_or(io::ErrorKind::InvalidData)?;
                // Both the last message and an error start with a status, which is zero or a negated `errno`.
                match (kind, number_at(message, 0).cast_signed()) {
                    (SOCK_DIAG_BY_FAMILY, _) => visit(message),
                    (_, 0) => return Ok(()),
                    (_, status) => return Err(io::Error::from_raw_os_error(status.saturating_neg())),
                }
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
                if rest.is_empty() {
                    break;
                }
            }
        }
    }
}

fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

fn number_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(array_at(bytes, offset))
}

/// The type and the value of each attribute in a message, from `offset` on.
fn attributes(message: &[u8], mut offset: usize) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let header = number_at(message, offset);
        let (len, kind) = (usize::from(header as u16), (header >> 16) as u16);
        let value = message.get(offset + 4..offset + len)?;
        offset += len.next_multiple_of(4);
        Some((kind, value))
    })
}

/// Parses an `inet_diag_msg`, and the `tcp_info` after it.
fn entry(message: &[u8], table: Table) -> Entry {
    let address = |port: usize, ip: usize| {
        let ip = if table.is_v6 {
            IpAddr::from(array_at::<16>(message, ip))
        } else {
            IpAddr::from(array_at::<4>(message, ip))
        };
        SocketAddr::new(ip.to_canonical(), u16::from_be_bytes(array_at(message, port)))
    };
    let [_, state, _, retries] = array_at(message, 0);
    let info = attributes(message, 72).find(|&(kind, _)| kind == INET_DIAG_INFO && table.is_tcp);
    let history = info.map(|(_, info)| History {
        since_sent: number_at(info, 44),
        since_received: number_at(info, 52),
        since_ack: number_at(info, 56),
        has_sent: number_at(info, 156) > 0,
        has_received: word_at(info, 128) > 0,
        retries: if state == Entry::CONNECTING { retries } else { array_at::<3>(info, 0)[2] },
        retry_timeout: number_at(info, 8) / 1000,
        until_retry: number_at(message, 52),
    });
    let [unread, unsent, inode] = [56, 60, 68].map(|offset| number_at(message, offset));
    Entry {
        is_tcp: table.is_tcp,
        state,
        local: address(4, 8),
        remote: address(6, 24),
        unread,
        unsent,
        inode,
        history,
    }
}

/// Parses a `unix_diag_msg`.
fn unix_socket(message: &[u8]) -> UnixSocket {
    const NAME: u16 = 0;
    const PEER: u16 = 2;
    const QUEUES: u16 = 4;
    let mut socket =
        UnixSocket { is_listening: message.get(2) == Some(&Entry::LISTENING), ..UnixSocket::default() };
    for (kind, value) in attributes(message, 16) {
        match kind {
            NAME => socket.path = Some(unix_path(value)),
            PEER => socket.peer = Some(number_at(value, 0)).filter(|&inode| inode != 0),
            QUEUES if socket.is_listening => socket.unread = number_at(value, 0),
            QUEUES => (socket.unread, socket.unsent) = (number_at(value, 0), number_at(value, 4)),
            _ => {}
        }
    }
    socket
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::net::UnixStream;

    use super::super::socket_tables;
    use super::*;

    fn inode(socket: impl std::os::fd::AsFd) -> u32 {
        File::from(socket.as_fd().try_clone_to_owned().unwrap()).metadata().unwrap().ino() as u32
    }

    #[test]
    fn a_connection_is_listed_as_its_owner_and_proc_see_it() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        client.write_all(b"hello").unwrap();
        let server = listener.accept().unwrap().0;
        server.peek(&mut [0]).unwrap();
        let (mut listed, mut in_proc) = (Vec::new(), Vec::new());
        Diagnostics::here().unwrap().list(Table::TCP[0], &mut |entry| listed.push(entry)).unwrap();
        socket_tables::list(std::process::id(), Table::TCP[0], &mut |entry| in_proc.push(entry));
        let find = |all: &[Entry], socket| all.iter().find(|it| it.inode == inode(socket)).unwrap().clone();
        let (near, far) = (find(&listed, &client), find(&listed, &server));
        assert_eq!((near.local, near.remote), (client.local_addr().unwrap(), client.peer_addr().unwrap()));
        assert_eq!([&near, &far].map(|it| it.history.unwrap().we_spoke_last()), [true, false]);
        assert_eq!((far.unread, Entry { history: None, ..far }), (5, find(&in_proc, &server)));
    }

    #[test]
    fn the_ends_of_a_unix_socket_lead_to_each_other() {
        let (mut one, other) = UnixStream::pair().unwrap();
        one.write_all(b"abc").unwrap();
        let all = Diagnostics::here().unwrap().unix_sockets().unwrap();
        assert_eq!((all[&inode(&other)].peer, all[&inode(&other)].unread), (Some(inode(&one)), 3));
    }
}
