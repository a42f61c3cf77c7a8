//! Joins a core's segments with the files that it names, which hold the code and the constants.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Core, Layout, is_pages};
use crate::elf::{self, Elf};
use crate::target::files::{Unusable, open_matching};
use crate::target::modules::VDSO;
use crate::target::source::{Mapping, PAGE};
use crate::target::{Error, Files};

impl Core {
    pub(super) fn add_files(&mut self, mut layout: Layout, files: &Files) -> Result<(), Error> {
        if layout.files.is_empty() {
            self.guess_layout(&mut layout, files)?;
        }
        layout.files.retain(|file| is_pages(&file.range));
        let executable =
            layout.files.iter().find(|file| layout.entry.is_some_and(|entry| file.range.contains(&entry)));
        let executable = executable.map(|file| file.path.clone());
        let mut by_start: BTreeMap<u64, Mapping> = std::mem::take(&mut self.mappings)
            .into_iter()
            .map(|mapping| (mapping.range.start, mapping))
            .collect();
        let mut inodes: BTreeMap<PathBuf, u64> = BTreeMap::new();
        for file in layout.files {
            let inode = match inodes.get(&file.path) {
                Some(&inode) => inode,
                None => {
                    let elf = self.open_module(&file, executable.as_ref() == Some(&file.path), files)?;
                    self.files.push(elf.map(Arc::new));
                    *inodes.entry(file.path.clone()).or_insert(self.files.len() as u64)
                }
            };
            // gdb writes no segment for code that is as in its file.
            let mapping = by_start.entry(file.range.start).or_insert_with(|| {
                let is_code =
                    self.file(inode).is_none_or(|elf| elf.bias(file.range.clone(), file.offset).is_some());
                Mapping {
                    range: file.range.clone(),
                    readable: true,
                    executable: is_code,
                    ..Mapping::default()
                }
            });
            (mapping.inode, mapping.offset, mapping.path) = (inode, file.offset, file.path);
        }
        if let Some(vdso) = layout.vdso.and_then(|start| by_start.get_mut(&start)) {
            vdso.path = VDSO.into();
        }
        self.mappings = by_start.into_values().collect();
        self.mappings.dedup_by(|later, earlier| later.range.start < earlier.range.end);
        Ok(())
    }

    /// `first` is the file's first mapping. Only a missing executable is an error.
    fn open_module(
        &mut self,
        first: &Mapping,
        is_executable: bool,
        files: &Files,
    ) -> Result<Option<Elf>, Error> {
        let loaded = self.first_page(first.range.start).filter(|_| first.offset == 0);
        if loaded.is_some_and(|page| elf::check_identity(&page).is_err()) {
            return Ok(None);
        }
        let places = match &files.executable {
            Some(given) if is_executable => vec![given.clone()],
            _ => files.places(None, &first.path),
        };
        let mut problems: Vec<Unusable> = Vec::new();
        let open = |path: &PathBuf| {
            open_matching(path, loaded.as_ref().map(|page| &page[..]))
                .map_err(|problem| problems.push(problem))
                .ok()
        };
        if let Some(elf) = places.iter().find_map(open) {
            if loaded.is_none() {
                self.warnings.push(format!(
                    "the core lacks the build id of {}; if that file has changed since, its frames are wrong",
                    first.path.display()
                ));
            }
            return Ok(Some(elf));
        }
        match problems.into_iter().max().map(Unusable::into_problem) {
            Some(problem) if is_executable => return Err(Error::Executable { problem }),
            Some(problem) if loaded.is_some() => self.warnings.push(format!(
                "{problem}, so its frames and any continuations are missing; give the process's files with --sysroot"
            )),
            _ => {}
        }
        Ok(None)
    }

    fn first_page(&self, start: u64) -> Option<[u8; PAGE as usize]> {
        let mut page = [0; PAGE as usize];
        (self.read_ranges(&[start..start + PAGE], &mut page) == page.len()).then_some(page)
    }

    /// gdb writes the notes last, so a core of its that is cut short names no file and no thread.
    /// The executable can still be found, by its first page.
    fn guess_layout(&mut self, layout: &mut Layout, files: &Files) -> Result<(), Error> {
        let Some(path) = files.executable.as_deref() else {
            self.warnings.push("the core has no list of its files, so nothing in it can be found; name the executable with --exe".into());
            return Ok(());
        };
        let (start, elf) = self.find_executable(path).map_err(|problem| Error::Executable { problem })?;
        let bias = start.wrapping_sub(elf.segments().first().map_or(0, |first| first.address & !(PAGE - 1)));
        for segment in elf.segments() {
            let address = segment.address.wrapping_add(bias);
            let range = address & !(PAGE - 1)
                ..address.wrapping_add(segment.file_size).wrapping_add(PAGE - 1) & !(PAGE - 1);
            layout.files.push(Mapping {
                range,
                offset: segment.offset & !(PAGE - 1),
                path: path.into(),
                ..Mapping::default()
            });
        }
        layout.entry = Some(start);
        if self.name.is_empty() {
            self.name = path.file_name().unwrap_or_default().to_string_lossy().into();
        }
        self.warnings.push(
            "the core has no list of its files, so libraries are missing, and running fibers may be listed as suspended".into(),
        );
        Ok(())
    }

    fn find_executable(&self, path: &Path) -> Result<(u64, Elf), String> {
        open_matching(path, None).map_err(Unusable::into_problem)?;
        let matching = |start: u64| {
            let page = self.first_page(start).filter(|page| elf::check_identity(page).is_ok())?;
            Some((start, open_matching(path, Some(&page)).ok()?))
        };
        let found = self.stored.iter().find_map(|stored| matching(stored.range.start));
        found.ok_or_else(|| format!("what is left of the core does not have {}", path.display()))
    }
}
