//! Steps the threads of one process, and judges each step.
//!
//! A thread is either single-stepped or runs at full speed until it meets a breakpoint. After each step its shadow (the
//! record of its calls in progress) is updated, and its walk is compared with that. The vDSO cannot be stepped, so calls
//! into the vDSO are made to return to an `int3`, where stepping starts again.

use std::cmp::Reverse;

use foldhash::HashMap;
use iced_x86::Mnemonic;
use libc::{SI_KERNEL, SIGTRAP, TRAP_BRKPT, TRAP_TRACE, c_int};

use super::children::Children;
use super::compare::{Comparer, Comparison};
use super::observe::{self, Observer, Step};
use super::pinning::{Home, Pin};
use super::program::{Entrance, TracedProgram};
use super::shadow::{Call, Suspended};
use super::trap_handler::TrapHandler;
use crate::check::subject::Seen;
use crate::check::{Options, Report, decode};
use crate::target::memory::Cache;
use crate::target::procfs;
use crate::target::ptrace::{self, Event};
use crate::walk::{Memory, Registers, Tables};
use crate::x86::Flow;
use crate::x86::register::{RAX, RIP};

#[derive(Default)]
struct Thread {
    observer: Observer,
    /// The thread's registers while it is being stepped. `None` while it runs at full speed.
    at: Option<Registers>,
    /// The thread is being stepped only to get past a breakpoint, and that instruction is not checked.
    only_passing: bool,
    /// The calls into the vDSO whose return address we replaced with an `int3`'s: each one's CFA and true return address.
    diverted: Vec<(u64, u64)>,
    /// The thread is running at full speed in the vDSO.
    in_vdso: bool,
    has_popped_flags: bool,
    /// The thread's last trap left `SIGTRAP` unblocked, and nothing that could block the signal has run since.
    has_trap_unblocked: bool,
    /// The walk at the previous instruction was wrong or was not made, so a problem found now may have begun earlier.
    was_wrong: bool,
    pin: Pin,
}

pub(super) struct Session<'a> {
    pid: u32,
    options: &'a Options<'a>,
    program: TracedProgram<'a>,
    threads: HashMap<u32, Thread>,
    children: Children,
    home: Option<Home>,
    suspended: Suspended,
    memory: Cache,
    spare_trap: Option<u64>,
    trap_handler: TrapHandler,
    /// The last thread to enter a function that `Options::only` chose. It is kept to notice when several threads do.
    last_to_enter: Option<u32>,
    pub steps: u64,
    report: Report,
}

/// How to resume a thread.
pub(super) enum Restart {
    Step(c_int),
    /// No other thread is resumed until this step has ended.
    StepAlone(c_int),
    Run(c_int),
    RunToCall(c_int),
    Listen,
    Gone,
}

impl<'a> Session<'a> {
    pub fn new(pid: u32, options: &'a Options<'a>) -> Self {
        Self {
            pid,
            options,
            program: TracedProgram::new(options),
            threads: HashMap::default(),
            children: Children::default(),
            home: options.only.is_none().then(Home::settle).flatten(),
            suspended: Suspended::default(),
            memory: Cache::default(),
            spare_trap: None,
            trap_handler: TrapHandler::default(),
            last_to_enter: None,
            steps: 0,
            report: Report::default(),
        }
    }

    pub fn into_report(mut self) -> Report {
        self.children.let_go(&self.program);
        self.program.fill_in(&mut self.report);
        self.report
    }

