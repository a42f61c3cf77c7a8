//! The object files that a target has loaded, and where.

use std::io;
use std::ops::{Deref, Range};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use nix::unistd::Uid;

use super::files::{link_to_mapped, open_matching, open_unchanged};
use super::module_file::{KnownFiles, ModuleFile};
use super::perf_map::PerfMap;
use super::procfs::{self, Status};
use super::source::{BATCH, Mapping, Source, VDSO, holding};
use super::{Files, moved_text};
use crate::cfi::Table;
use crate::elf::Elf;
use crate::symbols;
use crate::walk::Tables;

/// One loaded object file.
pub(crate) struct Module {
    /// The file's path, as the target sees it.
    pub path: PathBuf,
    pub name: Arc<str>,
    pub mapping: Arc<symbols::Mapping>,
    /// An address, and the word expected there, by which to notice that the module was replaced. See [`Image::mark`].
    mark: Option<(u64, u64)>,
    /// The mapping's path and inode in `/proc`, to notice that a live process's library was replaced. Only for a library with
    /// no build id, since another library could then have the same `mark`.
    link: Option<Link>,
    /// `None` if the file is gone, or is no longer what the target has mapped.
    pub image: Option<Image>,
}

/// The path that `/proc` gives for a mapping, and the inode that is at that path.
#[derive(PartialEq)]
struct Link(PathBuf, Option<u64>);

impl Link {
    fn of(tid: u32, range: &Range<u64>) -> Option<Self> {
        let path = std::fs::read_link(link_to_mapped(tid, range)).ok()?;
        let file = std::fs::metadata(format!("/proc/{tid}/root{}", path.display()));
        Some(Self(path, file.ok().map(|file| file.ino())))
    }
}

/// A file, as loaded at one address.
pub(crate) struct Image {
    pub file: Arc<ModuleFile>,
    pub bias: u64,
    /// The mapping is a piece of the file's code that is mapped apart from the rest, as V8 does with its built-ins.
    pub is_piece: bool,
}

impl Deref for Image {
    type Target = ModuleFile;

    fn deref(&self) -> &ModuleFile {
        &self.file
    }
}

impl Image {
    pub fn new(file: Arc<ModuleFile>, bias: u64) -> Self {
        Self { file, bias, is_piece: false }
    }

    /// The file's fingerprint: an address in the process, and the word that stays there while the file is loaded.
    /// The word is part of the build id, or else the offset of the section headers.
    pub fn mark(&self) -> Option<(u64, u64)> {
        const SECTION_HEADERS: u64 = 40;
        let first = self.elf.segments().first().filter(|first| first.offset == 0);
        let header = first.map(|first| first.address.wrapping_add(SECTION_HEADERS));
        let build_id = self.elf.notes(b"GNU", object::elf::NT_GNU_BUILD_ID.0).next();
        let address = build_id.map(|note| note.address).or(header).filter(|_| !self.is_piece)?;
        let word = u64::from_le_bytes(*self.elf.loaded_from(address)?.bytes.first_chunk()?);
        Some((address.wrapping_add(self.bias), word))
    }
}

/// The code of a target at one time.
#[derive(Clone, Default)]
pub(crate) struct Modules {
    /// The executable mappings, sorted by address. Generated code has no module.
    code: Vec<(Mapping, Option<Arc<Module>>)>,
    initial_sp: Option<u64>,
    files: Files,
    /// The cache of files, shared with every earlier and later reload of these modules.
    known: KnownFiles,
    /// The names of generated code, for a live process that has any.
    pub perf_map: Option<Arc<PerfMap>>,
    /// The executable is packed by UPX, and the user has not given an unpacked copy of it.
    is_packed: bool,
}

impl Modules {
    /// An empty set of modules. A reload will look for their files in `files` first.
    pub fn new(files: Files) -> Self {
        Self { files, ..Self::default() }
    }

    /// An empty set of modules that shares the search paths and the cache of files with `self`.
    pub fn for_another_process(&self) -> Self {
        Self { files: self.files.clone(), known: self.known.clone(), ..Self::default() }
    }

