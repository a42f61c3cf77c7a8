//! How running, joining and waiting can fail.

use std::any::Any;
use std::borrow::Cow;
use std::io::Write;
use std::panic::Location;
use std::{error, fmt, io};

use fiberscope_runtime::{StackError, Wait};

/// Why [`run`](super::task::run) ended before its main task did.
#[non_exhaustive]
pub enum RunError {
    /// No task can ever run again: none is ready, and none waits for a timer, a descriptor or a thread.
    Deadlock(Vec<Stuck>),
    /// The system would not provide the means to wait.
    Io(io::Error),
    /// The main task could not be created.
    Stack(StackError),
}

/// One task in a deadlock.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stuck {
    /// That of its fiber.
    pub id: u64,
    /// What it was [named](super::task::Builder::name).
    pub name: Option<Cow<'static, str>>,
    /// Where it was spawned.
    pub created_at: &'static Location<'static>,
    /// What it waits for.
    pub wait: Wait,
}

/// As the subject of a sentence.
pub(super) fn write_task(
    f: &mut fmt::Formatter<'_>,
    id: u64,
    name: Option<&str>,
    site: &Location<'_>,
) -> fmt::Result {
    let name = name.map(|name| format!(" \"{name}\"")).unwrap_or_default();
    write!(f, "task {id}{name}, created at {site},")
}

/// Tells of a failure that has nobody to be returned to.
pub(super) fn report(message: fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{message}");
}

impl fmt::Display for RunError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Deadlock(tasks) => {
                f.write_str("deadlock: every task waits for another")?;
                tasks.iter().try_for_each(|Stuck { id, name, created_at, wait }| {
                    f.write_str("\n  ")?;
                    write_task(f, *id, name.as_deref(), created_at)?;
                    write!(f, " waits for {wait}")
                })
            }
            Self::Io(error) => write!(f, "the scheduler cannot use epoll: {error}; check `ulimit -n`"),
            Self::Stack(error) => error.fmt(f),
        }
    }
}

/// The same as `Display`, since `unwrap` and `main` print this one.
impl fmt::Debug for RunError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl error::Error for RunError {}

impl From<io::Error> for RunError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Why a task has no value.
#[derive(Debug)]
#[non_exhaustive]
pub enum JoinError {
    /// It was cancelled, or its scheduler ended first.
    Cancelled,
    /// It panicked, with this payload.
    Panicked(Box<dyn Any + Send>),
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Cancelled => "the task was cancelled",
            Self::Panicked(_) => "the task panicked",
        })
    }
}

impl error::Error for JoinError {}

/// The time that was given to [`timeout`](super::task::timeout) has run out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedOut;

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("timed out")
    }
}

impl error::Error for TimedOut {}

impl From<TimedOut> for io::Error {
    fn from(_: TimedOut) -> Self {
        io::ErrorKind::TimedOut.into()
    }
}