    pub fn handle(&mut self, tid: u32, event: Event) -> Restart {
        self.memory.reset(tid);
        let known = self.threads.remove(&tid);
        let is_new = known.is_none();
        let mut thread = known.unwrap_or_default();
        let mut signal = event.signal();
        match (event, ptrace::registers(tid)) {
            (Event::Exited, _) => return Restart::Gone,
            (Event::Exec, Some(registers)) => {
                (self.threads, self.suspended, self.trap_handler, thread) = Default::default();
                self.program.after_exec(tid);
                self.spare_trap = self.program.spare_trap();
                self.start_thread(&mut thread, registers);
            }
            (Event::Interrupted | Event::GroupStop, Some(registers)) if is_new => {
                if procfs::is_another_process(self.pid, tid) {
                    self.children.on_birth(tid);
                    return Restart::Gone;
                }
                self.start_thread(&mut thread, registers);
            }
            (Event::Signal(SIGTRAP), Some(registers)) if self.handle_trap(tid, &mut thread, registers) => {
                signal = 0;
                if !thread.has_trap_unblocked && !thread.has_popped_flags {
                    self.trap_handler.restore(tid, &registers, &mut self.program);
                }
                thread.has_trap_unblocked = self.trap_handler.is_set();
                // A step into a signal handler has this `si_code`. The handler may have `SIGTRAP` blocked, so unblock it.
                if thread.has_trap_unblocked && ptrace::signal_code(tid) == Some(SIGTRAP) {
                    ptrace::unblock_trap(tid);
                }
            }
            (Event::Signal(SIGTRAP), Some(registers)) if self.trap_handler.is_set() => {
                self.trap_handler.restore(tid, &registers, &mut self.program);
                self.trap_handler.on_delivery();
                // Deliver the signal with a single step, even to a thread at full speed, so as to stop at the handler's start.
                thread.only_passing |= thread.at.is_none();
                thread.at.get_or_insert(registers);
            }
            (ptrace::AT_CALL, _) => {
                signal = 0;
                self.trap_handler.on_stop_at_call(tid, &mut self.memory);
            }
            _ => {
                let is_process = |child: u32| procfs::is_another_process(self.pid, child);
                self.children.on_event(tid, event, is_process, &mut self.program);
            }
        }
        let call = thread
            .at
            .filter(|at| self.program.instruction(at.pc(), &mut self.memory).mnemonic() == Mnemonic::Syscall)
            .map(|at| (at.get(RAX).unwrap_or_default().cast_signed(), at));
        // Stepping a call that blocks `SIGTRAP` makes the kernel reset the handler until we restore it. No thread may be
        // given a `SIGTRAP` meanwhile, so such a step, and a step that delivers the signal, each run alone.
        let may_block_trap = signal == 0 && matches!(call, Some((libc::SYS_rt_sigprocmask, _)));
        let is_alone = self.trap_handler.is_set() && (signal == SIGTRAP || may_block_trap);
        let restart = match thread.at {
            _ if event == Event::GroupStop => Restart::Listen,
            // After `popf` the kernel takes the trap flag that we step by for the program's own, and would never clear it.
            // Resuming without a step, with an interrupt pending so that nothing runs, makes the kernel clear it.
            _ if std::mem::take(&mut thread.has_popped_flags) => {
                ptrace::interrupt(tid);
                Restart::Run(signal)
            }
            // The vDSO runs at full speed, unless there is a signal to deliver: its handler is stepped, like any other.
            Some(_) if thread.in_vdso && signal == 0 => Restart::Run(0),
            Some(registers) => {
                self.program.set_breakpoint(registers.pc(), false);
                if is_alone { Restart::StepAlone(signal) } else { Restart::Step(signal) }
            }
            None if self.trap_handler.watches_calls() => Restart::RunToCall(signal),
            None => Restart::Run(signal),
        };
        if let Some((number, at)) = call {
            self.trap_handler.before_call(number, &at, at.pc(), &mut self.memory);
        }
        thread.has_trap_unblocked &= matches!(restart, Restart::Step(0)) && call.is_none();
        if let Some(home) = self.home.filter(|_| thread.at.is_some()) {
            thread.pin.set(tid, home, call.is_none());
        }
        self.threads.insert(tid, thread);
        restart
    }

    fn start_thread(&mut self, thread: &mut Thread, registers: Registers) {
        if self.options.only.is_none() {
            thread.observer.shadow.start(registers.sp(), &mut self.suspended);
            thread.at = Some(registers);
        }
    }

