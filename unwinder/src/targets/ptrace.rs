//! Tracing by rules that leave the target unharmed, even if the tracer is killed.
//!
//! - Threads are seized and interrupted, never sent `SIGSTOP`.
//! - Callers avoid interrupting a thread in a call that the interrupt could cut short: see [`sleep`](super::sleep).
//!   A thread can still enter such a call just before the interrupt, which [`undo_interrupt`] repairs where it can.
//! - A stop is peeked at but not reaped. Reaping would make the kernel forget the signal
//!   that caused the stop, which would then be lost if we died.
//! - The tracer is a thread of its own. When it ends, the kernel detaches every tracee, including
//!   tracees that never stopped and so could not be detached by request.
//!
//! `nix` cannot name real-time signals, so requests that carry a signal use `libc`.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, mem, ptr, thread};

use libc::c_int;
use nix::errno::Errno;
use nix::sys::ptrace;
use nix::unistd::{Pid, gettid};

use super::core::format::UserRegisters;
use super::procfs::{self, Status};
use super::sleep::{Call, Cut};
use super::{Error, Process};
use crate::walk::Registers;

/// Runs `trace` on a thread of its own, and returns once the kernel has let go of its tracees.
pub(crate) fn as_tracer<T: Send>(trace: impl FnOnce() -> Result<T, Error> + Send) -> Result<T, Error> {
    thread::scope(|scope| spawn_tracer(scope, trace)?.join())
}

/// A thread that traces.
pub(crate) struct TracerThread<'scope, T>(thread::ScopedJoinHandle<'scope, (Pid, Result<T, Error>)>);

pub(crate) fn spawn_tracer<'scope, T: Send + 'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    trace: impl FnOnce() -> Result<T, Error> + Send + 'scope,
) -> Result<TracerThread<'scope, T>, Error> {
    let spawned = thread::Builder::new().name("tracer".into()).spawn_scoped(scope, || (gettid(), trace()));
    spawned.map(TracerThread).map_err(Error::system("start a thread"))
}

impl<T> TracerThread<'_, T> {
    /// Joins the thread, and returns once the kernel has detached the thread's tracees.
    pub fn join(self) -> Result<T, Error> {
        let (tid, result) = self.0.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload));
        // `join` can return a moment before the kernel has detached the thread's tracees, so wait until the thread is gone.
        let in_proc = format!("/proc/self/task/{tid}");
        while Path::new(&in_proc).exists()
            && Status::read(tid.as_raw().cast_unsigned()).is_ok_and(|it| !it.has_exited())
        {
            thread::yield_now();
        }
        result
    }
}

/// With `PTRACE_O_TRACESYSGOOD`, a stop at a system call.
pub(crate) const AT_CALL: Event = Event::Signal(libc::SIGTRAP | 0x80);

/// What a traced thread has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Exited,
    /// The thread stopped on its way to receiving this signal.
    Signal(c_int),
    /// The thread stopped for job control, and must stay stopped.
    GroupStop,
    /// The thread stopped because we asked, or because it is new.
    Interrupted,
    Exec,
    /// The thread has made a process, which is traced from birth.
    Fork,
    /// Like `Fork`, but parent and child share their memory until `VforkDone`.
    Vfork,
    VforkDone,
    /// The thread stopped to report any other ptrace event.
    Other,
}

impl Event {
    /// The signal that the thread must still get, or 0.
    pub fn signal(self) -> c_int {
        if let Self::Signal(signal) = self { signal } else { 0 }
    }
}

