use foldhash::HashSet;

use super::trace::What;
use super::watch::Poll;
use super::*;
use crate::emulate::{Code, Ending, Sandbox, Stop, Trial};
use crate::handmade::{MODULES, Pages, functions};
use crate::target::memory::Cache;

const TASK: u64 = 0x1_0000;
const VTABLE: u64 = 0x2_0000;
const LOCATION: u64 = 0x2_0100;
const MESSAGE: u64 = 0x2_0200;
const FILE: u64 = 0x2_0300;

// A future is a state byte, a waker at 16, and the future that it awaits at 32. The panic is as before Rust 1.79.
functions! {
    resumed_after_completion: "ud2";
    polls_leaf: "movzx eax, byte ptr [rdi]", "cmp eax, 3", "jne 2f", "mov rax, [rdi + 16]", "mov byte ptr [rdi], 3", "ret",
        "2: mov edi, 0x20200", "mov edx, 0x20100", "call resumed_after_completion";
    polls_inner: "cmp byte ptr [rdi], 4", "jne 2f", "push rdi", "add rdi, 32", "call polls_leaf", "pop rdi",
        "mov word ptr [rdi], 4", "ret", "2: mov edi, 0x20200", "mov edx, 0x20100", "call resumed_after_completion";
    goes_on: "cmp byte ptr [rdi], 4", "jne 2f", "mov rax, [rdi + 16]", "mov byte ptr [rdi], 5", "ret",
        "2: mov edi, 0x20200", "mov edx, 0x20100", "call resumed_after_completion";
    meets_avx: "cmp byte ptr [rdi], 4", "jne 2f", "vzeroupper", "ret",
        "2: mov edi, 0x20200", "mov edx, 0x20100", "call resumed_after_completion";
    matches_an_enum: "cmp byte ptr [rdi], 4", "jne 2f", "mov rax, [rdi + 16]", "mov byte ptr [rdi], 4", "ret",
        "2: mov edi, 0x20300", "mov edx, 0x20100", "call resumed_after_completion";
}

/// Polls a future whose inner waker has this `data`. Gives each node's parent and address, and the failure.
fn poll(function: u64, data: u64, all_have_sites: bool) -> (Vec<(Option<usize>, u64)>, Option<Failure>) {
    let mut pages = Pages::default();
    pages.put(TASK, &[4, 0, VTABLE, TASK, 3, 0, VTABLE, data]).put(LOCATION, &[FILE, 6, 7]);
    pages.put_bytes(MESSAGE, b"`async fn` resumed after completion").put_bytes(FILE, b"app.rs");
    let (memory, code) = (&mut Cache::new(pages.source()), &mut Code::default());
    let sandbox = &mut Sandbox { modules: &MODULES, memory, now: None, code };
    let sieve = Sieve::new(WakerVtables::of_addresses(HashSet::from_iter([VTABLE])), &[]);
    let wakers = &Wakers::new(sandbox, sieve, &[0]);
    let mut resume_points = ResumePoints::default();
    resume_points.all_have_sites = all_have_sites;
    let mut trial = Trial::new(0, 1000);
    trial.call(function, &[TASK]);
    let (resume_points, ends_at) = (&mut resume_points, &HashSet::default());
    let trace = Poll { sandbox, resume_points, wakers, task: Some(TASK), relays: None, ends_at }
        .watch(trial, Ending::Returned);
    let address = |what: &What| match what {
        What::Frame(frame) => {
            assert!(frame.site.as_ref().is_none_or(|site| site.to_string() == "app.rs:7"));
            frame.state.0
        }
        What::Slot(slot) => slot.address,
    };
    (trace.nodes.iter().map(|node| (node.parent, address(&node.what) - TASK)).collect(), trace.failure)
}

#[test]
fn frames_nest_and_only_a_slot_with_the_tasks_waker_counts() {
    assert_eq!(poll(polls_inner(), TASK, true), (vec![(None, 0), (Some(0), 32), (Some(1), 48)], None));
    assert_eq!(poll(polls_inner(), TASK + 8, true), (vec![(None, 0), (Some(0), 32)], None));
}

#[test]
fn a_poll_that_moves_on_or_fails_keeps_its_frames_and_says_why() {
    assert_eq!(poll(goes_on(), TASK, true), (vec![(None, 0)], Some(Failure::Moved)));
    let (nodes, failure) = poll(meets_avx(), TASK, true);
    assert!(
        nodes == [(None, 0)]
            && matches!(failure, Some(Failure::Ended(Ending::Stopped(Stop::Unsupported(_)))))
    );
}

#[test]
fn another_panic_makes_no_frame_unless_async_functions_may_lack_theirs() {
    assert_eq!(poll(matches_an_enum(), TASK, true).0, [(None, 16)]);
    assert_eq!(poll(matches_an_enum(), TASK, false).0, [(None, 0), (Some(0), 16)]);
}
