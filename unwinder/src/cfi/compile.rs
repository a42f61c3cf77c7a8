//! Turns one FDE into rows, by running its instructions.
//!
//! gimli has an interpreter too, but refuses what DWARF forbids and real libraries do: setting the CFA's register
//! or offset while an expression gives the CFA. Like libgcc and gdb, we store them beside the expression.

use gimli::{
    BaseAddresses, CallFrameInstruction, CommonInformationEntry, FrameDescriptionEntry, Operation, Register,
    UnwindExpression, UnwindSection,
};

use super::row::{Cfa, Chain, Expression, Kind, RIP, RSP, Role, Row, Rule, SAVED, UCONTEXT};
use super::{ENCODING, Reader};

/// The rows of one FDE.
#[derive(Clone, Default)]
pub(crate) struct Function {
    /// Where each row starts, in order.
    pub starts: Vec<u64>,
    pub rows: Vec<Row>,
    /// Where the last row ends.
    pub end: u64,
    /// The CFI could not be read from `end` on.
    pub damaged: bool,
}

impl Function {
    /// The row that covers `address`, which must be below `end`.
    pub fn row(&self, address: u64) -> Option<&Row> {
        self.rows.get(self.starts.partition_point(|&start| start <= address).wrapping_sub(1))
    }
}

#[cfg(feature = "inspect")]
impl Function {
    pub fn range(&self) -> std::ops::Range<u64> {
        self.starts.first().map_or(self.end, |&start| start)..self.end
    }

    /// Attaches `program` to the rows if the function sets up a frame and never pops it, which suggests that the function
    /// never returns, like a fiber's entry function. Skips rows that have a program or an undefined return address.
    pub fn add_program_if_frame_is_never_popped(&mut self, program: &'static super::program::UnwindProgram) {
        let has_frame =
            |row: &Row| row.kind == Kind::Call && row.cfa.plain().is_some() && !row.cfa.is_frameless();
        if self.rows.len() > 1 && self.rows[1..].iter().all(has_frame) {
            let returning = self.rows.iter_mut().filter(|row| row.return_address != Rule::Undefined);
            returning.for_each(|row| row.program = row.program.or(Some(program)));
        }
    }

    /// Builds a function from pairs of a start address and a row, sorted by address.
    pub fn from_rows(rows: impl IntoIterator<Item = (u64, Row)>, end: u64) -> Self {
        let (starts, rows) = rows.into_iter().unzip();
        Self { starts, rows, end, damaged: false }
    }

    /// Applies `change` to the rows in `addresses`, splitting rows at both ends. Ignores addresses outside the function.
    pub fn patch(&mut self, addresses: std::ops::Range<u64>, change: impl Fn(Row) -> Row) {
        for edge in [addresses.start, addresses.end] {
            if let Err(index @ 1..) = self.starts.binary_search(&edge)
                && edge < self.end
            {
                self.starts.insert(index, edge);
                self.rows.insert(index, self.rows[index - 1]);
            }
        }
        let rows = self.starts.iter().zip(&mut self.rows);
        for (_, row) in rows.filter(|(start, _)| addresses.contains(start)) {
            *row = change(*row);
        }
    }
}

/// How deeply `DW_CFA_remember_state` may nest.
const MAX_REMEMBERED: usize = 64;

/// The rules that the CFI instructions have set so far.
#[derive(Clone, Copy)]
struct RuleSet {
    cfa_register: Register,
    cfa_offset: i64,
    /// If set, gives the CFA in place of the register and offset.
    cfa_expression: Option<UnwindExpression<usize>>,
    /// The rules for the return address, rsp, and then the registers of [`SAVED`].
    rules: [Rule; 8],
}

impl RuleSet {
    /// The rules before any instruction. The return address is `Invalid`, since `Undefined` would mark the outermost frame.
    const START: Self = {
        let mut rules = [Rule::Same; 8];
        (rules[0], rules[1]) = (Rule::Invalid, Rule::IsCfa(0));
        Self { cfa_register: Register(0), cfa_offset: 0, cfa_expression: None, rules }
    };
}

/// Runs the instructions of a CIE and then of an FDE.
struct Machine {
    state: RuleSet,
    /// The rules after the CIE's instructions, which `DW_CFA_restore` goes back to.
    initial: RuleSet,
    remembered: Vec<RuleSet>,
}

