//! Checks CFI against what each instruction does, without running any.
//!
//! Along every fall-through and direct jump, the next row must equal the current row adjusted for the instruction's effect.
//! Where only a jump table or an exception leads to some code, that code's first row is taken on trust.

mod flow;
mod gaps;
mod state;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::problem::Problem;
use super::subject::{Seen, Subject};
use super::suggest::{self, Undescribed};
use super::{Fault, Options, Report, decode};
use crate::cfi::row::Rule;
use crate::cfi::{Function, Missing};
use crate::elf::Elf;
use crate::runtimes;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::walk::End;
use crate::x86;

/// Checks one linked file. Returns `None` if the file has no code.
pub(super) fn read(elf: Elf, name: &str, path: &Path, options: &Options<'_>) -> Option<Report> {
    if !elf.has_code() {
        return None;
    }
    let real_path = path.canonicalize().unwrap_or_default();
    let image = Image::new(Arc::new(ModuleFile::new(Arc::new(elf), Path::new("/"), &real_path)), 0);
    let mut subject = Subject::new(name.into(), &image, &real_path);
    let mut report = Report::default();

    let mut known: Vec<Range<u64>> = subject.symbols.functions();
    for (start, rows) in image.table.functions() {
        known.push(start..rows.end);
        if options.only.is_some() && !options.wants(&subject.function(&image, start).name) {
            continue;
        }
        let damage = rows.damaged.then(|| (rows.end.max(start), Problem::Unevaluable(End::BadCfi)));
        for (address, problem) in flow::analyse(&image, &rows, &mut report).into_iter().chain(damage) {
            let function = subject.function(&image, address);
            let claims_same = matches!(problem, Problem::Register { claimed: Rule::Same, .. });
            if function.preserves_registers() || !claims_same {
                subject.note(&image, &function, address, problem, Seen::AtInstruction);
            }
        }
    }

    let own = runtimes::own_rows(&image);
    let (runtime, own_functions) = own.tables.unwrap_or_default();
    let has_no_symbol = |switch: &Range<u64>| subject.symbols.function_at(switch.start).is_none();
    let switches = Vec::from_iter(own.switches.into_iter().filter(has_no_symbol));
    known.extend_from_slice(&switches);
    let mut undescribed = Undescribed::default();
    for range in subject.symbols.functions().into_iter().chain(switches) {
        if image.table.row(range.start) != Err(Missing::NotCovered)
            || own_functions.binary_search(&range.start).is_ok()
        {
            continue;
        }
        let function = subject.function(&image, range.start);
        if function.is_start_up_stub() || !options.wants(&function.name) {
            continue;
        }
        let mut instructions = x86::decode_range(&image.elf, range);
        instructions.truncate(instructions.iter().take_while(|it| image.table.row(it.ip()).is_err()).count());
        undescribed.named.extend(instructions.last().map(|last| instructions[0].ip()..last.next_ip()));
        match flow::first_move_of_rsp(&instructions) {
            Some(address) => {
                report.checked += 1;
                subject.note(&image, &function, address, Problem::NoFde, Seen::AtInstruction);
            }
            None => report.undecided += instructions.iter().filter(|it| !x86::is_filler(it)).count() as u64,
        }
    }
    let is_runtimes = |gap: &Range<u64>| {
        let next = own_functions.partition_point(|&start| start < gap.start);
        own_functions.get(next).is_some_and(|&it| it < gap.end)
    };
    if options.only.is_none() {
        undescribed
            .nameless
            .extend(gaps::find(&image.elf, known).into_iter().filter(|gap| !is_runtimes(gap)));
        report.skipped = undescribed.nameless.iter().map(|gap| decode::count(&image.elf, gap.clone())).sum();
        report.undecided += report.skipped;
    }
    subject.add_faults(&image, options, &mut report);
    // If a runtime unwinds a function by its own tables, the toolchain wrote all its CFI, so its faults are the compiler's.
    let is_own =
        |fault: &mut Fault| own_functions.binary_search(&fault.address.wrapping_sub(fault.offset)).is_ok();
    report.compiler_faults.extend(report.faults.extract_if(.., is_own));
    suggest::add(&subject, &image, undescribed, options, &mut report);
    let has_functions = image.table.functions().next().is_some() || !subject.symbols.functions().is_empty();
    if report.checked == 0 && !own_functions.is_empty() {
        report.unchecked_because = Some(format!(
            "its code has no CFI, since the {runtime} runtime unwinds by tables of its own; a build that keeps its debug information has some"
        ));
    } else if !has_functions
        && image.elf.section(".text").is_none()
        && image.elf.has_sections()
        && report.undecided == 0
    {
        return None;
    }
    Some(report)
}

/// The wrong rules for callee-saved registers in one function, sorted by address.
pub(super) fn register_problems(image: &Image, function: &Function) -> Vec<(u64, Problem)> {
    let mut problems = flow::analyse(image, function, &mut Report::default());
    problems.retain(|(_, problem)| problem.saved_register().is_some());
    problems
}
