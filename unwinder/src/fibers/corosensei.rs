//! corosensei 0.3, which keeps no list of its coroutines, and whose switches have no CFI.
//!
//! ```text
//!   a suspended coroutine                              the parent of a running one
//! | entry function |                                 | rbx |
//! | parent link    |  stale while it is suspended    | pc  |  at the `pop rbx` of RESUME
//! | the closure    |                                 | rbp |  <- parent link
//! | pc in START    |  <- `initial_stack_ptr`
//! | ...            |
//! | rbp            |
//! | rbx            |
//! | pc in SUSPEND  |  <- `stack_ptr`
//! ```
//!
//! A stack looks the same once its coroutine has gone on or has finished. Only the owner's `Coroutine`
//! value tells, and each move of that leaves a copy behind. So the copy in the most surely live
//! memory counts.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::liveness::{Life, Lives};
use super::{Fibers, Found, Runtime, Stopped, Suspended, may_be_rust, search_rust_code};
use crate::cfi::row::{Cfa, Chain, Kind, RBP, RBX, RSP, Role, Row, Rule};
use crate::cfi::{Function, Mender};
use crate::target::modules::{Image, Module};
use crate::target::source::BATCH;
use crate::walk::{Frame, Memory, Registers, Tables, Walker};

const RSI: u8 = 4;

/// `push rbx; call [rdx]; pop rbx`
const RESUME: &[u8] = &[0x53, 0xff, 0x12, 0x5b];

#[rustfmt::skip]
const SUSPEND: &[u8] = &[
    0x55,                                     //  0 push rbp
    0x53,                                     //  1 push rbx
    0x48, 0x8d, 0x05, 0x09, 0x00, 0x00, 0x00, //  2 lea rax, [rip + 9]
    0x50,                                     //  9 push rax
    0x48, 0x89, 0xe6,                         // 10 mov rsi, rsp
    0x48, 0x8b, 0x22,                         // 13 mov rsp, [rdx]
    0x5d,                                     // 16 pop rbp
    0xc3,                                     // 17 ret
    0x55,                                     // 18 push rbp
    0x48, 0x89, 0x66, 0xf0,                   // 19 mov [rsi - 16], rsp
    0x48, 0x8d, 0x62, 0x08,                   // 23 lea rsp, [rdx + 8]
    0x5b,                                     // 27 pop rbx
    0x5d,                                     // 28 pop rbp
];

#[rustfmt::skip]
const START: &[u8] = &[
    0x55,                   //  0 push rbp
    0x48, 0x89, 0x66, 0xf0, //  1 mov [rsi - 16], rsp
    0x48, 0x83, 0xee, 0x10, //  5 sub rsi, 16
    0x48, 0x8d, 0x62, 0x08, //  9 lea rsp, [rdx + 8]
    0x48, 0x89, 0xf5,       // 13 mov rbp, rsi
];
/// Where, after `START`, the entry function seems to return to.
const BASE_PC: u64 = 30;
/// Where in `SUSPEND` a coroutine goes on.
const RESUME_PC: u64 = 18;
/// corosensei allows 1 KiB, and aligns it.
const MAX_CLOSURE: u64 = 4096;

/// `pop rbp; ret`, with which a coroutine ends once rsp is on its parent's stack.
const FINISH: &[u8] = &[0x5d, 0xc3];