/// Runs `seize` while another thread reaps the tracees of `pid` that die.
///
/// A thread in `exec` kills the others and waits until they are reaped. Meanwhile it holds a lock
/// that seizing needs, so one thread that both seized and reaped would hang, and so would the target.
pub(crate) fn despite_exec<T>(pid: u32, seize: impl FnOnce() -> T) -> Result<T, Error> {
    const STUCK: Duration = Duration::from_millis(10);
    thread::scope(|scope| {
        let (_seizing, ended) = mpsc::channel::<()>();
        let collect = move || {
            while ended.recv_timeout(STUCK) == Err(mpsc::RecvTimeoutError::Timeout) {
                for tid in procfs::threads(pid).unwrap_or_default() {
                    if tid != pid && procfs::thread_state(pid, tid) == Some(b'Z') {
                        reap(tid);
                    }
                }
            }
        };
        thread::Builder::new().spawn_scoped(scope, collect).map_err(Error::system("start a thread"))?;
        Ok(seize())
    })
}

/// Fails as seizing would, if a process has a tracer or we may not call ptrace. The process is not affected.
pub(crate) fn check_traceable(process: &Process) -> Result<(), Error> {
    let tid = process.live_thread;
    let cause = match ptrace::getregs(pid(tid)) {
        _ if Status::read(tid).is_ok_and(|status| status.tracer != 0) => Errno::EPERM,
        // `ESRCH` only says that the thread is not our tracee.
        Ok(_) | Err(Errno::ESRCH) => return Ok(()),
        Err(cause) => cause,
    };
    Err(Error::explain(process.pid, tid, "trace the process", cause.into()))
}

/// Traces a thread of `process`, without stopping it. Returns false if it has exited.
pub(crate) fn seize(process: u32, tid: u32, options: ptrace::Options) -> Result<bool, Error> {
    // Retry, because an `exec` during the seize may pass the main thread's id to another thread.
    super::retrying_during_exec(process, || {
        let Err(cause) = ptrace::seize(pid(tid), options) else { return Ok(true) };
        match Status::read(tid).ok().filter(|status| !status.has_exited()) {
            None => Ok(false),
            // We trace the thread already, perhaps because one of our tracees made it.
            Some(status) if pid(status.tracer) == gettid() => Ok(true),
            Some(_) => Err(Error::explain(process, tid, "trace the process", cause.into())),
        }
    })
}

/// Seizes every thread, and calls `seized` for each. Threads may come and go meanwhile.
/// Call this function inside [`despite_exec`].
pub(crate) fn seize_all(
    process: &Process,
    options: ptrace::Options,
    mut seized: impl FnMut(u32),
) -> Result<(), Error> {
    /// The most times that the threads are listed, since a target may make threads for ever. By then the threads that
    /// make others are traced, so the kernel traces their new threads for us.
    const MAX_ROUNDS: usize = 100;
    let mut seen = foldhash::HashSet::<u32>::default();
    let mut any = false;
    for _ in 0..MAX_ROUNDS {
        let before = seen.len();
        for tid in process.threads()?.into_iter().filter(|&tid| seen.insert(tid)) {
            if !procfs::is_kernel_worker(tid) && seize(process.pid, tid, options)? {
                any = true;
                seized(tid);
            }
        }
        if seen.len() == before {
            break;
        }
    }
    if any { Ok(()) } else { Err(Error::Exited { pid: process.pid }) }
}

/// Asks a thread to stop. A thread that has just died reports its exit instead.
pub(crate) fn interrupt(tid: u32) {
    let _ = ptrace::interrupt(pid(tid));
}

/// The pending event of `tid`, or of any tracee of this thread if `tid` is `None`. Fails if there is no such
/// tracee. The event stays until the thread is resumed or [`reap`]ed.
pub(crate) fn peek(tid: Option<u32>) -> io::Result<Option<(u32, Event)>> {
    look(tid, libc::WNOHANG)
}

/// Like [`peek`], but waits until there is an event.
pub(crate) fn await_event(tid: Option<u32>) -> io::Result<Option<(u32, Event)>> {
    look(tid, 0)
        .or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(None) } else { Err(error) })
}

