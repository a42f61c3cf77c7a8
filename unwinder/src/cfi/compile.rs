//! Turns one FDE into rows.

use gimli::{
    BaseAddresses, CfaRule, FrameDescriptionEntry, Operation, Register, RegisterRule, UnwindContext,
    UnwindContextStorage, UnwindExpression, UnwindSection, UnwindTableRow,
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
    /// For an address below `end`.
    pub fn row(&self, address: u64) -> Option<&Row> {
        self.rows.get(self.starts.partition_point(|&start| start <= address).wrapping_sub(1))
    }
}

#[cfg(feature = "inspect")]
impl Function {
    pub fn range(&self) -> std::ops::Range<u64> {
        self.starts.first().map_or(self.end, |&start| start)..self.end
    }

    /// Changes the rows for these addresses, as far as the function has them.
    pub fn patch(&mut self, addresses: std::ops::Range<u64>, change: impl Fn(Row) -> Row) {
        for edge in [addresses.start, addresses.end] {
            if let Err(index @ 1..) = self.starts.binary_search(&edge)
                && edge < self.end
            {
                self.starts.insert(index, edge);
                self.rows.insert(index, self.rows[index - 1]);
            }
        }
        for (_, row) in self.starts.iter().zip(&mut self.rows).filter(|(start, _)| addresses.contains(start))
        {
            *row = change(*row);
        }
    }
}

/// Room for every register of a Windows-convention function, and for nested remembered states.
struct Storage;

impl UnwindContextStorage<usize> for Storage {
    type Rules = [(Register, RegisterRule<usize>); 48];
    type Stack = [UnwindTableRow<usize, Self>; 8];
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
        let mut context = UnwindContext::<usize, Storage>::new_in();
        let mut table = fde.rows(&self.section, self.bases, &mut context).ok()?;
        while let Some(source) = table.next_row().ok()? {
            let end = source.end_address().min(fde.end_address());
            if source.start_address() < end {
                let row = self.row(fde, source)?;
                if function.rows.last() != Some(&row) {
                    function.starts.push(source.start_address());
                    function.rows.push(row);
                }
                function.end = end;
            }
        }
        Some(())
    }

    fn row(
        &self,
        fde: &FrameDescriptionEntry<Reader<'a>>,
        source: &UnwindTableRow<usize, Storage>,
    ) -> Option<Row> {
        // Only an explicit "undefined" marks the outermost frame. No rule at all is a mistake.
        let (mut return_address, mut rsp, mut saved) = (Rule::Invalid, Rule::IsCfa(0), [Rule::Same; 6]);
        for (register, rule) in source.registers() {
            let slot = match SAVED.iter().position(|&saved| register.0 == u16::from(saved)) {
                _ if *register == fde.cie().return_address_register() => &mut return_address,
                Some(index) => &mut saved[index],
                None if register.0 == u16::from(RSP) => &mut rsp,
                None => continue,
            };
            *slot = self.rule(rule.clone()).unwrap_or(Rule::Invalid);
        }
        let cfa = match *source.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => Cfa::Chain(Chain {
                base: tracked(register)?,
                loads: 0,
                offsets: [offset.try_into().ok()?, 0, 0, 0],
            }),
            CfaRule::Expression(source) => match self.chain(source) {
                Some(chain) => Cfa::Chain(chain),
                None => Cfa::Expression(self.expression(source)?),
            },
        };
        let kind = match fde.is_signal_trampoline() {
            false => Kind::Call,
            true if return_address == Rule::AtRegister(RSP, UCONTEXT[usize::from(RIP)]) => Kind::Sigreturn,
            true => Kind::MarkedSwitch,
        };
        Some(Row { cfa, return_address, rsp, saved, kind, role: Role::Unknown })
    }

    fn rule(&self, rule: RegisterRule<usize>) -> Option<Rule> {
        Some(match rule {
            RegisterRule::Undefined => Rule::Undefined,
            RegisterRule::SameValue => Rule::Same,
            RegisterRule::Offset(offset) => Rule::AtCfa(offset.try_into().ok()?),
            RegisterRule::ValOffset(offset) => Rule::IsCfa(offset.try_into().ok()?),
            RegisterRule::Register(register) => Rule::IsRegister(tracked(register)?),
            RegisterRule::Expression(source) => match self.chain(source) {
                Some(Chain { base, loads: 0, offsets }) => Rule::AtRegister(base, offsets[0]),
                _ => Rule::AtExpression(self.expression(source)?),
            },
            RegisterRule::ValExpression(source) => Rule::IsExpression(self.expression(source)?),
            RegisterRule::Architectural | RegisterRule::Constant(_) => return None,
        })
    }

    fn expression(&self, source: UnwindExpression<usize>) -> Option<Expression> {
        let (offset, len) = (source.offset.try_into().ok()?, source.length.try_into().ok()?);
        Some(Expression { offset, len, in_debug_frame: self.in_debug_frame })
    }

    /// Recognises an expression that starts from a register and then only adds and loads.
    fn chain(&self, source: UnwindExpression<usize>) -> Option<Chain> {
        let bytes = self.bytes.get(source.offset..)?.get(..source.length)?;
        let mut operations = gimli::Expression(Reader::new(bytes, gimli::LittleEndian)).operations(ENCODING);
        let Operation::RegisterOffset { register, offset, .. } = operations.next().ok()?? else {
            return None;
        };
        let mut chain =
            Chain { base: tracked(register)?, loads: 0, offsets: [offset.try_into().ok()?, 0, 0, 0] };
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

fn tracked(register: Register) -> Option<u8> {
    u8::try_from(register.0).ok().filter(|&number| number <= RIP)
}
