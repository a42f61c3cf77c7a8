//! A check's faults as SARIF 2.1.0, which code hosts show beside the source.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use fiberscope_unwinder::check::{Fault, Report};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};

use crate::output;

const RULE: &str = "wrong-cfi";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

pub(super) fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let root = source_root()?;
    // Report each fault once, though it may be found in an object file, in its archive and in the program that links it.
    let mut seen: BTreeSet<(&str, u64, Option<&str>)> = BTreeSet::new();
    let faults = report
        .faults
        .iter()
        .filter(|fault| seen.insert((&fault.function, fault.offset, fault.file.as_deref())));
    let rule = json!({
        "id": RULE,
        "shortDescription": { "text": "The unwind table is wrong at this instruction" },
        "fullDescription": { "text": "Debuggers, profilers and exceptions find a function's caller by its call frame information." },
        "help": { "text": "Add or correct the .cfi directive that the message names." },
    });
    let run = json!({
        "tool": { "driver": { "name": "fiberscope", "version": env!("CARGO_PKG_VERSION"), "rules": [rule] } },
        "invocations": [{ "executionSuccessful": report.checked > 0 }],
        "results": Vec::from_iter(faults.map(|fault| result(fault, &root))),
    });
    output::write_json(
        out,
        &json!({ "$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run] }),
    )
}

/// The root of the repository, or else the current folder. A code host takes paths as relative to that root.
fn source_root() -> io::Result<PathBuf> {
    let here = std::env::current_dir()?;
    Ok(here.ancestors().find(|folder| folder.join(".git").exists()).unwrap_or(&here).into())
}

fn result(fault: &Fault, root: &Path) -> Value {
    let Fault { function, offset, module_path, message, cfi, truth, help, .. } = fault;
    let mut text = format!(
        "{message} in `{function}` at +{offset}. The CFI says: {cfi}. In truth: {truth}. Help: {help}."
    );
    let place = match (&fault.file, fault.line.filter(|&line| line > 0)) {
        (Some(file), Some(line)) => {
            json!({ "artifactLocation": { "uri": uri(Path::new(&**file), root) }, "region": { "startLine": line } })
        }
        _ => {
            text += " Build with -g to have this on its line.";
            json!({ "artifactLocation": { "uri": uri(module_path, root) } })
        }
    };
    json!({
        "ruleId": RULE,
        "level": "error",
        "message": { "text": escaped(&text) },
        "locations": [{ "physicalLocation": place, "logicalLocations": [{ "name": &**function, "kind": "function" }] }],
    })
}

/// Escapes brackets and braces, which in a SARIF message would start a hyperlink and a placeholder.
fn escaped(message: &str) -> String {
    message.replace('[', "\\[").replace(']', "\\]").replace('{', "{{").replace('}', "}}")
}

fn uri(file: &Path, root: &Path) -> String {
    let without_dots = || {
        file.components().fold(PathBuf::new(), |mut path, part| {
            if part != Component::CurDir && !(part == Component::ParentDir && path.pop()) {
                path.push(part);
            }
            path
        })
    };
    let path = file.canonicalize().unwrap_or_else(|_| without_dots());
    let path = path.strip_prefix(root).unwrap_or(&path);
    format!(
        "{}{}",
        if path.is_absolute() { "file://" } else { "" },
        percent_encode(path.as_os_str().as_bytes(), ESCAPED)
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_message_has_no_link_and_no_placeholder() {
        assert_eq!(super::escaped("f::{closure#0} reads [rsp]"), r"f::{{closure#0}} reads \[rsp\]");
    }
}
