//! The scheduler, compiled here once more: outside the crate, it can use only the public interface.
#![allow(clippy::unit_arg, reason = "it keeps closures to one line")]

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use fiberscope_runtime::task::{JoinHandle, spawn};

mod cancellation;
mod fairness;
mod groups;
mod sockets;
mod tasks;
mod threads;
#[allow(dead_code, unused_imports, reason = "it only has to compile")]
#[path = "../../src/scheduler/mod.rs"]
mod written_with_the_public_interface;

const MS: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_secs(3600);

fn spawn_with<T: 'static>(log: &Log, body: impl FnOnce(Log) -> T + 'static) -> JoinHandle<T> {
    let log = log.clone();
    spawn(|| body(log))
}

#[derive(Clone, Default)]
struct Log(Rc<RefCell<String>>);

impl Log {
    fn say(&self, word: impl std::fmt::Display) {
        *self.0.borrow_mut() += &format!("{word} ");
    }

    fn take(&self) -> String {
        self.0.take().trim_end().into()
    }

    fn on_drop(&self, word: &'static str) -> impl Drop + use<> {
        struct OnDrop(Log, &'static str);
        impl Drop for OnDrop {
            fn drop(&mut self) {
                self.0.say(self.1);
            }
        }
        OnDrop(self.clone(), word)
    }
}

/// Runs a main task, and returns what it and the others have said.
fn said(main: impl FnOnce(Log) + 'static) -> String {
    let log = Log::default();
    let for_main = log.clone();
    fiberscope_runtime::task::run(|| main(for_main)).unwrap();
    log.take()
}
