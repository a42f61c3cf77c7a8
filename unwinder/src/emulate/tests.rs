//! Tests that compare the emulator's results with the real processor's.

use std::arch::{global_asm, is_x86_feature_detected};
use std::collections::BTreeSet;

use fastrand::Rng;
use iced_x86::{CpuidFeature, Instruction, Mnemonic, OpKind, Register};
use memmap2::MmapMut;

use super::machine::Flags;
use super::*;
use crate::target::memory::Cache;
use crate::x86::register::*;
use crate::x86::{self, Effects, Flow};

/// The processor's state before or after an instruction. The registers are indexed by DWARF number.
#[repr(C, align(64))]
#[derive(Clone, Copy, Debug)]
struct State {
    memory: [u128; 24],
    vectors: [u128; 16],
    registers: [u64; 16],
    rflags: u64,
}

// `run_natively(code)` loads `native_state`, and jumps to code that ends by jumping to `after_native_code`.
global_asm!(
    ".pushsection .bss", ".balign 64", ".globl native_state", ".hidden native_state",
    "native_state: .zero {size}", "native_stack: .zero 8", "native_code: .zero 8", ".popsection",
    ".macro each_register action",
    ".set place, {registers}",
    ".irp name, rax, rdx, rcx, rbx, rsi, rdi, rbp, rsp, r8, r9, r10, r11, r12, r13, r14, r15",
    ".if \\action", "mov native_state + place(%rip), %\\name", ".else", "mov %\\name, native_state + place(%rip)", ".endif",
    ".set place, place + 8", ".endr",
    ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
    ".if \\action", "movups native_state + {vectors} + 16 * \\n(%rip), %xmm\\n",
    ".else", "movups %xmm\\n, native_state + {vectors} + 16 * \\n(%rip)", ".endif", ".endr",
    ".endm",
    ".globl run_natively", "run_natively:",
    ".irp name, rbx, rbp, r12, r13, r14, r15", "push %\\name", ".endr",
    "mov %rsp, native_stack(%rip)", "mov %rdi, native_code(%rip)",
    "push native_state + {rflags}(%rip)", "popfq", "each_register 1", "jmp *native_code(%rip)",
    ".globl after_native_code", "after_native_code:",
    "each_register 0", "mov native_stack(%rip), %rsp", "pushfq", "pop native_state + {rflags}(%rip)", "cld",
    ".irp name, r15, r14, r13, r12, rbp, rbx", "pop %\\name", ".endr", "ret",
    ".purgem each_register",
    size = const size_of::<State>(),
    vectors = const std::mem::offset_of!(State, vectors),
    registers = const std::mem::offset_of!(State, registers),
    rflags = const std::mem::offset_of!(State, rflags),
    options(att_syntax),
);

unsafe extern "C" {
    static mut native_state: State;
    fn run_natively(code: *const u8);
    fn after_native_code();
}

/// `not r15`. It follows each instruction, and a branch jumps over it, so r15 tells whether a branch was taken.
const MARKER: [u8; 3] = [0x49, 0xf7, 0xd7];
const STATUS_FLAGS: u64 = 0x8d5;
const DIRECTION_FLAG: u64 = 0x400;

fn memory_start() -> u64 {
    &raw const native_state as u64
}

/// A test case: one instruction followed by [`MARKER`], and a starting state that keeps its accesses in the state's memory.
struct Case {
    code: Vec<u8>,
    instruction: Instruction,
    state: State,
}

impl AddressSpace for Case {
    fn read(&mut self, address: u64, size: usize) -> Option<Value> {
        let (all, mut bytes) = (bytemuck::bytes_of(&self.state.memory), [0; 16]);
        bytes[..size].copy_from_slice(all.get(address.checked_sub(memory_start())? as usize..)?.get(..size)?);
        Some(Value::of_bytes(bytes))
    }

    fn instruction_at(&mut self, address: u64) -> Option<Instruction> {
        Some(x86::decoder(self.code.get(address as usize..).filter(|it| !it.is_empty())?, address).decode())
    }
}

