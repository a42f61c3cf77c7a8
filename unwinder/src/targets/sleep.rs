//! What a thread is doing, read from `/proc` without waking it, and what a stop would do to its call.
//!
//! A ptrace stop wakes a sleeping thread as a signal would. The kernel restarts many calls afterwards,
//! but it fails some with `EINTR`, and ends a transfer with the count so far. A program that handles no
//! signal expects neither. `/proc/TID/syscall` has a sleeping thread's call, arguments, rsp and pc,
//! which is enough to start a walk.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::core::format::UserRegisters;
use super::memory::Cache;
use super::procfs::{self, Status};
use super::source::Source;
use crate::cfi::row::{ARGUMENTS, RIP, RSP};
use crate::walk::Registers;

/// Where a sleeping thread has entered the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Call {
    /// The number of the system call. Negative if the thread is in no system call, as in a page fault.
    pub number: i64,
    pub arguments: [u64; 6],
    pub sp: u64,
    pub pc: u64,
}

/// What stopping a thread does to the call that it sleeps in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StopEffect {
    /// The kernel carries on with the call.
    Harmless,
    /// The call may fail with nothing done. It can be made again, but its timeout then starts afresh.
    Restartable,
    /// The call may end half done, or is not known to us.
    Harmful,
}

/// What one look at a thread shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// The thread runs or waits for a processor, in its own code or in the kernel.
    Running,
    Asleep(Call),
}

/// A thread's `syscall` file. Keeping it open makes a second look take a microsecond or two.
pub(crate) struct Probe(File);

impl Probe {
    pub fn open(tid: u32) -> io::Result<Self> {
        File::open(format!("/proc/{tid}/syscall")).map(Self)
    }

    pub fn look(&self) -> io::Result<Activity> {
        let mut line = [0; 256];
        let len = self.0.read_at(&mut line, 0)?;
        parse(&String::from_utf8_lossy(&line[..len])).ok_or(io::ErrorKind::InvalidData.into())
    }
}

pub(crate) fn look(tid: u32) -> io::Result<Activity> {
    Probe::open(tid)?.look()
}

/// The signals that a thread blocks or may be waiting for, as a mask.
pub(crate) fn signals_held(tid: u32) -> u64 {
    // During `sigwait` the kernel shows the awaited signals as not blocked, so assume that any signal may be awaited.
    match look(tid) {
        Ok(Activity::Asleep(call)) if call.number == libc::SYS_rt_sigtimedwait => u64::MAX,
        _ => Status::read(tid).map_or(0, |status| status.blocked),
    }
}

/// Parses a `syscall` file: `running`, or the call's number, six arguments unless the number is negative, rsp and pc.
fn parse(line: &str) -> Option<Activity> {
    let mut fields = line.split_ascii_whitespace();
    let number = match fields.next()? {
        "running" => return Some(Activity::Running),
        number => number.parse().ok()?,
    };
    let hex = |field: &str| u64::from_str_radix(field.strip_prefix("0x")?, 16).ok();
    let words: Vec<u64> = fields.map(hex).collect::<Option<_>>()?;
    let (arguments, &[sp, pc]) = words.split_last_chunk()?;
    Some(Activity::Asleep(Call { number, arguments: arguments.try_into().unwrap_or_default(), sp, pc }))
}

impl Call {
    /// The system call that a stopped thread is entering or leaving. `number` is negative if there is none.
    pub fn of(registers: &UserRegisters) -> Self {
        let get = |number: u8| registers.get(number);
        Self { number: registers.system_call(), arguments: ARGUMENTS.map(get), sp: get(RSP), pc: get(RIP) }
    }

    /// The registers to start a walk from. The callee-saved registers are unknown.
    pub fn registers(&self, tid: u32) -> Registers {
        let mut registers = Registers::interrupted(self.pc, self.sp);
        registers.thread_pointer = thread_pointer(tid).unwrap_or(0);
        if self.number >= 0 {
            for (number, value) in ARGUMENTS.into_iter().zip(self.arguments) {
                registers.set(number, value);
            }
        }
        registers
    }

    /// Whether `later` can be this call still. After a stop, a timed wait goes on as `restart_syscall`.
    pub fn goes_on_as(&self, later: &Self) -> bool {
        let is_resumed = later.number == libc::SYS_restart_syscall;
        *later == Self { number: if is_resumed { later.number } else { self.number }, ..*self }
    }

    /// Whether this may be a futex call. After a stop, a timed wait goes on as `restart_syscall` with the same arguments.
    pub fn may_be_futex(&self) -> bool {
        self.number == libc::SYS_futex || (self.number == libc::SYS_restart_syscall && self.arguments[3] != 0)
    }

    /// What a stop would do to this call. `tid` is the thread that sleeps in the call, and `status` is its status.
    pub fn stop_effect(&self, tid: u32, status: &Status) -> StopEffect {
        let file = || file_name(tid, self.arguments[0]);
        match self.effect_on(file, status.filtered) {
            // An uninterruptible sleep (`D`), as for the disk or a lock, is not cut short, unless it is on a pipe or socket.
            StopEffect::Harmful if status.state == 'D' && !is_stream(&file()) => StopEffect::Restartable,
            effect => effect,
        }
    }

