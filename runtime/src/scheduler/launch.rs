//! The handler that makes a fiber a task.

use std::any::Any;
use std::rc::Rc;

use fiberscope_runtime::{Clauses, Effect, Handler, Interruption, done, handle, try_perform};

use super::executor::{Cancelled, Task};
use super::suspend::Suspend;

/// A larger closure is boxed. Unoptimised code copies it at each step of building a handler.
pub(super) const SMALL_CLOSURE: usize = 256;

struct GetTask;
impl Effect for GetTask {
    type Reply = Rc<Task>;
}

pub(super) fn current_task() -> Option<Rc<Task>> {
    try_perform(GetTask).ok()
}

#[track_caller]
pub(super) fn parent_of_new_task() -> Rc<Task> {
    let Some(task) = current_task() else { panic!("cannot spawn a task here; do it under `task::run`") };
    task
}

/// Gives a fiber that is a part of the current task the size that was asked for that.
pub(super) fn as_large_as_task<C: Clauses>(handler: Handler<C>) -> Handler<C> {
    /// What a handler has unless it asks.
    const USUAL: usize = 256 << 10;
    handler.stack_size(current_task().and_then(|task| task.stack_size).unwrap_or(0).max(USUAL))
}

/// The state of a task's handler, which is dropped however the task ends.
struct Running(Rc<Task>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.finish();
    }
}

struct InBody(Rc<Task>);

impl Drop for InBody {
    fn drop(&mut self) {
        self.0.note_end_of_body();
    }
}

/// Give what this makes to [`Task::start`]. `on_panic` gets any payload but that of a cancellation.
#[track_caller]
pub(super) fn handler<B: FnOnce(), P: FnOnce(Box<dyn Any + Send>)>(
    task: &Rc<Task>,
    body: B,
    on_panic: P,
) -> Handler<impl Clauses<Output = ()> + use<B, P>, true> {
    let own = task.clone();
    // A body that never starts is dropped as part of the task.
    let body = move || {
        let in_body = InBody(own);
        if !in_body.0.cancelled.get() {
            body();
        }
    };
    let mut handler = handle(body)
        .with(Running(task.clone()))
        .on_panic(|_, payload| {
            if Interruption::reason_in::<Cancelled>(&*payload).is_none() {
                on_panic(payload);
            }
            done(())
        })
        .answer(|running, GetTask| running.0.clone())
        .on(|running, request: Suspend, k| running.0.suspend(request, k));
    if let Some(name) = task.name.clone() {
        handler = handler.name(name);
    }
    if let Some(bytes) = task.stack_size {
        handler = handler.stack_size(bytes);
    }
    handler
}