    /// Reads the modules that `source` has now, reusing the modules of `self` that have not moved.
    pub fn reload(&self, source: &Source) -> io::Result<Self> {
        let mappings = source.mappings()?;
        let mut code: Vec<(Mapping, Option<Arc<Module>>)> = Vec::new();
        for (index, mapping) in mappings.iter().enumerate().filter(|(_, mapping)| mapping.executable) {
            let start = mapping.range.start;
            let module = match self.entry(start) {
                Some((known, module)) if known == mapping && !self.any_replaced(source, [start]) => {
                    module.clone()
                }
                _ => Module::load(source, self, &mappings, index).map(Arc::new),
            };
            code.push((mapping.clone(), module));
        }
        let is_generated = |(mapping, module): &(Mapping, Option<Arc<Module>>)| {
            mapping.readable && module.as_ref().is_none_or(|module| module.image.is_none())
        };
        let perf_map =
            source.tid().filter(|_| code.iter().any(is_generated)).and_then(|tid| self.perf_map_of(tid));
        Ok(Self {
            is_packed: self.files.executable.is_none() && source.tid().is_some_and(moved_text::is_packed),
            code,
            initial_sp: source.tid().and_then(procfs::initial_sp),
            perf_map,
            ..self.for_another_process()
        })
    }

    /// Rebuilds the modules of a process that has gone, from its mappings of code, each with a time at which it existed.
    /// A file that changed after that time is not used. Reuses the modules of `self` whose mappings match. Files are
    /// looked for under the root directory of each of the processes `relatives`, and then under ours.
    pub fn recall(&self, mappings: impl Iterator<Item = (Mapping, SystemTime)>, relatives: &[u32]) -> Self {
        let load = |mapping: &Mapping, time: SystemTime| {
            let open = |root: PathBuf| Some((open_unchanged(&root, mapping, time)?, root));
            let tids = relatives.iter().copied().map(Some).chain([None]);
            let file = match mapping.path == Path::new(VDSO) {
                true => Module::our_vdso().map(|elf| (elf, PathBuf::from("/"))),
                false if mapping.inode == 0 => return None,
                false => tids.map(|tid| self.files.root(tid)).find_map(open),
            };
            let image = file.and_then(|(elf, root)| self.image(elf, &root, mapping));
            Some(Arc::new(Module::new(mapping, image)))
        };
        let code = mappings.map(|(mapping, time)| {
            let known = self.entry(mapping.range.start).filter(|(known, _)| *known == mapping);
            let module = known.map_or_else(|| load(&mapping, time), |(_, module)| module.clone());
            (mapping, module)
        });
        let perf_map = self.perf_map.clone();
        Self { code: code.collect(), perf_map, is_packed: self.is_packed, ..self.for_another_process() }
    }

    /// The modules of a process that another tool has recorded, from its mappings of code, sorted, each with its file if that was found.
    pub fn of_files(&self, mappings: impl Iterator<Item = (Mapping, Option<Arc<Elf>>)>) -> Self {
        let code = mappings.map(|(mapping, file)| {
            let is_generated =
                file.is_none() && (!mapping.path.is_absolute() || mapping.path == Path::new("//anon"));
            let image = file.and_then(|elf| self.image(elf, Path::new("/"), &mapping));
            let module = (!is_generated).then(|| Arc::new(Module::new(&mapping, image)));
            (mapping, module)
        });
        Self { code: code.collect(), ..self.for_another_process() }
    }

    fn image(&self, elf: Arc<Elf>, root: &Path, mapping: &Mapping) -> Option<Image> {
        let bias = elf.bias(mapping.range.clone(), mapping.offset)?;
        Some(Image::new(self.known.get(elf, root, &mapping.path), bias))
    }

    pub fn with_initial_sp(self, initial_sp: u64) -> Self {
        Self { initial_sp: Some(initial_sp), ..self }
    }

    /// Forgets the files that no process has had for `time`.
    pub fn forget_files_unused_for(&self, time: Duration) {
        self.known.forget_unused_for(time);
    }

    fn perf_map_of(&self, tid: u32) -> Option<Arc<PerfMap>> {
        let status = Status::read(tid).ok()?;
        let known = self.perf_map.clone().filter(|known| known.pid == status.pid);
        known.or_else(|| PerfMap::of_process(tid, &status).map(Arc::new))
    }

