//! Tasks: fibers that take turns on one thread, each until it has to wait.
//!
//! ```
//! use fiberscope_runtime::task;
//! use std::time::Duration;
//!
//! let sum = task::run(|| {
//!     let slow = task::spawn(|| {
//!         task::sleep(Duration::from_millis(5));
//!         40
//!     });
//!     2 + slow.join().unwrap()
//! });
//! assert_eq!(sum.unwrap(), 42);
//! ```
//!
//! To use several cores, call [`run`] on a thread for each. Tasks stay on theirs; other threads reach them through
//! [`remote_channel`](super::sync::remote_channel), [`spawn_blocking`] and the waker of [`block_on`].
//!
//! A task cannot wait while it unwinds. There, sockets give an error and other waits panic, which
//! aborts: use [`finally`] for cleanup that waits. Cancellation and timeouts unwind, so with `panic = "abort"` they abort too.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::panic::{self, Location};
use std::rc::{Rc, Weak};

use fiberscope_runtime::{Interruption, StackError, Wait};

pub use super::cleanup::{finally, protect};
use super::executor::{Cancelled, Executor, Task};
use super::failure::report;
pub use super::failure::{JoinError, RunError, Stuck, TimedOut};
pub use super::group::{Group, group, race};
use super::launch::{self, SMALL_CLOSURE};
use super::suspend::Suspend;
pub use super::threads::{block_on, spawn_blocking};
pub use super::time::{blocking, sleep, sleep_until, timeout};

/// A program sets itself up there, often with large values.
const MAIN_STACK: usize = 1 << 20;

/// Runs `main` as a task with a stack of 1 MiB, along with those that it spawns, and returns its value.
///
/// The tasks that are left then are cancelled, and it waits for those that are inside [`protect`].
///
/// # Errors
///
/// In a deadlock, which names every task, instead of hanging.
///
/// # Panics
///
/// If `main` does. A panic in any other task goes to whoever joins it, or else is reported on standard error.
#[track_caller]
pub fn run<T: 'static>(main: impl FnOnce() -> T + 'static) -> Result<T, RunError> {
    struct ShutDown(Rc<Executor>);
    impl Drop for ShutDown {
        fn drop(&mut self) {
            self.0.shut_down();
        }
    }
    let executor = ShutDown(Executor::new()?);
    let main = Builder::new()
        .name("main")
        .stack_size(MAIN_STACK)
        .spawn_on(executor.0.clone(), main)
        .map_err(RunError::Stack)?;
    executor.0.run(|| main.is_finished())?;
    drop(executor);
    main.join().map_err(|error| match error {
        JoinError::Panicked(payload) => panic::resume_unwind(payload),
        // The cancellation of a task around this call has passed through.
        JoinError::Cancelled => panic::resume_unwind(Interruption::payload(Cancelled)),
    })
}

/// Starts a task. It first runs once the caller waits.
///
/// # Panics
///
/// Outside [`run`], or if no stack can be allocated; see [`Builder::spawn`].
#[track_caller]
pub fn spawn<T: 'static>(body: impl FnOnce() -> T + 'static) -> JoinHandle<T> {
    match Builder::new().spawn(body) {
        Ok(handle) => handle,
        Err(error) => panic!("{error}"),
    }
}

/// Lets the other tasks that are ready run first.
///
/// # Panics
///
/// Outside [`run`] and [`blocking`], and in a destructor during unwinding.
#[inline]
#[track_caller]
pub fn yield_now() {
    Suspend::next_turn().perform_or_panic();
}

/// Spawns a task with a name or a stack size, or without panicking for lack of a stack.
#[derive(Debug, Default)]
pub struct Builder {
    name: Option<Cow<'static, str>>,
    stack_size: Option<usize>,
}

impl Builder {
    /// For a task like those of [`spawn`].
    pub fn new() -> Self {
        Self::default()
    }

