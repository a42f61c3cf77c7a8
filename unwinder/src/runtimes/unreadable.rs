//! The runtimes that are recognised, and whose tasks cannot be listed. A dump says so, and names a tool that can.

use std::sync::Arc;

use super::native::code::exports;
use crate::cfi::Amendments;
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;

#[derive(Clone, Copy)]
struct Known {
    is_in: fn(&ModuleFile) -> bool,
    tasks: &'static str,
    remedy: &'static str,
}

/// The runtimes that get a warning.
const KNOWN: [Known; 4] = [
    Known {
        is_in: |file| exports(&file.elf, "napi_create_promise"),
        tasks: "JavaScript's promises and async functions",
        remedy: "a debugger on `node --inspect` shows them, and `node --report-on-signal` what they wait for",
    },
    Known {
        is_in: |file| exports(&file.elf, "JNI_CreateJavaVM"),
        tasks: "a JVM's virtual threads",
        remedy: "`jcmd PID Thread.dump_to_file FILE` lists them",
    },
    Known {
        is_in: |file| exports(&file.elf, "coreclr_initialize"),
        tasks: ".NET's tasks",
        remedy: "`dumpasync` in `dotnet-dump analyze` lists them",
    },
    Known {
        is_in: |file| exports(&file.elf, "enif_self"),
        tasks: "Erlang's processes",
        remedy: "`observer` and `etop` list them",
    },
];

pub(super) struct Unreadable;

impl Family for Unreadable {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        Some(Arc::new(KNOWN.into_iter().find(|known| (known.is_in)(file))?))
    }

    fn owner(&self, _: &Frame) -> Option<Owner> {
        None
    }
}

impl Amendments for Known {}

impl Runtime for Known {
    fn name(&self) -> &'static str {
        "unlisted"
    }

    fn find(&self, _: &mut Context<'_>, Loaded { module, .. }: Loaded<'_>) -> Search {
        let Self { tasks, remedy, .. } = self;
        let warning = format!("{tasks} cannot be listed, so any that {module} has are missing; {remedy}");
        Search::impossible(warning)
    }
}
