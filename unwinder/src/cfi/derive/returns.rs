//! Finds the calls that never return. What follows such a call belongs to another path, often of another function.

use foldhash::{HashMap, HashSet};
use object::{Object, ObjectSymbol, ObjectSymbolTable, SymbolIndex};

use super::code::{Code, Mark, Transfer};
use crate::x86::{self, Flow};

/// Functions of the C and C++ libraries that never return, by a part of the name or by the whole.
const FATAL_PARTS: [&str; 7] =
    ["__throw_", "__cxa_throw", "__cxa_rethrow", "__cxa_bad_", "longjmp", "_chk_fail", "_assert_fail"];
const FATAL_NAMES: [&str; 12] = [
    "abort",
    "exit",
    "_exit",
    "_Exit",
    "quick_exit",
    "pthread_exit",
    "err",
    "errx",
    "_Unwind_Resume",
    "__cxa_call_unexpected",
    "__cxa_call_terminate",
    "_ZSt9terminatev",
];
/// A callee is taken never to return if at least one of this many calls to it is the last instruction of a function.
const CALLS_PER_LAST_CALL: usize = 8;

/// Where a call or a jump leads, past any PLT stub.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Callee {
    At(u64),
    /// A function of another module, by the entry of the GOT.
    Import {
        slot: u64,
        is_fatal: bool,
    },
    Unknown,
}

/// Gives [`Mark::LastCall`] to each call that does not return.
pub(super) fn mark_last_calls(code: &mut Code<'_>, transfers: &[Transfer]) {
    let callees = callees(code, transfers);
    let calls =
        || transfers.iter().zip(&callees).filter(|(it, _)| it.flow.is_call() || it.flow == Flow::SystemCall);
    let mut counts: HashMap<Callee, (usize, usize)> = HashMap::default();
    for (call, &callee) in calls() {
        let (all, last) = counts.entry(callee).or_default();
        *all += 1;
        if ends_function(code, call.next()) {
            *last += 1;
            code.mark(call.address, Mark::LastCall);
        }
    }
    let is_fatal = |callee: Callee, (all, last): (usize, usize)| match callee {
        Callee::Unknown => false,
        Callee::Import { is_fatal: true, .. } => true,
        _ if last * CALLS_PER_LAST_CALL >= all => true,
        Callee::At(address) if !code.contains(address) => {
            code.table.function_range(address).is_some_and(|it| !x86::can_return(&code.table.elf, it))
        }
        _ => false,
    };
    let fatal: HashSet<Callee> = counts
        .into_iter()
        .filter(|&(callee, count)| is_fatal(callee, count))
        .map(|(callee, _)| callee)
        .collect();
    let graph = Graph { code, transfers, callees: &callees, fatal: &fatal };
    let returns = graph.reaches_return();
    let never_returns =
        |callee: Callee| fatal.contains(&callee) || graph.first_of(callee).is_some_and(|it| !returns[it]);
    let last =
        Vec::from_iter(calls().filter(|&(_, &callee)| never_returns(callee)).map(|(call, _)| call.address));
    last.into_iter().for_each(|address| code.mark(address, Mark::LastCall));
}

/// Whether another function seems to start at `address`, or after padding there.
fn ends_function(code: &Code<'_>, address: u64) -> bool {
    let next = code.after_padding(address);
    let marks = code.marks(next);
    // Within a function only the target of a jump is aligned. Unoptimised code has single `nop`s for other reasons.
    let is_aligned = next > address + 1 && next.is_multiple_of(16) && !marks.has(Mark::JumpTarget);
    !code.contains(next) || marks.has(Mark::Entry) || is_aligned
}

/// The callee or the target of each transfer.
fn callees(code: &Code<'_>, transfers: &[Transfer]) -> Vec<Callee> {
    let direct = |transfer: &Transfer| match transfer.flow {
        Flow::Call(target) => target,
        flow => flow.jump_target(),
    };
    let slot = |transfer: &Transfer| match direct(transfer) {
        Some(target) => code.table.stub(target)?.slot,
        None => Some(transfer.slot).filter(|&slot| slot != 0),
    };
    let slots = Vec::from_iter(transfers.iter().map(slot));
    let behind_slots = behind_slots(code, slots.iter().flatten().copied().collect());
    let callee = |(transfer, slot): (&Transfer, Option<u64>)| match slot {
        Some(slot) => behind_slots.get(&slot).copied(),
        None => direct(transfer).map(Callee::At),
    };
    transfers.iter().zip(slots).map(|it| callee(it).unwrap_or(Callee::Unknown)).collect()
}

