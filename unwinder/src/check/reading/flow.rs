//! Follows every path through one function.
//!
//! The function is cut into basic blocks. Each block's starting state is what holds on all paths into it, so
//! blocks are run again until no state changes. The verdicts of each block's last run are the result.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic};

use super::operation::{CALLER_SAVED, Flow, Operation, classify};
use super::state::{State, Verdict};
use crate::cfi::row::Row;
use crate::cfi::{Function, scratch};
use crate::check::late::is_compilers_fault;
use crate::check::problem::Problem;
use crate::check::{Report, decode};
use crate::target::modules::Image;

struct Node {
    address: u64,
    operation: Operation,
    flow: Flow,
    /// The index of its row.
    row: usize,
    is_filler: bool,
    /// The index of the instruction that it jumps to, in this function.
    target: Option<usize>,
    /// Something jumps here, or nothing leads here.
    starts_block: bool,
    /// For the start of a block, what is known on every path to it so far.
    state: Option<Box<State>>,
    runs: u32,
    reached: bool,
    undecided: bool,
}

/// Keeps its buffers from one function to the next.
pub(super) struct Analyser {
    info: InstructionInfoFactory,
    nodes: Vec<Node>,
    /// The blocks to go through again. Taking the first of them settles most in one round.
    pending: BinaryHeap<Reverse<usize>>,
}

impl Default for Analyser {
    fn default() -> Self {
        Self { info: InstructionInfoFactory::new(), nodes: Vec::new(), pending: BinaryHeap::new() }
    }
}

impl Analyser {
    /// Adds to the counts of `report`, and returns the problems by address.
    pub fn analyse(
        &mut self,
        image: &Image,
        instructions: &[Instruction],
        function: &Function,
        report: &mut Report,
    ) -> Vec<(u64, Problem)> {
        self.lay_out(instructions, function);
        // Assembly may call code that keeps registers which the ABI does not.
        for (node, instruction) in self
            .nodes
            .iter_mut()
            .zip(instructions)
            .filter(|(node, _)| matches!(node.operation, Operation::Call))
        {
            if let Some((base, _)) = function.rows[node.row]
                .cfa
                .plain()
                .filter(|&(base, _)| u32::from(CALLER_SAVED) >> base & 1 == 1)
                && let Some(callee) = decode::target(instruction)
                && (is_private_entry(image, callee) || scratch::leaves_alone(&image.elf, callee, base))
            {
                node.operation = Operation::Compute(CALLER_SAVED & !(1 << base));
            }
        }
        // Where a function has data among its code, only what is jumped to can be taken for code.
        let seeds = if instructions.iter().any(Instruction::is_invalid) { 1 } else { self.nodes.len() };
        let is_frameless = |node: &Node| function.rows[node.row].cfa.is_frameless();
        let has_frameless_table = self
            .nodes
            .iter()
            .zip(instructions)
            .any(|(node, it)| it.flow_control() == FlowControl::IndirectBranch && is_frameless(node));
        // What is known at a loop's head only shrinks, so only a block's last run counts.
        let mut verdicts: Vec<((usize, u32), usize, Verdict)> = Vec::new();
        for seed in 0..seeds.min(self.nodes.len()) {
            let node = &mut self.nodes[seed];
            // Unoptimised code has dead blocks, which get the rule of a function's start wherever they are.
            let is_dead =
                node.is_filler || (!node.operation.moves_rsp() && !has_frameless_table && is_frameless(node));
            if !node.reached && (seed == 0 || !is_dead) {
                let mut state = Box::new(State::from_row(&function.rows[node.row]));
                node.undecided = state.conform(&function.rows[node.row], false).undecided;
                (node.starts_block, node.state) = (true, Some(state));
                self.pending.push(Reverse(seed));
            }
            while let Some(Reverse(start)) = self.pending.pop() {
                if self.pending.peek() != Some(&Reverse(start)) {
                    self.nodes[start].runs += 1;
                    let run = (start, self.nodes[start].runs);
                    self.run_block(image, start, &function.rows, &mut |at, verdict| {
                        verdicts.push((run, at, verdict))
                    });
                }
            }
        }
        verdicts.retain(|&((start, run), ..)| run == self.nodes[start].runs);

        let mut problems: Vec<(u64, Problem)> = Vec::new();
        for (_, at, Verdict { problem, undecided }) in verdicts {
            self.nodes[at].undecided |= undecided && problem.is_none();
            problems.extend(problem.map(|problem| (self.nodes[at].address, problem)));
        }
        problems.sort_by_key(|&(address, _)| address);
        for node in self.nodes.iter().filter(|node| node.reached || !node.is_filler) {
            *if node.reached && !node.undecided { &mut report.checked } else { &mut report.undecided } += 1;
        }
        problems
    }

