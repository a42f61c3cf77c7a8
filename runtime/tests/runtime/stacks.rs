use std::hint::black_box;
use std::io::Read;
use std::os::fd::AsRawFd;

use fiberscope_runtime::{handle, perform};

use crate::{Ask, Log, Pause, panic_message, start};

fn recurse(kib: usize) -> usize {
    let frame = black_box([1_u8; 1024]);
    if kib == 0 { 0 } else { recurse(kib - 1) + usize::from(black_box(&frame)[kib % 1024]) }
}

#[test]
fn a_larger_stack_can_be_asked_for() {
    assert_eq!(handle(|| recurse(2000)).stack_size(8 << 20).run(), 2000);
}

#[test]
fn an_absurd_stack_size_is_refused_by_name() {
    assert!(panic_message(|| handle(|| ()).stack_size(usize::MAX).run()).contains("too large"));
}

#[test]
fn a_handler_larger_than_the_stack_gets_room_and_keeps_its_alignment() {
    #[repr(align(4096))]
    struct Table([u8; 40_000]);
    let handler = handle(|| perform(Ask)).with(Table([7; 40_000])).on(|table, Ask, k| {
        assert_eq!(std::ptr::from_ref(table).addr() % 4096, 0);
        k.tail_resume(table.0.iter().map(|&byte| u64::from(byte)).sum())
    });
    assert_eq!(handler.stack_size(0).run(), 280_000);
}

#[test]
fn a_handler_that_nearly_fills_the_smallest_stack_gets_room() {
    assert_eq!(handle(|| 1).with([0_u8; 16_300]).stack_size(0).run(), 1);
}

#[test]
fn threads_share_the_pool_but_not_a_stack() {
    let churn = |thread: usize| {
        for _ in 0..3 {
            let body = move |n: usize| {
                let local = black_box((thread, n, recurse(n % 2 * 40)));
                perform(Pause);
                black_box(local)
            };
            let paused: Vec<_> = (0..2000).map(|n| start(move || body(n)).paused()).collect();
            for (n, k) in paused.into_iter().enumerate() {
                assert_eq!(k.resume(()).finished(), (thread, n, n % 2 * 40));
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|thread| drop(scope.spawn(move || churn(thread)))));
}

#[test]
fn fifty_thousand_handlers_nest_forward_and_unwind() {
    fn nest(depth: u64, log: Log) -> u64 {
        let _guard = log.on_drop("left");
        if depth == 0 {
            perform(Pause);
            return perform(Ask);
        }
        handle(move || nest(depth - 1, log)).run() + 1
    }
    let log = Log::default();
    let deep = || {
        let log = log.clone();
        start(|| handle(|| nest(50_000, log)).on(|Ask, k| k.tail_resume(7)).run()).paused()
    };
    assert_eq!(deep().resume(()).finished(), 50_007);
    assert_eq!(log.take().len(), 50_001);
    drop(deep());
    assert_eq!(log.take().len(), 50_001);
}

/// The kernel is the judge: it refuses to read a guard. `STACKS` sets how many are tried.
#[test]
fn every_stack_has_a_guard_even_after_its_slab_has_been_emptied() {
    let count: usize = std::env::var("STACKS").map_or(20_000, |count| count.parse().unwrap());
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut is_readable = |address: usize| {
        // SAFETY: the kernel checks the address.
        let written = unsafe { libc::write(writer.as_raw_fd(), std::ptr::without_provenance(address), 1) };
        written == 1 && reader.read(&mut [0]).is_ok()
    };
    for _ in 0..2 {
        let (tell, told) = std::sync::mpsc::channel();
        let park = |_| {
            let tell = tell.clone();
            start(move || (tell.send((&raw const tell).addr()).unwrap(), perform(Pause)).1).paused()
        };
        let parked: Vec<_> = (0..count).map(park).collect();
        // The local is less than 8 KiB from the top, and the guard is 16 KiB.
        let guarded =
            told.try_iter().filter(|&local| is_readable(local) && !is_readable(local - (256 << 10))).count();
        assert_eq!(guarded, count);
        parked.into_iter().for_each(|k| k.resume(()).finished());
    }
}
