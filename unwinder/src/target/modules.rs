//! The object files that a target has loaded, and where.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::source::{Mapping, Source};
use super::{Files, procfs};
use crate::cfi::Table;
use crate::elf::Elf;
use crate::walk::Tables;

pub(crate) const VDSO: &str = "[vdso]";

/// One loaded object file.
pub(crate) struct Module {
    /// Where the target sees it.
    pub path: PathBuf,
    pub name: Arc<str>,
    /// `None` if the file is gone, or is no longer what the target has mapped.
    pub image: Option<Image>,
}

pub(crate) struct Image {
    pub elf: Arc<Elf>,
    pub table: Table,
    pub bias: u64,
}

impl Image {
    pub fn new(elf: Arc<Elf>, bias: u64) -> Self {
        Self { table: Table::new(elf.clone()), elf, bias }
    }
}

/// The code of a target at one time.
#[derive(Clone, Default)]
pub(crate) struct Modules {
    /// The executable mappings, by address. Generated code has no module.
    code: Vec<(Mapping, Option<Arc<Module>>)>,
    initial_sp: Option<u64>,
    files: Files,
}

impl Modules {
    /// None yet. They will be looked for in `files` first.
    pub fn new(files: Files) -> Self {
        Self { files, ..Self::default() }
    }

    /// Reads the modules that `source` has now, and keeps those of `self` that have not moved.
    pub fn reload(&self, source: &Source) -> io::Result<Self> {
        let mappings = source.mappings()?;
        let mut code: Vec<(Mapping, Option<Arc<Module>>)> = Vec::new();
        for (index, mapping) in mappings.iter().enumerate().filter(|(_, mapping)| mapping.executable) {
            let module = match self.entry(mapping.range.start) {
                Some((known, module)) if known == mapping => module.clone(),
                _ => Module::load(source, &self.files, mapping, &mappings[..=index]).map(Arc::new),
            };
            code.push((mapping.clone(), module));
        }
        Ok(Self { code, initial_sp: source.tid().and_then(procfs::initial_sp), files: self.files.clone() })
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self.code.iter().map(|(mapping, _)| mapping).eq(other.code.iter().map(|(mapping, _)| mapping))
    }

    pub fn at(&self, address: u64) -> Option<&Arc<Module>> {
        self.entry(address)?.1.as_ref()
    }

    /// A module with several mappings of code comes once for each.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Module>> {
        self.code.iter().filter_map(|(_, module)| module.as_ref())
    }

    fn entry(&self, address: u64) -> Option<&(Mapping, Option<Arc<Module>>)> {
        let after = self.code.partition_point(|(mapping, _)| mapping.range.start <= address);
        self.code[..after].last().filter(|(mapping, _)| mapping.range.contains(&address))
    }
}

impl Tables for Modules {
    fn find(&self, address: u64) -> Option<(&Table, u64)> {
        self.at(address)?.image.as_ref().map(|image| (&image.table, image.bias))
    }

    fn is_code(&self, address: u64) -> bool {
        self.entry(address).is_some()
    }

    fn initial_sp(&self) -> Option<u64> {
        self.initial_sp
    }
}

impl Module {
    /// `up_to` is the list of mappings that ends with `mapping`.
    fn load(source: &Source, files: &Files, mapping: &Mapping, up_to: &[Mapping]) -> Option<Self> {
        const MAX_VDSO: u64 = 1 << 20;
        let elf = if mapping.path == Path::new(VDSO) {
            let mut bytes = vec![0; (mapping.range.end - mapping.range.start).min(MAX_VDSO) as usize];
            source
                .read(mapping.range.start, &mut bytes)
                .and_then(|()| Elf::from_bytes(bytes).ok())
                .map(Arc::new)
        } else if mapping.inode == 0 {
            return None;
        } else if let Source::Core(core) = source {
            core.file(mapping.inode).cloned()
        } else {
            let mut of_this_file = up_to.iter().rev().filter(|other| other.inode == mapping.inode);
            of_this_file
                .find(|other| other.offset == 0)
                .and_then(|first| files.open_mapped(source, first))
                .map(Arc::new)
        };
        let image = elf.and_then(|elf| {
            let bias = elf.bias(mapping.range.clone(), mapping.offset)?;
            Some(Image::new(elf, bias))
        });
        let name = mapping.path.file_name().unwrap_or_default().to_string_lossy().into();
        Some(Self { path: mapping.path.clone(), name, image })
    }
}