    /// Handles the `SIGTRAP` of a step or a breakpoint. Returns false if the trap is the program's own.
    fn handle_trap(&mut self, tid: u32, thread: &mut Thread, mut now: Registers) -> bool {
        let (code, trap) = (ptrace::signal_code(tid).unwrap_or(0), now.pc().wrapping_sub(1));
        if let Some(before) = thread.at {
            self.program.set_breakpoint(before.pc(), true);
        }
        let mut go_to = |pc: u64| {
            ptrace::set_pc(tid, pc);
            now.set(RIP, pc);
        };
        match (code, thread.at) {
            (SI_KERNEL, _) if self.spare_trap == Some(trap) && !thread.diverted.is_empty() => {
                go_to(thread.diverted.pop().map_or(0, |(_, return_address)| return_address));
                thread.in_vdso = false;
                thread.observer.shadow.moved(now.sp(), &mut self.suspended);
                thread.observer.shadow.returned(now.sp());
            }
            (SI_KERNEL, at) => {
                let Some(entrance) = self.program.breakpoint(trap) else { return false };
                go_to(trap);
                // Another thread may have put the breakpoint back just as this thread was about to step over it.
                if at.is_some() {
                    return true;
                }
                self.enter(tid, thread, entrance, &now);
            }
            (TRAP_TRACE | TRAP_BRKPT | SIGTRAP, Some(_)) if thread.only_passing => {
                (thread.at, thread.only_passing) = (None, false);
                return true;
            }
            (SIGTRAP, Some(before)) => {
                let interrupted = Some(&before).filter(|_| !std::mem::take(&mut thread.in_vdso));
                thread.observer.enter_handler(interrupted, &now, &mut self.suspended, &mut self.memory);
            }
            (TRAP_TRACE | TRAP_BRKPT, Some(_)) if thread.in_vdso => return true,
            // Nothing new to check: a string instruction is repeating, or a system call has been restarted.
            (TRAP_TRACE | TRAP_BRKPT, Some(before)) if (before.pc(), before.sp()) == (now.pc(), now.sp()) => {
                self.steps += 1;
                return true;
            }
            (TRAP_TRACE | TRAP_BRKPT, Some(before)) => self.observe(tid, thread, &before, &now),
            _ => return false,
        }
        self.arrive(thread, now);
        true
    }

    /// Starts or resumes the record of calls (the shadow) of a thread that ran at full speed and has hit a breakpoint.
    fn enter(&mut self, tid: u32, thread: &mut Thread, entrance: Entrance, now: &Registers) {
        thread.was_wrong = true;
        if entrance != Entrance::Loader {
            self.report.may_have_missed_calls |=
                self.last_to_enter.replace(tid).is_some_and(|last| last != tid);
        }
        let (pc, sp, shadow) = (now.pc(), now.sp(), &mut thread.observer.shadow);
        if entrance == Entrance::Middle {
            let is_ours = |call: &Call| self.program.stays_inside(pc, call.return_address);
            return shadow.pick_up(sp, is_ours, &mut self.suspended);
        }
        shadow.start(sp, &mut self.suspended);
        if entrance == Entrance::Loader {
            return self.program.reload(tid);
        }
        // We did not see the call, so find its return address: at rsp after a `call`, or in a register after a `jmp` to `pc`.
        let at_sp = self.memory.read_word(sp).filter(|&address| self.program.modules.is_code(address));
        let mut follows = |address: u64, flow: Flow| {
            self.program.modules.is_code(address) && {
                let before = self.program.instruction(address.wrapping_sub(5), &mut self.memory);
                before.next_ip() == address && Flow::of(&before) == flow
            }
        };
        let mut values = (0..16).filter_map(|register| now.get(register));
        let in_register = match at_sp.is_some_and(|address| follows(address, Flow::Call(Some(pc)))) {
            true => None,
            false => values.find(|&address| follows(address, Flow::Jump(Some(pc)))),
        };
        if let Some((address, cfa)) = in_register.zip(Some(sp)).or(at_sp.zip(sp.checked_add(8))) {
            shadow.called(observe::call(address, cfa, now), &mut self.suspended);
        }
    }

