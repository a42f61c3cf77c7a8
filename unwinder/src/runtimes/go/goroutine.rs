//! What is kept of one goroutine's `g`.

use super::layout::{Layout, Parking};
use crate::target::source::word_at;
use crate::walk::Registers;
use crate::x86::register::RBP;

/// A goroutine's status. The collector adds `SCANNED` while it looks at the stack.
pub(super) mod status {
    pub const IDLE: u16 = 0;
    pub const RUNNABLE: u16 = 1;
    pub const RUNNING: u16 = 2;
    pub const IN_SYSCALL: u16 = 3;
    pub const WAITING: u16 = 4;
    pub const DEAD: u16 = 6;
    pub const BEING_MOVED: u16 = 8;
    pub const PREEMPTED: u16 = 9;
    pub const LEAKED: u16 = 10;
    /// The goroutine is kept in reserve for callbacks from C threads.
    pub const SPARE: u16 = 11;
    pub const SCANNED: u16 = 0x1000;
}

#[derive(Clone, Copy, Default)]
pub(super) struct Goroutine {
    /// The address of the goroutine's `g`.
    pub address: u64,
    pub id: u64,
    /// The id of the goroutine that has started this one, or zero.
    pub parent: u64,
    pub root_sp: u64,
    /// The saved rsp. Zero if the goroutine is running, or its stack is being moved.
    pub sp: u64,
    pub pc: u64,
    rbp: u64,
    pub creator: u64,
    pub wait_since: u64,
    pub labels: u64,
    /// The goroutine's timer if it sleeps, and otherwise its first `sudog`.
    pub waiting: u64,
    pub status: u16,
    pub reason: u8,
    /// See [`Suspended::turns`](crate::fibers::Suspended::turns).
    pub turns: Option<u8>,
    pub is_unstarted: bool,
    pub is_leaked: bool,
}

impl Goroutine {
    /// `g` has the bytes at `address`.
    pub fn new(layout: &Layout, address: u64, g: &[u8]) -> Self {
        let word = |offset: u64| word_at(g, offset as usize);
        let saved = if word(layout.syscall_sp) != 0 {
            [layout.syscall_sp, layout.syscall_pc]
        } else {
            [layout.saved_sp, layout.saved_pc]
        };
        let ([sp, pc], status) = (saved.map(word), word(layout.status) as u16 & !status::SCANNED);
        let reason = word(layout.wait_reason) as u8;
        let is_counted = status == status::WAITING && layout.parking(reason) != Parking::Other;
        Self {
            address,
            id: word(layout.id),
            parent: layout.parent.map_or(0, word),
            root_sp: word(layout.root_sp),
            sp,
            pc,
            rbp: word(layout.saved_bp),
            creator: word(layout.creator),
            wait_since: word(layout.wait_since),
            labels: word(layout.labels),
            waiting: word(if layout.parking(reason) == Parking::Timer {
                layout.timer
            } else {
                layout.waiting
            }),
            status,
            reason,
            turns: layout.turns.filter(|_| is_counted).map(|offset| word(offset) as u8),
            is_unstarted: pc == word(layout.entry) && word(layout.root_sp).wrapping_sub(sp) == 8,
            is_leaked: status == status::LEAKED,
        }
    }

    pub fn is_dead(&self) -> bool {
        matches!(self.status, status::IDLE | status::DEAD | status::SPARE)
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.status, status::WAITING | status::LEAKED)
    }

    /// What the goroutine is parked on, going by its wait reason.
    pub fn parking(&self, layout: &Layout) -> Parking {
        if self.is_waiting() && self.sp != 0 { layout.parking(self.reason) } else { Parking::Other }
    }

    /// The same goroutine, at another instruction and rsp.
    pub fn at(&self, pc: u64, sp: u64) -> Self {
        Self { pc, sp, ..*self }
    }

    pub fn registers(&self) -> Option<Registers> {
        let make = if self.is_unstarted { Registers::interrupted } else { Registers::returning };
        let mut registers = make(self.pc, self.sp);
        registers.set(RBP, self.rbp);
        (self.sp != 0).then_some(registers)
    }
}
