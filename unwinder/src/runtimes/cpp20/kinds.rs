//! Decides whether two functions are those that resume and destroy one coroutine, and finds the line of each `co_await`.
//!
//! DWARF has no line for a suspension. But before the coroutine suspends it stores a constant in its index, and that store has one.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashMap;

use super::accesses::{Accesses, Field};
use super::signs;
use crate::symbols::types::Types;
use crate::symbols::{Frame, Symbols};
use crate::target::modules::Image;
use crate::x86::{self, Operand, Operation};

/// gcc's index in a coroutine that has not started.
const GCC_UNSTARTED: u64 = 2;

/// One coroutine of the source.
pub(super) struct Kind {
    /// Its frame where no line is known. It has no module yet.
    pub frame: Frame,
    /// The address in its file of the function that resumes it.
    pub resume: u64,
    pub index: Option<Field>,
    /// Destroying a frame makes its index odd.
    pub marks_destroyed: bool,
    /// The size of its frames if the debug information has that, and how far its code is seen to reach into one.
    pub size: Option<u64>,
    pub least_size: u64,
    /// The file and the line for each value of the index, or `None` if its stores disagree.
    lines: BTreeMap<u64, Option<(Arc<str>, u32)>>,
    /// The line on which the coroutine is declared.
    first_line: Option<u32>,
}

impl Kind {
    /// The frame that is shown for a coroutine whose index has this value.
    pub fn frame_at(&self, index: Option<u64>) -> Frame {
        match index.and_then(|index| self.lines.get(&index)?.clone()) {
            Some((file, line)) => Frame { file: Some(file), line: Some(line), ..self.frame.clone() },
            None => self.frame.clone(),
        }
    }

    /// clang gives zero to the first suspension, which is before the body only if it is on the declaration's line.
    pub fn is_unstarted(&self, index: Option<u64>) -> bool {
        match self.marks_destroyed {
            true => index == Some(GCC_UNSTARTED),
            false => {
                index == Some(0) && self.first_line.is_some() && self.frame_at(index).line == self.first_line
            }
        }
    }

    fn add_line(&mut self, index: i32, at: Option<Frame>) {
        let Some((index, place)) = u64::try_from(index).ok().zip(at.and_then(|it| it.file.zip(it.line)))
        else {
            return;
        };
        let known = self.lines.entry(index).or_insert_with(|| Some(place.clone()));
        known.take_if(|known| *known != place);
    }
}

/// A file's identity, and the addresses there of two functions.
pub(super) type Pair = (u64, u64, u64);

/// What each pair that has been met is.
#[derive(Default)]
pub(super) struct Kinds(Mutex<HashMap<Pair, Option<Arc<Kind>>>>);

impl Kinds {
    /// The coroutines among `pairs`, which are addresses in the file of `image`.
    pub fn among(&self, image: &Image, pairs: &[(u64, u64)]) -> HashMap<(u64, u64), Arc<Kind>> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_function = |address: u64| image.table.function_start(address) == Some(address);
        let is_new = |&&(resume, destroy): &&(u64, u64)| {
            is_function(resume)
                && is_function(destroy)
                && !known.contains_key(&(image.identity, resume, destroy))
        };
        let new = Vec::from_iter(pairs.iter().filter(is_new).copied());
        if !new.is_empty() {
            let symbols = Symbols::new(image.elf.clone(), &image.root, &image.path);
            let mut kinds = Vec::from_iter(new.iter().map(|&pair| classify(image, &symbols, pair)));
            add_clangs_lines(
                image,
                &symbols,
                kinds.iter_mut().flatten().filter(|it| !it.marks_destroyed).collect(),
            );
            let keys = new.into_iter().map(|(resume, destroy)| (image.identity, resume, destroy));
            known.extend(keys.zip(kinds.into_iter().map(|kind| kind.map(Arc::new))));
        }
        let with_kind = |&(resume, destroy): &(u64, u64)| {
            Some(((resume, destroy), known.get(&(image.identity, resume, destroy))?.clone()?))
        };
        pairs.iter().filter_map(with_kind).collect()
    }
}

fn classify(image: &Image, symbols: &Symbols, (resume, destroy): (u64, u64)) -> Option<Kind> {
    let symbol = |address: u64| {
        symbols.function_at(address).filter(|(range, _)| range.start == address).map(|(_, name)| name)
    };
    let name = match symbol(resume) {
        Some(symbol) => Some(signs::coroutine_name(&symbol)?),
        None => None,
    };
    // clang's `.cleanup` is for a frame that lies inside its caller's.
    if symbol(destroy).is_some_and(|it| !it.contains(".destroy") && !it.contains(".cleanup")) {
        return None;
    }
    let accesses = |address: u64| Some(Accesses::of(&image.elf, image.table.function_range(address)?));
    let (index, of_resume) = (accesses(destroy)?.marked_field(), Vec::from_iter(accesses(resume)?.all()));
    // With no symbol, it is gcc's mark that tells a coroutine, or else the null pointer with which one finishes.
    let is_coroutine = match index {
        _ if name.is_some() => true,
        Some(index) => of_resume.iter().any(|it| it.field == index),
        None => of_resume.iter().any(|it| (it.field, it.constant) == (Field { offset: 0, size: 8 }, Some(0))),
    };
    let frame = Frame {
        function: name,
        module_address: Some(resume + 1),
        function_start: Some(resume),
        ..Frame::default()
    };
    let mut kind = is_coroutine.then(|| Kind {
        frame,
        resume,
        index,
        marks_destroyed: index.is_some(),
        size: None,
        least_size: of_resume.iter().map(|it| it.field.offset + u64::from(it.field.size)).max().unwrap_or(0),
        lines: BTreeMap::new(),
        first_line: None,
    })?;
    add_lines_of_resume(image, symbols, &mut kind);
    Some(kind)
}

