//! The scheduler, compiled here once more: outside the crate, it can use only the public interface.

use std::cell::RefCell;
use std::rc::Rc;

use fiberscope_runtime::{Continuation, Effect, Next, StackError, Wait, done, handle, scope, try_perform};

mod sockets;
mod tasks;
#[allow(dead_code, unused_imports, reason = "it only has to compile")]
#[path = "../../src/scheduler/mod.rs"]
mod written_with_the_public_interface;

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
