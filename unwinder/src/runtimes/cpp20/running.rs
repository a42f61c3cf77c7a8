//! Finds the frames that threads are running. Such a frame looks suspended at its last `co_await`.

use foldhash::{HashMap, HashSet};

use super::accesses::{Accesses, Keeper};
use super::frames::CoroutineFrame;
use crate::fibers::{Context, Observations};
use crate::model::Cause;
use crate::walk::{self, Memory, Registers, Walker};

/// The most bytes of a stack that are searched for the address of the frame that is run there.
const MAX_SEARCHED: u64 = 16 << 10;

/// The addresses of the running frames among `frames`.
pub(super) fn find<'a, I: Iterator<Item = &'a CoroutineFrame>>(
    cx: &mut Context<'_>,
    frames: impl Fn() -> I,
) -> (HashSet<u64>, Observations) {
    let (mut running, mut seen, modules) = (HashSet::<u64>::default(), Observations::default(), cx.modules);
    let function_of = |frame: &walk::Frame| {
        let image = modules.at(frame.instruction())?.image.as_ref()?;
        Some((image, image.table.function_range(frame.instruction().wrapping_sub(image.bias))?))
    };
    let start_of = |frame: &walk::Frame| {
        function_of(frame).map(|(image, function)| function.start.wrapping_add(image.bias))
    };
    // The threads of a running process were walked some time ago, so they say nothing of what is read now.
    let threads = if cx.is_running { &[][..] } else { &cx.threads };
    let mut by_function: HashMap<u64, HashSet<u64>> = threads
        .iter()
        .flat_map(|it| &it.frames)
        .filter_map(start_of)
        .map(|start| (start, HashSet::default()))
        .collect();
    for frame in frames().take_while(|_| !threads.is_empty()) {
        by_function.entry(frame.functions[0]).and_modify(|all| _ = all.insert(frame.address));
    }
    by_function.retain(|_, frames| !frames.is_empty());
    let is_in_coroutine =
        |frame: &walk::Frame| start_of(frame).is_some_and(|start| by_function.contains_key(&start));
    for thread in threads.iter().filter(|it| it.frames.iter().any(is_in_coroutine)) {
        let (walked, _) = Walker::default().walk_with_registers(modules, &mut cx.memory, thread.top, None);
        for (frame, registers) in &walked {
            let Some(((image, function), candidates)) =
                function_of(frame).zip(start_of(frame).and_then(|it| by_function.get(&it)))
            else {
                continue;
            };
            let (accesses, address) =
                (Accesses::of(&image.elf, function), frame.instruction().wrapping_sub(image.bias));
            if frame.after_call && accesses.has_suspended_at(address + 1) {
                continue;
            }
            let keepers = accesses.keepers(address);
            let exact =
                keepers.into_iter().find_map(|keeper| kept_address(&mut cx.memory, registers, keeper));
            // A sleeping thread shows few registers, but a callee has often saved the one that has the address.
            let on_stack = || {
                let depths = (8..=frame.sp.saturating_sub(thread.top.sp()).min(MAX_SEARCHED)).step_by(8);
                depths
                    .filter_map(|depth| cx.memory.read_word(frame.sp - depth))
                    .find(|word| candidates.contains(word))
            };
            let only = || candidates.iter().copied().next().filter(|_| candidates.len() == 1);
            match exact.or_else(on_stack).or_else(only) {
                Some(address) => _ = running.insert(address),
                None => seen.warn(Cause::MayBeStale, format!(
                    "thread {} runs a C++ coroutine that could not be told from the others of its function, so that is listed at its last `co_await`",
                    thread.tid
                )),
            }
        }
    }
    (running, seen)
}

fn kept_address(
    memory: &mut impl Memory,
    registers: &Registers,
    (keeper, offset): (Keeper, i32),
) -> Option<u64> {
    let pointer = match keeper {
        Keeper::Register(register) => registers.get(register)?,
        Keeper::Slot(slot) => memory.read_word(registers.sp().wrapping_add_signed(slot.into()))?,
    };
    Some(pointer.wrapping_sub(i64::from(offset).cast_unsigned()))
}
