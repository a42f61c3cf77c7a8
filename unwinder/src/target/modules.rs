//! The object files that a target has loaded, and where.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::open_matching;
use super::source::{BATCH, Mapping, Source, holding};
use super::{Files, procfs};
use crate::cfi::Table;
use crate::elf::Elf;
use crate::symbols;
use crate::walk::Tables;

pub(crate) const VDSO: &str = "[vdso]";

/// One loaded object file.
pub(crate) struct Module {
    /// Where the target sees it.
    pub path: PathBuf,
    pub name: Arc<str>,
    pub mapping: Arc<symbols::Mapping>,
    /// See [`Image::mark`].
    mark: Option<(u64, u64)>,
    /// `None` if the file is gone, or is no longer what the target has mapped.
    pub image: Option<Image>,
}

pub(crate) struct Image {
    pub elf: Arc<Elf>,
    pub table: Table,
    pub bias: u64,
    /// See [`Elf::identity`].
    pub identity: u64,
    /// This is a piece of its code that is mapped apart from the rest, as V8 does with its built-ins.
    pub is_piece: bool,
}

impl Image {
    pub fn new(elf: Arc<Elf>, bias: u64) -> Self {
        Self { table: Table::new(elf.clone()), identity: elf.identity(), elf, bias, is_piece: false }
    }

    /// An address in the process, and the word that is there for as long as this file is: part of its
    /// build id, or else where its sections are listed.
    pub fn mark(&self) -> Option<(u64, u64)> {
        const SECTION_HEADERS: u64 = 40;
        let header = self
            .elf
            .segments()
            .first()
            .filter(|first| first.offset == 0)
            .map(|first| first.address.wrapping_add(SECTION_HEADERS));
        let address = self
            .elf
            .notes(b"GNU", object::elf::NT_GNU_BUILD_ID.0)
            .next()
            .map(|note| note.address)
            .or(header)
            .filter(|_| !self.is_piece)?;
        Some((
            address.wrapping_add(self.bias),
            u64::from_le_bytes(*self.elf.loaded_from(address)?.bytes.first_chunk()?),
        ))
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
                Some((known, module))
                    if known == mapping && !self.any_replaced(source, [mapping.range.start]) =>
                {
                    module.clone()
                }
                _ => Module::load(source, &self.files, mapping, &mappings[..=index]).map(Arc::new),
            };
            code.push((mapping.clone(), module));
        }
        Ok(Self { code, initial_sp: source.tid().and_then(procfs::initial_sp), files: self.files.clone() })
    }

    pub fn same_as(&self, other: &Self) -> bool {
        let keys = |(mapping, module): &(Mapping, Option<Arc<Module>>)| {
            (mapping.clone(), module.as_ref().map(|module| module.mark))
        };
        self.code.iter().map(keys).eq(other.code.iter().map(keys))
    }

    /// Just this file, at the addresses that it gives.
    pub fn of_file(path: &Path) -> Self {
        let elf = open_matching(path, None).ok().map(Arc::new);
        let module = Module::new(
            &Mapping { path: path.into(), ..Mapping::default() },
            elf.map(|elf| Image::new(elf, 0)),
        );
        Self { code: vec![(Mapping::default(), Some(Arc::new(module)))], ..Self::default() }
    }

    /// Whether another file has taken the place of the module at any of these addresses.
    pub fn any_replaced(&self, source: &Source, addresses: impl IntoIterator<Item = u64>) -> bool {
        let mut marks: Vec<(u64, u64)> =
            addresses.into_iter().filter_map(|address| self.at(address)?.mark).collect();
        marks.sort_unstable();
        marks.dedup();
        let ranges: Vec<Range<u64>> =
            marks.iter().take(BATCH).map(|&(at, _)| at..at.saturating_add(8)).collect();
        let mut found = vec![[0; 8]; ranges.len()];
        source.read_ranges(&ranges, found.as_flattened_mut());
        marks.iter().zip(found).any(|(&(_, mark), found)| mark != u64::from_le_bytes(found))
    }

    /// Each mapping of code, by address.
    pub fn code(&self) -> impl Iterator<Item = (&Range<u64>, Option<&Image>)> {
        self.code.iter().map(|(mapping, module)| {
            (&mapping.range, module.as_ref().and_then(|module| module.image.as_ref()))
        })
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
            let image = Image::new(elf, bias);
            let is_piece = image.mark().is_some_and(|(at, mark)| {
                let mut found = [0; 8];
                holding(up_to, |other| &other.range, at).is_none_or(|other| other.inode != mapping.inode)
                    && source.read(at, &mut found).is_none_or(|()| u64::from_le_bytes(found) != mark)
            });
            Some(Image { is_piece, ..image })
        });
        Some(Self::new(mapping, image))
    }

    fn new(mapping: &Mapping, image: Option<Image>) -> Self {
        let path = mapping.path.clone();
        let build_id = image.as_ref().and_then(|image| image.elf.build_id()).map(crate::elf::hex);
        Self {
            name: path.file_name().unwrap_or_default().to_string_lossy().into(),
            mapping: Arc::new(symbols::Mapping {
                path: path.clone(),
                build_id,
                range: mapping.range.clone(),
                offset: mapping.offset,
            }),
            mark: image.as_ref().and_then(Image::mark),
            path,
            image,
        }
    }
}
