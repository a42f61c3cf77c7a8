//! What is learnt from an object file, once, and shared by every mapping and process that has the file.

use std::any::Any;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use crate::cfi::Table;
use crate::elf::Elf;
use crate::symbols;

/// The longest time that a [`ModuleFile`] stays cached once no process uses the file.
pub(crate) const KEEP_FILES: Duration = Duration::from_secs(60);
/// How often to look for files that can be forgotten.
pub(crate) const REVIEW: Duration = Duration::from_secs(5);

/// An object file and its unwind table. Addresses here are the file's own, without a load bias.
pub(crate) struct ModuleFile {
    pub elf: Arc<Elf>,
    pub table: Table,
    /// See [`Elf::identity`].
    pub identity: u64,
    was_overwritten: AtomicBool,
    has_begun_deriving: AtomicBool,
    /// Where we see the `/` of the first target that had the file. `path` is where that target sees the file.
    pub root: PathBuf,
    pub path: PathBuf,
    /// The runtimes recognised in the file. The type is erased because this module may not import the one that defines it.
    pub runtimes: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl ModuleFile {
    /// Sets up the unwind table of `elf`. `path` is where the target sees the file, and `root` where we see the target's `/`.
    pub fn new(elf: Arc<Elf>, root: &Path, path: &Path) -> Self {
        let debug_file = {
            let (module, root, path) = (elf.clone(), root.to_owned(), path.to_owned());
            move || symbols::local_debug_file(&module, &root, &path)
        };
        Self {
            table: Table::new(elf.clone()).with_debug_file(debug_file),
            identity: elf.identity(),
            was_overwritten: AtomicBool::new(false),
            has_begun_deriving: AtomicBool::new(false),
            elf,
            root: root.into(),
            path: path.into(),
            runtimes: OnceLock::new(),
        }
    }

    /// Has another thread derive the rows of the code that has no CFI, once.
    pub fn derive_in_background(self: &Arc<Self>) {
        if !self.has_begun_deriving.swap(true, Ordering::Relaxed) {
            let file = self.clone();
            let _ = std::thread::Builder::new().name("derive".into()).spawn(move || _ = file.table.derived());
        }
    }

    /// Whether the file has been overwritten in place, which can happen once its process has gone.
    /// Ask after reading the file: if the answer is true, nothing that was read is valid.
    pub fn is_overwritten(&self) -> bool {
        let has_changed = self.elf.metadata.is_some() && self.elf.identity() != self.identity;
        self.was_overwritten.fetch_or(has_changed, Ordering::Relaxed) || has_changed
    }
}

/// The files that have been met, keyed by identity. Clones share one map.
#[derive(Clone, Default)]
pub(crate) struct KnownFiles(Arc<Mutex<HashMap<u64, Known>>>);

struct Known {
    file: Arc<ModuleFile>,
    version: Option<Version>,
    last_used: Instant,
}

/// A file's device and inode, and when it last changed in any way.
type Version = (u64, u64, i64, i64);

fn version(metadata: &Metadata) -> Version {
    (metadata.dev(), metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
}

impl KnownFiles {
    /// The known file with the identity of `elf`, or else a new file, which is remembered.
    pub fn get(&self, elf: Arc<Elf>, root: &Path, path: &Path) -> Arc<ModuleFile> {
        let (mut all, last_used) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let identity = elf.identity();
        if all.get(&identity).is_some_and(|known| known.file.is_overwritten()) {
            all.remove(&identity);
        }
        let new = || Known {
            version: elf.metadata.as_ref().map(version),
            file: Arc::new(ModuleFile::new(elf, root, path)),
            last_used,
        };
        let known = all.entry(identity).or_insert_with(new);
        known.last_used = last_used;
        known.file.clone()
    }

    /// The contents of the known file that has this `metadata`, which then need not be opened again.
    pub fn unchanged(&self, metadata: &Metadata) -> Option<Arc<Elf>> {
        let (all, wanted) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), Some(version(metadata)));
        all.values().find(|known| known.version == wanted).map(|known| known.file.elf.clone())
    }

    /// Forgets the files that have been unused for `time`. Use is noticed only by calls of this method and of `get`.
    /// Our mapping of a file keeps its volume from being unmounted. So an unused file is forgotten at once, unless its
    /// volume is busy anyway: it is the root volume, or holds a file that is in use.
    pub fn forget_unused_for(&self, time: Duration) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let volume = |known: &Known| known.file.elf.metadata.as_ref().map(Metadata::dev);
        let in_use = all.values().filter(|known| Arc::strong_count(&known.file) > 1).filter_map(volume);
        let busy: HashSet<u64> = in_use.chain(fs::metadata("/").map(|root| root.dev())).collect();
        all.retain(|_, known| {
            known.file.elf.release_pages();
            if Arc::strong_count(&known.file) > 1 {
                known.last_used = Instant::now();
                return true;
            }
            known.last_used.elapsed() < time && volume(known).is_none_or(|volume| busy.contains(&volume))
        });
    }
}