/// A random word, biased towards edge cases (small numbers, sign boundaries, special floats), where most bugs are.
fn edgy_word(rng: &mut Rng) -> u64 {
    const FLOATS: [f64; 9] = [0.0, -0.0, 0.5, -2.5, 2147483648.0, 1e300, 1e-310, f64::INFINITY, f64::NAN];
    let float = |rng: &mut Rng| FLOATS[rng.usize(..FLOATS.len())];
    match rng.u8(..8) {
        0 => rng.u64(..70),
        1 => rng.u64(..3).wrapping_neg(),
        2 => (1_u64 << (8 * rng.u32(1..=8) - 1)) - rng.u64(..2),
        3 => float(rng).to_bits(),
        4 => u64::from((float(rng) as f32).to_bits()) << 32 | u64::from((float(rng) as f32).to_bits()),
        5 => u64::from_le_bytes([0; 8].map(|_| [0, 1, 0x7f, 0x80, 0xff][rng.usize(..5)])),
        _ => rng.u64(..),
    }
}

/// Whether the instruction is of the sets that are emulated, and this processor has it.
fn is_in_scope(instruction: &Instruction) -> bool {
    use CpuidFeature::*;
    let is_available = |feature: &CpuidFeature| match feature {
        INTEL8086 | INTEL186 | INTEL386 | INTEL486 | X64 | CMOV | CX8 | MULTIBYTENOP | PAUSE | CLFSH
        | SSE | SSE2 => true,
        CMPXCHG16B => is_x86_feature_detected!("cmpxchg16b"),
        POPCNT => is_x86_feature_detected!("popcnt"),
        LZCNT => is_x86_feature_detected!("lzcnt"),
        MOVBE => is_x86_feature_detected!("movbe"),
        BMI1 => is_x86_feature_detected!("bmi1"),
        BMI2 => is_x86_feature_detected!("bmi2"),
        ADX => is_x86_feature_detected!("adx"),
        SSE4_2 => instruction.mnemonic() == Mnemonic::Crc32 && is_x86_feature_detected!("sse4.2"),
        _ => false,
    };
    let is_ordinary = |index| {
        let register = instruction.op_register(index);
        register == Register::None
            || register.is_xmm()
            || register.is_gpr() && x86::number(register) != Some(R15)
    };
    let is_short_branch = instruction.len() == 2 || instruction.len() == 6;
    instruction.cpuid_features().iter().all(is_available)
        && !instruction.is_privileged()
        && !instruction.is_ip_rel_memory_operand()
        // Leave out `pause` with a further prefix: with REX, some processors run it as an `xchg`.
        && (instruction.mnemonic() != Mnemonic::Pause || instruction.len() == 2)
        && (0..instruction.op_count()).all(is_ordinary)
        && match Flow::of(instruction) {
            Flow::Branch(_) => is_short_branch,
            flow => flow == Flow::Next,
        }
}

impl Case {
    /// An instruction that starts with `opcode`, on random operands.
    fn random(rng: &mut Rng, opcode: &[u8]) -> Option<Self> {
        use Mnemonic::*;
        let mut code = opcode.to_vec();
        code.push(rng.u8(..) | if rng.bool() { 0xc0 } else { 0 });
        code.extend([edgy_word(rng), edgy_word(rng)].map(u64::to_le_bytes).as_flattened());
        let instruction = Some(x86::decoder(&code, 0).decode()).filter(is_in_scope)?;
        code.truncate(instruction.len());
        if Flow::of(&instruction).is_jump() {
            let distance = if code.len() == 2 { &[3][..] } else { &[3, 0, 0, 0] };
            (code.len() == 2 || code[0] == 0x0f).then_some(())?;
            code.splice(code.len() - distance.len().., distance.iter().copied());
        } else if instruction.mnemonic() == Enter {
            code.splice(code.len() - 3.., [rng.u8(..128), 0, 0]);
        }
        code.extend(MARKER);

        let (common, middle) = (edgy_word(rng), memory_start() + 192);
        let mut word = || if rng.u8(..4) == 0 { common } else { edgy_word(rng) };
        let registers = [0; 16].map(|_| word());
        let mut pair = |_| u128::from(word()) << 64 | u128::from(word());
        let (memory, vectors) = ([0; 24].map(&mut pair), [0; 16].map(&mut pair));
        let mut state = State {
            memory,
            vectors,
            registers,
            rflags: 0x202 | rng.u64(..) & (STATUS_FLAGS | DIRECTION_FLAG),
        };
        let mut set = |number: u8, value: u64| state.registers[usize::from(number)] = value;
        set(RSP, middle);
        match instruction.mnemonic() {
            Leave => set(RBP, middle),
            Xlatb => set(RAX, 16),
            Bt | Bts | Btr | Btc
                if instruction.op0_kind() == OpKind::Memory && instruction.op1_kind() == OpKind::Register =>
            {
                set(x86::number(instruction.op1_register())?, rng.i64(-900..900).cast_unsigned())
            }
            Popf | Popfq => state.memory[12] &= u128::from(STATUS_FLAGS | DIRECTION_FLAG),
            _ if instruction.is_string_instruction() || instruction.mnemonic() == Maskmovdqu => {
                set(RSI, middle - 40);
                set(RDI, middle + rng.u64(..9));
                set(RCX, rng.u64(..9));
            }
            _ => {}
        }
        let mut case = Self { instruction: x86::decoder(&code, 0).decode(), code, state };
        if instruction.mnemonic() != Lea
            && (0..instruction.op_count()).any(|it| instruction.op_kind(it) == OpKind::Memory)
        {
            let base = x86::number(instruction.memory_base()).filter(|&it| it != RSP && it != R15)?;
            let is_free = |other: Register| x86::number(other) != Some(base);
            let is_bit_string = matches!(instruction.mnemonic(), Bt | Bts | Btr | Btc);
            (is_free(instruction.memory_index()) && (!is_bit_string || is_free(instruction.op1_register())))
                .then_some(())?;
            let wanted = middle + if instruction.memory_size().size() == 16 { 16 } else { rng.u64(..32) };
            let distance = wanted.wrapping_sub(case.machine().address(&instruction).number()?);
            let base = &mut case.state.registers[usize::from(base)];
            *base = base.wrapping_add(distance);
        }
        Some(case)
    }