    fn observe(&mut self, tid: u32, thread: &mut Thread, before: &Registers, after: &Registers) {
        let instruction = self.program.instruction(before.pc(), &mut self.memory);
        let maps =
            [libc::SYS_mmap, libc::SYS_mprotect, libc::SYS_munmap].map(|call| Some(call.cast_unsigned()));
        if !self.program.modules.is_code(after.pc())
            || (instruction.mnemonic() == Mnemonic::Syscall && maps.contains(&before.get(RAX)))
        {
            self.program.reload(tid);
        }
        if matches!(instruction.mnemonic(), Mnemonic::Pushf | Mnemonic::Pushfq)
            && let Some([second]) = self.memory.read_array(after.sp().wrapping_add(1))
        {
            // `pushf` has saved our trap flag. Clear the saved copy, or a later `popf` would kill the program.
            self.program.write(after.sp().wrapping_add(1), &[second & !1]);
        }
        thread.has_popped_flags = matches!(instruction.mnemonic(), Mnemonic::Popf | Mnemonic::Popfq);
        let is_jump = matches!(instruction.mnemonic(), Mnemonic::Call | Mnemonic::Jmp);
        let calls_subroutine = || {
            let Some((table, bias)) = self.program.modules.find(after.pc()) else { return false };
            let row = table.row(after.pc().wrapping_sub(bias));
            row.is_ok_and(|row| decode::calls_subroutine(&instruction, row))
        };
        let stayed_inside =
            is_jump && self.program.stays_inside(before.pc(), after.pc()) && !calls_subroutine();
        let step = Step { instruction: &instruction, before, after, stayed_inside };
        thread.observer.observe(&step, &mut self.suspended, &mut self.memory);
    }

    /// Judges the instruction that a thread is about to run, and decides whether to keep stepping.
    fn arrive(&mut self, thread: &mut Thread, now: Registers) {
        let wanted = self.program.visit(now.pc());
        if wanted {
            self.program.note_what_reading_finds(now.pc());
        }
        // Judge even the first instruction outside the chosen functions: its walk goes through them, and so tests their rows.
        let decided = self.judge(thread, now);
        self.steps += 1;
        thread.at = Some(now);
        if !wanted {
            thread.observer.shadow.pause(&mut self.suspended);
            thread.only_passing = self.program.breakpoint(now.pc()).is_some();
            thread.at = thread.at.filter(|_| thread.only_passing);
            return;
        }
        *if decided { &mut self.report.checked } else { &mut self.report.undecided } += 1;

        // Run the vDSO at full speed, and trap on its return. It retries if the clock is updated while it reads, so
        // stepping through it would never end.
        if let (true, Some(trap), Some(call)) =
            (self.program.is_in_vdso(now.pc()), self.spare_trap, thread.observer.shadow.last_call())
        {
            thread.diverted.retain(|&(cfa, _)| cfa != call.cfa);
            thread.diverted.push((call.cfa, call.return_address));
            self.program.write(call.cfa.wrapping_sub(8), &trap.to_le_bytes());
            thread.in_vdso = true;
        }
    }

    /// Compares the thread's walk with its recorded calls, and notes the problems. Returns false if there is no verdict.
    fn judge(&mut self, thread: &mut Thread, now: Registers) -> bool {
        if self.program.is_in_vdso(now.pc()) {
            return false;
        }
        let shadow = &mut thread.observer.shadow;
        let TracedProgram { walker, modules, .. } = &mut self.program;
        let mut comparer = Comparer { walker, modules, memory: &mut self.memory };
        let mut result = comparer.compare(&shadow.chain, true, now);
        while result.strayed.iter().any(|&(index, place)| shadow.rejoin(index, place, &mut self.suspended)) {
            result = comparer.compare(&shadow.chain, true, now);
        }
        if result.misplaced.is_some_and(|(index, cfa)| shadow.follow_copy(index, cfa, comparer.memory)) {
            result = comparer.compare(&shadow.chain, true, now);
        }
        // Just after a switch, CFI may rightly omit some stacks. So try without them too, and keep the better result.
        let rank = |result: &Comparison| (!result.is_wrong(), result.frames, Reverse(result.problems.len()));
        if !result.problems.is_empty() && shadow.chain.iter().any(|stack| stack.may_be_absent) {
            let other = comparer.compare(&shadow.chain, false, now);
            result = if rank(&other) > rank(&result) { other } else { result };
        }
        let mut decided = !result.undecided && (result.frames > 0 || !result.problems.is_empty());
        let was_wrong = std::mem::replace(&mut thread.was_wrong, result.is_wrong());
        for (address, problem) in result.problems {
            let seen = match (address == now.pc(), !was_wrong && problem.saved_register().is_none()) {
                (true, true) => Seen::AtOnset,
                (true, false) => Seen::AtInstruction,
                (false, _) => Seen::AsCaller,
            };
            decided &= !self.program.excuse_or_note(address, problem, seen);
        }
        decided
    }
}
