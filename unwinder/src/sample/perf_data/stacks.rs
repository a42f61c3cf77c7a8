//! The stack of one sample of a `perf.data`.

use linux_perf_data::linux_perf_event_reader::constants::{
    PERF_CONTEXT_KERNEL, PERF_CONTEXT_MAX, PERF_CONTEXT_USER,
};
use linux_perf_data::linux_perf_event_reader::{CpuMode, Regs, SampleRecord};

use crate::cfi::row::Cfa;
use crate::runtimes::Program;
use crate::walk::{End, Frame, Memory, Registers, Tables, Walker};

/// perf's number for each register, in the order of DWARF's numbers.
const REGISTERS: [u64; 17] = [0, 3, 2, 1, 4, 5, 6, 7, 16, 17, 18, 19, 20, 21, 22, 23, 8];
const SP: u64 = 7;
const IP: u64 = 8;

/// How a sample's user frames were found.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Method {
    /// By our walker, in perf's copy of the stack.
    Copy,
    FramePointers,
    /// There is only the sampled instruction.
    None,
    /// The thread has no user frames.
    InKernel,
}

pub(super) struct Stack {
    pub frames: Vec<Frame>,
    pub end: End,
    /// The addresses of the kernel's frames, innermost first.
    pub kernel: Vec<u64>,
    pub method: Method,
}

struct StackCopy<'a> {
    start: u64,
    bytes: &'a [u8],
}

impl Memory for StackCopy<'_> {
    fn read_word(&mut self, address: u64) -> Option<u64> {
        let rest = self.bytes.get(address.checked_sub(self.start)?.try_into().ok()?..)?;
        rest.first_chunk().map(|&word| u64::from_le_bytes(word))
    }
}

pub(super) fn of(sample: &SampleRecord<'_>, program: &Program, walker: &mut Walker) -> Stack {
    let mut stack = from_call_chain(sample);
    if let Some((registers, (bytes, len))) =
        sample.user_regs.as_ref().and_then(registers).zip(sample.user_stack)
    {
        let bytes = bytes.as_slice();
        let mut copy =
            StackCopy { start: registers.sp(), bytes: bytes.get(..len as usize).unwrap_or(&bytes) };
        (stack.end, stack.method) =
            (walker.walk(&program.modules, &mut copy, registers, &mut stack.frames), Method::Copy);
        // The copy lacks both a parent's stack and the memory that leads there, so the walker cannot finish a base frame.
        let last = stack.frames.last_mut().filter(|_| stack.end == End::Unreadable);
        if let Some(base) = last.filter(|last| last.boundary || is_base(program, last)) {
            (base.boundary, stack.end) = (true, End::NoParent);
        }
    }
    stack
}

fn is_base(program: &Program, frame: &Frame) -> bool {
    let found = program.modules.find(frame.instruction());
    let row = found.and_then(|(table, bias)| table.row(frame.instruction().wrapping_sub(bias)).ok());
    row.is_some_and(|row| row.is_base(if let Cfa::Chain(chain) = row.cfa { chain.loads } else { 0 }, false))
}

fn registers(recorded: &Regs<'_>) -> Option<Registers> {
    let mut registers = Registers::interrupted(recorded.get(IP).filter(|&ip| ip != 0)?, recorded.get(SP)?);
    for (number, value) in
        (0..).zip(REGISTERS).filter_map(|(number, perfs)| Some((number, recorded.get(perfs)?)))
    {
        registers.set(number, value);
    }
    Some(registers)
}

fn from_call_chain(sample: &SampleRecord<'_>) -> Stack {
    let chain =
        sample.callchain.iter().flat_map(|chain| (0..chain.len()).filter_map(|index| chain.get(index)));
    let mut context =
        if sample.cpu_mode == CpuMode::Kernel { PERF_CONTEXT_KERNEL } else { PERF_CONTEXT_USER };
    let (mut frames, mut kernel) = (Vec::<Frame>::new(), Vec::<u64>::new());
    for address in chain.chain(sample.ip.filter(|_| sample.callchain.is_none())) {
        match context {
            _ if address >= PERF_CONTEXT_MAX => context = address,
            PERF_CONTEXT_KERNEL => kernel.push(address),
            PERF_CONTEXT_USER => {
                frames.push(Frame {
                    address,
                    sp: 0,
                    after_call: !frames.is_empty(),
                    boundary: false,
                    guessed: false,
                });
            }
            _ => {}
        }
    }
    let method = match sample.callchain {
        None => Method::None,
        Some(_) if frames.is_empty() => Method::InKernel,
        Some(_) => Method::FramePointers,
    };
    Stack { frames, end: End::Root, kernel, method }
}
