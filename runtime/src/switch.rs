//! Every change of stack, and the CFI that describes it.
//!
//! ```text
//!                   a running fiber                    its parent
//!                +------------------+             +------------------+
//!                | Header           |  .--------> | Header           |
//!                |   parent_fiber --+--'  .-------+-- saved_sp       |
//!                |   link_rbp ------+--.  |       +------------------+
//!                +------------------+  |  |       | ...              |
//!                | handler and body |  |  |       | caller of resume |
//!                +------------------+  |  |       +------------------+ <- CFA of fiber_base
//!  stack_base -> | &Header          |  |  |       | pc               |
//!                | pc in fiber_base |  '--|-----> | rbp              |
//!                | entry function   |     '-----> | rbx              |
//!         rsp -> | ...              |             +------------------+
//! ```
//!
//! Every stack that is not being run has those same three words at its `saved_sp`. A stub's CFI
//! therefore has one shape on both sides of the instruction that moves rsp.
//!
//! The inline blocks never touch rsp, because they cannot know how their function finds its CFA.
//! They declare r12 to r15 clobbered, so that the compiler saves only those it needs, and the stubs
//! mark them undefined.
//!
//! A switch is entered by a jump, with the pc to come back to in rax, and left by a jump. The
//! processor predicts each `ret` from the last `call`, so a switch that used either would be
//! mispredicted whenever the fiber's depth had changed, and would spoil its next return too.

use std::arch::{asm, naked_asm};
use std::mem::offset_of;
use std::ptr;

use crate::fiber::{Fiber, Header};

const PARENT_FIBER: usize = offset_of!(Header, parent_fiber);
const SAVED_SP: usize = offset_of!(Header, saved_sp);
const INNERMOST: usize = offset_of!(Header, innermost);
const LINK_RBP: usize = offset_of!(Header, link_rbp);
/// The size of rbx, rbp and the pc.
pub(crate) const SAVED_WORDS: usize = 24;
/// The pointer to the header, and padding.
const BASE_FRAME: usize = 16;

const DW_CFA_DEF_CFA_EXPRESSION: u8 = 0x0f;
const DW_OP_DEREF: u8 = 0x06;
const DW_OP_PLUS_UCONST: u8 = 0x23;
const DW_OP_BREG_RSP: u8 = 0x77;

// The CFI writes each of these as a LEB128 of one byte.
const _: () = assert!(PARENT_FIBER < 128 && SAVED_SP < 128);

/// The `clause` of an [`Exit`] whose fiber has finished.
pub(crate) const FINISHED: usize = 0;

/// The first function on a fiber. It receives the fiber and the signal of its first resumption.
///
/// Nothing unwinds out of it, but a frame that forbade that would look like a destructor's caller: see `unwinding.rs`.
pub(crate) type Entry = unsafe extern "sysv64-unwind" fn(Fiber, *mut ()) -> !;

/// A function that is called on another stack.
pub(crate) type Task = unsafe extern "sysv64" fn(*mut ());

/// Why a chain gave control back.
pub(crate) struct Exit {
    /// The index of the clause to run, or [`FINISHED`].
    pub clause: usize,
    /// Points into the fiber's stack: at the effect, or at the body's result.
    pub message: *mut (),
}

/// CFA = `(*(rsp + $offset))->parent_fiber->saved_sp + SAVED_WORDS`.
macro_rules! cfa_in_parent {
    ($offset:literal) => {
        concat!(
            ".cfi_escape {def_cfa_expression}, 11, ", // An expression of 11 bytes:
            "{breg_rsp}, ",
            $offset,
            ", {deref}, ",                       // the header,
            "{plus}, {parent_fiber}, {deref}, ", // its parent,
            "{plus}, {saved_sp}, {deref}, ",     // the parent's rsp,
            "{plus}, {saved_words}",             // and past what the parent pushed.
        )
    };
}

macro_rules! clobbers_undefined {
    () => {
        ".cfi_undefined r12; .cfi_undefined r13; .cfi_undefined r14; .cfi_undefined r15"
    };
}