#[derive(Clone, Copy)]
enum State {
    /// The function has pushed so many bytes, and rbx and rbp are still its own.
    Pushed(i32),
    /// It has yet to pop these.
    Popping(&'static [u8]),
    /// rsp is at the parent's pc.
    AtParentPc,
    /// rsp is at the parent's rbp.
    AtParentRbp,
    /// rsi is at the parent link.
    Linked,
}

use State::{AtParentPc, AtParentRbp, Linked, Popping, Pushed};

/// A sequence, and the offsets in it at which its function's CFI is wrong.
type Gaps = (&'static [u8], &'static [(u64, State)]);

const GAPS: [Gaps; 4] = [
    (RESUME, &[(1, Pushed(8)), (3, Popping(&[RBX]))]),
    (
        SUSPEND,
        &[
            (1, Pushed(8)),
            (2, Pushed(16)),
            (9, Pushed(16)),
            (10, Pushed(24)),
            (13, Pushed(24)),
            (16, AtParentRbp),
            (17, AtParentPc),
            (18, AtParentPc),
            (19, AtParentRbp),
            (23, AtParentRbp),
            (27, Popping(&[RBX, RBP])),
            (28, Popping(&[RBP])),
        ],
    ),
    (START, &[(0, AtParentPc), (1, AtParentRbp), (5, AtParentRbp), (9, AtParentRbp), (13, Linked)]),
    (FINISH, &[(0, AtParentRbp), (1, AtParentPc)]),
];

impl State {
    fn mend(self, row: Row) -> Row {
        let in_parent = |base: u8, offsets: &[i32], rbp: Rule| {
            let saved =
                [Rule::AtCfa(-8), rbp, Rule::Undefined, Rule::Undefined, Rule::Undefined, Rule::Undefined];
            Row {
                return_address: Rule::AtCfa(-16),
                saved,
                role: Role::Hidden,
                ..Row::from_chain(base, offsets)
            }
        };
        let (pushed, popping): (i32, &[u8]) = match self {
            Pushed(bytes) => (bytes, &[]),
            Popping(registers) => (8 * registers.len() as i32, registers),
            AtParentPc => return in_parent(RSP, &[16], Rule::Same),
            AtParentRbp => return in_parent(RSP, &[24], Rule::AtCfa(-24)),
            Linked => return in_parent(RSI, &[0, 24], Rule::AtCfa(-24)),
        };
        let slot = |register: u8| {
            popping.iter().position(|&popped| popped == register).map(|index| 8 * index as i32)
        };
        let cfa = match row.cfa.plain() {
            Some((RSP, offset)) => {
                Cfa::Chain(Chain { base: RSP, loads: 0, offsets: [offset.wrapping_add(pushed), 0, 0, 0] })
            }
            Some((base, offset)) => {
                slot(base).map_or(row.cfa, |slot| Row::from_chain(RSP, &[slot, offset]).cfa)
            }
            None => row.cfa,
        };
        let mut saved = row.saved;
        for (rule, register) in saved.iter_mut().zip([RBX, RBP]).filter(|(rule, _)| **rule == Rule::Same) {
            *rule = slot(register).map_or(Rule::Same, |slot| Rule::AtRegister(RSP, slot));
        }
        Row { cfa, saved, role: Role::Inner, ..row }
    }
}

fn mend(function: &mut Function, code: &[u8]) {
    let start = function.range().start;
    if code.starts_with(START) {
        // Without the mark, the parent's row is that of its `call`, where rbx is not yet to be popped.
        function.patch(function.range(), |row| Row { kind: Kind::Call, role: Role::Base, ..row });
    }
    for (sequence, gaps) in GAPS {
        for at in memchr::memmem::find_iter(code, sequence) {
            let address = start + at as u64;
            // A compiler's CFI would have a row for the first push or pop.
            let is_undescribed = function.starts.binary_search(&(address + 1)).is_err();
            if is_undescribed && (sequence != FINISH || ends_in_load_of_rsp(&code[..at])) {
                // One byte each, so that a return address still finds the row before it.
                gaps.iter().for_each(|&(offset, state)| {
                    function.patch(address + offset..address + offset + 1, |row| state.mend(row))
                });
            }
        }
    }
}

/// `mov rsp, [register]`, for which r12 and r13 take one more byte.
fn ends_in_load_of_rsp(code: &[u8]) -> bool {
    matches!(
        code,
        [.., 0x48 | 0x49, 0x8b, 0x20..=0x27] | [.., 0x49, 0x8b, 0x24, 0x24] | [.., 0x49, 0x8b, 0x65, 0]
    )
}

struct Corosensei {
    base_pc: u64,
}

pub(super) fn recognise(image: &Image) -> Option<Arc<dyn Runtime>> {
    let Some(start) = search_rust_code(image, START).next() else {
        return has_source_paths(image).then(|| Arc::new(Unrecognised) as Arc<dyn Runtime>);
    };
    Some(Arc::new(Corosensei { base_pc: start.wrapping_add(image.bias).wrapping_add(BASE_PC) }))
}

/// Whether a module has the paths that corosensei's panics name.
fn has_source_paths(image: &Image) -> bool {
    // Spelled out, they would make us look like corosensei too.
    let [name, file] = [":corosensei", ":src:coroutine.rs"].map(|part| part.replace(':', "/").into_bytes());
    let is_path = |at: u64| {
        image.elf.loaded_from(at).is_some_and(|rest| {
            memchr::memmem::find(&rest.bytes[..rest.bytes.len().min(64)], &file).is_some()
        })
    };
    may_be_rust(image) && image.elf.search(&name, |segment| !segment.writable).any(is_path)
}

/// A version whose stacks start otherwise.
struct Unrecognised;

impl Runtime for Unrecognised {
    fn name(&self) -> &'static str {
        "corosensei"
    }

    fn fibers(&self, target: &mut Stopped<'_>, module: &Module) -> Box<dyn Fibers> {
        target.warnings.push(format!(
            "the coroutines of {} are missing: it has a version of corosensei that is not recognised; use 0.3",
            module.name
        ));
        Box::new(Found::default())
    }
}