    /// What a stop would do to this call, going by its number and arguments. `file` gives the name of the file whose
    /// descriptor is the first argument. `is_filtered` says that the thread is under a seccomp filter.
    #[allow(non_upper_case_globals, reason = "libc's names for the calls")]
    fn effect_on(&self, file: impl Fn() -> String, is_filtered: bool) -> StopEffect {
        use StopEffect::{Harmful, Harmless, Restartable};
        use libc::*;
        let [_, second, third, fourth, ..] = self.arguments;
        let restartable_unless = |is_partial: bool| if is_partial { Harmful } else { Restartable };
        let waits_for_all = |flags: u64| flags & MSG_WAITALL as u64 != 0;
        // The effect on calls that the kernel resumes through `restart_syscall`, which a seccomp filter may forbid.
        let resumed = if is_filtered { Restartable } else { Harmless };
        match self.number {
            SYS_pause | SYS_rt_sigsuspend | SYS_wait4 | SYS_waitid | SYS_restart_syscall => Harmless,
            SYS_select | SYS_pselect6 | SYS_ppoll | SYS_futex_waitv => Harmless,
            SYS_poll | SYS_nanosleep | SYS_clock_nanosleep => resumed,
            SYS_futex => match second as i32 & FUTEX_CMD_MASK {
                FUTEX_WAIT | FUTEX_WAIT_BITSET if fourth != 0 => resumed,
                FUTEX_WAIT | FUTEX_WAIT_BITSET | FUTEX_LOCK_PI => Harmless,
                _ => Restartable,
            },
            SYS_read | SYS_readv if file().starts_with(PIPE) => Harmless,
            SYS_write if third <= PIPE_BUF as u64 && file().starts_with(PIPE) => Harmless,
            SYS_recvfrom => restartable_unless(waits_for_all(fourth)),
            SYS_recvmsg => restartable_unless(waits_for_all(third)),
            // These calls can end half done if they wait for more than one event, or have submitted requests.
            SYS_io_getevents => restartable_unless(second > 1),
            SYS_io_uring_enter => restartable_unless(second as u32 > 0 || third as u32 > 1),
            SYS_epoll_wait | SYS_epoll_pwait | SYS_epoll_pwait2 | SYS_rt_sigtimedwait => Restartable,
            SYS_read | SYS_readv | SYS_accept | SYS_accept4 | SYS_connect | SYS_semop | SYS_semtimedop => {
                Restartable
            }
            SYS_flock | SYS_fcntl | SYS_msgrcv | SYS_msgsnd | SYS_mq_timedreceive | SYS_mq_timedsend => {
                Restartable
            }
            SYS_mmap | SYS_munmap | SYS_mprotect | SYS_madvise | SYS_brk | SYS_sched_yield => Restartable,
            SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork | SYS_execve | SYS_execveat | ..0 => Restartable,
            _ => Harmful,
        }
    }

    /// How a stop has cut this call short, given the `result` that the call is returning. `None` if it was not cut.
    pub fn cut(&self, tid: u32, result: i64) -> Option<Cut> {
        const ENDLESS: [&str; 3] = ["/dev/zero", "/dev/urandom", "/dev/random"];
        let [descriptor, second, third, flags, ..] = self.arguments;
        let has = |flag: i32| flags & flag as u64 != 0;
        let len = if self.number == libc::SYS_getrandom { second } else { third };
        if !(1..len).contains(&result.cast_unsigned()) {
            return None;
        }
        let may_block = match self.number {
            libc::SYS_getrandom => return Some(Cut::Repeatable { len }),
            libc::SYS_read | libc::SYS_pread64 => {
                return ENDLESS.contains(&&*file_name(tid, descriptor)).then_some(Cut::Repeatable { len });
            }
            libc::SYS_write => true,
            libc::SYS_sendto => !has(libc::MSG_DONTWAIT),
            libc::SYS_recvfrom => has(libc::MSG_WAITALL) && !has(libc::MSG_DONTWAIT),
            _ => false,
        };
        let blocks =
            || procfs::file_flags(tid, descriptor).is_some_and(|flags| flags & libc::O_NONBLOCK == 0);
        (may_block && blocks()).then_some(Cut::Short)
    }
}

/// A transfer that a stop has ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    /// The program will see a short count.
    Short,
    /// The call was reading `len` zeroes or random bytes, so nothing is lost if the call starts again.
    Repeatable { len: u64 },
}

impl Cut {
    /// When a restarted `Repeatable` call should be done. Interrupting it sooner could make it start again for ever.
    pub fn repeat_ends(self) -> Option<Instant> {
        const MAX_NANOS_PER_BYTE: u64 = 20;
        const MAX_LEN: u64 = 1 << 31;
        let Self::Repeatable { len } = self else { return None };
        Some(Instant::now() + Duration::from_nanos(len.min(MAX_LEN) * MAX_NANOS_PER_BYTE))
    }
}

const PIPE: &str = "pipe:";

fn file_name(tid: u32, descriptor: u64) -> String {
    fs::read_link(format!("/proc/{tid}/fd/{descriptor}")).unwrap_or_default().to_string_lossy().into()
}

