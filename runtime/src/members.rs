//! The fibers of one scope, and how they are ended with it.

use std::cell::RefCell;
use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::process;
use std::rc::Rc;

use crate::fiber::Fiber;
use crate::hold::Hold;
use crate::{Payload, chain};

/// The fibers of a scope whose handlers have not been dropped.
#[derive(Default)]
pub(crate) struct Members {
    slots: RefCell<Vec<Option<Fiber>>>,
    vacant: RefCell<Vec<usize>>,
}

/// Lists a fiber in a scope until it is dropped.
pub(crate) struct Membership(Rc<Members>, usize);

impl Membership {
    pub fn new(members: &Rc<Members>, fiber: Fiber) -> Self {
        let mut slots = members.slots.borrow_mut();
        let index = members.vacant.borrow_mut().pop().unwrap_or_else(|| {
            slots.push(None);
            slots.len() - 1
        });
        slots[index] = Some(fiber);
        Self(members.clone(), index)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.slots.borrow_mut()[self.1] = None;
        self.0.vacant.borrow_mut().push(self.1);
    }
}

impl Members {
    /// Ends every member. Returns the first panic that this caused.
    pub fn close(&self) -> Option<Payload> {
        let mut first_panic: Option<Payload> = None;
        // Ending one member runs destructors, which can free others, or make new ones.
        while self.vacant.borrow().len() < self.slots.borrow().len() {
            let (mut progress, count) = (false, self.slots.borrow().len());
            for index in (0..count).rev() {
                let Some(fiber) = self.slots.borrow()[index] else { continue };
                progress |=
                    panic::catch_unwind(AssertUnwindSafe(|| wind_down(fiber))).unwrap_or_else(|payload| {
                        // Dropping a payload could panic, and get us out of here too early.
                        match first_panic {
                            None => first_panic = Some(payload),
                            Some(_) => std::mem::forget(payload),
                        }
                        true
                    });
            }
            if !progress {
                abort_with_a_live_borrow();
            }
        }
        first_panic
    }
}

/// Takes a member one step towards its end, if that can be done now.
fn wind_down(fiber: Fiber) -> bool {
    if fiber.finished.get() {
        // Any other hold is a driver's, which is using the handler.
        let only_an_orphan_holds_it = fiber.orphaned.get() && fiber.holds.get() == 1;
        if only_an_orphan_holds_it {
            // SAFETY: it has that hold, has finished, and has no driver.
            unsafe { Hold::new(fiber).drop_handler() };
        }
        return only_an_orphan_holds_it;
    }
    let outer = fiber.and_ancestors().find(|fiber| fiber.innermost.get().is_some());
    let Some(outer) = outer.filter(|_| !cfg!(panic = "abort")) else { return false };
    outer.id.set(0);
    outer.orphaned.set(true);
    // SAFETY: a suspended chain has a hold, and with no id its owner cannot resume it.
    unsafe { chain::unwind(&mut Hold::new(outer), false) };
    true
}

fn abort_with_a_live_borrow() -> ! {
    let cause = if cfg!(panic = "abort") {
        "`panic = \"abort\"` cannot unwind it"
    } else {
        "it is being run from outside"
    };
    let _ = writeln!(
        io::stderr(),
        "a scope has ended while a fiber borrows from it, and {cause}; let the fiber finish first"
    );
    process::abort()
}
