//! The entries of the kernel's tables of sockets, and those tables as `/proc/TID/net` shows them to any user.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::HashMap;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Table {
    pub is_tcp: bool,
    pub is_v6: bool,
}

impl Table {
    pub const TCP: [Self; 2] = [Self { is_tcp: true, is_v6: false }, Self { is_tcp: true, is_v6: true }];

    pub fn for_protocol(name: &str) -> Option<Self> {
        let (is_v6, name) = (name.ends_with("v6"), name.trim_end_matches("v6"));
        // Go's listeners use multipath TCP, whose subflows are in TCP's table.
        matches!(name, "TCP" | "MPTCP" | "UDP").then_some(Self { is_tcp: name != "UDP", is_v6 })
    }
}

/// A TCP or UDP socket. An IPv4 address is never in the form that maps it into IPv6.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub is_tcp: bool,
    pub state: u8,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub unread: u32,
    pub unsent: u32,
    /// Zero if no process has the socket, as before it is accepted.
    pub inode: u32,
    pub history: Option<History>,
}

impl Entry {
    pub const ESTABLISHED: u8 = 1;
    pub const CONNECTING: u8 = 2;
    pub const LISTENING: u8 = 10;

    /// Whether it is worth asking if the peer has read what we sent.
    pub fn may_be_unanswered(&self) -> bool {
        let is_old = |history: History| (1000..=history.since_received).contains(&history.since_sent);
        self.state == Self::ESTABLISHED && self.history.is_some_and(is_old)
    }
}

/// The recent past of a TCP connection. Times are in milliseconds, and are as coarse as the kernel's tick.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct History {
    pub since_sent: u32,
    pub since_received: u32,
    pub since_ack: u32,
    pub has_sent: bool,
    pub has_received: bool,
    /// How often the oldest unacknowledged segment has been sent again.
    pub retries: u8,
    /// The time between the last try and the next, and how much of that is left.
    pub retry_timeout: u32,
    pub until_retry: u32,
}

impl History {
    pub fn we_spoke_last(&self) -> bool {
        /// The longest that a peer delays an acknowledgement for which it has no data.
        const MAX_ACK_DELAY: u32 = 250;
        // If data went both ways in one tick, ours was the later if it was acknowledged afterwards, with no data.
        let was_acked_alone =
            (1..=MAX_ACK_DELAY).contains(&self.since_received.saturating_sub(self.since_ack));
        let is_tie = self.since_sent == self.since_received;
        self.has_sent
            && (!self.has_received || self.since_sent < self.since_received || is_tie && was_acked_alone)
    }

