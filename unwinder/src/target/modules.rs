//! The object files that a target has loaded, and where.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::memory::read_exact;
use super::procfs::{self, Mapping};
use crate::cfi::Table;
use crate::elf::Elf;
use crate::symbols::open_regular;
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
#[derive(Default)]
pub(crate) struct Modules {
    /// The executable mappings, by address. Generated code has no module.
    code: Vec<(Mapping, Option<Arc<Module>>)>,
    initial_sp: Option<u64>,
}

impl Modules {
    /// Reads the modules that thread `tid` sees, and keeps those of `self` that have not moved.
    pub fn reload(&self, tid: u32) -> io::Result<Self> {
        let mappings = procfs::mappings(tid)?;
        let mut code: Vec<(Mapping, Option<Arc<Module>>)> = Vec::new();
        for (index, mapping) in mappings.iter().enumerate().filter(|(_, mapping)| mapping.executable) {
            let module = match self.entry(mapping.range.start) {
                Some((known, module)) if known == mapping => module.clone(),
                _ => Module::load(tid, mapping, &mappings[..=index]).map(Arc::new),
            };
            code.push((mapping.clone(), module));
        }
        Ok(Self { code, initial_sp: procfs::initial_sp(tid) })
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
    fn load(tid: u32, mapping: &Mapping, up_to: &[Mapping]) -> Option<Self> {
        let elf = if mapping.path == Path::new(VDSO) {
            read_range(tid, mapping.range.clone()).and_then(|bytes| Elf::from_bytes(bytes).ok())
        } else if mapping.inode != 0 {
            let mut of_this_file = up_to.iter().rev().filter(|other| other.inode == mapping.inode);
            of_this_file.find(|other| other.offset == 0).and_then(|first| open_mapped(tid, first))
        } else {
            return None;
        };
        let image = elf.map(Arc::new).and_then(|elf| {
            let bias = elf.bias(mapping.range.clone(), mapping.offset)?;
            Some(Image::new(elf, bias))
        });
        let name = mapping.path.file_name().unwrap_or_default().to_string_lossy().into();
        Some(Self { path: mapping.path.clone(), name, image })
    }
}

/// Opens the file whose start is mapped at `first`.
///
/// Its path may name another file by now, and inode numbers do not tell on overlay file systems. So
/// compare what the target has in memory: the headers and, with them, the build id.
fn open_mapped(tid: u32, first: &Mapping) -> Option<Elf> {
    const COMPARED: u64 = 1024;
    let Range { start, end } = first.range;
    let in_memory = read_range(tid, start..start + COMPARED)?;
    let candidates = [
        // The very file, even if deleted. Only root may follow this link.
        PathBuf::from(format!("/proc/{tid}/map_files/{start:x}-{end:x}")),
        root(tid).join(first.path.strip_prefix("/").ok()?),
        first.path.clone(),
        PathBuf::from(format!("/proc/{tid}/exe")),
    ];
    candidates.iter().enumerate().find_map(|(index, path)| {
        let elf = Elf::open(&open_regular(path)?).ok()?;
        (index == 0 || elf.bytes().iter().zip(&in_memory).all(|(ours, theirs)| ours == theirs)).then_some(elf)
    })
}

/// Where we see the target's `/`.
pub(crate) fn root(tid: u32) -> PathBuf {
    format!("/proc/{tid}/root").into()
}

fn read_range(tid: u32, range: Range<u64>) -> Option<Vec<u8>> {
    let mut bytes = vec![0; range.end.checked_sub(range.start).filter(|&len| len <= 1 << 20)? as usize];
    read_exact(tid, range.start, &mut bytes).ok().map(|()| bytes)
}
