//! Tasks that borrow, and end together.

use std::any::Any;
use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;
use std::panic::{self, AssertUnwindSafe, Location};
use std::rc::Rc;

use fiberscope_runtime::{Interruption, Scope, scope};

use super::cleanup::protect;
use super::executor::{Cancelled, Enclosure, Task};
use super::launch;
use super::suspend::new_wait;
use super::waiters::Waiters;

/// Runs `body`, which can [spawn](Group::spawn) tasks that borrow, and waits for all of them.
///
/// The first error or panic, of `body` or of a task, cancels all the others, and comes out here once they have ended.
/// So does a cancellation or a timeout of the caller. `body` is a task too, so its effects do not reach handlers around
/// this call. All have the name and the stack size of the caller's task.
///
/// ```
/// use fiberscope_runtime::task;
/// use std::cell::Cell;
///
/// let sum = task::run(|| {
///     let (numbers, sum) = (["20", "22"], Cell::new(0));
///     let add = |text: &str| text.parse().map(|number: u32| sum.set(sum.get() + number));
///     task::group(|group| {
///         numbers.iter().for_each(|text| group.spawn(|| add(text)));
///         Ok(())
///     })
///     .map(|()| sum.get())
/// });
/// assert_eq!(sum.unwrap(), Ok(42));
/// ```
///
/// # Panics
///
/// Outside [`run`](super::task::run), or if no stack can be allocated.
#[track_caller]
pub fn group<'env, T: 'env, E: 'env>(
    body: impl for<'scope> FnOnce(&Group<'scope, 'env, E>) -> Result<T, E> + 'env,
) -> Result<T, E> {
    run_group(false, body)
}

/// Runs both as tasks, and gives the value of the first to return once the other has been cancelled and has ended.
///
/// If `first` need not wait, `second` never starts. A channel loses no value to a `recv` that has lost. For more than
/// two, race a race. That loses none either, unless a loser's cleanup waits.
///
/// ```
/// use fiberscope_runtime::{sync, task};
///
/// let heard = task::run(|| {
///     let ((_quiet, letters), (sender, numbers)) = (sync::channel::<char>(1), sync::channel(1));
///     task::spawn(move || sender.send(7));
///     task::race(|| letters.recv().map(String::from), || numbers.recv().map(|number: u8| number.to_string()))
/// });
/// assert_eq!(heard.unwrap().unwrap(), "7");
/// ```
///
/// # Panics
///
/// As [`group`] does, and if either does.
#[track_caller]
pub fn race<T>(first: impl FnOnce() -> T, second: impl FnOnce() -> T) -> T {
    let Err(winner) = run_group(true, |group| -> Result<Infallible, T> {
        group.spawn(|| Err(second()));
        Err(first())
    });
    winner
}

#[track_caller]
fn run_group<'env, T: 'env, E: 'env>(
    is_race: bool,
    body: impl for<'scope> FnOnce(&Group<'scope, 'env, E>) -> Result<T, E> + 'env,
) -> Result<T, E> {
    let (parent, wait, site) = (launch::parent_of_new_task(), new_wait("group"), Location::caller());
    let members = Rc::new(Members {
        name: if is_race { Some("race".into()) } else { parent.name.clone() },
        parent,
        is_race,
        tasks: RefCell::default(),
        count: Cell::new(0),
        first_uncancelled: Cell::new(1),
        failure: Cell::new(None),
        has_failed: Cell::new(false),
        ended: Rc::default(),
    });
    let value: Rc<Cell<Option<T>>> = Rc::default();
    scope(|scope| {
        let (group, slot) = (Group { scope, members: members.clone() }, value.clone());
        group.clone().start(site, move || body(&group).map(|value| slot.set(Some(value))));
        let wait_for_all = || members.ended.wait_until(&wait, || members.tasks.borrow().is_empty());
        if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(wait_for_all)) {
            let is_won = is_race && members.has_failed.get();
            members.cancel_all();
            protect(wait_for_all);
            // A winner's value is not thrown away. The timeout or the cancellation comes again at the next wait.
            if !is_won {
                panic::resume_unwind(payload);
            }
        }
    });
    match (members.failure.take(), value.take()) {
        (Some(Failure::Error(error)), _) => Err(error),
        (Some(Failure::Panic(payload)), _) => panic::resume_unwind(payload),
        (None, Some(value)) => Ok(value),
        // The scheduler is ending.
        (None, None) => panic::resume_unwind(Interruption::payload(Cancelled)),
    }
}

