//! A check's report for scripts: see "Checks" in `docs/formats.md`.

use std::io::{self, Write};

use fiberscope_unwinder::check::{self, Report};
use serde::Serialize;

use crate::output;

pub(super) const VERSION: u32 = 1;

#[derive(Serialize)]
struct Check<'a> {
    version: u32,
    checked: u64,
    undecided: u64,
    limit_reached: bool,
    exit_code: Option<i32>,
    faults: Vec<Fault<'a>>,
    accepted: Vec<Fault<'a>>,
    compiler_faults: Vec<Fault<'a>>,
    unrun: Vec<Unrun<'a>>,
}

#[derive(Serialize)]
struct Fault<'a> {
    function: &'a str,
    offset: u64,
    module: &'a str,
    message: &'a str,
    address: String,
    file: Option<&'a str>,
    line: Option<u32>,
    cfi: &'a str,
    truth: &'a str,
    help: &'a str,
}

#[derive(Serialize)]
struct Unrun<'a> {
    function: &'a str,
    module: &'a str,
    instructions: usize,
    offsets: &'a [u64],
}

pub(super) fn write(out: &mut dyn Write, report: &Report, accepted: &[check::Fault]) -> io::Result<()> {
    let unrun =
        report.unrun.iter().map(|check::Unrun { function, module, instructions, offsets, .. }| Unrun {
            function,
            module,
            instructions: *instructions,
            offsets,
        });
    let check = Check {
        version: VERSION,
        checked: report.checked,
        undecided: report.undecided,
        limit_reached: report.limit_reached,
        exit_code: report.status.and_then(|status| status.code()),
        faults: report.faults.iter().map(fault).collect(),
        accepted: accepted.iter().map(fault).collect(),
        compiler_faults: report.compiler_faults.iter().map(fault).collect(),
        unrun: unrun.collect(),
    };
    output::write_json(out, &check)
}

fn fault(fault: &check::Fault) -> Fault<'_> {
    let check::Fault { function, module, message, cfi, truth, help, .. } = fault;
    let (offset, address, file, line) =
        (fault.offset, format!("{:#x}", fault.address), fault.file.as_deref(), fault.line);
    Fault { function, offset, module, message, address, file, line, cfi, truth, help }
}
