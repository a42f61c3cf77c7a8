//! Answers a trial's system calls, as a kernel would in which nothing ever happens. No real call is made.

#![allow(non_upper_case_globals, reason = "libc's names for the calls")]

use std::time::{Duration, SystemTime};

use libc::*;

use super::{Ending, Trial};
use crate::emulate::machine::Stop;
use crate::emulate::sandbox::Sandbox;
use crate::x86::register::{R8, R9, R10, RAX, RDI, RDX, RSI};

/// A system call that a trial is about to make. An argument that is not known is zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SystemCall {
    pub number: i64,
    pub arguments: [u64; 6],
}

impl SystemCall {
    /// The futex whose sleepers this call wakes.
    pub fn woken_futex(&self) -> Option<u64> {
        let is_wake = matches!(self.arguments[1] as i32 & FUTEX_CMD_MASK, FUTEX_WAKE | FUTEX_WAKE_BITSET);
        (self.number == SYS_futex && is_wake).then_some(self.arguments[0])
    }
}

impl Trial {
    pub(super) fn system_call(&self) -> Result<SystemCall, Stop> {
        let number = self.machine.get(RAX).number().ok_or(Stop::UnknownBranch)?.cast_signed();
        let arguments = [RDI, RSI, RDX, R10, R8, R9].map(|it| self.machine.get(it).number().unwrap_or(0));
        Ok(SystemCall { number, arguments })
    }

    /// The result of `call`. Nothing can be read, and whatever is written is taken.
    pub(super) fn answer(&mut self, sandbox: &mut Sandbox<'_>, call: SystemCall) -> Result<u64, Ending> {
        let [first, second, third, ..] = call.arguments;
        Ok(match call.number {
            SYS_futex if call.woken_futex().is_some() => 1,
            SYS_epoll_wait | SYS_epoll_pwait if call.arguments[3] as i32 == 0 => 0,
            SYS_futex | SYS_epoll_wait | SYS_epoll_pwait | SYS_epoll_pwait2 | SYS_poll | SYS_ppoll
            | SYS_nanosleep | SYS_clock_nanosleep | SYS_pause => return Err(Ending::Blocked),
            SYS_read | SYS_readv | SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg | SYS_accept | SYS_accept4
            | SYS_writev | SYS_sendto | SYS_sendmsg => i64::from(-EAGAIN).cast_unsigned(),
            SYS_write => third,
            SYS_mmap => self.allocate(second, 4 << 20),
            SYS_clock_gettime => self.read_clock(sandbox, first, second)?,
            SYS_close | SYS_epoll_ctl | SYS_shutdown | SYS_munmap | SYS_mprotect | SYS_madvise | SYS_brk
            | SYS_sched_yield | SYS_fcntl | SYS_wait4 | SYS_timerfd_settime | SYS_kill => 0,
            SYS_getrandom => second,
            number => return Err(Ending::SystemCall(number)),
        })
    }

    /// Does `clock_gettime`. The time is that of the snapshot, and grows a little with each reading.
    pub(super) fn read_clock(
        &mut self,
        sandbox: &mut Sandbox<'_>,
        clock: u64,
        result: u64,
    ) -> Result<u64, Stop> {
        let start = match clock as i32 {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE => SystemTime::UNIX_EPOCH.elapsed().ok(),
            _ => sandbox.now,
        };
        self.clock_reads += 1;
        let now = start.unwrap_or_default().saturating_add(Duration::from_nanos(self.clock_reads));
        self.write(sandbox, result, 8, now.as_secs())?;
        self.write(sandbox, result.wrapping_add(8), 8, now.subsec_nanos().into()).map(|()| 0)
    }
}
