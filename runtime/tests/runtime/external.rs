use std::hint::black_box;

use fiberscope_runtime::{callback, handle, on_system_stack, perform, try_perform};

use crate::{Ask, Pause, panic_message, start};

fn stack_address() -> usize {
    let local = 0_u8;
    black_box(&raw const local).addr()
}

#[test]
fn an_external_call_runs_just_below_the_threads_own_frames_at_any_nesting() {
    let top = stack_address();
    let nested = || on_system_stack(|| (stack_address(), handle(|| on_system_stack(stack_address)).run()));
    let (first, second) = handle(move || handle(nested).run()).run();
    assert!(top > first && first > second && top - second < 32 << 10, "{top:x} {first:x} {second:x}");
    assert!(top - on_system_stack(stack_address) < 4096);
}

#[test]
fn an_external_call_has_more_room_than_its_fiber() {
    let large = || black_box([1_u8; 200_000]).len();
    assert_eq!(handle(move || on_system_stack(large)).stack_size(0).run(), 200_000);
}

#[test]
fn effects_stop_at_a_barrier_but_panics_do_not() {
    for barrier in [callback::<u64>, on_system_stack::<u64>] as [fn(fn() -> u64) -> u64; 2] {
        let body = move || {
            assert!(
                panic_message(|| barrier(|| handle(|| perform(Ask)).run()))
                    .contains("do not leave a callback")
            );
            barrier(|| handle(|| perform(Ask)).on(|Ask, k| k.tail_resume(10)).run()) + perform(Ask)
        };
        assert_eq!(handle(body).on(|Ask, k| k.tail_resume(1)).run(), 11);
    }
}

#[test]
fn a_continuation_can_cross_a_barrier_as_a_value() {
    let body = || {
        let behind = try_perform(Ask).is_ok();
        perform(Pause);
        (behind, try_perform(Ask).is_ok())
    };
    let cross = move || on_system_stack(|| start(body).paused()).resume(()).finished();
    assert_eq!(handle(cross).answer(|Ask| 0).run(), (false, true));
}
