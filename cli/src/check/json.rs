//! A check's report for scripts: see "Checks" in `docs/formats.md`.

use std::io::{self, Write};

use fiberscope_unwinder::check::{self, Report};
use serde::Serialize;

use super::suggestions;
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
    #[serde(skip_serializing_if = "Option::is_none")]
    suggestions: Option<Vec<Suggestion<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    patch: Option<String>,
}

#[derive(Serialize)]
struct Suggestion<'a> {
    function: &'a str,
    module: &'a str,
    address: String,
    replaces_cfi: bool,
    doubtful_from: Option<u64>,
    in_patch: bool,
    directives: Vec<Directive<'a>>,
}

#[derive(Serialize)]
struct Directive<'a> {
    offset: u64,
    after: Option<&'a str>,
    text: &'a str,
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

pub(super) fn write(
    out: &mut dyn Write,
    report: &Report,
    accepted: &[check::Fault],
    suggests: bool,
) -> io::Result<()> {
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
        suggestions: suggests.then(|| report.suggestions.iter().map(suggestion).collect()),
        patch: suggests.then(|| suggestions::patch(&report.suggestions)).transpose()?,
    };
    output::write_json(out, &check)
}

fn fault(fault: &check::Fault) -> Fault<'_> {
    let check::Fault { function, module, message, cfi, truth, help, .. } = fault;
    let (offset, address, file, line) =
        (fault.offset, format!("{:#x}", fault.address), fault.file.as_deref(), fault.line);
    Fault { function, offset, module, message, address, file, line, cfi, truth, help }
}

fn suggestion(suggestion: &check::Suggestion) -> Suggestion<'_> {
    let directives = suggestion.advice.iter().flat_map(|check::Advice { offset, after, directives }| {
        directives.iter().map(|text| Directive {
            offset: *offset,
            after: after.as_ref().map(|it| &*it.text),
            text,
        })
    });
    Suggestion {
        function: &suggestion.function,
        module: &suggestion.module,
        address: format!("{:#x}", suggestion.address),
        replaces_cfi: suggestion.replaces_cfi,
        doubtful_from: suggestion.doubtful_from,
        in_patch: suggestion.edit.is_ok(),
        directives: directives.collect(),
    }
}
