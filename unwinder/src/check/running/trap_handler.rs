//! Keeps our stepping from removing the program's own handler of `SIGTRAP`.
//!
//! If one of our steps or breakpoints traps while the signal is blocked, as it is inside that very handler, the kernel
//! resets the handler, for all threads. So the signal is unblocked at the start of a handler. For the other cases we
//! note each `sigaction` for `SIGTRAP`, and make the same call again when the handler has gone.

use libc::{SA_RESETHAND, SIG_IGN, SIGTRAP};

use super::program::TracedProgram;
use crate::target::memory::Cache;
use crate::target::procfs::Status;
use crate::target::ptrace;
use crate::walk::Registers;
use crate::x86::register::{RAX, RDI, RSI};

/// After this many system calls with no `SIGTRAP` handler set, we no longer stop the program at system calls to look
/// for one. Such stops are slow, and programs set their handlers early.
const WATCHED_CALLS: u32 = 10_000;

#[derive(Default)]
pub(super) struct TrapHandler {
    /// The kernel's `sigaction` as the program has set it, and the address of the `syscall` that did so.
    action: Option<([u64; 4], u64)>,
    stops_at_calls: u32,
}

impl TrapHandler {
    pub fn is_set(&self) -> bool {
        self.action.is_some()
    }

    /// Whether a thread that is not stepped should stop at its system calls.
    pub fn watches_calls(&self) -> bool {
        self.is_set() || self.stops_at_calls < 2 * WATCHED_CALLS
    }

    /// Handles a thread's stop at the start or the end of a system call.
    pub fn on_stop_at_call(&mut self, tid: u32, memory: &mut Cache) {
        self.stops_at_calls = self.stops_at_calls.saturating_add(1);
        let Some(all) = ptrace::user_registers(tid) else { return };
        let is_start = |now: &Registers| now.get(RAX) == Some((-i64::from(libc::ENOSYS)).cast_unsigned());
        if let Some(now) = all.for_walk().filter(is_start) {
            self.before_call(all.system_call(), &now, now.pc().wrapping_sub(2), memory);
        }
    }

    /// Notes the new action if the system call `number`, about to be made at `address`, sets the action for `SIGTRAP`.
    pub fn before_call(&mut self, number: i64, now: &Registers, address: u64, memory: &mut Cache) {
        if number == libc::SYS_rt_sigaction
            && now.get(RDI).is_some_and(|signal| signal as i32 == SIGTRAP)
            && let Some(action @ [handler, ..]) =
                now.get(RSI).and_then(|action| memory.read_words::<4>(action))
        {
            self.action = (handler > SIG_IGN as u64).then_some((action, address));
        }
    }

    /// Forgets a one-shot handler (`SA_RESETHAND`) when the program is about to get a `SIGTRAP` of its own.
    pub fn on_delivery(&mut self) {
        self.action.take_if(|&mut ([_, flags, ..], _)| flags & u64::from(SA_RESETHAND.cast_unsigned()) != 0);
    }

    /// Sets the handler again if the kernel has reset it. The thread must have stopped for a `SIGTRAP`.
    pub fn restore(&self, tid: u32, now: &Registers, program: &mut TracedProgram<'_>) {
        const BELOW_RED_ZONE: u64 = 256;
        let Some((action, syscall)) = self.action else { return };
        if Status::read(tid).is_ok_and(|status| status.caught >> (SIGTRAP - 1) & 1 == 0) {
            let place = now.sp().wrapping_sub(BELOW_RED_ZONE);
            program.write(place, action.map(u64::to_le_bytes).as_flattened());
            ptrace::make_call(tid, syscall, libc::SYS_rt_sigaction, [SIGTRAP as u64, place, 0, 8]);
        }
    }
}
