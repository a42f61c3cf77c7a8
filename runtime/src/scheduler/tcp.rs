//! TCP.

use std::cell::Cell;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{self, Shutdown, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use super::descriptor::Async;
use super::lookup::{first_success, resolve};
use super::reactor::Direction;

/// A socket that accepts connections.
pub struct TcpListener(Async<mio::net::TcpListener>);

impl TcpListener {
    /// Listens on the first of the addresses that it can.
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        Self::from_std(net::TcpListener::bind(&resolve(address)?[..])?)
    }

    /// Takes over a listener. To serve from several threads, give each a clone of one.
    pub fn from_std(listener: net::TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // SAFETY: a plain system call. It raises the queue from 128, which a burst would overflow.
        unsafe { libc::listen(listener.as_raw_fd(), libc::SOMAXCONN) };
        Ok(Self(Async::ready_made(mio::net::TcpListener::from_std(listener), "socket")))
    }

    /// Waits for a connection, and gives it with its peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = self.0.complete(Direction::Read, None, |listener| listener.accept())?;
        Ok((TcpStream::new(stream), peer))
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.get_ref().local_addr()
    }
}

/// A connection. A shared reference can read and write too, so two tasks can use one in an `Rc`.
pub struct TcpStream {
    socket: Async<mio::net::TcpStream>,
    /// By [`Direction`].
    timeouts: [Cell<Option<Duration>>; 2],
}

impl TcpStream {
    fn new(stream: mio::net::TcpStream) -> Self {
        Self { socket: Async::ready_made(stream, "socket"), timeouts: Default::default() }
    }

    /// Connects to the first of the addresses that answers.
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        first_success(address, |address| {
            let stream = Self::new(mio::net::TcpStream::connect(address)?);
            stream.socket.complete(Direction::Write, None, |stream| {
                match (stream.peer_addr(), stream.take_error()?) {
                    (_, Some(error)) => Err(error),
                    (Err(error), None) if error.kind() == ErrorKind::NotConnected => {
                        Err(ErrorKind::WouldBlock.into())
                    }
                    (result, None) => result,
                }
            })?;
            Ok(stream)
        })
    }

    /// Takes over a connection, and makes it non-blocking. It keeps its timeouts.
    pub fn from_std(stream: net::TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        let timeouts = [stream.read_timeout()?, stream.write_timeout()?].map(Cell::new);
        Ok(Self { timeouts, ..Self::new(mio::net::TcpStream::from_std(stream)) })
    }

    /// Gives up the connection, blocking again, for example to send it to another thread.
    pub fn into_std(self) -> io::Result<net::TcpStream> {
        let stream = net::TcpStream::from(self.socket.into_inner());
        stream.set_nonblocking(false)?;
        Ok(stream)
    }

    /// Makes a read fail with [`ErrorKind::TimedOut`] once it has waited this long.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.timeouts[Direction::Read as usize].set(timeout);
    }

    /// Makes a write fail with [`ErrorKind::TimedOut`] once it has waited this long.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.timeouts[Direction::Write as usize].set(timeout);
    }

    /// Sets `TCP_NODELAY`.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.socket.get_ref().set_nodelay(nodelay)
    }

    /// Ends reading, writing or both.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.socket.get_ref().shutdown(how)
    }

    /// The address of this end.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.get_ref().local_addr()
    }

    /// The address of the other end.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.socket.get_ref().peer_addr()
    }
}

impl Read for &TcpStream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let (socket, timeout) = (&self.socket, self.timeouts[Direction::Read as usize].get());
        let len = socket.complete(Direction::Read, timeout, |mut stream| stream.read(buffer))?;
        socket.source.drained.set(0 < len && len < buffer.len() && !socket.source.reads_stop_short.get());
        Ok(len)
    }
}

impl Write for &TcpStream {
    #[inline]
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        let timeout = self.timeouts[Direction::Write as usize].get();
        self.socket.complete(Direction::Write, timeout, |mut stream| stream.write(buffer))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for TcpStream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for TcpStream {
    #[inline]
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        (&*self).write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsFd for TcpListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_ref().as_fd()
    }
}

impl AsFd for TcpStream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.get_ref().as_fd()
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.get_ref().fmt(f)
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.socket.get_ref().fmt(f)
    }
}