/// Spawns the tasks of a [`group`]. Its clones do too, so a task can be given one.
pub struct Group<'scope, 'env: 'scope, E> {
    scope: &'scope Scope<'scope, 'env>,
    members: Rc<Members<E>>,
}

enum Failure<E> {
    Error(E),
    Panic(Box<dyn Any + Send>),
}

struct Members<E> {
    parent: Rc<Task>,
    is_race: bool,
    name: Option<Cow<'static, str>>,
    /// Those that have not ended, in the order of their spawning. The body is number 0.
    tasks: RefCell<BTreeMap<u64, Rc<Task>>>,
    count: Cell<u64>,
    /// [`Group::cancel`] has seen to the tasks with lower numbers.
    first_uncancelled: Cell<u64>,
    /// The first. A panic takes the place of an error.
    failure: Cell<Option<Failure<E>>>,
    has_failed: Cell<bool>,
    ended: Rc<Waiters>,
}

impl<E> Members<E> {
    fn cancel_all(&self) {
        // A task that is spawned after a failure is cancelled from its start.
        if !self.has_failed.replace(true) {
            self.tasks.borrow().values().rev().for_each(Task::cancel);
        }
        if self.is_race {
            self.tasks.borrow().values().for_each(|task| self.hurry_if_race(task));
        }
    }

    /// A race's losers end before any other task runs, and then its parent goes on. Otherwise an arm of an outer race
    /// could win meanwhile, or one of an inner race take a value that nobody gets.
    fn hurry_if_race(&self, task: &Rc<Task>) {
        if self.is_race {
            task.hurry();
        }
    }

    fn fail(&self, new: Failure<E>) {
        self.cancel_all();
        self.failure.set(match (self.failure.take(), new) {
            (None, new) | (Some(Failure::Error(_)), new @ Failure::Panic(_)) => Some(new),
            (old, _) => old,
        });
    }
}

/// Takes a task off the list, once its handler is dropped.
struct Membership<E>(Rc<Members<E>>, u64);

impl<E> Drop for Membership<E> {
    fn drop(&mut self) {
        self.0.tasks.borrow_mut().remove(&self.1);
        if self.0.tasks.borrow().is_empty() {
            self.0.ended.wake_all();
            self.0.hurry_if_race(&self.0.parent);
        }
    }
}

impl<'scope, E: 'scope> Group<'scope, '_, E> {
    /// Starts a task. It first runs once the caller waits, and never if the group has failed.
    ///
    /// # Panics
    ///
    /// If no stack can be allocated.
    #[track_caller]
    pub fn spawn(&self, body: impl FnOnce() -> Result<(), E> + 'scope) {
        self.start(Location::caller(), body);
    }

    /// Cancels the tasks that have been spawned so far, but not the group's body. That is no failure.
    pub fn cancel(&self) {
        let first = self.members.first_uncancelled.replace(self.members.count.get());
        self.members.tasks.borrow().range(first..).rev().for_each(|(_, task)| task.cancel());
    }

    #[track_caller]
    fn start(&self, site: &'static Location<'static>, body: impl FnOnce() -> Result<(), E> + 'scope) {
        let Members { parent, is_race, name, tasks, count, has_failed, .. } = &*self.members;
        let enclosure = Enclosure { owner: Rc::downgrade(parent), is_race: *is_race };
        let task = Task::new(parent.executor.clone(), name.clone(), parent.stack_size, site, Some(enclosure));
        task.cancelled.set(has_failed.get());
        let (members, body) = (self.members.clone(), Box::new(body));
        let membership = Membership(members.clone(), count.replace(count.get() + 1));
        tasks.borrow_mut().insert(membership.1, task.clone());
        let body = move || body().unwrap_or_else(|error| members.fail(Failure::Error(error)));
        let on_panic = move |payload| { membership }.0.fail(Failure::Panic(payload));
        task.start(self.scope.tail_run(launch::handler(&task, body, on_panic)));
    }
}

impl<E> Clone for Group<'_, '_, E> {
    fn clone(&self) -> Self {
        Self { scope: self.scope, members: self.members.clone() }
    }
}

impl<E> fmt::Debug for Group<'_, '_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").field("tasks", &self.members.tasks.borrow().len()).finish_non_exhaustive()
    }
}
