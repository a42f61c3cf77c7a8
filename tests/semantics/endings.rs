//! Random programs in which scopes, owners, timeouts, cancellations and panics meet, which the paper's language lacks.
//!
//! Whatever the order, the scheduler must end, each value be dropped once, nothing outlive what it borrows from,
//! cleanup run to its end, and no task see another's panic.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::Duration;

use fiberscope_runtime::sync::Mutex;
use fiberscope_runtime::{Continuation, Effect, done, handle, scope, task, try_perform};

#[derive(Debug)]
enum Step {
    Yield,
    /// Only where something is sure to end it.
    WaitForEver,
    Panic,
    /// Suspends out to the nearest `Abandon`.
    GiveUp,
    Lock,
    Both(P, P),
    Catch(P),
    TimeOut(P),
    Protect(P),
    Finally(P),
    Group(P, P),
    Race(P, P),
    Join(P),
    Cancel(u8, P),
    /// Left to the end of the scheduler.
    Detach(P),
    /// Takes one of its two items.
    Generate(P),
    /// Drops its continuation, or else leaks it and leaves it to its scope.
    Abandon(bool, P),
    /// Hands a scope's fiber to a task outside, and ends the scope after so many turns.
    Lend(u8, P),
}

type P = Rc<Step>;

fn step(random: &mut fastrand::Rng, depth: u8, will_be_ended: bool) -> P {
    let (kind, turns) = (random.u8(..if depth == 0 { 7 } else { 32 }), random.u8(..4));
    let mut inner = |will_be_ended| step(random, depth - 1, will_be_ended);
    Rc::new(match kind {
        0 | 1 if will_be_ended => Step::WaitForEver,
        0..=3 => Step::Yield,
        4 => Step::Panic,
        5 => Step::GiveUp,
        6 => Step::Lock,
        7..=11 => Step::Both(inner(will_be_ended), inner(will_be_ended)),
        12..=14 => Step::Catch(inner(will_be_ended)),
        15 | 16 => Step::TimeOut(inner(true)),
        17 => Step::Protect(inner(false)),
        18 | 19 => Step::Finally(inner(will_be_ended)),
        20 | 21 => Step::Group(inner(will_be_ended), inner(will_be_ended)),
        22 | 23 => Step::Race(inner(true), inner(false)),
        24 => Step::Join(inner(false)),
        25 => Step::Cancel(turns, inner(true)),
        26 => Step::Detach(inner(true)),
        27 => Step::Generate(inner(will_be_ended)),
        28 | 29 => Step::Abandon(turns < 2, inner(will_be_ended)),
        _ => Step::Lend(turns, inner(true)),
    })
}

struct GiveUp;
impl Effect for GiveUp {
    type Reply = ();
}

struct World {
    /// The steps that have begun and not ended.
    live: RefCell<BTreeSet<u64>>,
    begun: Cell<u64>,
    unfinished_cleanups: Cell<u64>,
    lock: Mutex<()>,
    is_locked: Cell<bool>,
    /// An assertion could be caught.
    faults: RefCell<Vec<&'static str>>,
}

/// A step under way. Those inside it borrow it.
struct Frame {
    world: Rc<World>,
    id: u64,
    parent: Option<u64>,
    /// A scope or an owner may unwind it at once, and then it cannot wait.
    may_be_cut_short: bool,
}

struct OnDrop<F: FnMut()>(F);
impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl World {
    fn expect(&self, holds: bool, fault: &'static str) {
        self.faults.borrow_mut().extend((!holds).then_some(fault));
    }

    fn run(self: &Rc<Self>, step: &P, parent: Option<u64>, may_be_cut_short: bool) {
        let id = self.begun.replace(self.begun.get() + 1);
        self.live.borrow_mut().insert(id);
        let frame = Frame { world: self.clone(), id, parent, may_be_cut_short };
        frame.run(step);
        self.expect(!std::thread::panicking(), "a task sees another's panic");
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let mut live = self.world.live.borrow_mut();
        self.world.expect(live.remove(&self.id), "dropped twice");
        self.world
            .expect(self.parent.is_none_or(|parent| live.contains(&parent)), "outlived what it borrows");
    }
}

