//! Formats an error for the command line. Our libraries know no command-line options, so any that would help is added here.

use fiberscope_tui::top;
use fiberscope_unwinder::target;

pub fn describe(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = Vec::new();
    for cause in error.chain() {
        let of_target = match cause.downcast_ref() {
            Some(top::Error::Target(error)) => Some(error),
            _ => cause.downcast_ref(),
        };
        let option = match of_target {
            Some(target::Error::Executable { .. }) => " (--exe, --sysroot)",
            Some(target::Error::Engine { .. }) => " (`--engine ptrace`)",
            Some(target::Error::AlreadyTraced { .. }) => " (`dump --nonblocking` works beside it)",
            _ => "",
        };
        parts.push(format!("{cause}{option}"));
        // Stop here, since the message of a `target::Error` already includes its causes.
        if of_target.is_some() {
            break;
        }
    }
    parts.join(": ")
}
