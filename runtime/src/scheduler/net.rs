//! Sockets that read like those of `std`, and let other tasks run where those would block.
//!
//! ```
//! use fiberscope_runtime::net::{TcpListener, TcpStream};
//! use fiberscope_runtime::task;
//! use std::io::{self, Write};
//!
//! let heard = task::run(|| {
//!     let listener = TcpListener::bind("127.0.0.1:0")?;
//!     let address = listener.local_addr()?;
//!     task::spawn(move || listener.accept()?.0.write_all(b"hello"));
//!     io::read_to_string(TcpStream::connect(address)?)
//! });
//! assert_eq!(heard.unwrap().unwrap(), "hello");
//! ```
//!
//! A host's name is looked up on another thread, if it is given as a string, or as a string and a port.

use std::io;
use std::net::{self, SocketAddr, ToSocketAddrs};
use std::os::unix::net as unix;
use std::path::Path;
use std::time::Duration;

pub use super::descriptor::Async;
use super::lookup::{first_success, resolve};
pub use super::tcp::{TcpListener, TcpStream};
use super::time::sleep;

/// A UDP socket. [`get_ref`](Async::get_ref) has its addresses and options.
pub type UdpSocket = Async<net::UdpSocket>;
/// A socket that accepts connections at a path.
pub type UnixListener = Async<unix::UnixListener>;
/// A connection on this machine. A shared reference can read and write too.
pub type UnixStream = Async<unix::UnixStream>;

impl UdpSocket {
    /// Takes the first of the addresses that it can.
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        Self::shown_as(net::UdpSocket::bind(&resolve(address)?[..])?, "socket")
    }

    /// Waits for a datagram, and gives its length and its sender.
    pub fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.read_in_turn(|socket| socket.recv_from(buffer))
    }

    /// Sends a datagram to the first of the addresses that it can.
    pub fn send_to(&self, buffer: &[u8], address: impl ToSocketAddrs) -> io::Result<usize> {
        first_success(address, |address| self.write_with(|socket| socket.send_to(buffer, address)))
    }
}

impl UnixListener {
    /// Makes a socket at `path`, where nothing may be yet.
    pub fn bind(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::shown_as(unix::UnixListener::bind(path)?, "socket")
    }

    /// Waits for a connection, and gives it with its peer's address.
    pub fn accept(&self) -> io::Result<(UnixStream, unix::SocketAddr)> {
        let (stream, peer) = self.read_in_turn(unix::UnixListener::accept)?;
        Ok((UnixStream::shown_as(stream, "socket")?, peer))
    }
}

impl UnixStream {
    /// Connects to the socket at `path`.
    pub fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        loop {
            match mio::net::UnixStream::connect(&path) {
                // The listener's queue is full, and no event says when it has room.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => sleep(Duration::from_millis(1)),
                stream => return Ok(Self::ready_made(stream?.into(), "socket")),
            }
        }
    }
}
