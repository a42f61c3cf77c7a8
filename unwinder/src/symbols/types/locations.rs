//! Evaluates where DWARF says that a variable is.

use std::rc::Rc;

use gimli::{AttributeValue, DwAt, EvaluationResult, Expression, Location, Piece, Value, ValueType};

use super::entries::{Entries, Entry, EntryId};
use crate::cfi::Reader;
use crate::walk::Registers;

const MAX_STEPS: u32 = 1000;
/// How many expressions may refer to one another, as frame bases and as callers' arguments.
const MAX_NESTING: usize = 8;
/// The largest value that is put together from pieces.
const MAX_PIECED: usize = 4096;

/// Fills a buffer from an address of the target.
pub(crate) type ReadMemory<'a> = &'a mut dyn FnMut(u64, &mut [u8]) -> Option<()>;

/// One machine frame.
pub(crate) struct Activation {
    /// The current instruction, as an address in the file.
    pub address: u64,
    pub bias: u64,
    pub registers: Registers,
    pub cfa: Option<u64>,
    /// The address in the process that the frame has called, if that call is direct.
    pub callee: Option<u64>,
}

/// Where a value is.
#[derive(Clone, Debug)]
pub(crate) enum Place {
    Memory(u64),
    /// The value is these bytes, from this index on. The compiler has not kept those that are `None`.
    Pieces(Rc<[Option<u8>]>, usize),
}

impl Place {
    /// `None` if any of the bytes cannot be read.
    pub fn bytes(&self, len: usize, memory: ReadMemory<'_>) -> Option<Vec<u8>> {
        match self {
            &Self::Memory(address) => {
                let mut bytes = vec![0; len];
                memory(address, &mut bytes).map(|()| bytes)
            }
            Self::Pieces(all, start) => all.get(*start..)?.get(..len)?.iter().copied().collect(),
        }
    }

    pub fn word(&self, memory: ReadMemory<'_>) -> Option<u64> {
        Some(u64::from_le_bytes(self.bytes(8, memory)?.try_into().ok()?))
    }

    pub fn after(&self, offset: u64) -> Self {
        match self {
            Self::Memory(address) => Self::Memory(address.wrapping_add(offset)),
            Self::Pieces(bytes, start) => Self::Pieces(bytes.clone(), start.saturating_add(offset as usize)),
        }
    }
}

struct Evaluator<'e, 'a, 'm> {
    entries: &'e Entries<'a>,
    memory: ReadMemory<'m>,
    nesting: usize,
}

/// `None` if the variable is optimised out.
pub(super) fn of<'a>(
    entries: &Entries<'a>,
    variable: &Entry<'_, 'a>,
    stack: &[Activation],
    memory: ReadMemory<'_>,
) -> Option<Place> {
    let known = |bytes: &[u8]| Place::Pieces(bytes.iter().copied().map(Some).collect(), 0);
    match variable.value(gimli::DW_AT_const_value) {
        Some(AttributeValue::Block(bytes)) => return Some(known(bytes.slice())),
        Some(_) => return Some(known(&variable.number(gimli::DW_AT_const_value)?.to_le_bytes())),
        None => {}
    }
    let mut evaluator = Evaluator { entries, memory, nesting: 0 };
    let pieces = evaluator.attribute(variable, gimli::DW_AT_location, stack)?;
    if let [Piece { size_in_bits: None, location: Location::Address { address }, .. }] = pieces[..] {
        return Some(Place::Memory(address));
    }
    let mut all: Vec<Option<u8>> = Vec::new();
    for piece in pieces {
        let size = piece.size_in_bits.map(|bits| (bits % 8 == 0).then_some(bits as usize / 8));
        let size = size.unwrap_or(Some(if let Location::Bytes { value } = piece.location {
            value.len()
        } else {
            8
        }));
        let size = size.filter(|&size| size <= MAX_PIECED - all.len())?;
        let bytes = evaluator.bytes(&piece, size, &stack.first()?.registers).unwrap_or_default();
        all.extend((0..size).map(|index| bytes.get(index).copied()));
    }
    all.iter().any(Option::is_some).then(|| Place::Pieces(all.into(), 0))
}

impl<'a> Evaluator<'_, 'a, '_> {
    fn bytes(&mut self, piece: &Piece<Reader<'a>>, size: usize, registers: &Registers) -> Option<Vec<u8>> {
        match piece.location {
            _ if piece.bit_offset.is_some_and(|offset| offset != 0) => None,
            Location::Address { address } => Place::Memory(address).bytes(size, self.memory),
            Location::Register { register } => {
                Some(registers.get(register.0.try_into().ok()?)?.to_le_bytes().into())
            }
            Location::Value { value: Value::F32(value) } => Some(value.to_le_bytes().into()),
            Location::Value { value: Value::F64(value) } => Some(value.to_le_bytes().into()),
            Location::Value { value } => Some(value.to_u64(u64::MAX).ok()?.to_le_bytes().into()),
            Location::Bytes { value } => Some(value.slice().into()),
            _ => None,
        }
    }