    fn machine(&self) -> Machine {
        Machine {
            registers: self.state.registers.map(Value::from),
            vectors: self.state.vectors.map(|vector| Value::of_bytes(vector.to_le_bytes())),
            flags: Flags { set: Flags::from_rflags(self.state.rflags), unknown: 0 },
            ..Machine::calling(0, &[])
        }
    }

    fn emulate(&mut self, mut machine: Machine) -> Result<Machine, Stop> {
        while let Some(instruction) = self.instruction_at(machine.pc) {
            machine.step(self, &instruction)?;
        }
        Ok(machine)
    }

    fn run_natively(&self, page: &mut MmapMut) -> State {
        const JUMP_THROUGH_NEXT_WORD: [u8; 6] = [0xff, 0x25, 0, 0, 0, 0];
        let code =
            [&self.code[..], &JUMP_THROUGH_NEXT_WORD, &(after_native_code as *const () as u64).to_le_bytes()]
                .concat();
        page[..code.len()].copy_from_slice(&code);
        // SAFETY: one test uses the state, the page is executable, and the instruction touches only the state's memory.
        unsafe {
            native_state = self.state;
            run_natively(page.as_ptr());
            native_state
        }
    }

    /// Asserts that whatever `machine` has as known agrees with `truth`. Returns whether it knows every byte.
    fn assert_agreement(&mut self, machine: &Machine, truth: &State) -> bool {
        let memory = (0..24).map(|index| machine.memory.read(self, memory_start() + 16 * index, 16).unwrap());
        let ours = Vec::from_iter(machine.registers.into_iter().chain(machine.vectors).chain(memory));
        let theirs = truth.registers.map(u128::from).into_iter().chain(truth.vectors).chain(truth.memory);
        let context =
            || format!("{} ({:02x?}) on {:x?}", x86::text(&self.instruction), self.code, self.state);
        for (place, (ours, theirs)) in ours.iter().zip(theirs).enumerate() {
            let known = u128::from_le_bytes(std::array::from_fn(|byte| {
                if ours.tags.unknown >> byte & 1 == 0 { 0xff } else { 0 }
            }));
            assert!(
                ours.bits & known == theirs & known,
                "value {place} is {ours:x?}, not {theirs:x}: {}",
                context()
            );
        }
        let wrong = (machine.flags.set ^ Flags::from_rflags(truth.rflags)) & !machine.flags.unknown & 0x7f;
        assert!(wrong == 0, "flags {wrong:#x} are wrong: {}", context());
        ours.iter().all(|value| value.number().is_some())
    }

