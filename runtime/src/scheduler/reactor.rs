//! Which sockets are ready.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::RawFd;
use std::rc::{Rc, Weak};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::waiters::Waiters;

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Read,
    Write,
}

/// What is known about one socket. It must be dropped before the socket is closed.
pub(super) struct Source {
    pub fd: RawFd,
    /// By [`Direction`].
    pub waiters: [Waiters; 2],
    /// All that had arrived has been read, so the next read can wait without trying first.
    pub drained: Cell<bool>,
    /// The peer has hung up or sent urgent data, so a short read no longer means that it is drained.
    pub reads_stop_short: Cell<bool>,
    /// Some reader is not content with just anything that arrives, so an event wakes every reader. Otherwise an event
    /// wakes one, and a reader that has been served wakes the next.
    pub has_choosy_reader: Cell<bool>,
    reactors: RefCell<Vec<Weak<Reactor>>>,
    /// One of `reactors`, which keeps its address from being reused.
    last_reactor: Cell<*const Reactor>,
}

impl Source {
    pub fn new(fd: RawFd) -> Rc<Self> {
        Rc::new(Self {
            fd,
            waiters: Default::default(),
            drained: Cell::new(false),
            reads_stop_short: Cell::new(false),
            has_choosy_reader: Cell::new(false),
            reactors: RefCell::default(),
            last_reactor: Cell::default(),
        })
    }

    fn wake_readers(&self) {
        let readers = &self.waiters[Direction::Read as usize];
        // The task of an outer scheduler cannot run while an inner one does.
        if self.has_choosy_reader.get() || self.reactors.borrow().len() > 1 {
            readers.wake_all();
        } else {
            readers.wake_one();
        }
    }

    /// Blocks the thread until the socket may be ready, or for `timeout`.
    pub fn block(&self, direction: Direction, timeout: Option<Duration>) -> io::Result<()> {
        let events = match direction {
            Direction::Read => libc::POLLIN,
            Direction::Write => libc::POLLOUT,
        };
        let milliseconds =
            timeout.map_or(-1, |time| time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i32::MAX));
        // SAFETY: it reads and writes one `pollfd`.
        let failed =
            unsafe { libc::poll(&mut libc::pollfd { fd: self.fd, events, revents: 0 }, 1, milliseconds) } < 0;
        if failed { unless_interrupted(io::Error::last_os_error()) } else { Ok(()) }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        // Closing would do this too, but not if the descriptor has been duplicated.
        for reactor in self.reactors.take().iter().filter_map(Weak::upgrade) {
            let _ = reactor.poll.borrow().registry().deregister(&mut SourceFd(&self.fd));
        }
    }
}

pub(super) struct Reactor {
    poll: RefCell<Poll>,
    events: RefCell<Events>,
    /// By descriptor, which is also the token.
    sources: RefCell<Vec<Weak<Source>>>,
}

impl Reactor {
    pub fn new() -> io::Result<Rc<Self>> {
        let (poll, events) = (RefCell::new(Poll::new()?), RefCell::new(Events::with_capacity(1024)));
        Ok(Rc::new(Self { poll, events, sources: RefCell::default() }))
    }

    /// Watches a socket from now on. Events are edge-triggered, and the first tells its present state.
    pub fn watch(self: &Rc<Self>, source: &Rc<Source>) -> io::Result<()> {
        let mut reactors = source.reactors.borrow_mut();
        let is_us = |reactor: *const Self| reactor == Rc::as_ptr(self);
        if is_us(source.last_reactor.get()) || reactors.iter().map(Weak::as_ptr).any(is_us) {
            return Ok(());
        }
        let index = source.fd.unsigned_abs() as usize;
        self.poll.borrow().registry().register(
            &mut SourceFd(&source.fd),
            Token(index),
            Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY,
        )?;
        reactors.retain(|reactor| reactor.strong_count() > 0);
        reactors.push(Rc::downgrade(self));
        source.last_reactor.set(Rc::as_ptr(self));
        let mut sources = self.sources.borrow_mut();
        if sources.len() <= index {
            sources.resize(index + 1, Weak::new());
        }
        sources[index] = Rc::downgrade(source);
        Ok(())
    }

    /// Waits for at most `timeout`, and wakes the tasks of the sockets that have become ready.
    ///
    /// It misses none, so that no timeout is blamed on a socket that was ready.
    pub fn poll(&self, mut timeout: Option<Duration>) -> io::Result<()> {
        let mut events = self.events.borrow_mut();
        loop {
            let polled = self.poll.borrow_mut().poll(&mut events, timeout);
            self.wake(&events);
            match polled {
                Ok(()) if events.iter().count() < events.capacity() => return Ok(()),
                other => other.or_else(unless_interrupted)?,
            }
            timeout = Some(Duration::ZERO);
        }
    }

    fn wake(&self, events: &Events) {
        for event in events.iter() {
            let Some(source) = self.sources.borrow().get(event.token().0).and_then(Weak::upgrade) else {
                continue;
            };
            if event.is_read_closed() || event.is_error() || event.is_priority() {
                source.reads_stop_short.set(true);
            }
            if event.is_readable() || source.reads_stop_short.get() {
                source.drained.set(false);
                source.wake_readers();
            }
            if event.is_writable() || event.is_write_closed() || event.is_error() {
                source.waiters[Direction::Write as usize].wake_all();
            }
        }
    }
}

/// A signal, a debugger or a dump cuts a wait short. Our callers then look again, and wait again.
fn unless_interrupted(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) }
}