    /// As [`Handler::name`](crate::Handler::name).
    pub fn name(self, name: impl Into<Cow<'static, str>>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// As [`Handler::stack_size`](crate::Handler::stack_size).
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack_size: Some(bytes), ..self }
    }

    /// Starts the task.
    ///
    /// # Panics
    ///
    /// Outside [`run`].
    #[track_caller]
    pub fn spawn<T: 'static>(self, body: impl FnOnce() -> T + 'static) -> Result<JoinHandle<T>, StackError> {
        self.spawn_on(launch::parent_of_new_task().executor.clone(), body)
    }

    #[track_caller]
    fn spawn_on<T: 'static, B: FnOnce() -> T + 'static>(
        self,
        executor: Rc<Executor>,
        body: B,
    ) -> Result<JoinHandle<T>, StackError> {
        if const { size_of::<B>() > SMALL_CLOSURE } {
            self.start(executor, Box::new(body))
        } else {
            self.start(executor, body)
        }
    }

    #[track_caller]
    fn start<T: 'static>(
        self,
        executor: Rc<Executor>,
        body: impl FnOnce() -> T + 'static,
    ) -> Result<JoinHandle<T>, StackError> {
        let task = Task::new(executor, self.name, self.stack_size, Location::caller(), None);
        let outcome = Rc::new(Outcome { task: task.clone(), result: Cell::new(None) });
        let (own, slot) = (task.clone(), Rc::downgrade(&outcome));
        let deliver = move |result: Result<T, JoinError>| Outcome::deliver(&slot, own, result);
        let deliver_panic = deliver.clone();
        let (body, on_panic) =
            (move || deliver(Ok(body())), move |payload| deliver_panic(Err(JoinError::Panicked(payload))));
        task.start(launch::handler(&task, body, on_panic).try_tail_run()?);
        Ok(JoinHandle { task, outcome })
    }
}

/// Empty after a task has finished if it was cancelled.
struct Outcome<T> {
    task: Rc<Task>,
    result: Cell<Option<Result<T, JoinError>>>,
}

impl<T> Outcome<T> {
    /// If the task's handle is gone, the result is dropped here, as part of the task.
    fn deliver(outcome: &Weak<Self>, task: Rc<Task>, result: Result<T, JoinError>) {
        match outcome.upgrade() {
            Some(outcome) => outcome.result.set(Some(result)),
            None => drop(Self { task, result: Cell::new(Some(result)) }),
        }
    }
}

impl<T> Drop for Outcome<T> {
    fn drop(&mut self) {
        if let Some(Err(JoinError::Panicked(payload))) = self.result.take() {
            let text =
                payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
            report(format_args!(
                "{} has panicked, and nobody joins it: {}",
                self.task,
                text.unwrap_or("its payload is no text")
            ));
        }
    }
}

/// A task that was spawned. Dropping this lets it run on.
pub struct JoinHandle<T> {
    task: Rc<Task>,
    outcome: Rc<Outcome<T>>,
}

impl<T> JoinHandle<T> {
    /// Waits until the task has finished, and gives its value.
    #[track_caller]
    pub fn join(self) -> Result<T, JoinError> {
        let mut wait = Wait::new("task");
        (wait.id, wait.created_at) = (Some(self.task.id.get()), Some(self.task.site));
        self.task.joiners.wait_until(&wait, || self.is_finished());
        self.outcome.result.take().unwrap_or(Err(JoinError::Cancelled))
    }

    /// Discontinues the task at its present or next wait, and at every later one, unless that is [protected](protect).
    ///
    /// That happens in its own turn: [`join`](Self::join) it to know that its destructors have run.
    pub fn cancel(&self) {
        self.task.cancel();
    }

    /// Whether [`join`](Self::join) would return at once.
    pub fn is_finished(&self) -> bool {
        self.task.finished.get()
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("id", &self.task.id.get()).finish_non_exhaustive()
    }
}