impl Frame {
    fn run(&self, step: &Step) {
        let world = &self.world;
        let inner = |step: &P| world.run(step, Some(self.id), self.may_be_cut_short);
        let owned = |step: &P| world.run(step, Some(self.id), true);
        let spawn = |step: &P| {
            let (world, step) = (world.clone(), step.clone());
            task::spawn(move || drop(catch_unwind(AssertUnwindSafe(|| world.run(&step, None, false)))))
        };
        let wait = |turns: &u8| (0..*turns).for_each(|_| task::yield_now());
        match step {
            Step::Yield => task::yield_now(),
            Step::WaitForEver => task::sleep(Duration::MAX),
            Step::Panic => resume_unwind(Box::new(())),
            Step::GiveUp => drop(try_perform(GiveUp)),
            Step::Lock => world.lock.lock(|()| {
                world.expect(!world.is_locked.replace(true), "two hold the lock");
                let _unlock = OnDrop(|| world.is_locked.set(false));
                task::yield_now();
            }),
            Step::Both(first, second) => [first, second].into_iter().for_each(inner),
            Step::Catch(step) => drop(catch_unwind(AssertUnwindSafe(|| inner(step)))),
            Step::TimeOut(step) => drop(task::timeout(Duration::ZERO, || inner(step))),
            Step::Protect(step) => task::protect(|| inner(step)),
            Step::Finally(step) => {
                let is_sure = u64::from(!self.may_be_cut_short);
                world.unfinished_cleanups.update(|count| count + is_sure);
                let cleanup = || {
                    wait(&2);
                    world.unfinished_cleanups.update(|count| count - is_sure);
                };
                task::finally(|| inner(step), cleanup);
            }
            Step::Group(first, second) => {
                let run = |step| {
                    inner(step);
                    Ok::<_, ()>(())
                };
                let _ = task::group(|group| {
                    group.spawn(move || run(first));
                    run(second)
                });
            }
            Step::Race(first, second) => task::race(|| inner(first), || inner(second)),
            Step::Join(step) => drop(spawn(step).join()),
            Step::Cancel(turns, step) => {
                let task = spawn(step);
                wait(turns);
                task.cancel();
                let _ = task.join();
            }
            Step::Detach(step) => drop(spawn(step)),
            Step::Generate(step) => scope(|s| {
                let mut items = s.generate(|out| {
                    owned(step);
                    out.give(());
                    world.expect(false, "a generator ran past its item");
                });
                items.next();
            }),
            Step::Abandon(drops, step) => scope(|s| {
                s.run(handle(|| owned(step)).on(|GiveUp, k: Continuation<(), ()>| {
                    if *drops {
                        drop(k)
                    } else {
                        std::mem::forget(k)
                    }
                    done(())
                }));
            }),
            Step::Lend(turns, step) => scope(|s| {
                let lent = s.tail_run(handle(|| owned(step)));
                task::spawn(move || drop(catch_unwind(AssertUnwindSafe(|| lent.run()))));
                wait(turns);
            }),
        }
    }
}

#[test]
fn every_way_of_ending_leaves_nothing_behind() {
    let mut steps = 0;
    for seed in 0..crate::programs() {
        let program = step(&mut fastrand::Rng::with_seed(seed), 6, false);
        let (live, begun, unfinished_cleanups, is_locked, faults) = Default::default();
        let world =
            Rc::new(World { live, begun, unfinished_cleanups, lock: Mutex::new(()), is_locked, faults });
        let (inside, main) = (world.clone(), program.clone());
        let ended =
            task::run(move || drop(catch_unwind(AssertUnwindSafe(|| inside.run(&main, None, false)))));
        world.expect(ended.is_ok(), "a deadlock");
        world.expect(world.live.borrow().is_empty() && Rc::strong_count(&world) == 1, "a leak");
        world.expect(world.unfinished_cleanups.get() == 0, "cleanup was cut short");
        assert_eq!(world.faults.take(), [""; 0], "program {seed}: {program:?}\n{ended:?}");
        steps += world.begun.get();
    }
    assert!(steps > 5 * crate::programs(), "{steps}");
}
