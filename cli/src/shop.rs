//! The demo's workload: a pretend web shop, with idle connections, stuck checkouts, two busy pages and a deadlock.
//!
//! No function is inlined, so that the stacks read the same in a binary with no debug information.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::hint::black_box;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, Mutex};
use std::{fs, thread};

use fiberscope_runtime::{Continuation, Effect, Next, done, handle, perform};

macro_rules! effects {
    ($($name:ident),*) => {$(
        struct $name;
        impl Effect for $name {
            type Reply = ();
        }
    )*};
}
effects!(Read, Lock, Yield);

/// Burns processor time. A macro, not a function, so that samples count as the calling function's own time.
macro_rules! work {
    ($units:expr) => {
        let (mut state, mut left): (u64, u64) = black_box((1, $units * 50_000));
        while left > 0 {
            state ^= state << 13;
            state ^= state >> 7;
            left -= 1;
        }
        black_box(state);
    };
}

#[derive(Default)]
struct Tasks {
    ready: Queue,
    waiting: Queue,
}

#[derive(Default)]
struct Queue(RefCell<VecDeque<Continuation<(), ()>>>);

impl Queue {
    fn park(&self, k: Continuation<(), ()>) -> Next<()> {
        self.0.borrow_mut().push_back(k);
        done(())
    }
}

pub fn run() -> ! {
    let _ = nix::sys::prctl::set_name(c"shop");
    // Makes the workload die with the demo, however the demo ends.
    let _ = nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL);
    start_back_office();
    let tasks = Rc::new(Tasks::default());
    for _ in 0..240 {
        spawn(&tasks, "connection", serve_connection);
    }
    for _ in 0..12 {
        spawn(&tasks, "checkout", check_out);
    }
    spawn(&tasks, "search", search_page);
    spawn(&tasks, "product", product_page);
    event_loop(&tasks)
}

static STOCK: Mutex<u64> = Mutex::new(0);
static LEDGER: Mutex<u64> = Mutex::new(0);
static EACH_HAS_ONE: Barrier = Barrier::new(2);
static PAST_BARRIER: AtomicUsize = AtomicUsize::new(0);

/// Starts two threads that take two locks in opposite orders, and waits until they are stuck.
fn start_back_office() {
    for (name, job) in [("restock", restock as fn()), ("refund", refund)] {
        if thread::Builder::new().name(name.into()).spawn(job).is_err() {
            return;
        }
    }
    // Nothing else puts a thread to sleep once it is past the barrier.
    let is_asleep =
        |task: fs::DirEntry| fs::read_to_string(task.path().join("stat")).is_ok_and(|it| it.contains(") S "));
    let sleepers = || {
        fs::read_dir("/proc/self/task")
            .map_or(2, |tasks| tasks.flatten().map(is_asleep).filter(|&it| it).count())
    };
    while PAST_BARRIER.load(Ordering::Relaxed) < 2 || sleepers() < 2 {
        thread::yield_now();
    }
}

fn wait_until_each_has_one() {
    EACH_HAS_ONE.wait();
    PAST_BARRIER.fetch_add(1, Ordering::Relaxed);
}

#[inline(never)]
fn restock() {
    let Ok(mut stock) = STOCK.lock() else { return };
    wait_until_each_has_one();
    *stock += LEDGER.lock().map_or(0, |ledger| *ledger);
}

#[inline(never)]
fn refund() {
    let Ok(mut ledger) = LEDGER.lock() else { return };
    wait_until_each_has_one();
    *ledger -= STOCK.lock().map_or(0, |stock| *stock);
}

#[track_caller]
fn spawn(tasks: &Rc<Tasks>, name: &'static str, task: fn()) {
    handle(task)
        .name(name)
        .with(tasks.clone())
        .on(|tasks, Read, k| tasks.waiting.park(k))
        .on(|tasks, Lock, k| tasks.waiting.park(k))
        .on(|tasks, Yield, k| tasks.ready.park(k))
        .run();
}

#[inline(never)]
fn event_loop(tasks: &Tasks) -> ! {
    println!("ready");
    loop {
        let next = tasks.ready.0.borrow_mut().pop_front();
        next.expect("the pages never finish").resume(());
    }
}

#[inline(never)]
fn serve_connection() {
    loop {
        read_request();
    }
}

#[inline(never)]
fn read_request() {
    perform(Read);
}

#[inline(never)]
fn check_out() {
    handle(reserve_stock).name("transaction").run();
}

#[inline(never)]
fn reserve_stock() {
    perform(Lock);
}

#[inline(never)]
fn search_page() {
    loop {
        perform(Yield);
        handle(scan_index).name("query").run();
        handle(|| render(2)).name("template").run();
    }
}

#[inline(never)]
fn product_page() {
    loop {
        perform(Yield);
        handle(|| render(3)).name("template").run();
        resize_image();
    }
}

#[inline(never)]
fn scan_index() {
    work!(2);
    handle(rank).name("ranking").run();
}

#[inline(never)]
fn rank() {
    work!(4);
}

#[inline(never)]
fn render(parts: u64) {
    for _ in 0..parts {
        escape_html();
    }
    work!(1);
}

#[inline(never)]
fn escape_html() {
    work!(1);
}

#[inline(never)]
fn resize_image() {
    work!(3);
}