    /// The case's starting machine, with some random input bytes and flags scrambled and marked as unknown.
    fn blinded(&self, rng: &mut Rng) -> Machine {
        let (mut machine, read) = (self.machine(), Effects::of(&self.instruction).read);
        let registers = machine.registers.iter_mut().zip(0..).filter(|&(_, number)| read.contains(number));
        for (value, size) in
            registers.map(|(value, _)| (value, 8)).chain(machine.vectors.iter_mut().map(|it| (it, 16)))
        {
            if rng.bool() {
                let noise = Value { bits: rng.u8(..).into(), ..Value::unknown(1) };
                *value = value.with(rng.usize(..size), 1, noise);
            }
        }
        machine.flags.unknown = rng.u32(..0x40) & rng.u32(..0x40);
        machine.flags.set ^= machine.flags.unknown & rng.u32(..);
        machine
    }
}

/// The leading bytes (prefixes and opcode) of the instructions to test: legacy encodings, and the VEX encodings of BMI.
fn opcodes(rng: &mut Rng) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for (opcode, (prefix_number, prefix)) in
        (0..=255).flat_map(|it| std::iter::repeat(it).zip((0..).zip([&[][..], &[0x66], &[0xf3], &[0xf2]])))
    {
        let is_prefix = matches!(opcode, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0..=0xf3);
        for escape in [&[][..], &[0x0f], &[0x0f, 0x38]].into_iter().skip(is_prefix.into()) {
            all.push([prefix, escape, &[opcode]].concat());
            all.push([prefix, &[0x40 | rng.u8(..16)], escape, &[opcode]].concat());
        }
        if opcode >= 0xf0 {
            all.extend([2, 3].map(|map| {
                vec![0xc4, rng.u8(..) & 0xe0 | map, rng.u8(..) & 0x80 | 0x78 | prefix_number, opcode]
            }));
            all.push(vec![0xc4, rng.u8(..) & 0xe0 | 2, rng.u8(..) & 0xf8 | prefix_number, opcode]);
        }
    }
    all
}

#[test]
fn every_instruction_does_what_the_processor_does() {
    use Mnemonic::*;
    const ROUNDS: usize = 100;
    let (rng, mut page) = (&mut Rng::with_seed(25), MmapMut::map_anon(4096).unwrap());
    // SAFETY: the page is this test's own.
    let protected = unsafe {
        libc::mprotect(page.as_mut_ptr().cast(), 4096, libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC)
    };
    assert_eq!(protected, 0);
    let (mut compared, mut refused) = (BTreeSet::new(), BTreeSet::new());
    for opcode in (0..ROUNDS).flat_map(|round| opcodes(&mut Rng::with_seed(round as u64))) {
        let Some(mut case) = Case::random(rng, &opcode) else { continue };
        let (instruction, mnemonic) = (case.instruction, case.instruction.mnemonic());
        let machine = match case.emulate(case.machine()) {
            Ok(machine) => machine,
            Err(Stop::Trap) if matches!(mnemonic, Div | Idiv) => continue,
            Err(Stop::Unsupported(_)) => {
                refused.insert(mnemonic);
                continue;
            }
            Err(stop) => panic!("{}: {stop}", x86::text(&instruction)),
        };
        let truth = case.run_natively(&mut page);
        let is_known = case.assert_agreement(&machine, &truth);
        let has_undefined_cases = matches!(mnemonic, Shld | Shrd | Bswap | Shl | Sal | Shr | Rcl | Rcr)
            && instruction.op0_register().size() < 4;
        assert!(
            has_undefined_cases || is_known && machine.flags.unknown & !instruction.rflags_undefined() == 0,
            "{}",
            x86::text(&instruction)
        );
        if let Ok(machine) = case.emulate(case.blinded(rng)) {
            case.assert_agreement(&machine, &truth);
        }
        compared.insert(mnemonic);
    }
    // The instructions that the emulator refuses. `rcp*` and `rsqrt*` give estimates, which differ between processors.
    // The rest need MMX, MXCSR, x87 or the segment descriptor tables.
    let expected = "[Cvtpi2pd, Cvtpi2ps, Lar, Ldmxcsr, Lfs, Lgs, Lsl, Lss, Rcpps, Rcpss, Reservednop, Rsqrtps, Rsqrtss, Sgdt, \
                    Sidt, Sldt, Smsw, Stmxcsr, Str, Verr, Verw, Wait]";
    assert_eq!(format!("{:?}", Vec::from_iter(refused.difference(&compared))), expected);
    assert!(compared.len() > 300, "{}", compared.len());
}

/// The test's own process as an address space, so that the emulator can run the test's own functions.
struct Itself(Cache);