/// What the loader puts in each of these entries of the GOT.
fn behind_slots(code: &Code<'_>, slots: HashSet<u64>) -> HashMap<u64, Callee> {
    let elf = &code.table.elf;
    let Some(object) = elf.object().filter(|_| !slots.is_empty()) else { return HashMap::default() };
    let callee = |[slot, info, addend]: [u64; 3]| {
        if info as u32 == object::elf::R_X86_64_RELATIVE.0 {
            return Some((slot, Callee::At(addend)));
        }
        let symbol =
            object.dynamic_symbol_table()?.symbol_by_index(SymbolIndex((info >> 32) as usize)).ok()?;
        let name = symbol.name().ok()?;
        let is_fatal = FATAL_NAMES.contains(&name) || FATAL_PARTS.iter().any(|part| name.contains(part));
        let is_own = symbol.is_definition() && !is_fatal;
        Some((slot, if is_own { Callee::At(symbol.address()) } else { Callee::Import { slot, is_fatal } }))
    };
    elf.relocations().filter(|[slot, ..]| slots.contains(slot)).filter_map(callee).collect()
}

/// The control flow of all the code. A node is a transfer, and stands for the instructions that lead up to it.
struct Graph<'a> {
    code: &'a Code<'a>,
    transfers: &'a [Transfer],
    callees: &'a [Callee],
    fatal: &'a HashSet<Callee>,
}

impl Graph<'_> {
    /// The first transfer that `callee` comes to, if the callee is in the code.
    fn first_of(&self, callee: Callee) -> Option<usize> {
        let Callee::At(address) = callee else { return None };
        let index = self.transfers.partition_point(|it| it.address < address);
        let rest = self.code.from(address).0.len() as u64;
        self.transfers.get(index).filter(|it| it.address - address < rest).map(|_| index)
    }

    /// Whether a path leads from each transfer to a return. Code that is unknown is taken to return.
    fn reaches_return(&self) -> Vec<bool> {
        // How many more of its successors must return before a transfer does, and each edge as (successor, transfer).
        let (mut missing, mut edges) = (vec![0_u8; self.transfers.len()], Vec::<(u32, u32)>::new());
        for (index, (transfer, &callee)) in self.transfers.iter().zip(self.callees).enumerate() {
            let (target, next) =
                (self.first_of(callee), Some(index + 1).filter(|&it| it < self.transfers.len()));
            let is_dead_end =
                self.fatal.contains(&callee) || self.code.marks(transfer.address).has(Mark::LastCall);
            missing[index] = match transfer.flow {
                Flow::Stop => u8::MAX,
                Flow::Call(_) | Flow::SystemCall | Flow::Jump(_) if is_dead_end => u8::MAX,
                Flow::Call(_) | Flow::SystemCall => u8::from(target.is_some()) + u8::from(next.is_some()),
                _ => u8::from(target.is_some()),
            };
            let successors = target.into_iter().chain(next.filter(|_| transfer.flow.falls_through()));
            edges.extend(successors.map(|successor| (successor as u32, index as u32)));
        }
        edges.sort_unstable();
        let mut pending = Vec::from_iter((0..missing.len() as u32).filter(|&it| missing[it as usize] == 0));
        while let Some(successor) = pending.pop() {
            let from = &edges[edges.partition_point(|&(it, _)| it < successor)..];
            for &(_, index) in from.iter().take_while(|&&(it, _)| it == successor) {
                let count = &mut missing[index as usize];
                if *count == 1 {
                    pending.push(index);
                }
                *count = count.saturating_sub(1);
            }
        }
        missing.into_iter().map(|count| count == 0).collect()
    }
}
