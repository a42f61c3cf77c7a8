//! Words an error for the command line. The libraries name no option, so this adds the one that helps.

use fiberscope_tui::top;
use fiberscope_unwinder::target;

use crate::output::CannotWrite;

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
            None if cause.is::<CannotWrite>() => " with -o",
            _ => "",
        };
        parts.push(format!("{cause}{option}"));
        // Its message already has its source.
        if of_target.is_some() {
            break;
        }
    }
    parts.join(": ")
}
