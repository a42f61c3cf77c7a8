//! Decides whether a Go frame belongs to the runtime, a dependency or the program.

use crate::model::Owner;
use crate::symbols::Frame;

/// Prefixes of the names of the runtime's functions, and of the functions that cgo generates.
const RUNTIME: [&str; 7] =
    ["runtime.", "runtime/internal/", "runtime/cgo.", "internal/", "_cgo_", "_cgoexp_", "crosscall"];
/// The first parts of the standard library's import paths.
const STANDARD: [&str; 44] = [
    "archive",
    "bufio",
    "bytes",
    "cmp",
    "compress",
    "container",
    "context",
    "crypto",
    "database",
    "debug",
    "embed",
    "encoding",
    "errors",
    "expvar",
    "flag",
    "fmt",
    "go",
    "hash",
    "html",
    "image",
    "index",
    "io",
    "iter",
    "log",
    "maps",
    "math",
    "mime",
    "net",
    "os",
    "path",
    "reflect",
    "regexp",
    "runtime",
    "slices",
    "sort",
    "strconv",
    "strings",
    "sync",
    "syscall",
    "testing",
    "text",
    "time",
    "unicode",
    "vendor",
];
/// A thread in one of these functions has no goroutine to run.
const WAITING_FOR_WORK: [&str; 4] =
    ["runtime.schedule", "runtime.sysmon", "runtime.templateThread", "runtime.stopm"];

/// Whose code a Go frame is. The standard library counts as a dependency, not as the runtime, because most of a server's
/// goroutines have no other frames.
pub(super) fn of(frame: &Frame) -> Option<Owner> {
    let (name, file) = (frame.function.as_deref()?, frame.file.as_deref().unwrap_or_default());
    let is_go = file.ends_with(".go") || file.ends_with(".s");
    let package = name.split(['.', '/']).next()?;
    if RUNTIME.iter().any(|start| name.starts_with(start)) || name == "gogo" {
        return Some(Owner::Runtime);
    }
    let is_standard = STANDARD.contains(&package) && !name.starts_with("go.");
    // With `-trimpath`, the path of a Go module's file starts with the module's name and version.
    let is_third_party = file.contains("@v") || file.starts_with("vendor/");
    (is_go && (is_standard || is_third_party)).then_some(Owner::Dependency)
}

pub(super) fn is_idle(frames: &[Frame]) -> bool {
    let mut names = frames.iter().filter_map(|frame| frame.function.as_deref());
    let sleeps =
        |name: &str| ["futex", "epollwait", "usleep", "Syscall6"].iter().any(|it| name.ends_with(it));
    names.next().is_some_and(sleeps) && names.any(|name| WAITING_FOR_WORK.contains(&name))
}
