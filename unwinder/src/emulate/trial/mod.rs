//! A *trial* runs whole functions of the target, calls and all, and reports what they do as events.

mod kernel;
mod library;

use iced_x86::Mnemonic;

pub(crate) use self::kernel::SystemCall;
use super::machine::{Machine, Stop};
use super::sandbox::{AccessKind, Decoded, FRESH_SIZE, FRESH_START, Sandbox, is_fresh};
use super::stand_ins::StandIn;
use super::value::Value;
use crate::walk::{Frame, Registers};
use crate::x86::register::{R8, R9, RAX, RCX, RDI, RDX, RSI, RSP};
use crate::x86::{self, Flow};

const ARGUMENTS: [u8; 6] = [RDI, RSI, RDX, RCX, R8, R9];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    /// The next instruction will use memory that is not the trial's own. That of pushes, pops, calls and jumps is not reported.
    Access(Access),
    /// The next instruction will make this call.
    SystemCall(SystemCall),
    /// A call, or a jump through a pointer, has led to the next instruction.
    Entered {
        /// The pointer was in a register or in a vtable, and not at a fixed address.
        is_dynamic: bool,
    },
    Returned,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Access {
    pub address: u64,
    pub size: u8,
    pub kind: AccessKind,
    /// The instruction is a compare-and-exchange.
    pub compares: bool,
}

/// Why a trial cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Ending {
    #[error("the code has returned")]
    Returned,
    #[error("the code waits for another thread")]
    Blocked,
    /// The trial stands at the entry of a function that never returns.
    #[error("the code panics")]
    Diverged,
    #[error("the code makes system call {0}")]
    SystemCall(i64),
    #[error(transparent)]
    Stopped(#[from] Stop),
}

/// A clone is a fork: neither copy sees what the other does.
#[derive(Clone)]
pub(crate) struct Trial {
    machine: Machine,
    /// The return addresses of the calls in progress, outermost first.
    pub calls: Vec<u64>,
    /// For each conditional branch so far, where it did not go.
    pub untaken: Vec<u64>,
    pub steps_left: usize,
    /// The next instruction's event has been reported.
    is_announced: bool,
    /// The highest rsp so far. The stack below it holds only the trial's own frames.
    highest_sp: u64,
    /// How many bytes have been allocated.
    allocated: u64,
    pub clock_reads: u64,
}

impl Trial {
    /// A trial with the thread-locals of the thread that has this `thread_pointer`. Give it code by
    /// [`call`](Self::call) or [`resume`](Self::resume).
    pub fn new(thread_pointer: u64, steps: usize) -> Self {
        let mut machine = Machine::calling(0, &[]);
        (machine.thread_pointer, machine.vectors) = (thread_pointer.into(), [Value::default(); 16]);
        // A short poll then allocates each of these only once.
        machine.memory.reserve(48);
        let (calls, untaken) = (Vec::with_capacity(16), Vec::with_capacity(64));
        Self {
            machine,
            calls,
            untaken,
            steps_left: steps,
            is_announced: false,
            highest_sp: 0,
            allocated: 0,
            clock_reads: 0,
        }
    }

    /// Starts a call, on a stack of the trial's own. What the trial has written so far stays.
    pub fn call(&mut self, function: u64, arguments: &[u64]) {
        let registers = &mut self.machine.registers;
        *registers = [Value::default(); 16];
        // A function that takes any number of arguments may read above its return address.
        registers[usize::from(RSP)] = (FRESH_START + FRESH_SIZE - 4096 - 8).into();
        ARGUMENTS.iter().zip(arguments).for_each(|(&it, &value)| registers[usize::from(it)] = value.into());
        (self.machine.pc, self.is_announced) = (function, false);
        self.calls.clear();
    }

    /// Goes on in the first of a thread's `frames`, as if its system call or its callee had returned zero.
    pub fn resume(&mut self, thread_pointer: u64, frames: &[(Frame, Registers)]) {
        let Some(((_, top), callers)) = frames.split_first() else { return };
        for (number, register) in (0..).zip(&mut self.machine.registers) {
            *register = top.get(number).map_or(Value::unknown(8), Value::from);
        }
        self.machine.registers[usize::from(RAX)] = Value::default();
        (self.machine.pc, self.machine.thread_pointer) = (top.pc(), thread_pointer.into());
        self.calls = callers.iter().rev().map(|(frame, _)| frame.address).collect();
        (self.is_announced, self.highest_sp) = (false, top.sp());
    }

    /// Goes on at `pc` instead, with one more register known, by its DWARF number.
    pub fn jump(&mut self, pc: u64, (number, value): (u8, u64)) {
        (self.machine.pc, self.machine.registers[usize::from(number)]) = (pc, value.into());
    }

    pub fn pc(&self) -> u64 {
        self.machine.pc
    }