/// The start of a stub that is jumped to, with the pc of its caller in rax. Each fits one cache line.
macro_rules! entered_by_jump {
    () => {
        concat!(
            ".p2align 6; .cfi_startproc; .cfi_def_cfa_offset 0; .cfi_register rip, rax;",
            clobbers_undefined!()
        )
    };
}

macro_rules! save_registers {
    () => {
        "push rax
        .cfi_def_cfa_offset 8
        .cfi_offset rip, -8
        push rbp
        .cfi_def_cfa_offset 16
        .cfi_offset rbp, -16
        push rbx
        .cfi_def_cfa_offset 24
        .cfi_offset rbx, -24"
    };
}

/// A popped word stays valid in the red zone, so the rules that point to it can stay too.
macro_rules! restore_registers_and_go {
    () => {
        "pop rbx
        .cfi_def_cfa_offset 16
        pop rbp
        .cfi_def_cfa_offset 8
        pop rax
        .cfi_def_cfa_offset 0
        jmp rax"
    };
}

/// Jumps to `{stub}`, which comes back to the `nop`. The pc after a signal frame is looked up as it
/// is, so it must still be on this line.
macro_rules! jump_to_stub {
    () => {
        "lea rax, [rip + 2f]; jmp {stub}; 2: nop"
    };
}

/// The outermost frame of every fiber. In: rbx = the [`Entry`], rdi and rsi = its arguments.
#[unsafe(naked)]
unsafe extern "sysv64" fn fiber_base() {
    naked_asm!(
        ".cfi_startproc",
        // Without this mark, gdb stops where the caller's stack lies below the callee's.
        ".cfi_signal_frame",
        cfa_in_parent!(0),
        ".cfi_offset rbp, -16",
        ".cfi_offset rbx, -24",
        clobbers_undefined!(),
        // A fiber starts after this byte. Unwinders look up the byte before a return address.
        "nop",
        // A call that the return predictor does not see, since the entry never returns.
        "lea rax, [rip + 2f]",
        "push rax",
        cfa_in_parent!(8),
        "jmp rbx",
        cfa_in_parent!(0),
        // Never run: these two bytes are where the entry's return address points.
        "int3",
        "2: int3",
        ".cfi_endproc",
        def_cfa_expression = const DW_CFA_DEF_CFA_EXPRESSION,
        breg_rsp = const DW_OP_BREG_RSP,
        deref = const DW_OP_DEREF,
        plus = const DW_OP_PLUS_UCONST,
        parent_fiber = const PARENT_FIBER,
        saved_sp = const SAVED_SP,
        saved_words = const SAVED_WORDS,
    )
}

/// Hangs the chain that ends in rdi under the fiber rdx, and moves to its innermost fiber, rcx.
macro_rules! link_and_enter {
    () => {
        "mov [rdx + {saved_sp}], rsp
        mov [rdi + {parent_fiber}], rdx
        lea rax, [rsp + 8]
        mov [rdi + {link_rbp}], rax
        mov rcx, [rdi + {innermost}]
        mov rsp, [rcx + {saved_sp}]"
    };
}

/// In: rdi = outermost fiber, rdx = current fiber. Passes on rdi, rsi and rcx = innermost.
#[unsafe(naked)]
unsafe extern "sysv64" fn resume_stub() {
    naked_asm!(
        entered_by_jump!(),
        save_registers!(),
        link_and_enter!(),
        // Only now that rsp shows the chain as running does it stop being marked as suspended.
        "mov qword ptr [rdi + {innermost}], 0",
        restore_registers_and_go!(),
        ".cfi_endproc",
        saved_sp = const SAVED_SP,
        parent_fiber = const PARENT_FIBER,
        link_rbp = const LINK_RBP,
        innermost = const INNERMOST,
    )
}

