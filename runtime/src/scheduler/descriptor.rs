//! Waiting on any descriptor.

use std::cell::Cell;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fiberscope_runtime::Wait;

use super::reactor::{Direction, Source};
use super::suspend::{Suspend, Until, Woke};

/// After this many operations without a wait, a descriptor lets the other tasks have a turn.
const STREAK: u32 = 128;

/// A socket, pipe, terminal or anything else that epoll can watch, which lets other tasks run where it would block.
///
/// ```
/// use fiberscope_runtime::{net::Async, task};
/// use std::io::{self, Write};
///
/// let heard = task::run(|| {
///     let (reader, mut writer) = io::pipe()?;
///     task::spawn(move || writer.write_all(b"hello"));
///     io::read_to_string(Async::new(reader)?)
/// });
/// assert_eq!(heard.unwrap().unwrap(), "hello");
/// ```
pub struct Async<S> {
    pub(super) source: Rc<Source>,
    inner: S,
    /// What a dump calls a wait on it.
    kind: &'static str,
    streak: Cell<u32>,
}

/// Wakes the next reader when one that has waited leaves, served or cancelled: more may have arrived than it took.
struct ReadersTurn<'a>(&'a Source);

impl Drop for ReadersTurn<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.waiters[Direction::Read as usize].wake_one();
    }
}

impl<S: AsFd> Async<S> {
    /// Takes over what has a descriptor, and makes that non-blocking, also for whoever shares it.
    pub fn new(inner: S) -> io::Result<Self> {
        Self::shown_as(inner, "descriptor")
    }

    pub(super) fn shown_as(inner: S, kind: &'static str) -> io::Result<Self> {
        // SAFETY: the request reads one integer.
        match unsafe { libc::ioctl(inner.as_fd().as_raw_fd(), libc::FIONBIO, &1_i32) } {
            0 => Ok(Self::ready_made(inner, kind)),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// For one that does not block.
    pub(super) fn ready_made(inner: S, kind: &'static str) -> Self {
        Self { source: Source::new(inner.as_fd().as_raw_fd()), inner, kind, streak: Cell::new(0) }
    }

    /// What it was made from.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// Gives that up, still non-blocking.
    pub fn into_inner(self) -> S {
        drop(self.source);
        self.inner
    }

    /// Repeats `operation` for as long as it fails with [`ErrorKind::WouldBlock`], and waits to read in between.
    pub fn read_with<T>(&self, operation: impl FnMut(&S) -> io::Result<T>) -> io::Result<T> {
        self.source.has_choosy_reader.set(true);
        self.read_in_turn(operation)
    }

    /// As [`read_with`](Self::read_with), for an `operation` that blocks only while nothing at all has arrived.
    /// What arrives then need not wake all the tasks that wait.
    pub(super) fn read_in_turn<T>(&self, operation: impl FnMut(&S) -> io::Result<T>) -> io::Result<T> {
        self.complete(Direction::Read, None, operation)
    }

    /// The same, but waits to write.
    pub fn write_with<T>(&self, operation: impl FnMut(&S) -> io::Result<T>) -> io::Result<T> {
        self.complete(Direction::Write, None, operation)
    }

    /// Repeats `operation` until it does not have to wait.
    #[inline]
    pub(super) fn complete<T>(
        &self,
        direction: Direction,
        timeout: Option<Duration>,
        mut operation: impl FnMut(&S) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut wait = Wait::new(self.kind);
        wait.id = Some(self.source.fd.unsigned_abs().into());
        if self.streak.replace(self.streak.get() + 1) >= STREAK {
            self.streak.set(0);
            // Where there is no turn to give, there is no harm in going on.
            let _ = Suspend::new(Until::NextTurn, None, wait).perform();
        }
        let mut deadline: Option<Instant> = None;
        let mut attempt = !(matches!(direction, Direction::Read) && self.source.drained.get());
        // Why there can be no more waiting. The socket may be ready all the same, so it gets one more try.
        let mut failure: Option<io::Error> = None;
        let mut turn: Option<ReadersTurn<'_>> = None;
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
            if matches!(direction, Direction::Read) && turn.is_none() {
                turn = Some(ReadersTurn(&self.source));
            }
            deadline = deadline.or_else(|| Instant::now().checked_add(timeout?));
            failure =
                match Suspend::new(Until::Ready(self.source.clone(), direction), deadline, wait).perform() {
                    Ok(Woke::Signalled) => None,
                    Ok(Woke::DeadlinePassed) => Some(ErrorKind::TimedOut.into()),
                    Err(error) => Some(error),
                };
            attempt = true;
        }
    }
}

impl<S: AsFd> Read for &Async<S>
where
    for<'a> &'a S: Read,
{
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_with(|mut inner| inner.read(buffer))
    }
}

impl<S: AsFd> Write for &Async<S>
where
    for<'a> &'a S: Write,
{
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.write_with(|mut inner| inner.write(buffer))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_with(|mut inner| inner.flush())
    }
}

impl<S: AsFd> Read for Async<S>
where
    for<'a> &'a S: Read,
{
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        <&Self as Read>::read(&mut &*self, buffer)
    }
}

impl<S: AsFd> Write for Async<S>
where
    for<'a> &'a S: Write,
{
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        <&Self as Write>::write(&mut &*self, buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        <&Self as Write>::flush(&mut &*self)
    }
}

impl<S: AsFd> AsFd for Async<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl<S: fmt::Debug> fmt::Debug for Async<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