    /// A general register, by DWARF number.
    pub fn register(&self, number: u8) -> Option<u64> {
        self.machine.get(number).number()
    }

    /// An argument of the function that has just been entered.
    pub fn argument(&self, index: usize) -> Option<u64> {
        self.register(ARGUMENTS[index])
    }

    /// Reads at most 8 bytes, as the trial has left them.
    pub fn read(&self, sandbox: &mut Sandbox<'_>, address: u64, size: usize) -> Option<u64> {
        self.machine.memory.read(sandbox, address, size)?.number()
    }

    pub fn write(
        &mut self,
        sandbox: &mut Sandbox<'_>,
        address: u64,
        size: usize,
        value: u64,
    ) -> Result<(), Stop> {
        self.machine.memory.write(sandbox, address, size, value.into()).ok_or(Stop::Fault(address))
    }

    /// The address of `size` zeroed bytes, or zero if there is no room.
    fn allocate(&mut self, size: u64, alignment: u64) -> u64 {
        let start = self.allocated.checked_next_multiple_of(alignment.max(16)).unwrap_or(u64::MAX);
        let end = start.saturating_add(size.max(1));
        if end > FRESH_SIZE / 2 {
            return 0;
        }
        self.allocated = end;
        FRESH_START + start
    }

    /// Returns from the function that has just been entered, without running it.
    pub fn return_early(&mut self, sandbox: &mut Sandbox<'_>, result: u64) -> Result<Event, Ending> {
        self.machine.registers[usize::from(RAX)] = result.into();
        self.leave(sandbox)
    }

    fn leave(&mut self, sandbox: &mut Sandbox<'_>) -> Result<Event, Ending> {
        self.calls.pop().ok_or(Ending::Returned)?;
        let sp = self.register(RSP).ok_or(Stop::UnknownAddress)?;
        self.machine.pc = self.read(sandbox, sp, 8).ok_or(Stop::UnknownAddress)?;
        self.machine.registers[usize::from(RSP)] = sp.wrapping_add(8).into();
        self.highest_sp = if is_fresh(sp) { 0 } else { self.highest_sp.max(sp) };
        Ok(Event::Returned)
    }

    /// Whether the memory at `address` is the trial's own: fresh, or in the frame of a call that the trial has made.
    pub fn is_own(&self, address: u64) -> bool {
        const RED_ZONE: u64 = 128;
        is_fresh(address) || address < self.highest_sp && self.register(RSP) <= Some(address + RED_ZONE)
    }

    /// Runs to the next event.
    pub fn advance(&mut self, sandbox: &mut Sandbox<'_>) -> Result<Event, Ending> {
        loop {
            let pc = self.machine.pc;
            let is_announced = std::mem::take(&mut self.is_announced);
            let left = self.steps_left.checked_sub(usize::from(!is_announced));
            self.steps_left = left.ok_or(Stop::OutOfBudget)?;
            let &Decoded { instruction, flow, access, stand_in, .. } =
                sandbox.decoded_at(pc).ok_or(Stop::Fault(pc))?;
            match stand_in {
                None => {}
                Some(StandIn::Plainer(function)) => {
                    self.machine.pc = function;
                    continue;
                }
                Some(function) => {
                    let result = self.stand_in(sandbox, function)?;
                    return self.return_early(sandbox, result);
                }
            }
            if let Some(kind) = access.filter(|_| !is_announced)
                && let Some(address) =
                    self.machine.address(&instruction).number().filter(|&it| !self.is_own(it))
            {
                self.is_announced = true;
                let (size, compares) =
                    (instruction.memory_size().size() as u8, instruction.mnemonic() == Mnemonic::Cmpxchg);
                return Ok(Event::Access(Access { address, size, kind, compares }));
            }
            match flow {
                Flow::Return => return self.leave(sandbox),
                Flow::SystemCall if !is_announced => {
                    self.is_announced = true;
                    return Ok(Event::SystemCall(self.system_call()?));
                }
                Flow::SystemCall => {
                    self.machine.registers[usize::from(RAX)] =
                        self.answer(sandbox, self.system_call()?)?.into();
                    self.machine.pc = instruction.next_ip();
                }
                _ => self.machine.step(sandbox, &instruction)?,
            }
            let entered = || Event::Entered {
                is_dynamic: x86::target(&instruction).or(x86::slot(&instruction)).is_none(),
            };
            match flow {
                Flow::Branch(target) => {
                    self.untaken.push(if self.machine.pc == target { instruction.next_ip() } else { target })
                }
                Flow::Call(_) => {
                    self.calls.push(instruction.next_ip());
                    return sandbox.can_return(self.machine.pc).then(entered).ok_or(Ending::Diverged);
                }
                Flow::Jump(None) => return Ok(entered()),
                _ => {}
            }
        }
    }
}