    /// The address after the first instruction that changes rsp, if these look like code.
    pub fn first_move_of_rsp(&mut self, instructions: &[Instruction]) -> Option<u64> {
        let at = instructions
            .iter()
            .position(|instruction| classify(instruction, |_| false, &mut self.info).0.moves_rsp());
        let at = at.filter(|_| !instructions.iter().any(Instruction::is_invalid))?;
        Some(instructions.get(at + 1).unwrap_or(&instructions[at]).ip())
    }

    fn lay_out(&mut self, instructions: &[Instruction], function: &Function) {
        self.nodes.clear();
        let Some(&start) = function.starts.first() else { return };
        let inner: Range<u64> = start.saturating_add(1)..function.end;
        let mut row = 0;
        for instruction in instructions {
            while function.starts.get(row + 1).is_some_and(|&next| next <= instruction.ip()) {
                row += 1;
            }
            let is_subroutine = |address: u64| {
                function.row(address).is_some_and(|row| decode::calls_subroutine(instruction, row))
            };
            let is_inner = |address: u64| inner.contains(&address) && !is_subroutine(address);
            let (operation, flow) = classify(instruction, is_inner, &mut self.info);
            let (address, is_filler) = (instruction.ip(), decode::is_filler(instruction));
            let (target, starts_block, state, runs, reached, undecided) = Default::default();
            self.nodes.push(Node {
                address,
                operation,
                flow,
                row,
                is_filler,
                target,
                starts_block,
                state,
                runs,
                reached,
                undecided,
            });
        }
        for at in 0..self.nodes.len() {
            if let Flow::Branch(to) | Flow::Jump(to) = self.nodes[at].flow
                && let Ok(target) = self.nodes.binary_search_by_key(&to, |node| node.address)
            {
                (self.nodes[at].target, self.nodes[target].starts_block) = (Some(target), true);
            }
            // Nothing changes in a call. If the next row differs, this one does not return.
            // Nor does gcc's `nop` before a landing pad at the start of a function's cold part ever run.
            if self.nodes[at].flow == Flow::MaybeNext || (at == 0 && self.nodes[at].is_filler) {
                let next = instructions[at + 1..].iter().position(|it| it.mnemonic() != Mnemonic::Nop);
                if next.is_none_or(|next| {
                    function.rows[self.nodes[at + 1 + next].row] != function.rows[self.nodes[at].row]
                }) {
                    self.nodes[at].flow = Flow::Stop;
                }
            }
        }
    }

    /// Calls `judge` for each edge between instructions that is not plainly right.
    fn run_block(
        &mut self,
        image: &Image,
        start: usize,
        rows: &[Row],
        judge: &mut dyn FnMut(usize, Verdict),
    ) {
        let Some(mut state) = self.nodes[start].state.as_deref().cloned() else { return };
        // Most instructions change nothing that their row depends on, and need no second look.
        let mut all_is_well = false;
        for at in start.. {
            self.nodes[at].reached = true;
            let Node { operation, flow, target, row, .. } = self.nodes[at];
            // A `ret` to an address that was just put there is a jump.
            let after_store = at > 0
                && matches!(self.nodes[at - 1].operation, Operation::Push { .. } | Operation::Store { .. });
            if let Some(problem) =
                state.contradiction(operation, flow == Flow::Return && !after_store, &rows[row])
            {
                judge(at, Verdict { problem: Some(problem), undecided: false });
            }
            let may_disagree = state.apply(operation, &rows[row]) || !all_is_well;
            let mut follow = |nodes: &[Node], state: &mut State, to: usize| {
                if !may_disagree && nodes[to].row == row {
                    return true;
                }
                let (next, address) = (&rows[nodes[to].row], nodes[to].address);
                // A row that is only late must not be believed, or the rows that catch up would seem wrong.
                let verdict = match state
                    .wrong_cfa(next)
                    .filter(|&problem| is_compilers_fault(image, address, problem))
                {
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
                self.join(to, &branch);
            }
            if matches!(flow, Flow::Jump(_) | Flow::Return | Flow::Stop) || at + 1 == self.nodes.len() {
                return;
            }
            all_is_well = follow(&self.nodes, &mut state, at + 1);
            if self.nodes[at + 1].starts_block {
                return self.join(at + 1, &state);
            }
        }
    }

    fn join(&mut self, start: usize, state: &State) {
        let known = &mut self.nodes[start].state;
        if known.as_mut().is_none_or(|known| known.merge(state)) {
            known.get_or_insert_with(|| Box::new(state.clone()));
            self.pending.push(Reverse(start));
        }
    }
}

/// A stub of the PLT is in the middle of its FDE too, and starts with `jmp` or `endbr64`.
fn is_private_entry(image: &Image, address: u64) -> bool {
    image.table.function_start(address).is_some_and(|start| start != address)
        && image
            .elf
            .loaded_from(address)
            .is_some_and(|rest| !matches!(rest.bytes[..], [0xff, 0x25, ..] | [0xf3, 0x0f, 0x1e, ..]))
}
