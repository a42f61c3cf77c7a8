//! Works out the directives that would make a function's CFI right, from the rows that its code implies.

mod directives;
mod source;

use std::ops::Range;
use std::sync::Arc;

use iced_x86::{Instruction, Mnemonic};

use super::report::{Advice, Suggestion};
use super::subject::Subject;
use super::{Fault, Options, Report};
use crate::cfi::derive::Derived;
use crate::cfi::row::{RSP, Row};
use crate::target::modules::Image;
use crate::x86::{self, Flow};

/// `cmp byte [completed], 0` starts `__do_global_dtors_aux`, the one start-up stub that has a frame.
const START_UP_STUB: [&[u8]; 2] = [&[0x80, 0x3d], &[0xf3, 0x0f, 0x1e, 0xfa, 0x80, 0x3d]];

/// The code of a module that has no CFI.
#[derive(Default)]
pub(super) struct Undescribed {
    /// The functions that have a symbol.
    pub named: Vec<Range<u64>>,
    /// The code that has no symbol either.
    pub nameless: Vec<Range<u64>>,
}

/// Improves the help of the module's faults in `report`, and adds suggestions if `options` ask for them.
pub(super) fn add(
    subject: &Subject,
    image: &Image,
    undescribed: Undescribed,
    options: &Options<'_>,
    report: &mut Report,
) {
    let is_ours = |fault: &&mut Fault| fault.module == subject.name && fault.module_path == subject.path;
    let faults = Vec::from_iter(report.faults.iter_mut().filter(is_ours));
    let Undescribed { named: mut functions, nameless } =
        if options.suggests { undescribed } else { Undescribed::default() };
    for fault in &faults {
        let named = || Some(subject.symbols.function_at(fault.address).filter(|_| options.suggests)?.0);
        functions.extend(image.table.function_range(fault.address).or_else(named));
    }
    // Of two ranges with one start, keep the shorter: a symbol with no size can run on over code that has CFI.
    functions.sort_unstable_by_key(|range| (range.start, range.end));
    functions.dedup_by_key(|range| range.start);
    let entries = Vec::from_iter(functions.iter().map(|range| (range.start, first_row(image, range.start))));
    let derived = Derived::of(&image.table, [&functions[..], &nameless].concat(), &entries);
    for fault in faults {
        mention_realignment(subject, image, &derived, fault);
    }
    if options.suggests {
        let is_nameless = |range: &&Range<u64>| nameless.iter().any(|gap| gap.contains(&range.start));
        let found =
            derived.functions().iter().filter(is_nameless).filter(|it| is_worth_listing(image, &derived, it));
        functions.extend(found.cloned());
        functions.sort_unstable_by_key(|range| range.start);
        report
            .suggestions
            .extend(functions.into_iter().filter_map(|range| suggest(subject, image, &derived, range)));
    }
}

/// The row at a function's start. If it has CFI, that row is taken on trust: a cold part starts with its frame in place.
fn first_row(image: &Image, start: u64) -> Row {
    image.table.row(start).map_or(Row::from_chain(RSP, &[8]), |&row| row)
}

/// Whether code that has no symbol is surely a function, has a frame, and is not the toolchain's.
fn is_worth_listing(image: &Image, derived: &Derived, function: &Range<u64>) -> bool {
    let rows = || derived.rows_in(function.clone()).map(|(_, it)| it);
    let code = image.elf.loaded_from(function.start);
    rows().next().is_some_and(|first| first.is_sure && first.row.cfa.is_frameless())
        && rows().any(|it| !it.row.cfa.is_frameless())
        && !code.is_some_and(|code| START_UP_STUB.iter().any(|stub| code.bytes.starts_with(stub)))
}