    /// A lower bound on how long no new data has gone either way.
    pub fn silence(&self, state: u8) -> Duration {
        let since_try = self.retry_timeout.saturating_sub(self.until_retry);
        let milliseconds = match state {
            // The kernel keeps no time for a SYN. It repeats one after a second, a few times, and then doubles that.
            Entry::CONNECTING => {
                let doublings = (self.retry_timeout / 1000).max(1).ilog2();
                1000 * (u32::from(self.retries).saturating_sub(doublings) + (1 << doublings) - 1) + since_try
            }
            // Each retry counts as data sent, but came after at least half of the present timeout.
            _ if self.retries > 0 => {
                self.since_received.min(self.since_sent.saturating_add(self.retry_timeout / 2))
            }
            _ => self.since_received.min(self.since_sent),
        };
        Duration::from_millis(milliseconds.into())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct UnixSocket {
    pub path: Option<String>,
    pub is_listening: bool,
    /// The inode of the other end.
    pub peer: Option<u32>,
    pub unread: u32,
    pub unsent: u32,
}

/// The name of a Unix socket as text. One that starts with a zero is abstract, and is commonly shown with an `@`.
pub(super) fn unix_path(name: &[u8]) -> String {
    let (mark, name) = name.strip_prefix(&[0]).map_or(("", name), |rest| ("@", rest));
    format!("{mark}{}", String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()))
}

fn text_of(tid: u32, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{tid}/net/{file}")).unwrap_or_default()).into()
}

pub(super) fn list(tid: u32, table: Table, visit: &mut impl FnMut(Entry)) {
    let file = [if table.is_tcp { "tcp" } else { "udp" }, if table.is_v6 { "6" } else { "" }].concat();
    text_of(tid, &file).lines().filter_map(|line| parse_entry(line, table.is_tcp)).for_each(visit);
}

fn parse_entry(line: &str, is_tcp: bool) -> Option<Entry> {
    let fields = Vec::from_iter(line.split_ascii_whitespace());
    let [_, local, remote, state, queues, _, _, _, _, inode, ..] = fields[..] else { return None };
    let (unsent, unread) = queues.split_once(':')?;
    Some(Entry {
        is_tcp,
        state: u8::from_str_radix(state, 16).ok()?,
        local: parse_address(local)?,
        remote: parse_address(remote)?,
        unread: u32::from_str_radix(unread, 16).ok()?,
        unsent: u32::from_str_radix(unsent, 16).ok()?,
        inode: inode.parse().ok()?,
        history: None,
    })
}

/// Parses such as `0100007F:2329`, in which each four bytes of the address are a little-endian number.
fn parse_address(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let word = |index: usize| {
        u32::from_str_radix(address.get(8 * index..8 * index + 8)?, 16).ok().map(u32::to_le_bytes)
    };
    let ip = match address.len() {
        8 => IpAddr::from(word(0)?),
        _ => {
            IpAddr::from(<[u8; 16]>::try_from([word(0)?, word(1)?, word(2)?, word(3)?].as_flattened()).ok()?)
        }
    };
    Some(SocketAddr::new(ip.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

/// The Unix sockets by inode, with no more than their paths and whether they listen.
pub(super) fn unix_sockets(tid: u32) -> HashMap<u32, UnixSocket> {
    const ACCEPTS_CONNECTIONS: &str = "00010000";
    let parse = |line: &str| {
        let fields = Vec::from_iter(line.split_ascii_whitespace());
        let [_, _, _, flags, _, _, inode, ref path @ ..] = fields[..] else { return None };
        let path = (!path.is_empty()).then(|| path.join(" "));
        Some((
            inode.parse().ok()?,
            UnixSocket { path, is_listening: flags == ACCEPTS_CONNECTIONS, ..UnixSocket::default() },
        ))
    };
    text_of(tid, "unix").lines().filter_map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_an_address_are_read() {
        let line = "  0: 0100007F:2329 0000000000000000FFFF00000200000A:0050 01 0000000A:00000003 00:00000000 00000000 0 0 77 1";
        let entry = parse_entry(line, true).unwrap();
        assert_eq!([entry.local, entry.remote].map(|it| it.to_string()), ["127.0.0.1:9001", "10.0.0.2:80"]);
        assert_eq!((entry.unsent, entry.unread, entry.inode), (10, 3, 77));
        assert_eq!(
            parse_entry(
                "  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid",
                true
            ),
            None
        );
    }

    #[test]
    fn the_time_spent_connecting_follows_from_the_retries() {
        let seconds = |retries, retry_timeout| {
            let history =
                History { retries, retry_timeout, until_retry: retry_timeout, ..History::default() };
            history.silence(Entry::CONNECTING).as_secs()
        };
        assert_eq!(
            [seconds(0, 1000), seconds(1, 2000), seconds(3, 8000)],
            [0, 1, 7],
            "doubling from the start"
        );
        assert_eq!([seconds(4, 1000), seconds(6, 4000)], [4, 7], "after four even timeouts");
    }

    #[test]
    fn a_lone_acknowledgement_breaks_a_tie() {
        let history = |since_ack| History {
            since_sent: 9000,
            since_received: 9000,
            since_ack,
            has_sent: true,
            has_received: true,
            ..History::default()
        };
        assert_eq!([9000, 8960, 100].map(|ack| history(ack).we_spoke_last()), [false, true, false]);
    }
}