fn look(tid: Option<u32>, flags: c_int) -> io::Result<Option<(u32, Event)>> {
    // `__WNOTHREAD` leaves out the children and tracees of our other threads. `WNOWAIT` leaves the event pending.
    let info = wait(tid, flags | libc::WNOWAIT | libc::__WNOTHREAD)?;
    // SAFETY: `waitid` has filled these fields, or left them zero.
    let (tid, status) = unsafe { (info.si_pid().cast_unsigned(), info.si_status()) };
    let event = match (info.si_code, status >> 8, status & 0xff) {
        _ if tid == 0 => return Ok(None),
        (libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED, ..) => Event::Exited,
        (_, 0, signal) => Event::Signal(signal),
        (_, libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Event::Interrupted,
        (_, libc::PTRACE_EVENT_STOP, _) => Event::GroupStop,
        (_, libc::PTRACE_EVENT_EXEC, _) => Event::Exec,
        (_, libc::PTRACE_EVENT_FORK, _) => Event::Fork,
        (_, libc::PTRACE_EVENT_VFORK, _) => Event::Vfork,
        (_, libc::PTRACE_EVENT_VFORK_DONE, _) => Event::VforkDone,
        _ => Event::Other,
    };
    Ok(Some((tid, event)))
}

/// Collects a thread's event. Never call this for a main thread's exit, which the process's parent is waiting for.
pub(crate) fn reap(tid: u32) {
    let _ = wait(Some(tid), libc::WNOHANG);
}

fn wait(tid: Option<u32>, flags: c_int) -> io::Result<libc::siginfo_t> {
    let (kind, id) = tid.map_or((libc::P_ALL, 0), |tid| (libc::P_PID, tid));
    // Tracees report their stops even without `WSTOPPED`.
    let flags = flags | libc::WEXITED | libc::__WALL;
    // SAFETY: zeroes are a valid `siginfo_t`, and `waitid` writes only `info`.
    unsafe {
        let mut info: libc::siginfo_t = mem::zeroed();
        if libc::waitid(kind, id, &mut info, flags) == 0 { Ok(info) } else { Err(io::Error::last_os_error()) }
    }
}

/// Lets a stopped thread go on, with `signal` unless that is 0.
pub(crate) fn resume(tid: u32, signal: c_int) {
    restart(libc::PTRACE_CONT, tid, signal);
}

/// Lets a stopped thread run one instruction, or enter the handler of `signal`.
pub(crate) fn step(tid: u32, signal: c_int) {
    restart(libc::PTRACE_SINGLESTEP, tid, signal);
}

/// Lets a stopped thread go on to the start or the end of a system call, where it stops with [`AT_CALL`].
pub(crate) fn resume_to_call(tid: u32, signal: c_int) {
    restart(libc::PTRACE_SYSCALL, tid, signal);
}

/// The bit of `SIGTRAP` in a signal mask.
const TRAP_BIT: u64 = 1 << (libc::SIGTRAP - 1);

/// Changes which signals a stopped thread blocks. Returns the previous mask.
fn change_mask(tid: u32, change: impl FnOnce(u64) -> u64) -> u64 {
    let exchange = |request: libc::c_uint, mask: &mut u64| {
        // SAFETY: the request reads or writes the 8 bytes that it is given.
        unsafe { libc::syscall(libc::SYS_ptrace, request, tid, size_of::<u64>(), ptr::from_mut(mask)) };
    };
    let mut before = 0;
    exchange(libc::PTRACE_GETSIGMASK as _, &mut before);
    exchange(libc::PTRACE_SETSIGMASK as _, &mut change(before));
    before
}

pub(crate) fn unblock_trap(tid: u32) {
    change_mask(tid, |mask| mask & !TRAP_BIT);
}

/// Makes a thread run system call `number`, by the `syscall` instruction at `address`. It must be stopped for a `SIGTRAP`.
/// The thread's registers, signal mask and `siginfo` are then restored.
pub(crate) fn make_call(tid: u32, address: u64, number: i64, [rdi, rsi, rdx, r10]: [u64; 4]) -> Option<()> {
    let (before, cause) = (ptrace::getregs(pid(tid)).ok()?, ptrace::getsiginfo(pid(tid)).ok()?);
    let mask = change_mask(tid, |_| !TRAP_BIT);
    let (rip, rax, orig_rax) = (address, number.cast_unsigned(), u64::MAX);
    ptrace::setregs(pid(tid), libc::user_regs_struct { rip, rax, orig_rax, rdi, rsi, rdx, r10, ..before })
        .ok()?;
    let mut signal = 0;
    while ptrace::getregs(pid(tid)).ok()?.rip == address {
        step(tid, signal);
        let (_, event) =
            std::iter::repeat_with(|| await_event(Some(tid))).find_map(Result::transpose)?.ok()?;
        if matches!(event, Event::Exited | Event::Exec) {
            return None;
        }
        reap(tid);
        signal = if event == Event::Signal(libc::SIGTRAP) { 0 } else { event.signal() };
    }
    change_mask(tid, |_| mask);
    ptrace::setsiginfo(pid(tid), &cause).ok()?;
    ptrace::setregs(pid(tid), before).ok()
}

pub(crate) fn set_pc(tid: u32, pc: u64) {
    let _ = ptrace::getregs(pid(tid))
        .and_then(|all| ptrace::setregs(pid(tid), libc::user_regs_struct { rip: pc, ..all }));
}

/// Has the kernel restart a wait that a stop has failed with `EINTR`. Most other calls are restarted anyway.
///
/// A signal handler still makes the wait fail. A wait with a timeout is left to fail, since a restart would reset
/// the timeout, and the wait would never end under frequent stops.
pub(crate) fn restart_endless_wait(tid: u32, event: Event) {
    const IORING_ENTER_EXT_ARG: u64 = 8;
    restart_if(tid, event, |call, error| {
        let [_, _, third, fourth, fifth, _] = call.arguments;
        let has_no_timeout = match call.number {
            libc::SYS_epoll_wait | libc::SYS_epoll_pwait => (fourth as i32) < 0,
            libc::SYS_epoll_pwait2 | libc::SYS_semtimedop => fourth == 0,
            libc::SYS_rt_sigtimedwait => third == 0,
            libc::SYS_io_getevents => fifth == 0,
            libc::SYS_io_uring_enter => fourth & IORING_ENTER_EXT_ARG == 0,
            number => number == libc::SYS_semop,
        };
        has_no_timeout && error == libc::EINTR
    });
}

/// Restarts a system call that our interrupt made fail. Its timeout starts afresh, so the call must have begun recently.
/// If the interrupt cut a read or write short, returns how; such a call is restarted only if that loses nothing.
///
/// Under a seccomp filter, which may forbid `restart_syscall`, a call that would resume that way is restarted instead.
pub(crate) fn undo_interrupt(tid: u32, event: Event) -> Option<Cut> {
    const ERESTART_RESTARTBLOCK: c_int = 516;
    let mut cut = None;
    restart_if(tid, event, |call, error| {
        cut = call.cut(tid, -i64::from(error));
        match error {
            // Do not restart `close`: it has closed the file, whatever it returns.
            libc::EINTR => call.number != libc::SYS_close,
            ERESTART_RESTARTBLOCK => {
                call.number != libc::SYS_restart_syscall
                    && Status::read(tid).is_ok_and(|status| status.filtered)
            }
            _ => matches!(cut, Some(Cut::Repeatable { .. })),
        }
    });
    cut
}

/// Has the kernel restart the call that a stopped thread is returning from, if `is_wanted` says so. `is_wanted` gets
/// the call and its negated result, which is an error number if the call has failed.
fn restart_if(tid: u32, event: Event, is_wanted: impl FnOnce(Call, c_int) -> bool) {
    const ERESTARTNOINTR: i64 = 513;
    const ERESTARTNOHAND: i64 = 514;
    let is_in_signal_code = matches!(event, Event::Interrupted | Event::Signal(_));
    let Some(registers) = is_in_signal_code.then(|| user_registers(tid)).flatten() else { return };
    let error = c_int::try_from(registers.result().wrapping_neg()).unwrap_or(0);
    let is_in_call = registers.for_walk().is_some() && registers.system_call() >= 0;
    if is_in_call && is_wanted(Call::of(&registers), error) {
        // `error < 0` means a partial transfer, which `ERESTARTNOINTR` always restarts. `ERESTARTNOHAND` restarts a failed
        // call unless a signal handler of the program runs first: then the call fails, as it would without us.
        let rax = (-if error < 0 { ERESTARTNOINTR } else { ERESTARTNOHAND }).cast_unsigned();
        let _ = ptrace::getregs(pid(tid))
            .and_then(|all| ptrace::setregs(pid(tid), libc::user_regs_struct { rax, ..all }));
    }
}

/// The id of the child that a thread has made. The thread must be stopped at the event that reports the child.
pub(crate) fn new_child(tid: u32) -> Option<u32> {
    ptrace::getevent(pid(tid)).ok()?.try_into().ok()
}

/// The `si_code` of the signal that a thread has stopped for.
pub(crate) fn signal_code(tid: u32) -> Option<c_int> {
    ptrace::getsiginfo(pid(tid)).ok().map(|info| info.si_code)
}

/// Leaves a thread in its group-stop, from which `SIGCONT` can wake it.
pub(crate) fn listen(tid: u32) {
    restart(libc::PTRACE_LISTEN, tid, 0);
}

pub(crate) fn detach(tid: u32, signal: c_int) {
    restart(libc::PTRACE_DETACH, tid, signal);
}

/// Sends `SIGKILL`. Use this only on a child of ours.
pub(crate) fn kill(child: u32) {
    let _ = nix::sys::signal::kill(pid(child), nix::sys::signal::SIGKILL);
}

/// Makes a request that restarts a stopped thread. A failure is ignored: the thread was killed, and will report that.
fn restart(request: impl Into<i64>, tid: u32, signal: c_int) {
    // SAFETY: the requests take a number, and touch no memory of ours.
    unsafe {
        libc::syscall(libc::SYS_ptrace, request.into(), i64::from(tid), ptr::null::<()>(), i64::from(signal))
    };
}

/// The registers of a stopped thread, unless it has been killed or runs 32-bit code.
pub(crate) fn registers(tid: u32) -> Option<Registers> {
    user_registers(tid)?.for_walk()
}

pub(crate) fn user_registers(tid: u32) -> Option<UserRegisters> {
    // SAFETY: the structure is 27 words, and the sizes are checked.
    let words = |all| unsafe { mem::transmute::<libc::user_regs_struct, [u64; 27]>(all) };
    ptrace::getregs(pid(tid)).ok().map(words).map(UserRegisters)
}

/// The x87 and SSE registers, as `fxsave` writes them.
pub(crate) fn float_registers(tid: u32) -> Option<[u8; 512]> {
    let mut bytes = [0_u8; 512];
    // SAFETY: the request writes 512 bytes.
    let result = unsafe { libc::ptrace(libc::PTRACE_GETFPREGS, tid, ptr::null::<()>(), bytes.as_mut_ptr()) };
    (result == 0).then_some(bytes)
}

/// The descriptor of the file that is ready, if a thread has stopped for a signal that reports a ready file.
pub(crate) fn signalling_file(tid: u32) -> Option<c_int> {
    const POLL_IN: c_int = 1;
    const POLL_HUP: c_int = 6;
    /// The offset of `si_fd`, which `libc` does not give.
    const SI_FD: usize = 24;
    let info =
        ptrace::getsiginfo(pid(tid)).ok().filter(|info| (POLL_IN..=POLL_HUP).contains(&info.si_code))?;
    // SAFETY: the kernel has written all 128 bytes, and the offset is aligned.
    Some(unsafe { ptr::from_ref(&info).byte_add(SI_FD).cast::<c_int>().read() })
}

fn pid(tid: u32) -> Pid {
    Pid::from_raw(tid.cast_signed())
}
