//! What each process of a `perf.data` has mapped at the time of the current record, and where those files are now.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use linux_perf_data::DsoInfo;
use linux_perf_data::linux_perf_event_reader::{EventRecord, Mmap2FileId};

use crate::elf::{self, Elf};
use crate::runtimes::Program;
use crate::sample::Sampled;
use crate::sample::mapped::Mapped;
use crate::sample::tally::Epoch;
use crate::target::files::open_matching;
use crate::target::modules::{Module, Modules};
use crate::target::source::{Mapping, VDSO};
use crate::walk::Walker;

type BuildId = Option<Arc<[u8]>>;

#[derive(Default)]
struct Process {
    mapped: Mapped<BuildId>,
    /// `None` if `mapped` has changed since the last sample.
    walked_by: Option<(Arc<Epoch>, Walker)>,
}

pub(super) struct Processes {
    by_pid: HashMap<u32, Process>,
    thread_names: HashMap<u32, Arc<str>>,
    /// The build ids in the file's header.
    build_ids: HashMap<PathBuf, Arc<[u8]>>,
    /// Each file that has been looked for, by its path, inode and build id.
    files: HashMap<(PathBuf, u64, BuildId), Option<Arc<Elf>>>,
    no_modules: Modules,
    epochs: u32,
}

impl Processes {
    pub fn new(files: impl Iterator<Item = DsoInfo>) -> Self {
        Self {
            by_pid: HashMap::default(),
            thread_names: HashMap::default(),
            build_ids: files
                .map(|file| (OsStr::from_bytes(&file.path).into(), file.build_id.into()))
                .collect(),
            files: HashMap::default(),
            no_modules: Modules::default(),
            epochs: 0,
        }
    }

    pub fn note(&mut self, record: &EventRecord<'_>) {
        let mapping = |start: u64, len: u64, offset: u64, path: &[u8]| {
            Mapping {
                range: start..start.saturating_add(len),
                offset,
                executable: true,
                ..Mapping::default()
            }
            .with_path(path)
        };
        match record {
            EventRecord::Mmap(map) if map.is_executable => {
                self.map(
                    map.pid,
                    mapping(map.address, map.length, map.page_offset, &map.path.as_slice()),
                    None,
                );
            }
            EventRecord::Mmap2(map) if map.protection.cast_signed() & libc::PROT_EXEC != 0 => {
                let mapping = mapping(map.address, map.length, map.page_offset, &map.path.as_slice());
                match &map.file_id {
                    Mmap2FileId::InodeAndVersion(file) => {
                        self.map(map.pid, Mapping { inode: file.inode, ..mapping }, None)
                    }
                    Mmap2FileId::BuildId(id) => self.map(map.pid, mapping, Some(id[..].into())),
                }
            }
            EventRecord::Comm(comm) => {
                self.thread_names
                    .insert(comm.tid.cast_unsigned(), String::from_utf8_lossy(&comm.name.as_slice()).into());
                if comm.is_execve {
                    self.by_pid.remove(&comm.pid.cast_unsigned());
                }
            }
            EventRecord::Fork(fork) => {
                let [pid, parent, tid, creator] =
                    [fork.pid, fork.ppid, fork.tid, fork.ptid].map(i32::cast_unsigned);
                self.thread_names.insert(tid, self.thread_name(creator));
                if pid != parent {
                    let mapped = self.by_pid.get(&parent).map(|it| it.mapped.clone()).unwrap_or_default();
                    self.by_pid.insert(pid, Process { mapped, walked_by: None });
                }
            }
            // Other threads may still be sampled, so only the walker's cache goes.
            EventRecord::Exit(exit) if exit.pid == exit.tid => {
                self.by_pid.entry(exit.pid.cast_unsigned()).and_modify(|process| process.walked_by = None);
            }
            _ => {}
        }
    }

    fn map(&mut self, pid: i32, mapping: Mapping, build_id: BuildId) {
        let build_id = build_id.or_else(|| self.build_ids.get(&mapping.path).cloned());
        if !mapping.range.is_empty() {
            let process = self.by_pid.entry(pid.cast_unsigned()).or_default();
            process.mapped.add(mapping, build_id);
            process.walked_by = None;
        }
    }

    pub fn thread_name(&self, tid: u32) -> Arc<str> {
        self.thread_names.get(&tid).cloned().unwrap_or_default()
    }

    pub fn epoch(&mut self, pid: u32) -> (Arc<Epoch>, &mut Walker) {
        let name = self.thread_name(pid);
        let Process { mapped, walked_by } = self.by_pid.entry(pid).or_default();
        let (epoch, walker) = walked_by.get_or_insert_with(|| {
            let with_file = |(mapping, id): &(Mapping, BuildId)| {
                let file = self.files.entry((mapping.path.clone(), mapping.inode, id.clone()));
                (mapping.clone(), file.or_insert_with(|| open(mapping, id.as_deref())).clone())
            };
            let program = Program::new(self.no_modules.of_files(mapped.0.values().map(with_file)));
            self.epochs += 1;
            (Arc::new(Epoch { id: self.epochs, name, program, ..Epoch::default() }), Walker::default())
        });
        (epoch.clone(), walker)
    }

    /// A warning for each file that has frames and was not found.
    pub fn warnings(&self, stacks: &[Sampled]) -> Vec<String> {
        let frames = stacks
            .iter()
            .flat_map(|sampled| &sampled.stack.frames)
            .filter(|frame| frame.module_address.is_none());
        let missing = BTreeSet::from_iter(frames.filter_map(|frame| Some(&frame.mapping.as_ref()?.path)));
        let warning = |path: &PathBuf| {
            format!(
                "{} is gone or has changed, so its frames have no names and end their stacks; report where it was recorded, or \
                 unpack a `perf archive` into ~/.debug",
                path.display()
            )
        };
        missing.into_iter().map(warning).collect()
    }
}

/// The file of `mapping`, at its own path or in perf's cache.
fn open(mapping: &Mapping, build_id: Option<&[u8]>) -> Option<Arc<Elf>> {
    // An old perf pads a short build id with zeroes.
    let is_same = |elf: &Arc<Elf>| match build_id {
        Some(wanted) => elf.build_id().is_some_and(|id| !id.is_empty() && wanted.starts_with(id)),
        None => {
            mapping.inode == 0
                || elf.metadata.as_ref().is_none_or(|file| file.ino() as u32 == mapping.inode as u32)
        }
    };
    let at = |path: &Path| open_matching(path, None).ok().map(Arc::new);
    let is_vdso = mapping.path == Path::new(VDSO);
    let cached = || {
        let id = elf::hex(build_id?);
        let (first, rest) = id.split_at_checked(2)?;
        at(&std::env::home_dir()?
            .join(format!(".debug/.build-id/{first}/{rest}/{}", if is_vdso { "vdso" } else { "elf" })))
    };
    let own =
        if is_vdso { Module::our_vdso() } else { at(&mapping.path).filter(|_| mapping.path.is_absolute()) };
    own.filter(is_same).or_else(|| cached().filter(is_same))
}
