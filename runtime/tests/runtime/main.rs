//! The runtime through its public interface.

#[cfg(feature = "backtrace")]
mod backtraces;
mod cleanup;
mod external;
mod generators;
mod handlers;
mod in_place;
mod panics;
mod scopes;
mod shallow;
mod stacks;

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use fiberscope_runtime::{Continuation, Effect, done, handle};

struct Ask;
impl Effect for Ask {
    type Reply = u64;
}

struct Pause;
impl Effect for Pause {
    type Reply = ();
}

/// What a body under `start` has got to.
enum Progress<T> {
    Paused(Continuation<(), Progress<T>>),
    Finished(T),
}

impl<T> Progress<T> {
    fn paused(self) -> Continuation<(), Self> {
        let Self::Paused(k) = self else { panic!("the body has finished") };
        k
    }

    fn finished(self) -> T {
        let Self::Finished(value) = self else { panic!("the body is paused") };
        value
    }
}

fn start<T: 'static>(body: impl FnOnce() -> T + 'static) -> Progress<T> {
    handle(body)
        .on_return(|value| done(Progress::Finished(value)))
        .on(|Pause, k| done(Progress::Paused(k)))
        .run()
}

#[derive(Clone, Default)]
struct Log(Rc<RefCell<Vec<&'static str>>>);

impl Log {
    fn push(&self, event: &'static str) {
        self.0.borrow_mut().push(event);
    }

    fn take(&self) -> Vec<&'static str> {
        self.0.take()
    }

    fn on_drop(&self, event: &'static str) -> OnDrop {
        let log = self.clone();
        on_drop(move || log.push(event))
    }
}

struct OnDrop(Option<Box<dyn FnOnce()>>);

fn on_drop(action: impl FnOnce() + 'static) -> OnDrop {
    OnDrop(Some(Box::new(action)))
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

fn message(payload: Box<dyn Any + Send>) -> String {
    match payload.downcast::<String>() {
        Ok(text) => *text,
        Err(payload) => payload.downcast::<&str>().unwrap().to_string(),
    }
}

fn panic_message<T>(action: impl FnOnce() -> T) -> String {
    message(std::panic::catch_unwind(std::panic::AssertUnwindSafe(action)).err().expect("no panic"))
}