pub(super) struct Compiler<'a, S> {
    pub section: S,
    pub bytes: &'a [u8],
    pub bases: &'a BaseAddresses,
    pub in_debug_frame: bool,
}

impl<'a, S: UnwindSection<Reader<'a>>> Compiler<'a, S> {
    pub fn compile(&self, offset: usize) -> Function {
        let mut function = Function::default();
        let fde = self.section.fde_from_offset(self.bases, offset.into(), S::cie_from_offset);
        function.damaged = fde.ok().and_then(|fde| self.add_rows(&fde, &mut function)).is_none();
        function
    }

    fn add_rows(&self, fde: &FrameDescriptionEntry<Reader<'a>>, function: &mut Function) -> Option<()> {
        let cie = fde.cie();
        let mut machine = Machine { state: RuleSet::START, initial: RuleSet::START, remembered: Vec::new() };
        let mut instructions = cie.instructions(&self.section, self.bases);
        while let Some(instruction) = instructions.next().ok()? {
            self.execute(&mut machine, instruction, cie)?;
        }
        machine.initial = machine.state;

        let mut start = fde.initial_address();
        let mut instructions = fde.instructions(&self.section, self.bases);
        loop {
            let next = match instructions.next().ok()? {
                Some(CallFrameInstruction::AdvanceLoc { delta }) => {
                    Some(start.checked_add(u64::from(delta).checked_mul(cie.code_alignment_factor())?)?)
                }
                Some(CallFrameInstruction::SetLoc { address }) if address < start => return None,
                Some(CallFrameInstruction::SetLoc { address }) => Some(address),
                Some(other) => {
                    self.execute(&mut machine, other, cie)?;
                    continue;
                }
                None => None,
            };
            let end = next.unwrap_or(u64::MAX).min(fde.end_address());
            if start < end {
                let row = self.row(&machine.state, fde.is_signal_trampoline())?;
                if function.rows.last() != Some(&row) {
                    function.starts.push(start);
                    function.rows.push(row);
                }
                function.end = end;
            }
            let Some(next) = next else { return Some(()) };
            start = next;
        }
    }

    fn execute(
        &self,
        Machine { state, initial, remembered }: &mut Machine,
        instruction: CallFrameInstruction<usize>,
        cie: &CommonInformationEntry<Reader<'a>>,
    ) -> Option<()> {
        use CallFrameInstruction as I;
        let scaled = |factored: i64| factored.wrapping_mul(cie.data_alignment_factor());
        let with_offset = |rule: fn(i32) -> Rule, factored: i64| scaled(factored).try_into().ok().map(rule);
        let place = |register: Register| match tracked(register) {
            _ if register == cie.return_address_register() => Some(0),
            Some(RSP) => Some(1),
            number => SAVED.iter().position(|&saved| Some(saved) == number).map(|index| index + 2),
        };
        let mut set = |register: Register, rule: Option<Rule>| {
            if let Some(place) = place(register) {
                state.rules[place] = rule.unwrap_or(Rule::Invalid);
            }
        };
        match instruction {
            I::DefCfa { register, offset } => {
                (state.cfa_register, state.cfa_offset, state.cfa_expression) =
                    (register, offset.cast_signed(), None)
            }
            I::DefCfaSf { register, factored_offset } => {
                (state.cfa_register, state.cfa_offset, state.cfa_expression) =
                    (register, scaled(factored_offset), None)
            }
            I::DefCfaRegister { register } => (state.cfa_register, state.cfa_expression) = (register, None),
            I::DefCfaOffset { offset } => state.cfa_offset = offset.cast_signed(),
            I::DefCfaOffsetSf { factored_offset } => state.cfa_offset = scaled(factored_offset),
            I::DefCfaExpression { expression } => state.cfa_expression = Some(expression),
            I::Undefined { register } => set(register, Some(Rule::Undefined)),
            I::SameValue { register } => set(register, Some(Rule::Same)),
            I::Offset { register, factored_offset } => {
                set(register, with_offset(Rule::AtCfa, factored_offset.cast_signed()))
            }
            I::OffsetExtendedSf { register, factored_offset } => {
                set(register, with_offset(Rule::AtCfa, factored_offset))
            }
            I::ValOffset { register, factored_offset } => {
                set(register, with_offset(Rule::IsCfa, factored_offset.cast_signed()))
            }
            I::ValOffsetSf { register, factored_offset } => {
                set(register, with_offset(Rule::IsCfa, factored_offset))
            }
            I::Register { dest_register, src_register } => {
                set(dest_register, tracked(src_register).map(Rule::IsRegister))
            }
            I::Expression { register, expression } => match self.chain(expression) {
                Some(Chain { base, loads: 0, offsets }) => {
                    set(register, Some(Rule::AtRegister(base, offsets[0])))
                }
                _ => set(register, self.expression(expression).map(Rule::AtExpression)),
            },
            I::ValExpression { register, expression } => {
                set(register, self.expression(expression).map(Rule::IsExpression))
            }
            I::Restore { register } => set(register, place(register).map(|place| initial.rules[place])),
            I::RememberState if remembered.len() == MAX_REMEMBERED => return None,
            I::RememberState => remembered.push(*state),
            I::RestoreState => *state = remembered.pop()?,
            I::SetLoc { .. } | I::AdvanceLoc { .. } | I::ArgsSize { .. } | I::NegateRaState | I::Nop => {}
        }
        Some(())
    }

    fn row(&self, state: &RuleSet, is_signal_frame: bool) -> Option<Row> {
        let [return_address, rsp, saved @ ..] = state.rules;
        let cfa = match state.cfa_expression {
            None => Cfa::Chain(plain_chain(state.cfa_register, state.cfa_offset)?),
            Some(source) => match self.chain(source) {
                Some(chain) => Cfa::Chain(chain),
                None => Cfa::Expression(self.expression(source)?),
            },
        };
        let kind = match is_signal_frame {
            false => Kind::Call,
            true if return_address == Rule::AtRegister(RSP, UCONTEXT[usize::from(RIP)]) => Kind::Sigreturn,
            true => Kind::MarkedSwitch,
        };
        let role = Role::Unknown;
        Some(Row { cfa, return_address, rsp, saved, kind, role, base_survives_call: false, program: None })
    }

    fn expression(&self, source: UnwindExpression<usize>) -> Option<Expression> {
        let (offset, len) = (source.offset.try_into().ok()?, source.length.try_into().ok()?);
        Some(Expression { offset, len, in_debug_frame: self.in_debug_frame })
    }

    /// Converts a DWARF expression to a [`Chain`], if it starts from a register and then only adds constants and loads.
    fn chain(&self, source: UnwindExpression<usize>) -> Option<Chain> {
        let bytes = self.bytes.get(source.offset..)?.get(..source.length)?;
        let mut operations = gimli::Expression(Reader::new(bytes, gimli::LittleEndian)).operations(ENCODING);
        let Operation::RegisterOffset { register, offset, .. } = operations.next().ok()?? else {
            return None;
        };
        let mut chain = plain_chain(register, offset)?;
        while let Some(operation) = operations.next().ok()? {
            let constant: i32 = match operation {
                Operation::Deref { size: 8, space: false, .. }
                    if usize::from(chain.loads) + 1 < chain.offsets.len() =>
                {
                    chain.loads += 1;
                    continue;
                }
                Operation::PlusConstant { value } | Operation::UnsignedConstant { value } => {
                    value.try_into().ok()?
                }
                Operation::SignedConstant { value } => value.try_into().ok()?,
                _ => return None,
            };
            let offset = &mut chain.offsets[usize::from(chain.loads)];
            let is_operand = !matches!(operation, Operation::PlusConstant { .. });
            *offset = match if is_operand { operations.next().ok()?? } else { Operation::Plus } {
                Operation::Plus => offset.checked_add(constant)?,
                Operation::Minus => offset.checked_sub(constant)?,
                _ => return None,
            };
        }
        Some(chain)
    }
}

fn plain_chain(register: Register, offset: i64) -> Option<Chain> {
    Some(Chain { base: tracked(register)?, loads: 0, offsets: [offset.try_into().ok()?, 0, 0, 0] })
}

fn tracked(register: Register) -> Option<u8> {
    u8::try_from(register.0).ok().filter(|&number| number <= RIP)
}
