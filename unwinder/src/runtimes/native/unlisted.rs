//! The stack switches that are recognised, and whose fibers cannot be listed.

use std::sync::Arc;

use super::code;
use crate::cfi::Amendments;
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;

/// For each switch, the instructions with which it saves rsp, and its name in the warning.
const SWITCHES: [(&[u8], &str); 3] = [
    // mov [rdi + 8], rsp; mov [rdi + 16], rbp; mov [rdi + 24], rbx
    (&[0x48, 0x89, 0x67, 0x08, 0x48, 0x89, 0x6f, 0x10, 0x48, 0x89, 0x5f, 0x18], "minicoro's stack switch"),
    // mov [rdi + 104], rax; mov [rdi + 96], rbx; mov [rdi + 88], rcx; mov [rdi + 80], rdx; mov rax, [rax]
    (
        &[
            0x48, 0x89, 0x47, 0x68, 0x48, 0x89, 0x5f, 0x60, 0x48, 0x89, 0x4f, 0x58, 0x48, 0x89, 0x57, 0x50,
            0x48, 0x8b, 0x00,
        ],
        "libco's stack switch",
    ),
    // mov [rdi], rsp; mov rsp, rax; mov rax, [rdi + 8]
    (
        &[0x48, 0x89, 0x27, 0x48, 0x89, 0xc4, 0x48, 0x8b, 0x47, 0x08],
        "the stack switch of MariaDB's non-blocking calls",
    ),
];

/// Finds no fibers, and warns that `module` has `switch`.
pub(super) fn warn(module: &str, switch: &str) -> Search {
    let warning = format!(
        "continuations of {module} may be missing: it has {switch}, whose suspended fibers cannot be listed; \
         threads and samples show those that run"
    );
    Search::impossible(warning)
}

/// A runtime that only gives the warning of [`warn`].
pub(super) fn runtime(switch: &'static str) -> Arc<dyn Runtime> {
    Arc::new(Known(switch))
}

pub(in crate::runtimes) struct Unlisted;

impl Family for Unlisted {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let (_, switch) =
            SWITCHES.into_iter().find(|(needle, _)| code::search(&file.elf, needle).next().is_some())?;
        Some(runtime(switch))
    }

    fn owner(&self, _: &Frame) -> Option<Owner> {
        None
    }
}

struct Known(&'static str);

impl Amendments for Known {}

impl Runtime for Known {
    fn name(&self) -> &'static str {
        "unlisted"
    }

    fn find(&self, _: &mut Context<'_>, Loaded { module, .. }: Loaded<'_>) -> Search {
        warn(module, self.0)
    }
}
