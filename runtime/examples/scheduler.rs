//! Cooperative threads from two effects and a queue.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use fiberscope_runtime::{Continuation, Effect, Next, done, handle, perform};

struct Fork(Box<dyn FnOnce()>);
impl Effect for Fork {
    type Reply = ();
}

struct Yield;
impl Effect for Yield {
    type Reply = ();
}

fn fork(task: impl FnOnce() + 'static) {
    perform(Fork(Box::new(task)))
}

type Queue = Rc<RefCell<VecDeque<Continuation<(), ()>>>>;

fn run_next(queue: &Queue) -> Next<()> {
    match queue.borrow_mut().pop_front() {
        Some(k) => k.tail_resume(()),
        None => done(()),
    }
}

fn spawn(queue: &Queue, task: Box<dyn FnOnce()>) -> Next<()> {
    handle(task)
        .with(queue.clone())
        .on_return(|queue, ()| run_next(queue))
        .on(|queue, Yield, k| {
            queue.borrow_mut().push_back(k);
            run_next(queue)
        })
        .on(|queue, Fork(task), k| {
            queue.borrow_mut().push_back(k);
            spawn(queue, task)
        })
        .tail_run()
}

fn run(main: impl FnOnce() + 'static) {
    spawn(&Queue::default(), Box::new(main)).run()
}

fn take_turns(say: impl Fn(String) + Clone + 'static) {
    run(move || {
        for name in ["a", "b"] {
            let say = say.clone();
            fork(move || {
                for turn in 1..=3 {
                    say(format!("{name}{turn}"));
                    perform(Yield);
                }
            });
        }
    })
}

fn main() {
    take_turns(|line| println!("{line}"));
}

#[test]
fn tasks_run_in_queue_order() {
    let (say, heard) = std::sync::mpsc::channel();
    take_turns(move |line| say.send(line).unwrap());
    assert_eq!(Vec::from_iter(heard), ["a1", "b1", "a2", "b2", "a3", "b3"]);
}
