//! TCP that reads like `std::net`, and lets other tasks run where that would block.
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
//! Looking up a host's name blocks the thread.

use std::cell::Cell;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{self, Shutdown, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::reactor::{Direction, Source};
use super::suspend::{Suspend, Until, Woke};
use crate::Wait;

/// After this many operations without a wait, a socket lets the other tasks have a turn.
const STREAK: u32 = 128;

struct Socket<S> {
    source: Rc<Source>,
    inner: S,
    streak: Cell<u32>,
}

impl<S: AsRawFd> Socket<S> {
    fn new(inner: S) -> Self {
        Self { source: Source::new(inner.as_raw_fd()), inner, streak: Cell::new(0) }
    }

    /// Repeats `operation` until it does not have to wait.
    #[inline]
    fn complete<T>(
        &self,
        direction: Direction,
        timeout: Option<Duration>,
        mut operation: impl FnMut(&S) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut wait = Wait::new("socket");
        wait.id = Some(self.source.fd.unsigned_abs().into());
        if self.streak.replace(self.streak.get() + 1) >= STREAK {
            self.streak.set(0);
            // Where there is no turn to give, there is no harm in going on.
            let _ = Suspend { until: Until::NextTurn, deadline: None, wait }.perform();
        }
        let mut deadline: Option<Instant> = None;
        let mut attempt = !(matches!(direction, Direction::Read) && self.source.drained.get());
        // Why there can be no more waiting. The socket may be ready all the same, so it gets one more try.
        let mut failure: Option<io::Error> = None;
        loop {
            if attempt {
                match (operation(&self.inner), failure.take()) {
                    (Err(error), None) if error.kind() == ErrorKind::WouldBlock => {}
                    (Err(error), Some(failure)) if error.kind() == ErrorKind::WouldBlock => {
                        return Err(failure);
                    }
                    (result, _) => return result,
                }
            }
            self.streak.set(0);
            deadline = deadline.or_else(|| Instant::now().checked_add(timeout?));
            failure = match (Suspend { until: Until::Ready(self.source.clone(), direction), deadline, wait })
                .perform()
            {
                Ok(Woke::Signalled) => None,
                Ok(Woke::DeadlinePassed) => Some(ErrorKind::TimedOut.into()),
                Err(error) => Some(error),
            };
            attempt = true;
        }
    }
}

fn first_success<T>(
    addresses: impl ToSocketAddrs,
    attempt: impl Fn(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    let mut result = Err(io::Error::new(ErrorKind::InvalidInput, "the name has no address"));
    for address in addresses.to_socket_addrs()? {
        result = result.or_else(|_| attempt(address));
    }
    result
}

/// A socket that accepts connections.
pub struct TcpListener(Socket<mio::net::TcpListener>);

impl TcpListener {
    /// Listens on the first of the addresses that it can.
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        Self::from_std(net::TcpListener::bind(address)?)
    }

    /// Takes over a listener. To serve from several threads, give each a clone of one.
    pub fn from_std(listener: net::TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // SAFETY: a plain system call. It raises the queue from 128, which a burst would overflow.
        unsafe { libc::listen(listener.as_raw_fd(), libc::SOMAXCONN) };
        Ok(Self(Socket::new(mio::net::TcpListener::from_std(listener))))
    }

    /// Waits for a connection, and gives it with its peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = self.0.complete(Direction::Read, None, |listener| listener.accept())?;
        Ok((TcpStream::new(stream), peer))
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.inner.local_addr()
    }
}

/// A connection. A shared reference can read and write too, so two tasks can use one in an `Rc`.
pub struct TcpStream {
    socket: Socket<mio::net::TcpStream>,
    /// By [`Direction`].
    timeouts: [Cell<Option<Duration>>; 2],
}

impl TcpStream {
    fn new(stream: mio::net::TcpStream) -> Self {
        Self { socket: Socket::new(stream), timeouts: Default::default() }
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

    /// Takes over a connection, and makes it non-blocking.
    pub fn from_std(stream: net::TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self::new(mio::net::TcpStream::from_std(stream)))
    }

    /// Gives up the connection, blocking again, for example to send it to another thread.
    pub fn into_std(self) -> io::Result<net::TcpStream> {
        drop(self.socket.source);
        let stream = net::TcpStream::from(self.socket.inner);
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
        self.socket.inner.set_nodelay(nodelay)
    }

    /// Ends reading, writing or both.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.socket.inner.shutdown(how)
    }

    /// The address of this end.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.inner.local_addr()
    }

    /// The address of the other end.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.socket.inner.peer_addr()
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
        self.0.inner.as_fd()
    }
}

impl AsFd for TcpStream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.inner.as_fd()
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.inner.fmt(f)
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.socket.inner.fmt(f)
    }
}