impl Runtime for Corosensei {
    fn name(&self) -> &'static str {
        "corosensei"
    }

    fn mender(&self) -> Option<Mender> {
        Some(Box::new(mend))
    }

    fn fibers(&self, target: &mut Stopped<'_>, module: &Module) -> Box<dyn Fibers> {
        let data: Vec<Range<u64>> = target
            .mappings()
            .iter()
            .filter(|mapping| mapping.is_data())
            .map(|mapping| mapping.range.clone())
            .collect();
        let resume_pcs = module.image.iter().flat_map(|image| {
            search_rust_code(image, SUSPEND)
                .map(|start| start.wrapping_add(image.bias).wrapping_add(RESUME_PC))
        });
        let resume_pcs: Vec<u64> = resume_pcs.collect();
        if resume_pcs.is_empty() {
            target.warnings.push(format!(
                "no coroutines of {} are listed: either none ever suspends, or its version of corosensei is not recognised; 0.3 is",
                module.name
            ));
            return Box::new(Found::default());
        }
        let (mut bases, mut suspensions) = (HashSet::<u64>::default(), HashSet::<u64>::default());
        for (address, pc) in target.find_words(&data, &resume_pcs.into_iter().chain([self.base_pc]).collect())
        {
            if pc == self.base_pc { &mut bases } else { &mut suspensions }.insert(address);
        }
        if suspensions.is_empty() {
            return Box::new(Found::default());
        }
        let copies = Copies::find(target, &data, &bases, &suspensions);
        Box::new(Found { suspended: copies.suspended(target, self.base_pc), ids: Vec::new() })
    }
}

/// The copies of `Coroutine` values that may be alive.
#[derive(Default)]
struct Copies {
    /// By `stack_ptr`: the best copy, and its `initial_stack_ptr`. A local that is never dropped may be
    /// in pieces, and so lack that.
    suspended: HashMap<u64, (Life, Option<u64>)>,
    /// By `initial_stack_ptr`, for each that has a whole copy anywhere: the best with no `stack_ptr`.
    ended: HashMap<u64, Life>,
}

impl Copies {
    /// `bases` and `suspensions` are the values that the two fields could have.
    fn find(
        target: &mut Stopped<'_>,
        data: &[Range<u64>],
        bases: &HashSet<u64>,
        suspensions: &HashSet<u64>,
    ) -> Self {
        let pointers = target.find_words(data, &bases.union(suspensions).copied().collect());
        let addresses: Vec<u64> = pointers.iter().map(|&(address, _)| address).collect();
        let mut lives = Lives::new(target, &addresses, bases.iter().copied());
        let (to_bases, to_suspensions): (Vec<_>, Vec<_>) =
            pointers.into_iter().partition(|(_, value)| bases.contains(value));
        let initial_at: HashMap<u64, u64> = to_bases.iter().copied().collect();
        // rustc orders the fields. Of those around `stack_ptr`, it is the one that is on the same stack.
        let fits = |distance: &i64| {
            let gaps = to_suspensions
                .iter()
                .filter_map(|&(at, sp)| initial_at.get(&at.wrapping_add_signed(*distance))?.checked_sub(sp));
            gaps.filter(|&gap| gap < 16 << 10).count()
        };
        // With nothing to go by, the last: that is how rustc orders them today.
        let distance = [24, -24, 16, 8, -8, -16].into_iter().max_by_key(fits).unwrap_or_default();

        // By `initial_stack_ptr`, where each whole copy is and its `stack_ptr`.
        let mut whole: HashMap<u64, Vec<(u64, u64)>> = HashMap::default();
        for batch in to_bases.chunks(BATCH) {
            target.memory.clear();
            target.memory.prefetch(
                batch.iter().map(|&(address, _)| address.wrapping_sub(24)..address.wrapping_add(32)),
            );
            for &(address, initial) in batch {
                let mut field = |offset: i64| target.memory.read_word(address.wrapping_add_signed(offset));
                let sp = field(-distance);
                let has_drop_fn = [-16, -8, 8, 16]
                    .into_iter()
                    .filter_map(field)
                    .any(|word| target.program.modules.is_code(word));
                if let Some(sp) = sp.filter(|sp| has_drop_fn && (*sp == 0 || suspensions.contains(sp))) {
                    whole
                        .entry(initial)
                        .or_default()
                        .extend((lives.at(address) > Life::Dead).then_some((address, sp)));
                }
            }
        }
        let in_dispute = whole.values().filter(|copies| copies.iter().any(|&(_, sp)| sp != copies[0].1));
        lives.find_vectors(target, data, in_dispute.flatten().map(|&(address, _)| address));

        let mut copies = Self::default();
        let in_frames = to_suspensions
            .iter()
            .filter(|&&(address, _)| lives.at(address) == Life::Frame)
            .map(|&(_, sp)| sp);
        let in_registers =
            target.threads.iter().flat_map(|(top, _)| (0..16).filter_map(|number| top.get(number)));
        let pieces = in_frames.chain(in_registers.filter(|sp| suspensions.contains(sp)));
        copies.suspended.extend(pieces.map(|sp| (sp, (Life::Frame, None))));
        for (initial, all) in whole {
            let ended = copies.ended.entry(initial).or_insert(Life::Dead);
            for (life, sp) in all.into_iter().map(|(address, sp)| (lives.at(address), sp)) {
                if sp == 0 {
                    *ended = life.max(*ended);
                } else if life > Life::Dead {
                    let best = copies.suspended.entry(sp).or_insert((life, None));
                    *best = (life.max(best.0), Some(initial));
                }
            }
        }
        copies
    }

