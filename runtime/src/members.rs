//! The fibers of one scope, and how they are ended with it.

use std::cell::RefCell;
use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::process;
use std::rc::Rc;

use crate::fiber::Fiber;
use crate::hold::Hold;
use crate::{Payload, chain, thread};

/// The fibers of a scope whose handlers have not been dropped.
pub(crate) struct Members {
    /// The id of the fiber that runs the scope's closure.
    home: u64,
    slots: RefCell<Vec<Option<Member>>>,
    vacant: RefCell<Vec<usize>>,
}

#[derive(Clone, Copy)]
struct Member {
    fiber: Fiber,
    /// The scope's closure made it, and not another fiber.
    is_home_made: bool,
}

impl Member {
    /// Members end in the order of this key, so that a fiber ends before the fibers that its destructors may resume.
    /// A generator is more likely to be owned than to own. The scope's closure can move an older fiber into a newer
    /// one, while any other fiber is older than the fibers that it has made.
    fn turn_to_end(self) -> (bool, bool, u64) {
        let is_generator = suspended_chain_of(self.fiber)
            .and_then(|outer| outer.handler.get())
            .is_some_and(|handler| handler.bare);
        let id = self.fiber.id.get();
        (is_generator, !self.is_home_made, if self.is_home_made { u64::MAX - id } else { id })
    }
}

/// That of a system stack is zero.
fn current_fiber_id() -> u64 {
    thread::current().map_or(0, |fiber| fiber.id.get())
}

/// The outermost fiber of the suspended chain that `fiber` is part of.
fn suspended_chain_of(fiber: Fiber) -> Option<Fiber> {
    if fiber.finished.get() {
        return None;
    }
    fiber.and_ancestors().find(|fiber| fiber.innermost.get().is_some())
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
        slots[index] = Some(Member { fiber, is_home_made: current_fiber_id() == members.home });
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
    pub fn new() -> Self {
        Self { home: current_fiber_id(), slots: RefCell::default(), vacant: RefCell::default() }
    }

    /// The slots that are taken, in the order in which their members should end.
    fn order_of_ending(&self) -> Vec<usize> {
        let slots = self.slots.borrow();
        let mut order = Vec::from_iter((0..slots.len()).filter(|&index| slots[index].is_some()));
        order.sort_by_cached_key(|&index| slots[index].map(Member::turn_to_end));
        order
    }

    /// Ends every member. Returns the first panic that this caused.
    pub fn close(&self) -> Option<Payload> {
        let mut first_panic: Option<Payload> = None;
        // Ending one member runs destructors, which can free others, or make new ones.
        while self.vacant.borrow().len() < self.slots.borrow().len() {
            let mut progress = false;
            for index in self.order_of_ending() {
                let Some(Member { fiber, .. }) = self.slots.borrow()[index] else { continue };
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
    let Some(outer) = suspended_chain_of(fiber).filter(|_| !cfg!(panic = "abort")) else { return false };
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