/// If a fault's CFA is wrongly kept on rsp in a frame that is realigned, says where the CFA is from then on.
fn mention_realignment(subject: &Subject, image: &Image, derived: &Derived, fault: &mut Fault) {
    let Some((function, claimed)) =
        image.table.function_range(fault.address).zip(image.table.row(fault.address).ok())
    else {
        return;
    };
    let is_wrong = derived.row(fault.address).is_some_and(|it| it.is_sure && it.row.cfa != claimed.cfa);
    let mut in_frame =
        derived.rows_in(fault.address..function.end).take_while(|(_, it)| !it.row.cfa.is_frameless());
    let off_rsp = in_frame.find(|(_, it)| it.row.cfa.frame_size().is_none());
    let Some((addresses, moved)) = off_rsp.filter(|_| is_wrong && claimed.cfa.frame_size().is_some()) else {
        return;
    };
    let directive = directives::define_cfa(moved.row.cfa);
    let start = fault.address.wrapping_sub(fault.offset);
    match x86::instructions_in(&image.elf, fault.address..addresses.start).last() {
        Some(cause) => {
            let line = subject.line(image, &(start..function.end), &cause);
            fault.help +=
                &format!(", and the `{}` at +{} needs `{directive}` after it", line.text, line.offset);
        }
        None => fault.help = format!("this instruction needs `{directive}` before it"),
    }
}

fn suggest(subject: &Subject, image: &Image, derived: &Derived, range: Range<u64>) -> Option<Suggestion> {
    let mut instructions = x86::decode_range(&image.elf, range.clone());
    let is_padding = |it: &Instruction| matches!(it.mnemonic(), Mnemonic::Nop | Mnemonic::Int3);
    instructions.truncate(instructions.iter().rposition(|it| !is_padding(it))? + 1);
    // A symbol with no size runs on over any data after the function.
    let last_sure = instructions
        .iter()
        .rposition(|it| !is_padding(it) && derived.row(it.ip()).is_some_and(|row| row.is_sure));
    if let Some(last) = last_sure.filter(|&last| !Flow::of(&instructions[last]).falls_through()) {
        instructions.truncate(last + 1);
    }
    let (name, start): (Arc<str>, u64) = match subject.function(image, range.start) {
        function if function.has_symbol => (function.name, function.range.start),
        function => (function.name, range.start),
    };
    let has_cfi = image.table.row(range.start).is_ok();
    // Each entry has the index of the instruction that its directives come before.
    let mut steps: Vec<(usize, Vec<String>)> = Vec::new();
    let (mut row, mut doubtful_from) = (first_row(image, range.start), None::<u64>);
    for (index, instruction) in instructions.iter().enumerate() {
        let now = derived.row(instruction.ip());
        if !now.is_some_and(|it| it.is_sure) && !x86::is_filler(instruction) {
            doubtful_from.get_or_insert(instruction.ip() - start);
        }
        let mut wanted = Vec::from_iter((index == 0 && !has_cfi).then(|| ".cfi_startproc".into()));
        if let Some(now) = now {
            wanted.extend(directives::between(&std::mem::replace(&mut row, *now.row), now.row));
        }
        if !wanted.is_empty() {
            steps.push((index, wanted));
        }
    }
    if !has_cfi {
        steps.push((instructions.len(), vec![".cfi_endproc".into()]));
    }
    let edit = match doubtful_from {
        None => source::edit(&subject.symbols, (&name, &instructions), &steps, has_cfi),
        Some(_) => Err("some of its rules are in doubt"),
    };
    let advice = |(index, directives): (usize, Vec<String>)| {
        let after = index.checked_sub(1).map(|before| &instructions[before]);
        Advice {
            offset: after.map_or(range.start, Instruction::next_ip) - start,
            after: after.map(|it| subject.line(image, &(start..range.end), it)),
            directives,
        }
    };
    Some(Suggestion {
        function: name,
        module: subject.name.clone(),
        module_path: subject.path.clone(),
        address: start,
        replaces_cfi: has_cfi,
        doubtful_from,
        advice: steps.into_iter().map(advice).collect(),
        edit,
    })
}
