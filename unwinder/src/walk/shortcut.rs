//! The fast path through ordinary frames, which follows rsp and rbp alone.

use super::{Frame, MAX_FRAMES, Memory, Registers};
use crate::cfi::row::{Cfa, Chain, Kind, RBP, RSP, Role, Row, Rule};

/// The size of the cache. A large target, such as a compiler, has some thousands of hot call sites.
const SLOTS: usize = 8192;

/// A cache of `[address, packed rule]`. An empty slot is all zeros, so the kernel need not allocate a page until it is used.
///
/// | Bits of a rule | |
/// |---|---|
/// | 0 to 31 | The CFA's offset from rsp or rbp, never zero |
/// | 32 to 47 | How far below the CFA rbp is saved, or zero |
/// | 48 | Set if that offset is from rbp |
pub(super) struct Shortcuts(Vec<[u64; 2]>);

impl Default for Shortcuts {
    fn default() -> Self {
        Self(vec![[0; 2]; SLOTS])
    }
}

#[inline]
fn slot(address: u64) -> usize {
    (address ^ address >> 13) as usize % SLOTS
}

impl Shortcuts {
    pub fn learn(&mut self, address: u64, row: &Row) {
        let Row {
            cfa: Cfa::Chain(Chain { base: base @ (RSP | RBP), loads: 0, offsets: [size @ 1..=i32::MAX, ..] }),
            return_address: Rule::AtCfa(-8),
            rsp: Rule::IsCfa(0),
            saved: [_, rbp, ..],
            kind: Kind::Call,
            role: Role::Unknown | Role::Inner | Role::Landmark,
            base_survives_call: false,
            program: None,
        } = *row
        else {
            return;
        };
        let below = match rbp {
            Rule::Same => 0,
            Rule::AtCfa(offset @ -0xffff..0) => offset.unsigned_abs(),
            _ => return,
        };
        self.0[slot(address)] =
            [address, size as u64 | u64::from(below) << 32 | u64::from(base == RBP) << 48];
    }

    /// Pushes frames while their rules are cached, and leaves `registers` at the first frame that was not pushed.
    #[inline]
    pub fn follow(
        &self,
        memory: &mut impl Memory,
        registers: &mut Registers,
        root_sp: Option<u64>,
        frames: &mut Vec<Frame>,
    ) {
        let (mut pc, mut sp, mut after_call) = (registers.pc(), registers.sp(), registers.after_call);
        // An unknown rbp is held as zero. A CFA based on zero falls below rsp, which ends the loop.
        let (mut rbp, slots, before) =
            (registers.frame_pointer().unwrap_or(0), &self.0[..SLOTS], frames.len());
        while frames.len() < MAX_FRAMES && root_sp != Some(sp) {
            let address = pc.wrapping_sub(after_call.into());
            let [known, rule] = slots[slot(address)];
            let cfa = if rule >> 48 == 0 { sp } else { rbp }.wrapping_add(rule & 0xffff_ffff);
            // Stop at a cache miss, or if rsp would not grow. Since rsp always grows, this loop cannot cycle.
            if known != address || cfa <= sp {
                break;
            }
            let Some(caller @ 1..) = memory.read_word(cfa.wrapping_sub(8)) else { break };
            if let below @ 1.. = rule >> 32 & 0xffff {
                rbp = memory.read_word(cfa.wrapping_sub(below)).unwrap_or(0);
            }
            frames.push(Frame { address: pc, sp, after_call, boundary: false, guessed: false });
            (pc, sp, after_call) = (caller, cfa, true);
        }
        if frames.len() > before {
            registers.return_to(pc, sp, Some(rbp).filter(|&rbp| rbp != 0));
        }
    }
}