/// In: rdi = outermost fiber, rcx = current fiber. Passes on rdi, rsi, r8 and rdx = the parent.
#[unsafe(naked)]
unsafe extern "sysv64" fn suspend_stub() {
    naked_asm!(
        entered_by_jump!(),
        save_registers!(),
        // The chain is walkable first, marked as suspended second, and left third.
        "mov [rcx + {saved_sp}], rsp",
        "mov [rdi + {innermost}], rcx",
        "mov rdx, [rdi + {parent_fiber}]",
        "mov rsp, [rdx + {saved_sp}]",
        restore_registers_and_go!(),
        ".cfi_endproc",
        saved_sp = const SAVED_SP,
        parent_fiber = const PARENT_FIBER,
        innermost = const INNERMOST,
    )
}

/// In: rdi = current fiber. Passes on rdi, rsi, r8 and rdx = the parent.
#[unsafe(naked)]
unsafe extern "sysv64" fn finish_stub() {
    naked_asm!(
        entered_by_jump!(),
        "mov rdx, [rdi + {parent_fiber}]",
        "mov rsp, [rdx + {saved_sp}]",
        ".cfi_def_cfa_offset 24",
        ".cfi_offset rip, -8",
        ".cfi_offset rbp, -16",
        ".cfi_offset rbx, -24",
        restore_registers_and_go!(),
        ".cfi_endproc",
        saved_sp = const SAVED_SP,
        parent_fiber = const PARENT_FIBER,
    )
}