impl AddressSpace for Itself {
    fn read(&mut self, address: u64, size: usize) -> Option<Value> {
        let mut bytes = [0; 16];
        self.0.read(address, &mut bytes[..size]).map(|()| Value::of_bytes(bytes))
    }

    fn instruction_at(&mut self, address: u64) -> Option<Instruction> {
        Some(x86::decoder(&self.0.read_array::<15>(address)?, address).decode())
    }
}

/// Follows calls until the first function returns, or something else stops the machine.
fn call(machine: &mut Machine, mut budget: usize) -> Result<Option<u64>, Stop> {
    let (space, mut depth) = (&mut Itself(Cache::new(crate::handmade::this_process())), 0);
    loop {
        let (stop, instruction) = machine.run(space, &mut budget);
        match stop {
            Stop::Return if depth == 0 => return Ok(machine.get(RAX).number()),
            Stop::Return => depth -= 1,
            Stop::Call => depth += 1,
            Stop::Atomic => {}
            Stop::Loop => continue,
            other => return Err(other),
        }
        machine.step(space, &instruction)?;
    }
}

/// Compiled code for the emulator to run. It has recursion, indirect calls, a sort, floats, a thread-local and an atomic.
extern "C" fn workload(seed: u64, counter: &std::sync::atomic::AtomicU64) -> u64 {
    use std::hint::black_box;
    thread_local!(static SALT: std::cell::Cell<u64> = const { std::cell::Cell::new(0x5a17) });
    fn fibonacci(n: u64) -> u64 {
        if n < 2 { n } else { black_box(fibonacci as fn(u64) -> u64)(n - 1) + fibonacci(n - 2) }
    }
    let mut numbers = [seed; 6];
    numbers.iter_mut().zip(3..).for_each(|(it, index)| {
        *it = it.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(index) / u64::from(index)
    });
    black_box(&mut numbers[..]).sort_unstable();
    let before = counter.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
    numbers[2]
        ^ (numbers[4] as f64).sqrt() as u64
        ^ fibonacci(seed % 10)
        ^ black_box(SALT.replace(0x5a17))
        ^ before
}

#[test]
fn compiled_code_gives_its_real_result_and_writes_nothing() {
    let thread_pointer: u64;
    // SAFETY: the first word of a thread's control block is its own address.
    unsafe { std::arch::asm!("mov {}, fs:0", out(reg) thread_pointer) };
    for seed in [0, 7, u64::MAX, 0x1234_5678_9abc] {
        let counter = std::sync::atomic::AtomicU64::new(40);
        let mut machine = Machine::calling(workload as *const () as u64, &[seed, counter.as_ptr() as u64]);
        machine.thread_pointer = thread_pointer.into();
        assert_eq!(call(&mut machine, 1_000_000), Ok(Some(workload(seed, &counter))));
        assert_eq!(counter.into_inner(), 41);
    }
}

#[test]
fn a_run_says_why_it_cannot_go_on() {
    let stop = |code: &[u8]| {
        let code = std::hint::black_box([code, &[0; 16]].concat());
        let start = code.as_ptr() as u64;
        let mut machine = Machine::calling(start, &[8]);
        let stop = call(&mut machine, 100).unwrap_err();
        (if stop == Stop::Unsupported(start) { Stop::Unsupported(0) } else { stop }, machine.pc - start)
    };
    // vpxor ymm0, ymm0, ymm0
    assert_eq!(stop(&[0xc5, 0xfd, 0xef, 0xc0]), (Stop::Unsupported(0), 0));
    // nop; syscall
    assert_eq!(stop(&[0x90, 0x0f, 0x05]), (Stop::SystemCall, 1));
    // mov [rbx], rdi
    assert_eq!(stop(&[0x48, 0x89, 0x3b]), (Stop::UnknownAddress, 0));
    // mov [rdi], rdi
    assert_eq!(stop(&[0x48, 0x89, 0x3f]), (Stop::Fault(8), 0));
    // test ebx, ebx; je
    assert_eq!(stop(&[0x85, 0xdb, 0x74, 0]), (Stop::UnknownBranch, 2));
    // xor eax, eax; cdq; div eax
    assert_eq!(stop(&[0x31, 0xc0, 0x99, 0xf7, 0xf0]), (Stop::Trap, 3));
    // again: jmp again
    assert_eq!(stop(&[0xeb, 0xfe]), (Stop::OutOfBudget, 0));
}
