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
//! To use several cores, call [`run`] on a thread for each. Nothing here is `Send`, and nothing
//! wakes a task from another thread, except through a socket.
//!
//! A task cannot wait while it unwinds. There, sockets give an error and other waits panic, which
//! aborts. Cancellation and timeouts unwind, so with `panic = "abort"` they abort too.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::panic::{self, Location};
use std::rc::{Rc, Weak};

use super::executor::{Cancelled, Executor, Task};
pub use super::failure::{JoinError, RunError, Stuck, TimedOut};
use super::suspend::{Suspend, Until};
pub use super::time::{blocking, sleep, timeout};
use crate::{Effect, StackError, Wait, done, handle, try_perform};

struct GetExecutor;
impl Effect for GetExecutor {
    type Reply = Rc<Executor>;
}

/// Runs `main` as a task, along with those that it spawns, and returns its value.
///
/// The tasks that are left then are unwound.
///
/// # Errors
///
/// In a deadlock, which names every task, instead of hanging.
///
/// # Panics
///
/// If `main` does. A panic in any other task goes to whoever joins it.
#[track_caller]
pub fn run<T: 'static>(main: impl FnOnce() -> T + 'static) -> Result<T, RunError> {
    struct ShutDown(Rc<Executor>);
    impl Drop for ShutDown {
        fn drop(&mut self) {
            self.0.shut_down();
        }
    }
    let executor = ShutDown(Executor::new()?);
    let main = Builder::new().name("main").spawn_on(executor.0.clone(), main).map_err(RunError::Stack)?;
    executor.0.run(&main.task)?;
    drop(executor);
    main.join().map_err(|error| match error {
        JoinError::Panicked(payload) => panic::resume_unwind(payload),
        // The cancellation of a task around this call has passed through.
        JoinError::Cancelled => panic::resume_unwind(Box::new(Cancelled)),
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
    Suspend { until: Until::NextTurn, deadline: None, wait: Wait::new("turn") }.perform_or_panic();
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
        let Ok(executor) = try_perform(GetExecutor) else {
            panic!("cannot spawn a task here; do it under `task::run`")
        };
        self.spawn_on(executor, body)
    }

    #[track_caller]
    fn spawn_on<T: 'static>(
        self,
        executor: Rc<Executor>,
        body: impl FnOnce() -> T + 'static,
    ) -> Result<JoinHandle<T>, StackError> {
        let task = Task::new(executor, self.name.clone(), Location::caller());
        let outcome: Rc<Outcome<T>> = Rc::default();
        let running = Running { task: task.clone(), outcome: Rc::downgrade(&outcome) };
        let (own, own_outcome) = (task.clone(), running.outcome.clone());
        // A body that never starts, and a value that nobody wants, are dropped as part of the task.
        let body = move || {
            if !own.cancelled.get() {
                report(&own_outcome, Ok(body()));
            }
        };
        let mut handler = handle(body)
            .with(running)
            .on_panic(|running, payload| {
                if !payload.is::<Cancelled>() {
                    report(&running.outcome, Err(JoinError::Panicked(payload)));
                }
                done(())
            })
            .answer(|running, GetExecutor| running.task.executor.clone())
            .on(|running, request: Suspend, k| running.task.suspend(request, k));
        if let Some(name) = self.name {
            handler = handler.name(name);
        }
        if let Some(bytes) = self.stack_size {
            handler = handler.stack_size(bytes);
        }
        task.start(handler.try_tail_run()?);
        Ok(JoinHandle { task, outcome })
    }
}

/// Empty after a task has finished if it was cancelled.
type Outcome<T> = Cell<Option<Result<T, JoinError>>>;

fn report<T>(outcome: &Weak<Outcome<T>>, result: Result<T, JoinError>) {
    if let Some(outcome) = outcome.upgrade() {
        outcome.set(Some(result));
    }
}

/// The state of a task's handler, which is dropped however the task ends.
struct Running<T> {
    task: Rc<Task>,
    outcome: Weak<Outcome<T>>,
}

impl<T> Drop for Running<T> {
    fn drop(&mut self) {
        self.task.finish();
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
        self.outcome.take().unwrap_or(Err(JoinError::Cancelled))
    }

    /// Discontinues the task at its present or next wait, and at every later one.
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
