//! Follows every path through one function.
//!
//! The function is cut into basic blocks. A block's starting state is what is true on all paths into the block, so
//! blocks are run again until no state changes. The verdicts of each block's last run are the result.

use iced_x86::{Instruction, Mnemonic};

use super::state::{self, FrameModel, Verdict};
use crate::cfi::row::{RSP, Row};
use crate::cfi::{Function, scratch};
use crate::check::late::is_compilers_fault;
use crate::check::problem::Problem;
use crate::check::{Report, decode};
use crate::target::modules::Image;
use crate::x86::{self, Effects, Flow, Operand, Operation, RegisterSet, Worklist};

struct Node {
    address: u64,
    operation: Operation,
    flow: Flow,
    /// The index of the instruction's row.
    row: usize,
    is_filler: bool,
    /// The index of the instruction that this one jumps to, in the same function.
    target: Option<usize>,
    /// A basic block starts here, because this is a jump's target or because no known path leads here.
    starts_block: bool,
    /// How many times the analysis has gone through the block that starts here.
    runs: u32,
    reached: bool,
    undecided: bool,
}

struct Analysis<'a> {
    image: &'a Image,
    rows: &'a [Row],
    nodes: Vec<Node>,
    /// The dataflow solver. A block is identified by the index of its first node.
    blocks: Worklist<FrameModel>,
}

/// Checks one function's rows against its instructions. Returns the problems by address, and adds to `report`'s counts.
pub(super) fn analyse(image: &Image, function: &Function, report: &mut Report) -> Vec<(u64, Problem)> {
    let (instructions, rows) = (x86::decode_range(&image.elf, function.range()), &function.rows[..]);
    let mut analysis =
        Analysis { image, rows, nodes: lay_out(image, &instructions, function), blocks: Worklist::new() };
    // A seed is an instruction from which paths are followed. If data is mixed with the code, the first is the only safe one.
    let seeds = if instructions.iter().any(Instruction::is_invalid) { 1 } else { instructions.len() };
    let is_frameless = |node: &Node| rows[node.row].cfa.is_frameless();
    let has_frameless_table = analysis.nodes.iter().any(|it| it.flow == Flow::Jump(None) && is_frameless(it));
    // A later run of a block may find that less is known, so verdicts are tagged (block, run) and only the last run's are kept.
    let mut verdicts: Vec<((usize, u32), usize, Verdict)> = Vec::new();
    for seed in 0..seeds.min(analysis.nodes.len()) {
        let node = &mut analysis.nodes[seed];
        // Do not start at padding or at dead code. Unoptimised code has dead blocks, whose rule is that of a function's start.
        let is_dead =
            || node.is_filler || (!moves_rsp(node.operation) && !has_frameless_table && is_frameless(node));
        if node.reached || (seed > 0 && is_dead()) {
            continue;
        }
        let mut state = FrameModel::from_row(&rows[node.row]);
        (node.undecided, node.starts_block) = (state.conform(&rows[node.row], false).undecided, true);
        analysis.blocks.reach(seed as u64, &state);
        while let Some((start, state)) = analysis.blocks.pop() {
            let start = start as usize;
            analysis.nodes[start].runs += 1;
            let run = (start, analysis.nodes[start].runs);
            analysis.run_block(start, state, &mut |at, verdict| verdicts.push((run, at, verdict)));
        }
    }
    let mut nodes = analysis.nodes;
    verdicts.retain(|&((start, run), ..)| run == nodes[start].runs);

    let mut problems: Vec<(u64, Problem)> = Vec::new();
    for (_, at, Verdict { problem, undecided }) in verdicts {
        nodes[at].undecided |= undecided && problem.is_none();
        problems.extend(problem.map(|problem| (nodes[at].address, problem)));
    }
    problems.sort_by_key(|&(address, _)| address);
    for node in nodes.iter().filter(|node| node.reached || !node.is_filler) {
        *if node.reached && !node.undecided { &mut report.checked } else { &mut report.undecided } += 1;
    }
    problems
}

fn moves_rsp(operation: Operation) -> bool {
    operation.writes().contains(RSP)
}

/// The address after the first instruction that changes rsp, if the instructions look like code.
pub(super) fn first_move_of_rsp(instructions: &[Instruction]) -> Option<u64> {
    let is_move = |it: &Instruction| Flow::of(it).falls_through() && moves_rsp(Operation::of(it));
    let looks_like_code = !instructions.iter().any(Instruction::is_invalid);
    let at = instructions.iter().position(is_move).filter(|_| looks_like_code)?;
    Some(instructions.get(at + 1).unwrap_or(&instructions[at]).ip())
}