    fn suspended(&self, target: &mut Stopped<'_>, base_pc: u64) -> Vec<Suspended> {
        let mut live: Vec<(u64, Life, Option<u64>)> =
            self.suspended.iter().map(|(&sp, &(life, initial))| (sp, life, initial)).collect();
        live.sort_unstable_by_key(|&(sp, ..)| Reverse(sp));
        let (mut walker, mut frames) = (Walker::default(), Vec::<Frame>::new());
        let mut by_base: HashMap<u64, ((Life, bool), Suspended)> = HashMap::default();
        for batch in live.chunks(BATCH) {
            target.memory.clear();
            target.memory.prefetch(
                batch
                    .iter()
                    .map(|&(sp, _, initial)| sp..initial.unwrap_or(0).clamp(sp + 24, sp + 2048) + 128),
            );
            for &(sp, life, initial) in batch {
                let Some([pc, rbx, rbp]) = target.memory.read_words(sp) else { continue };
                // As it was just before the switch, where the CFI holds.
                let mut registers = Registers::interrupted(pc.wrapping_sub(RESUME_PC), sp + 24);
                registers.set(RBX, rbx);
                registers.set(RBP, rbp);
                let modules = &target.program.modules;
                let end = walker.walk_suspended(
                    modules,
                    &mut target.memory,
                    registers,
                    initial.map_or(0, |initial| initial + 8),
                    &mut frames,
                );
                let Some(first_base) = frames.iter().find(|frame| frame.address == base_pc) else {
                    continue;
                };
                let root_sp =
                    initial.filter(|_| end.is_complete()).map_or(first_base.sp, |initial| initial + 8);
                let is_stray_piece = initial.is_none() && self.ended.contains_key(&(root_sp - 8));
                if is_stray_piece
                    || target.runs_on(root_sp..root_sp + 1)
                    || target.runs_on(sp..first_base.sp + 1)
                {
                    continue;
                }
                // A later call leaves its return address where rbp was. Failing that, the highest is the
                // latest, since deeper frames that have returned are not written over.
                let rank = (life, !modules.is_code(rbp));
                let suspended = Suspended {
                    registers: Some(registers),
                    root_sp,
                    debugger_pc: Some(pc.wrapping_add(SUSPEND.len() as u64 - RESUME_PC)),
                    stale_link: parent_link(target, root_sp, &frames),
                    ..Suspended::default()
                };
                if by_base.get(&root_sp).is_none_or(|(best, _)| rank > *best) {
                    by_base.insert(root_sp, (rank, suspended));
                }
            }
        }
        let ended = |root_sp: u64| self.ended.get(&(root_sp - 8)).copied().unwrap_or(Life::Dead);
        by_base.retain(|&root_sp, ((life, _), _)| *life >= ended(root_sp));
        let unsure = by_base.iter().filter(|&(&root_sp, ((life, _), _))| *life == ended(root_sp)).count();
        if unsure > 0 {
            target.warnings.push(format!(
                "{unsure} of the corosensei coroutines listed may have finished: memory has both a suspended and a finished `Coroutine` for each stack"
            ));
        }
        by_base.into_values().map(|(_, suspended)| suspended).collect()
    }
}

/// It is above the closure, whose size is not known, and below the address of the entry function.
fn parent_link(target: &mut Stopped<'_>, root_sp: u64, frames: &[Frame]) -> Option<u64> {
    let entry = frames[frames.iter().position(|frame| frame.sp == root_sp)?.checked_sub(1)?].instruction();
    let (table, bias) = target.program.modules.find(entry)?;
    let start = table.function_start(entry.wrapping_sub(bias))?.wrapping_add(bias);
    (root_sp..root_sp + MAX_CLOSURE).step_by(16).find(|link| target.memory.read_word(link + 8) == Some(start))
}