fn is_stream(file_name: &str) -> bool {
    [PIPE, "socket:"].iter().any(|kind| file_name.starts_with(kind))
}

/// Guesses a stop's effect from the kernel function that a thread sleeps in, for when we may not read `syscall`.
pub(crate) fn likely_stop_effect(tid: u32, status: &Status) -> StopEffect {
    let function = procfs::wait_channel(tid);
    let is_one_of = |names: &[&str]| names.iter().any(|name| function.contains(name));
    let may_use_restart_syscall =
        is_one_of(&["futex", "nanosleep", "poll_schedule", "do_sys_poll", "do_select"]);
    if is_one_of(&["pause", "sigsuspend", "do_wait", "pipe_read"])
        || (may_use_restart_syscall && !status.filtered)
    {
        StopEffect::Harmless
    } else if is_one_of(&["pipe_write", "sock_alloc_send", "sk_stream_wait", "tty_write"]) {
        StopEffect::Harmful
    } else {
        StopEffect::Restartable
    }
}

/// Finds a thread's fs base, which locates its thread-locals, without a stop.
///
/// The C library has registered a robust futex list that lies inside the thread's control block, and that block starts
/// with its own address.
fn thread_pointer(tid: u32) -> Option<u64> {
    const SEARCHED: u64 = 1024;
    let (mut list, mut len) = (0_u64, 0_usize);
    // SAFETY: the call writes one pointer and one size.
    unsafe { libc::syscall(libc::SYS_get_robust_list, tid, &raw mut list, &raw mut len) };
    let mut memory = Cache::new(Source::Live(tid));
    (0..SEARCHED).step_by(8).filter_map(|below| list.checked_sub(below)).find(|&block| {
        memory.read_words(block).is_some_and(|[first, _, third]| first == block && third == block)
    })
}

/// One sleep of one thread, with the counters that tell later whether the thread has woken.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sleep {
    pub call: Call,
    /// The thread's count of context switches when the sleep was recorded.
    switches: u64,
    /// How many writes the thread had finished, if `call` is a write.
    writes: Option<u64>,
}

impl Sleep {
    /// Records a sleep in `call`. `status` must have been read before `call`, so that a wake between the two is noticed.
    pub fn new(tid: u32, status: &Status, call: Call) -> Self {
        let is_write = matches!(call.number, libc::SYS_write | libc::SYS_writev);
        let mut sleep = Self { call, switches: status.switches(), writes: None };
        // Keep the count of writes only if the thread stayed asleep while it was read; otherwise it may be of a later call.
        sleep.writes =
            is_write.then(|| procfs::finished_writes(tid)).flatten().filter(|_| sleep.has_lasted(tid));
        sleep
    }

    /// The sleep that a thread is in now, if any.
    pub fn of(tid: u32) -> Option<Self> {
        let status = Status::read(tid).ok()?;
        let Activity::Asleep(call) = look(tid).ok()? else { return None };
        Some(Self::new(tid, &status, call))
    }

    /// As [`of`](Self::of), but gives a thread that a stop has woken until `deadline` to go back to sleep.
    pub fn once_settled(tid: u32, deadline: Instant) -> Option<Self> {
        const MAX_RUN: Duration = Duration::from_micros(500);
        let mut first_run_time: Option<Duration> = None;
        while look(tid).ok()? == Activity::Running {
            let run_time = procfs::run_time(tid);
            if run_time.saturating_sub(*first_run_time.get_or_insert(run_time)) > MAX_RUN
                || Instant::now() > deadline
            {
                return None;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        Self::of(tid)
    }

    /// Whether the thread has run none of its own code since this sleep was recorded. A long write wakes often inside
    /// the kernel, so for a write the count of finished writes is compared, not the count of context switches.
    pub fn has_lasted(&self, tid: u32) -> bool {
        match self.writes {
            Some(writes) => procfs::finished_writes(tid) == Some(writes),
            None => self.is_unbroken(tid),
        }
    }

    /// Whether the thread has not woken at all since this sleep was recorded, not even inside the kernel.
    pub fn is_unbroken(&self, tid: u32) -> bool {
        self.is_in_same_call(tid) && Status::read(tid).is_ok_and(|now| now.switches() == self.switches)
    }

    /// Whether the thread sleeps in an identical call now. The thread may have woken and made the call again.
    pub fn is_in_same_call(&self, tid: u32) -> bool {
        look(tid).is_ok_and(|now| now == Activity::Asleep(self.call))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_the_kernels_line_is_read() {
        let call = |number, arguments| Some(Activity::Asleep(Call { number, arguments, sp: 0x70, pc: 0x40 }));
        assert_eq!(parse("running\n"), Some(Activity::Running));
        assert_eq!(parse("1 0x1 0x2 0x3 0x4 0x5 0xff 0x70 0x40\n"), call(1, [1, 2, 3, 4, 5, 255]));
        assert_eq!(parse("-1 0x70 0x40\n"), call(-1, [0; 6]));
        assert_eq!([parse(""), parse("1 0x1")], [None, None]);
    }
}
