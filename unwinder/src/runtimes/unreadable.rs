//! The runtimes that are recognised, and whose tasks cannot be listed. A dump says so, and names a tool that can.

use std::sync::Arc;

use memchr::memmem;

use super::native::code::{exports, has_text, mentions};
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

/// The runtimes that get a warning. Texts to search for are split, so that our own binary does not match.
const KNOWN: [Known; 5] = [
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
    Known {
        is_in: has_cpp_coroutines,
        tasks: "C++20 coroutines",
        remedy: "lldb shows the one behind a `coroutine_handle`",
    },
];

/// Whether a file has C++20 coroutines, which gcc splits into `.actor` functions and clang into `.resume` functions.
/// A stripped file may still name the handle's type.
fn has_cpp_coroutines(file: &ModuleFile) -> bool {
    let has_ending = |ending: &str| {
        let Some(names) = file.elf.section(".strtab") else { return false };
        let name_before = |end: usize| names.bytes[..end].rsplit(|&byte| byte == 0).next();
        let ends = memmem::find_iter(&names.bytes, ending.as_bytes());
        ends.filter_map(name_before).any(|name| name.starts_with(b"_Z"))
    };
    let handle = ["16coroutine", "handle"].join("_");
    has_ending(".actor\0")
        || has_ending(".resume\0")
        || mentions(&file.elf, &handle)
        || mentions(&file.elf, "_Znwm") && has_text(&file.elf, &handle)
}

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
