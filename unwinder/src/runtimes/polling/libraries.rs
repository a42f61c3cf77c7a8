//! Tells the waits of the futures that work under any runtime, such as those of futures-channel, async-lock and async-io.

#![allow(non_upper_case_globals, reason = "libc's names for the calls")]

use std::sync::Arc;
use std::time::Duration;

use libc::*;

use super::slots::{Awaited, Leaf, Surroundings};
use crate::emulate::{AccessKind, Sandbox, SystemCall};
use crate::fibers::rust::crate_file;
use crate::model::{Detail, Wait, WaitKind};

/// What code in a crate's file, or in any of its files, waits for. The first that fits any nearby code is taken.
const BY_SOURCE: [(&str, &str, WaitKind); 9] = [
    ("futures-channel", "oneshot", WaitKind::OneshotChannel),
    ("futures-channel", "mpsc", WaitKind::Channel),
    ("async-lock", "mutex", WaitKind::Mutex),
    ("async-lock", "rwlock", WaitKind::RwLock),
    ("async-lock", "semaphore", WaitKind::Semaphore),
    ("async-channel", "", WaitKind::Channel),
    ("async-broadcast", "", WaitKind::BroadcastChannel),
    ("flume", "", WaitKind::Channel),
    ("event-listener", "", WaitKind::Notification),
];

/// What a future waits for if it makes this call and is told to try again, with the descriptor.
pub(crate) fn source_of_call(call: SystemCall) -> Option<(WaitKind, u64)> {
    let kind = match call.number {
        SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg | SYS_sendto | SYS_sendmsg | SYS_accept | SYS_accept4
        | SYS_getsockopt | SYS_getpeername => WaitKind::Socket,
        SYS_read | SYS_readv | SYS_write | SYS_writev => WaitKind::Descriptor,
        _ => return None,
    };
    Some((kind, (call.arguments[0] as u32).into()))
}

/// What is awaited in a slot that is not a runtime's own. `files` are the slot's [`Surroundings::files`].
pub(crate) fn read(sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>, files: &[Arc<str>]) -> Leaf {
    let (slot, crates) = (around.slot.address, || files.iter().filter_map(|file| crate_file(file)));
    let is_near = |&&(name, start, _): &&(&str, &str, WaitKind)| {
        crates().any(|it| it.0 == name && it.1.starts_with(start))
    };
    // A write is taken to succeed, so it is not what the future waits for.
    let source = around.slot.last_call.filter(|call| call.number != SYS_write).and_then(source_of_call);
    let (wait, awaited) = if let Some((kind, descriptor)) = source {
        (Wait::new(kind, Some(descriptor)).with(Detail::descriptor(Some(descriptor))), Awaited::Other)
    } else if let Some(deadline) = deadline(sandbox, around) {
        let due = sandbox.now.map_or(Detail::None, |now| Detail::due(deadline, now));
        (Wait::new(WaitKind::Timer, None).with(due), Awaited::Other)
    } else if let Some(&(.., kind)) = BY_SOURCE.iter().find(is_near) {
        (Wait::new(kind, around.lock().or(Some(slot))).with(Detail::Address), Awaited::Other)
    } else {
        let named =
            crates().next().map(|(name, _)| Wait::named(format!("something in {name}").into(), Some(slot)));
        (named.unwrap_or(Wait::new(WaitKind::Other, Some(slot))).with(Detail::Address), Awaited::Unknown)
    };
    match awaited {
        Awaited::Unknown => Leaf { wait, slot, awaited, future: None, file: files.first().cloned() },
        // The future's type is not known, so its frame is named for what the slot holds.
        _ => Leaf { wait, slot, awaited, future: Some("core::task::Waker"), file: None },
    }
}

/// The deadline of a timer that, like async-io's, compares the clock with an `Instant` beside its slot.
fn deadline(sandbox: &mut Sandbox<'_>, around: &Surroundings<'_>) -> Option<Duration> {
    let loads =
        around.before().take(12).filter(|it| around.slot.has_read_clock && it.kind == AccessKind::Load);
    // An `Option<Instant>` is told from `None` by its nanoseconds, which follow its seconds.
    loads.filter(|it| it.size == 4 && it.address.abs_diff(around.slot.address) <= 48).find_map(
        |nanoseconds| {
            let seconds = nanoseconds.address.wrapping_sub(8);
            let [seconds, nanoseconds] =
                sandbox.memory.read_words(seconds).filter(|_| around.has_used(AccessKind::Load, seconds))?;
            ((nanoseconds as u32) < 1_000_000_000).then(|| Duration::new(seconds, nanoseconds as u32))
        },
    )
}