    /// A warning that frames are missing, if the executable is packed by UPX and no unpacked copy was given.
    pub fn warning(&self) -> Option<&'static str> {
        self.is_packed.then_some(
            "a program is packed by UPX, so its frames and continuations are missing; unpack a copy with `upx -d`, and \
             run that or give it to `dump --exe`",
        )
    }

    pub fn is_live(&self) -> bool {
        self.initial_sp.is_some()
    }

    pub fn same_as(&self, other: &Self) -> bool {
        let keys = |(mapping, module): &(Mapping, Option<Arc<Module>>)| {
            let file =
                module.as_ref().map(|module| (module.mark, module.image.as_ref().map(|it| it.identity)));
            (mapping.clone(), file)
        };
        self.code.iter().map(keys).eq(other.code.iter().map(keys))
    }

    /// Opens the file at `path` and adds it to the cache of files, so that it is ready when a process maps it.
    pub fn learn(&self, path: &Path) -> Option<Arc<ModuleFile>> {
        Some(self.known.get(Arc::new(open_matching(path, None).ok()?), Path::new("/"), path))
    }

    /// Whether another file has taken the place of the module at any of these addresses.
    pub fn any_replaced(&self, source: &Source, addresses: impl IntoIterator<Item = u64>) -> bool {
        let mut modules: Vec<&Arc<Module>> =
            addresses.into_iter().filter_map(|address| self.at(address)).collect();
        modules.sort_unstable_by_key(|module| module.mapping.range.start);
        modules.dedup_by_key(|module| module.mapping.range.start);
        let has_other_link = |module: &&Arc<Module>| {
            module.link.is_some()
                && source.tid().is_some_and(|tid| Link::of(tid, &module.mapping.range) != module.link)
        };
        if modules.iter().any(has_other_link) {
            return true;
        }
        let marks: Vec<(u64, u64)> = modules.iter().filter_map(|module| module.mark).collect();
        let ranges: Vec<Range<u64>> =
            marks.iter().take(BATCH).map(|&(at, _)| at..at.saturating_add(8)).collect();
        let mut found = vec![[0; 8]; ranges.len()];
        source.read_ranges(&ranges, found.as_flattened_mut());
        marks.iter().zip(found).any(|(&(_, mark), found)| mark != u64::from_le_bytes(found))
    }

    /// Each mapping of code with its image, sorted by address.
    pub fn code(&self) -> impl Iterator<Item = (&Range<u64>, Option<&Image>)> {
        self.code.iter().map(|(mapping, module)| {
            (&mapping.range, module.as_ref().and_then(|module| module.image.as_ref()))
        })
    }

    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.code.iter().map(|(mapping, _)| mapping)
    }

    pub fn images(&self) -> impl Iterator<Item = &Image> {
        self.iter().filter_map(|module| module.image.as_ref())
    }

    pub fn at(&self, address: u64) -> Option<&Arc<Module>> {
        self.entry(address)?.1.as_ref()
    }

    /// The image that has the code at `address`, if that code has no row until its file's rows are derived.
    pub fn awaiting_derivation(&self, address: u64) -> Option<&Image> {
        let image = self.at(address)?.image.as_ref();
        image.filter(|image| image.table.awaits_derivation(address.wrapping_sub(image.bias)))
    }

    /// Whether the function around `address` can return. `None` if no CFI says where that function lies.
    pub fn can_return(&self, address: u64) -> Option<bool> {
        let image = self.at(address)?.image.as_ref()?;
        let function = image.table.function_range(address.wrapping_sub(image.bias))?;
        Some(crate::x86::can_return(&image.elf, function))
    }

    /// The modules, sorted by address. A module with several mappings of code comes once for each.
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
    /// The module whose code is `mappings[index]`, or `None` if the mapping holds generated code.
    fn load(source: &Source, modules: &Modules, mappings: &[Mapping], index: usize) -> Option<Self> {
        let Modules { files, known, .. } = modules;
        let own = &mappings[index];
        let (elf, mapping) = match Self::file_of(source, modules, mappings, index) {
            Some(elf) => (elf, own.clone()),
            None => match moved_text::origin(source, files, mappings, index) {
                Some(origin) => (origin.elf, origin.mapping),
                // Take a shared mapping for generated code: a JIT compiler may map one file twice, to write it and to run it.
                None if own.shared && source.tid().is_some() => return None,
                None => return (own.inode != 0 || own.path == Path::new(VDSO)).then(|| Self::new(own, None)),
            },
        };
        let image = elf.bias(mapping.range.clone(), mapping.offset).map(|bias| {
            let image = Image::new(known.get(elf, &files.root(source.tid()), &mapping.path), bias);
            let is_piece = image.mark().is_some_and(|(at, mark)| {
                let mut found = [0; 8];
                holding(mappings, |other| &other.range, at).is_none_or(|other| other.inode != mapping.inode)
                    && source.read(at, &mut found).is_none_or(|()| u64::from_le_bytes(found) != mark)
            });
            Image { is_piece, ..image }
        });
        let can_be_mistaken = |image: &Image| image.elf.build_id().is_none() && image.elf.is_library();
        let tid = source.tid().filter(|_| image.as_ref().is_some_and(can_be_mistaken));
        Some(Self { link: tid.and_then(|tid| Link::of(tid, &own.range)), ..Self::new(&mapping, image) })
    }

    /// Our own vDSO, which is the same in every 64-bit process.
    pub fn our_vdso() -> Option<Arc<Elf>> {
        static OURS: LazyLock<Option<Arc<Elf>>> = LazyLock::new(|| {
            let us = Source::Live(std::process::id());
            let mapping = us.mappings().ok()?.into_iter().find(|mapping| mapping.path == Path::new(VDSO))?;
            Module::file_of(&us, &Modules::default(), &[mapping], 0)
        });
        OURS.clone()
    }

    /// The file of `mappings[index]`.
    fn file_of(
        source: &Source,
        Modules { files, known, .. }: &Modules,
        mappings: &[Mapping],
        index: usize,
    ) -> Option<Arc<Elf>> {
        const MAX_VDSO: u64 = 1 << 20;
        let mapping = &mappings[index];
        if mapping.path == Path::new(VDSO) {
            let mut bytes = vec![0; (mapping.range.end - mapping.range.start).min(MAX_VDSO) as usize];
            source.read(mapping.range.start, &mut bytes)?;
            return Elf::from_bytes(bytes).ok().map(Arc::new);
        }
        let is_start = |other: &&Mapping| {
            (other.inode, other.offset) == (mapping.inode, 0) && other.path == mapping.path
        };
        // Look for the file's header below this mapping, then above: a piece of a file may be mapped again below its header.
        let (below, above) = mappings.split_at(index + 1);
        let first = (mapping.inode != 0).then(|| below.iter().rev().chain(above).find(is_start))?;
        let first = first.or(source.tid().is_none().then_some(mapping))?;
        let tid = source.tid().filter(|_| files.executable.is_none() && files.sysroot.is_none());
        let metadata = tid.and_then(|tid| link_to_mapped(tid, &first.range).metadata().ok());
        metadata
            .and_then(|it| known.unchanged(&it))
            .or_else(|| files.module(source, first, first.range.start))
    }

    /// A warning about what is missing because a live process's file could not be read.
    pub fn warning(&self) -> Option<String> {
        let missing = match &self.image {
            // No warning for a JIT compiler's code, in a memfd or in shared anonymous memory (which is named `/dev/zero`).
            None if self.path.as_os_str().as_encoded_bytes().starts_with(b"/memfd:") => return None,
            None if self.path == Path::new("/dev/zero") => return None,
            None => "its frames and any continuations are",
            Some(image) if !image.elf.has_sections() => "its names are",
            Some(_) => return None,
        };
        let path = self.path.is_absolute().then(|| self.path.display())?;
        let remedy = match Uid::effective().is_root() {
            true => "if it was deleted or replaced, run on the host or give a copy with --sysroot",
            false => "if it was deleted or replaced, run as root",
        };
        Some(format!("cannot read {path}, so {missing} missing; {remedy}"))
    }

    fn new(mapping: &Mapping, image: Option<Image>) -> Self {
        let path = mapping.path.clone();
        let build_id = image.as_ref().and_then(|image| image.elf.build_id()).map(crate::elf::hex);
        let (range, offset) = (mapping.range.clone(), mapping.offset);
        Self {
            name: path.file_name().unwrap_or_default().to_string_lossy().into(),
            mapping: Arc::new(symbols::Mapping { path: path.clone(), build_id, range, offset }),
            mark: image.as_ref().and_then(Image::mark),
            link: None,
            path,
            image,
        }
    }
}
