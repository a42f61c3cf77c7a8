use super::*;
use crate::analysis::deadlocks;
use crate::fibers::Suspended;
use crate::handmade::{Pages, executable, read_all};
use crate::model::Fiber;
use crate::model::graph::Certainty;
use crate::model::graph::InstanceId;

const DESCRIPTOR: u64 = 0x1000;
const SLAB_RECORD: u64 = 0x1100;
const TEXTS: u64 = 0x2000;
const SLAB: u64 = 0x10_0000;
const SLOT: u64 = 16 << 10;
const EFFECT: &str = "fiberscope_runtime::scheduler::suspend::Suspend";

/// Memory with a descriptor of this `version`, and one slab with `stacks` stacks in use. A header has 256 bytes, and its words
/// are `parent_fiber`, `saved_sp`, `innermost`, `stack_base`, `id`, `resumes`, `effect` (two), `name` (two), `site` (three),
/// `wait_resumes` and `wait`.
fn program(version: u32, stacks: u64) -> Pages {
    let fields = [version, 256, SLAB_RECORD as u32, 0, 64, 1, 0, 8, 16, 24, 32, 40, 48, 64, 80, 104, 112];
    let mut pages = Pages::default();
    pages.put_bytes(DESCRIPTOR, b"FIBSCOPE").put_bytes(DESCRIPTOR + 8, bytemuck::cast_slice(&fields));
    pages.put(SLAB_RECORD, &[0, SLAB, SLOT, 4096, 8, stacks]).put_bytes(TEXTS, EFFECT.as_bytes());
    pages
}

/// Puts task `slot + 1` in that slot, waiting for task `awaited`. `kind` is the wait's text, then any firm or soft mark.
fn add_joiner(pages: &mut Pages, slot: u64, awaited: u64, kind: &[u8]) {
    let (header, text) = (SLAB + (slot + 1) * SLOT - 256, TEXTS + 0x100 * (slot + 1));
    let sp = header - 0x100;
    pages.put_bytes(text, kind).put(sp, &[3, 6, 0x4000 + slot]);
    pages.put(
        header,
        &[
            0,
            sp,
            header,
            header - 16,
            slot + 1,
            1,
            TEXTS,
            EFFECT.len() as u64,
            0,
            0,
            0,
            0,
            0,
            1,
            text,
            4,
            awaited,
        ],
    );
}

fn read(pages: &Pages) -> (Vec<(Suspended, Option<Fiber>)>, Observations) {
    let runtime = Descriptors { addresses: [DESCRIPTOR.wrapping_sub(executable().bias)].into(), turns: None };
    read_all(pages, |cx| {
        runtime.find(cx, Loaded { id: InstanceId::default(), image: executable(), module: "app" })
    })
}

#[test]
fn a_header_gives_a_continuation_with_its_registers_and_its_wait() {
    let mut pages = program(1, 1);
    add_joiner(&mut pages, 0, 9, b"task");
    let (found, seen) = read(&pages);
    let [(suspended, Some(fiber))] = &found[..] else { panic!("{found:?}") };
    assert_eq!(
        (suspended.stack.registers().unwrap().pc(), suspended.effect.as_deref()),
        (0x4000, Some(EFFECT))
    );
    assert_eq!(
        (fiber.id, fiber.wait.as_ref().map(|wait| (&*wait.kind, wait.id))),
        (Some(1), Some(("task", Some(9))))
    );
    assert!(seen.warnings.is_empty());
}

#[test]
fn two_tasks_that_join_each_other_are_a_deadlock_unless_a_wait_can_be_cancelled() {
    let deadlocks = |mark: &[u8]| {
        let mut pages = program(1, 2);
        add_joiner(&mut pages, 0, 2, b"task\0FIBFIRM1");
        add_joiner(&mut pages, 1, 1, mark);
        deadlocks(&read(&pages).1.graph, Certainty::Sure).len()
    };
    assert_eq!([&b"task\0FIBFIRM1"[..], b"task\0FIBSOFT1", b"task"].map(deadlocks), [1, 0, 1]);
}

#[test]
fn what_cannot_be_read_is_said() {
    let causes = |pages: &Pages| Vec::from_iter(read(pages).1.warnings.iter().map(|it| it.cause));
    assert_eq!(causes(&program(2, 0)), [Cause::DamagedList]);
    assert_eq!(causes(&program(1, 3)), [Cause::Unreadable]);
    assert_eq!(causes(program(1, 0).put(SLAB_RECORD, &[SLAB_RECORD])), [Cause::DamagedList]);
}