fn add_lines_of_resume(image: &Image, symbols: &Symbols, kind: &mut Kind) {
    let Some((index, function)) = kind.index.zip(image.table.function_range(kind.resume)) else { return };
    for access in Accesses::of(&image.elf, function).all().filter(|it| it.field == index) {
        if let Some(constant) = access.constant {
            kind.add_line(constant, symbols.find(access.instruction).pop());
        }
    }
}

/// The first value of clang's index is stored by the function that makes the frame.
fn add_clangs_lines(image: &Image, symbols: &Symbols, mut kinds: Vec<&mut Kind>) {
    kinds.retain(|kind| kind.frame.function.is_some());
    if kinds.is_empty() {
        return;
    }
    let types = Types::new(&image.elf, &image.root, &image.path);
    let makers = makers(image, kinds.iter().map(|kind| kind.resume).collect());
    for kind in kinds {
        let makers = makers.get(&kind.resume).map_or(&[][..], Vec::as_slice);
        kind.first_line = symbols.find(kind.resume).pop().and_then(|it| it.line);
        let of_frame =
            [kind.resume].iter().chain(makers).find_map(|&at| types.type_of_variable(at, "__coro_frame"));
        let member = of_frame.as_ref().and_then(|it| it.member("__coro_index"));
        let described =
            member.map(|it| Field { offset: it.offset, size: types.get(it.of_type).size.clamp(1, 2) as u8 });
        (kind.index, kind.size) =
            (described.or_else(|| dispatched_field(image, symbols, kind)), of_frame.map(|it| it.size));
        let Some(index) = kind.index else { continue };
        add_lines_of_resume(image, symbols, kind);
        for function in makers.iter().filter_map(|&at| image.table.function_range(at)) {
            for instruction in x86::instructions_in(&image.elf, function) {
                if let Operation::Move {
                    to: Operand::Memory(_, offset, size),
                    from: Operand::Constant(constant),
                    ..
                } = Operation::of(&instruction)
                    && u64::try_from(offset).is_ok_and(|offset| Field { offset, size } == index)
                {
                    let innermost = symbols.find(instruction.ip()).into_iter().next();
                    kind.add_line(constant, innermost.filter(|it| it.function == kind.frame.function));
                }
            }
        }
    }
}

/// The index, where an optimised build does not describe it: the first small field that the resume function reads, if that
/// instruction belongs to no line of the body. A coroutine that suspends in only one place has no such read.
fn dispatched_field(image: &Image, symbols: &Symbols, kind: &Kind) -> Option<Field> {
    let first = Accesses::of(&image.elf, image.table.function_range(kind.resume)?)
        .all()
        .find(|it| it.field.size <= 2)?;
    let [Frame { line, .. }] = symbols.find(first.instruction)[..] else { return None };
    let is_compilers = kind.first_line.is_some() && (line.is_none() || line == kind.first_line);
    (is_compilers && first.constant.is_none()).then_some(first.field)
}

/// For each of these functions, a few of the instructions that take its address.
fn makers(image: &Image, functions: Vec<u64>) -> HashMap<u64, Vec<u64>> {
    const MAX_MAKERS: usize = 4;
    const LEA: u8 = 0x8d;
    /// `mov qword [register], constant`, by which a program at a fixed address stores one.
    const STORE: u8 = 0xc7;
    let mut makers: HashMap<u64, Vec<u64>> =
        functions.into_iter().map(|function| (function, Vec::new())).collect();
    for segment in image.elf.segments().iter().filter(|it| it.executable) {
        let Some(code) = image.elf.loaded_from(segment.address) else { continue };
        let bytes: &[u8] = &code.bytes;
        for at in memchr::memchr2_iter(LEA, STORE, bytes) {
            let Some(&[opcode, _, a, b, c, d]) = bytes.get(at..at + 6) else { break };
            let (address, number) =
                (segment.address + at as u64, i64::from(i32::from_le_bytes([a, b, c, d])));
            let target = if opcode == LEA { address + 6 } else { 0 }.wrapping_add_signed(number);
            if let Some(known) = makers.get_mut(&target).filter(|known| known.len() < MAX_MAKERS) {
                known.push(address);
            }
        }
    }
    makers
}
