//! Says which kind of task a sample is in. async-task counts nothing, so the turns of one kind cannot be told apart.

use std::ops::Range;
use std::sync::OnceLock;

use foldhash::HashSet;

use super::is_layout;
use crate::fibers::rust::crate_file;
use crate::fibers::rust_file::{FunctionFacts, RustFile};
use crate::fibers::sampling::{Sampling, Sighting, TaskKind, Turn};
use crate::target::module_file::ModuleFile;

#[derive(Clone, Copy, Default, PartialEq)]
enum Role {
    #[default]
    Other,
    /// The function runs one kind of task, and starts at this address.
    Runs(u64),
    /// The function is of the crate `blocking`, whose threads are meant to block.
    BlockingPool,
}

pub(super) struct Turns {
    file: RustFile,
    runs: OnceLock<HashSet<u64>>,
    roles: FunctionFacts<Role>,
}

impl Turns {
    pub fn new(file: &ModuleFile) -> Self {
        Self { file: RustFile::new(file.elf.clone()), runs: OnceLock::new(), roles: FunctionFacts::default() }
    }

    /// The last two functions of each task's vtable. One is `run`, and the other returns at once.
    fn find_runs(&self) -> HashSet<u64> {
        const FUNCTIONS: usize = 4;
        let (file, segments) = (&self.file, self.file.elf.segments());
        let is_code = |word: &u64| {
            segments.iter().any(|it| it.executable && word.wrapping_sub(it.address) < it.file_size)
        };
        let layout_at = |address: u64| {
            [0, 8, 16, 24, 32].map(|offset| file.word(address.wrapping_add(offset)).unwrap_or(0))
        };
        let mut runs: HashSet<u64> = HashSet::default();
        for segment in segments.iter().filter(|it| !it.executable) {
            let addresses =
                (segment.address & !7..segment.address.saturating_add(segment.file_size)).step_by(8);
            let mut functions: Vec<u64> = Vec::new();
            for word in addresses.map_while(|address| file.word(address)) {
                if is_code(&word) {
                    functions.push(word);
                    continue;
                }
                if functions.len() >= FUNCTIONS && is_layout(layout_at(word)) {
                    runs.extend(&functions[functions.len() - 2..]);
                }
                functions.clear();
            }
        }
        runs
    }

    fn role(&self, function: Range<u64>) -> Role {
        if self.runs.get_or_init(|| self.find_runs()).contains(&function.start) {
            return Role::Runs(function.start);
        }
        let mut locations = self.file.locations_in(function);
        let is_of_pool =
            locations.any(|site| crate_file(&site.file).is_some_and(|(name, _)| name == "blocking"));
        if is_of_pool { Role::BlockingPool } else { Role::Other }
    }
}

impl Sampling for Turns {
    fn turn(&self, sighting: &Sighting<'_>) -> Option<Turn> {
        let roles = self.roles.of(sighting.image, sighting.frames, |function| self.role(function));
        let run = roles.iter().rposition(|&role| role != Role::Other)?;
        let Role::Runs(function) = roles[run] else { return None };
        Some(Turn::new(TaskKind::Future(run + 1), function, false))
    }
}