fn lay_out(image: &Image, instructions: &[Instruction], function: &Function) -> Vec<Node> {
    let (mut nodes, mut row) = (Vec::<Node>::with_capacity(instructions.len()), 0);
    for instruction in instructions {
        while function.starts.get(row + 1).is_some_and(|&next| next <= instruction.ip()) {
            row += 1;
        }
        let (operation, flow) = match Flow::of(instruction) {
            Flow::Call(Some(callee)) => direct_call(image, function, row, instruction, callee),
            flow @ (Flow::Return | Flow::Stop) => (Operation::Other(Effects::default()), flow),
            flow => (Operation::of(instruction), flow),
        };
        nodes.push(Node {
            address: instruction.ip(),
            operation,
            flow,
            row,
            is_filler: x86::is_filler(instruction),
            target: None,
            starts_block: false,
            runs: 0,
            reached: false,
            undecided: false,
        });
    }
    for at in 0..nodes.len() {
        if let Some(to) = nodes[at].flow.jump_target()
            && let Ok(target) = nodes.binary_search_by_key(&to, |node| node.address)
        {
            (nodes[at].target, nodes[target].starts_block) = (Some(target), true);
        }
        // A call leaves the frame as it was, so if the next row differs, take it that the call does not return.
        // Treat a function's leading `nop` likewise: gcc puts one, which never runs, before a landing pad in a cold part.
        if matches!(nodes[at].flow, Flow::Call(_) | Flow::SystemCall) || (at == 0 && nodes[at].is_filler) {
            let next = instructions[at + 1..].iter().position(|it| it.mnemonic() != Mnemonic::Nop);
            if next.is_none_or(|next| function.rows[nodes[at + 1 + next].row] != function.rows[nodes[at].row])
            {
                nodes[at].flow = Flow::Stop;
            }
        }
    }
    nodes
}

/// The operation and the flow of a direct call to `callee`. `row` is the index of the row at `call`.
fn direct_call(
    image: &Image,
    function: &Function,
    row: usize,
    call: &Instruction,
    callee: u64,
) -> (Operation, Flow) {
    let is_inner = callee != function.range().start && function.range().contains(&callee);
    // A call into the same function that is not to a subroutine, as in a retpoline, is just a push and a jump.
    if is_inner && !function.row(callee).is_some_and(|row| decode::calls_subroutine(call, row)) {
        return (Operation::Push(Operand::Other, 8), Flow::Jump(Some(callee)));
    }
    // Hand-written code may base its CFA on a caller-saved register that it knows the callee keeps. Let that one survive.
    if let Some((base, _)) = function.rows[row].cfa.plain()
        && RegisterSet::CALLER_SAVED.contains(base)
        && (is_private_entry(image, callee) || scratch::leaves_alone(&image.elf, callee, base))
    {
        let written = RegisterSet(RegisterSet::CALLER_SAVED.0 & !(1 << base));
        return (Operation::Other(Effects { written, ..Effects::default() }), Flow::Call(Some(callee)));
    }
    (Operation::Call, Flow::Call(Some(callee)))
}

impl Analysis<'_> {
    /// Interprets the block at node `start`. Calls `judge` for each node whose row is wrong, or undecided, when it is reached.
    fn run_block(&mut self, start: usize, mut state: FrameModel, judge: &mut dyn FnMut(usize, Verdict)) {
        let (image, rows) = (self.image, self.rows);
        // Whether the current row was found right. If so, it is not compared again until an instruction affects it.
        let mut all_is_well = false;
        for at in start.. {
            self.nodes[at].reached = true;
            let Node { operation, flow, target, row, .. } = self.nodes[at];
            // A `ret` to an address that was just put there is a jump.
            let is_store = |node: &Node| {
                matches!(node.operation, Operation::Push(..))
                    || state::stored_register(node.operation).is_some()
            };
            let after_store = flow == Flow::Return && at > 0 && is_store(&self.nodes[at - 1]);
            let returns = flow == Flow::Return && !after_store;
            if let Some(problem) = state.contradiction(operation, returns, &rows[row]) {
                judge(at, Verdict { problem: Some(problem), undecided: false });
            }
            let may_disagree = state.apply(operation, &rows[row]) || !all_is_well;
            let mut follow = |nodes: &[Node], state: &mut FrameModel, to: usize| {
                if !may_disagree && nodes[to].row == row {
                    return true;
                }
                let (next, address) = (&rows[nodes[to].row], nodes[to].address);
                // Report a row whose directive LLVM placed late, but do not adopt it, or the next rows would seem wrong.
                let late = state.wrong_cfa(next).filter(|&it| is_compilers_fault(image, address, it));
                let verdict = match late {
                    Some(problem) => Verdict { problem: Some(problem), undecided: false },
                    None => state.conform(next, nodes[to].row != row && next.cfa != rows[row].cfa),
                };
                let is_well = !verdict.undecided && verdict.problem.is_none();
                if !is_well {
                    judge(to, verdict);
                }
                is_well
            };
            if let Some(to) = target {
                let mut branch = state.clone();
                follow(&self.nodes, &mut branch, to);
                self.blocks.reach(to as u64, &branch);
            }
            if !flow.falls_through() || at + 1 == self.nodes.len() {
                return;
            }
            all_is_well = follow(&self.nodes, &mut state, at + 1);
            if self.nodes[at + 1].starts_block {
                return self.blocks.reach(at as u64 + 1, &state);
            }
        }
    }
}

/// Whether `address` is a local entry point in the middle of an FDE. A PLT stub, which starts with `jmp` or `endbr64`, is not.
fn is_private_entry(image: &Image, address: u64) -> bool {
    let is_stub = |code: &[u8]| matches!(code, [0xff, 0x25, ..] | [0xf3, 0x0f, 0x1e, ..]);
    image.table.function_start(address).is_some_and(|start| start != address)
        && image.elf.loaded_from(address).is_some_and(|rest| !is_stub(&rest.bytes))
}