    /// Evaluates an attribute that is an expression, or a list of them by address, in the frame `stack[0]`.
    fn attribute(
        &mut self,
        entry: &Entry<'_, 'a>,
        name: DwAt,
        stack: &[Activation],
    ) -> Option<Vec<Piece<Reader<'a>>>> {
        let (value, address) = (entry.value(name)?, stack.first()?.address);
        let in_list = || {
            let mut list = entry.unit().attr_locations(value).ok()??;
            std::iter::from_fn(|| list.next().ok()?)
                .find(|it| (it.range.begin..it.range.end).contains(&address))
                .map(|it| it.data)
        };
        let expression = value
            .exprloc_value()
            .or_else(in_list)
            .filter(|it| !it.0.is_empty() && self.nesting < MAX_NESTING)?;
        self.nesting += 1;
        let pieces = self.evaluate(entry, expression, stack);
        self.nesting -= 1;
        pieces
    }

    /// Likewise, for an attribute that gives one number.
    fn number(&mut self, entry: &Entry<'_, 'a>, name: DwAt, stack: &[Activation]) -> Option<u64> {
        match self.attribute(entry, name, stack)?.first()?.location {
            Location::Address { address } => Some(address),
            Location::Register { register } => stack.first()?.registers.get(register.0.try_into().ok()?),
            _ => None,
        }
    }

    fn evaluate(
        &mut self,
        entry: &Entry<'_, 'a>,
        expression: Expression<Reader<'a>>,
        stack: &[Activation],
    ) -> Option<Vec<Piece<Reader<'a>>>> {
        let (frame, entries, mut evaluation) =
            (stack.first()?, self.entries, expression.evaluation(entry.unit().encoding()));
        let value_type = |offset: gimli::UnitOffset| {
            let of_type = entries.get(EntryId { offset: offset.0, ..entry.id }).filter(|_| offset.0 != 0);
            let encoded = |it: Entry<'_, 'a>| {
                ValueType::from_encoding(
                    gimli::DwAte(it.number(gimli::DW_AT_encoding)? as u8),
                    it.number(gimli::DW_AT_byte_size)?,
                )
            };
            of_type.map_or(Some(ValueType::Generic), encoded)
        };
        // A register or memory holds a number's bits, which are not to be converted.
        let typed = |bits: u64, of_type: gimli::UnitOffset| {
            Value::parse(value_type(of_type)?, Reader::new(&bits.to_le_bytes(), gimli::LittleEndian))
                .ok()
                .or(Some(Value::Generic(bits)))
        };
        evaluation.set_max_iterations(MAX_STEPS);
        let mut need = evaluation.evaluate();
        loop {
            need = match need.ok()? {
                EvaluationResult::Complete => return Some(evaluation.result()),
                EvaluationResult::RequiresMemory { address, size, space: None, base_type } => {
                    let mut bytes = [0; 8];
                    (self.memory)(address, bytes.get_mut(..size.into())?)?;
                    evaluation.resume_with_memory(typed(u64::from_le_bytes(bytes), base_type)?)
                }
                EvaluationResult::RequiresRegister { register, base_type } => evaluation
                    .resume_with_register(typed(
                        frame.registers.get(register.0.try_into().ok()?)?,
                        base_type,
                    )?),
                EvaluationResult::RequiresFrameBase => {
                    let function = entries.function_at(frame.address)?;
                    evaluation.resume_with_frame_base(self.number(
                        &function,
                        gimli::DW_AT_frame_base,
                        stack,
                    )?)
                }
                EvaluationResult::RequiresCallFrameCfa => evaluation.resume_with_call_frame_cfa(frame.cfa?),
                EvaluationResult::RequiresRelocatedAddress(address) => {
                    evaluation.resume_with_relocated_address(address.wrapping_add(frame.bias))
                }
                EvaluationResult::RequiresIndexedAddress { index, relocate } => {
                    let address = entry.unit().address(index).ok()?;
                    evaluation.resume_with_indexed_address(address.wrapping_add(if relocate {
                        frame.bias
                    } else {
                        0
                    }))
                }
                EvaluationResult::RequiresBaseType(offset) => {
                    evaluation.resume_with_base_type(value_type(offset)?)
                }
                EvaluationResult::RequiresEntryValue(register) => {
                    evaluation.resume_with_entry_value(Value::Generic(self.argument(register, stack)?))
                }
                _ => return None,
            };
        }
    }

    /// What the caller of `stack[0]` has passed in `register`. After a tail call, that would be another function's argument.
    fn argument(&mut self, register: Expression<Reader<'a>>, stack: &[Activation]) -> Option<u64> {
        let [frame, caller, ..] = stack else { return None };
        let start = self.entries.function_at(frame.address)?.code().next()?.begin;
        let function = self
            .entries
            .function_at(caller.address)
            .filter(|_| caller.callee == Some(start.wrapping_add(frame.bias)))?;
        let is_this_call = |site: &Entry<'_, 'a>| {
            let address = site.value(gimli::DW_AT_call_return_pc).or(site.value(gimli::DW_AT_low_pc));
            address.and_then(|it| site.unit().attr_address(it).ok()?) == Some(caller.address.wrapping_add(1))
        };
        let is_site =
            |tag: gimli::DwTag| tag == gimli::DW_TAG_call_site || tag == gimli::DW_TAG_GNU_call_site;
        let site = function.below(isize::MAX, is_site).find(is_this_call)?;
        let is_it = |it: &Entry<'_, 'a>| {
            it.value(gimli::DW_AT_location)
                .and_then(|it| it.exprloc_value())
                .is_some_and(|it| it.0 == register.0)
        };
        let argument = site.below(1, |_| true).find(is_it)?;
        let names = [gimli::DW_AT_call_value, gimli::DW_AT_GNU_call_site_value];
        names.into_iter().find_map(|name| self.number(&argument, name, &stack[1..]))
    }
}
