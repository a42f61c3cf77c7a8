//! corosensei 0.3, which keeps no list of its coroutines, and whose switches have no CFI.
//!
//! ```text
//!   a suspended coroutine                              the parent of a running one
//! | entry function |                                 | rbx |
//! | parent link    |  stale while it is suspended    | pc  |  at the `pop rbx` of RESUME
//! | the closure    |                                 | rbp |  <- parent link
//! | pc in START    |  <- `initial_stack_ptr`
//! | ...            |
//! | rbp            |
//! | rbx            |
//! | pc in SUSPEND  |  <- `stack_ptr`
//! ```

mod liveness;
mod mend;
mod ranking;
mod search;

use std::sync::Arc;

use self::mend::{START, SUSPEND};
use crate::cfi::{Amendments, Function};
use crate::fibers::{Context, Family, Loaded, Runtime, Search, rust};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::Source;

/// The offset from `START` of the address that a coroutine's first function has on its stack as its return address.
const BASE_PC: u64 = 30;
/// The offset in `SUSPEND` at which a coroutine is resumed.
const RESUME_PC: u64 = 18;

pub(super) struct Corosensei;

impl Family for Corosensei {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let base_pc = rust::search_code(file, START).next().map(|start| start.wrapping_add(BASE_PC));
        let resume_pcs =
            || rust::search_code(file, SUSPEND).map(|start| start.wrapping_add(RESUME_PC)).collect();
        (base_pc.is_some() || has_source_paths(file))
            .then(|| Arc::new(Version { base_pc, resume_pcs: resume_pcs() }) as _)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        let is_trampoline =
            frame.function.as_deref().is_some_and(|name| name.starts_with("stack_init_trampoline"));
        rust::runtime_if_in(frame, &["corosensei"]).or(is_trampoline.then_some(Owner::Runtime))
    }
}

/// Whether a module has corosensei's source paths, which its panic messages leave in the binary.
fn has_source_paths(module: &ModuleFile) -> bool {
    // Spelled out, these paths would make our own binary look like corosensei.
    let [name, file] = [":corosensei", ":src:coroutine.rs"].map(|part| part.replace(':', "/").into_bytes());
    let is_path = |at: u64| {
        let Some(rest) = module.elf.loaded_from(at) else { return false };
        memchr::memmem::find(&rest.bytes[..rest.bytes.len().min(64)], &file).is_some()
    };
    rust::may_be_rust(module) && module.elf.search(&name, |segment| !segment.writable).any(is_path)
}

struct Version {
    /// The return address at the base of every coroutine. `None` if this version does not have [`START`].
    base_pc: Option<u64>,
    resume_pcs: Vec<u64>,
}

impl Amendments for Version {
    fn mend(&self, function: &mut Function, code: &[u8]) {
        if self.base_pc.is_some() {
            mend::mend(function, code);
        }
    }
}

impl Runtime for Version {
    fn name(&self) -> &'static str {
        "corosensei"
    }

    fn bytes_to_search(&self, _: &Source, _: &Image) -> u64 {
        u64::MAX
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { image, module, .. }: Loaded<'_>) -> Search {
        let loaded = |address: u64| address.wrapping_add(image.bias);
        let warning = match self.base_pc {
            None => format!(
                "the coroutines of {module} are missing: it has a version of corosensei that is not recognised; use 0.3"
            ),
            Some(_) if self.resume_pcs.is_empty() => format!(
                "no coroutines of {module} are listed: either none ever suspends, or its version of corosensei is not recognised; 0.3 is"
            ),
            Some(base_pc) => {
                return search::start(cx, loaded(base_pc), self.resume_pcs.iter().copied().map(loaded));
            }
        };
        Search::impossible(warning)
    }
}
