use std::hint::black_box;

use fiberscope_runtime::{handle, perform};

use crate::{Ask, Pause, panic_message, start};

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