/// Called. In: rsi = a [`Task`], rdi = its argument, rdx = the top of the stack to call it on.
#[unsafe(naked)]
unsafe extern "sysv64" fn system_stack_stub() {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_signal_frame",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// In: rdi = outermost fiber, rdx = current fiber, rsi = a [`Task`], r8 = its argument.
///
/// Enters the chain as if to resume it, calls the task from there, and comes back. The task runs on
/// the stack that we came from, so the chain needs room for only three words.
#[cfg(feature = "backtrace")]
#[unsafe(naked)]
unsafe extern "sysv64" fn visit_stub() {
    naked_asm!(
        entered_by_jump!(),
        save_registers!(),
        "mov rbx, rsp",
        link_and_enter!(),
        "lea rbp, [rsp + 8]",
        "mov rdi, r8",
        "mov rdx, rbx",
        "and rdx, -16",
        "call {system_stack_stub}",
        "mov rsp, rbx",
        restore_registers_and_go!(),
        ".cfi_endproc",
        saved_sp = const SAVED_SP,
        parent_fiber = const PARENT_FIBER,
        link_rbp = const LINK_RBP,
        innermost = const INNERMOST,
        system_stack_stub = sym system_stack_stub,
    )
}

/// Lays out a stack so that its first resumption runs `entry`.
///
/// # Safety
///
/// `top` must be 16-aligned, with the unused stack of `fiber` below it.
#[inline(always)]
pub(crate) unsafe fn prepare(fiber: Fiber, top: usize, entry: Entry) {
    let stack_base = top - BASE_FRAME;
    let saved_sp = stack_base - SAVED_WORDS;
    let [rbx, rbp, pc] = [entry as usize, fiber.address() + LINK_RBP, fiber_base as *const () as usize + 1];
    // SAFETY: the words end below `top`, in memory that the caller gives us.
    unsafe {
        ptr::with_exposed_provenance_mut::<[usize; 4]>(saved_sp).write([rbx, rbp, pc, fiber.address()])
    };
    fiber.saved_sp.set(saved_sp);
    fiber.stack_base.set(stack_base);
}

/// Sets what is the same for every fiber that a stack will have.
pub(crate) fn prepare_once(fiber: Fiber) {
    // To a frame-pointer walk, the parent is inside `resume_stub`.
    fiber.link_pc.set(resume_stub as *const () as usize + 1);
}

/// The `top` that a fiber was prepared with.
#[inline(always)]
pub(crate) fn top_of(fiber: Fiber) -> usize {
    fiber.stack_base.get() + BASE_FRAME
}

/// Runs the chain that ends in `outer` until it comes back. Returns `outer`, and the fiber that we are on.
///
/// # Safety
///
/// `outer` must be the outermost fiber of a suspended chain of this thread, `current` the fiber
/// that we are on, and `signal` what the chain expects.
#[inline(always)]
pub(crate) unsafe fn resume(outer: Fiber, current: Fiber, signal: *mut ()) -> (Fiber, Fiber, Exit) {
    let (left, back_on, clause, message): (*const Header, *const Header, usize, *mut ());
    // SAFETY: the stubs give back rbx, rbp and rsp, and all else is declared clobbered. They leave
    // `outer` in rdi and our own header in rdx.
    unsafe {
        asm!(
            jump_to_stub!(),
            stub = sym resume_stub,
            inlateout("rdi") ptr::from_ref(outer) => left,
            inlateout("rsi") signal => message,
            inlateout("rdx") ptr::from_ref(current) => back_on,
            lateout("r8") clause,
            lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
            clobber_abi("sysv64"),
        );
        (&*left, &*back_on, Exit { clause, message })
    }
}

/// Leaves the chain from `current` out to `outer`. Returns the fiber that we are on and the signal,
/// once it is resumed.
///
/// # Safety
///
/// `current` must be the fiber that we are on, `outer` that fiber or an ancestor other than the
/// root, and `exit` what the code that resumed `outer` expects.
#[inline(always)]
pub(crate) unsafe fn suspend(outer: Fiber, current: Fiber, exit: Exit) -> (Fiber, *mut ()) {
    let (back_on, signal): (*const Header, *mut ());
    // SAFETY: as in `resume`, with our own header in rcx.
    unsafe {
        asm!(
            jump_to_stub!(),
            stub = sym suspend_stub,
            in("rdi") outer,
            inlateout("rsi") exit.message => signal,
            inlateout("rcx") ptr::from_ref(current) => back_on,
            in("r8") exit.clause,
            lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
            clobber_abi("sysv64"),
        );
        (&*back_on, signal)
    }
}

/// Leaves `current` for good.
///
/// # Safety
///
/// `current` must be the fiber that we are on, with nothing left to drop on its stack.
#[inline(always)]
pub(crate) unsafe fn finish(current: Fiber, result: *mut ()) -> ! {
    // SAFETY: the parent waits in `resume`, and nothing comes back here.
    unsafe {
        asm!(
            jump_to_stub!(),
            stub = sym finish_stub,
            in("rdi") current,
            in("rsi") result,
            in("r8") FINISHED,
            options(noreturn),
        )
    }
}

/// Calls `task` on the unused part of a stack that is not being run.
///
/// # Safety
///
/// `owner` must be the header that last saved that stack's rsp, and `argument` what `task` expects.
#[inline(always)]
pub(crate) unsafe fn call_below(owner: Fiber, task: Task, argument: *mut ()) {
    // SAFETY: to us this is a plain call. The owner waits inside a stub, which has no red zone.
    unsafe {
        asm!(
            "call {stub}",
            "nop", // As in `jump_to_stub`.
            stub = sym system_stack_stub,
            in("rdi") argument,
            in("rsi") task,
            in("rdx") owner.saved_sp.get() & !15,
            clobber_abi("sysv64"),
        );
    }
}

/// Calls `task` as if the suspended chain that ends in `outer` had called it.
///
/// # Safety
///
/// As for [`resume`], and `task` must not switch fibers.
#[cfg(feature = "backtrace")]
pub(crate) unsafe fn visit(outer: Fiber, current: Fiber, task: Task, argument: *mut ()) {
    // SAFETY: the stub gives back rbx, rbp and rsp, and changes nothing that the chain will need.
    unsafe {
        asm!(
            jump_to_stub!(),
            stub = sym visit_stub,
            in("rdi") outer,
            in("rdx") current,
            in("rsi") task,
            in("r8") argument,
            lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
            clobber_abi("sysv64"),
        );
    }
}
