//! A check's faults as SARIF 2.1.0, which code hosts show beside the source.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fiberscope_unwinder::check::{Edit, Fault, LineChange, Report, Suggestion};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};

use super::{paths, suggestions};
use crate::output;

const RULE: &str = "wrong-cfi";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

pub(super) fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let root = paths::source_root()?;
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
    // A function's advice goes with its first fault, so that a fix is not offered twice.
    let mut advice: BTreeMap<_, &Suggestion> =
        report.suggestions.iter().map(|it| ((&it.module_path, &it.function), it)).collect();
    let results =
        faults.map(|fault| result(fault, advice.remove(&(&fault.module_path, &fault.function)), &root));
    let run = json!({
        "tool": { "driver": { "name": "fiberscope", "version": env!("CARGO_PKG_VERSION"), "rules": [rule] } },
        "invocations": [{ "executionSuccessful": report.checked > 0 }],
        "results": Vec::from_iter(results),
    });
    output::write_json(
        out,
        &json!({ "$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run] }),
    )
}

fn result(fault: &Fault, suggestion: Option<&Suggestion>, root: &Path) -> Value {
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
    if let Some(suggestion) = suggestion {
        text += &format!("\n{}", suggestions::listing(suggestion).join("\n"));
    }
    let mut result = json!({
        "ruleId": RULE,
        "level": "error",
        "message": { "text": escaped(&text) },
        "locations": [{ "physicalLocation": place, "logicalLocations": [{ "name": &**function, "kind": "function" }] }],
    });
    if let Some(edit) = suggestion.and_then(|it| it.edit.as_ref().ok()) {
        result["fixes"] = json!([fix(edit, root)]);
    }
    result
}

fn fix(edit: &Edit, root: &Path) -> Value {
    let replacement = |LineChange { line, deletes, inserted }: &LineChange| {
        let region = json!({ "startLine": line, "startColumn": 1, "endLine": line + u32::from(*deletes), "endColumn": 1 });
        json!({ "deletedRegion": region, "insertedContent": { "text": inserted } })
    };
    let replacements = Vec::from_iter(edit.changes.iter().map(replacement));
    json!({
        "description": { "text": "Give the function these directives" },
        "artifactChanges": [{ "artifactLocation": { "uri": uri(&edit.file, root) }, "replacements": replacements }],
    })
}

/// Escapes brackets and braces, which in a SARIF message would start a hyperlink and a placeholder.
fn escaped(message: &str) -> String {
    message.replace('[', "\\[").replace(']', "\\]").replace('{', "{{").replace('}', "}}")
}

fn uri(file: &Path, root: &Path) -> String {
    let path = paths::from_root(file, root);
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
