//! Joins a core's segments with the files that it names, which hold the code and the constants.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Core, Layout, is_pages};
use crate::elf::{self, Elf};
use crate::target::files::{Unusable, open_matching};
use crate::target::pages::{Mapping, PAGE, VDSO};
use crate::target::{Error, Files};

type Page = [u8; PAGE as usize];

impl Core {
    pub(super) fn add_files(&mut self, mut layout: Layout, files: &Files) -> Result<(), Error> {
        if layout.files.is_empty() {
            self.guess_layout(&mut layout, files)?;
        }
        layout.files.retain(|file| is_pages(&file.range));
        let is_executable =
            |file: &&Mapping| layout.executable.iter().any(|address| file.range.contains(address));
        let executable = layout.files.iter().find(is_executable).cloned();
        let inodes = self.open_modules(&layout.files, executable.as_ref(), files)?;
        let segments = std::mem::take(&mut self.mappings).into_iter();
        let mut by_start: BTreeMap<u64, Mapping> = segments.map(|it| (it.range.start, it)).collect();
        for (file, inode) in layout.files.into_iter().zip(inodes) {
            // Add the mapping if the core lacks it: gdb writes no segment for code that is unchanged from its file.
            let mapping = by_start.entry(file.range.start).or_insert_with(|| {
                let range = file.range.clone();
                let executable =
                    self.file(inode).is_none_or(|elf| elf.bias(range.clone(), file.offset).is_some());
                Mapping { range, readable: true, executable, ..Mapping::default() }
            });
            (mapping.inode, mapping.offset, mapping.path) = (inode, file.offset, file.path);
        }
        if let Some(vdso) = layout.vdso.and_then(|start| by_start.get_mut(&start)) {
            vdso.path = VDSO.into();
        }
        let is_stack =
            |it: &&mut Mapping| it.inode == 0 && layout.in_stack.is_some_and(|at| it.range.contains(&at));
        if let Some(stack) = by_start.values_mut().find(is_stack) {
            stack.path = Mapping::MAIN_STACK.into();
        }
        self.mappings = by_start.into_values().collect();
        self.mappings.dedup_by(|later, earlier| later.range.start < earlier.range.end);
        Ok(())
    }

    /// Opens the files of `mapped`, and returns each mapping's made-up inode: its file's index in `self.files`, plus 1.
    /// Failing to open the executable is an error; failing to open another file is not.
    ///
    /// One path can stand for several files, as after an upgrade. So a mapping whose file header differs from
    /// those of the earlier mappings of its path is counted as a separate file.
    fn open_modules(
        &mut self,
        mapped: &[Mapping],
        executable: Option<&Mapping>,
        files: &Files,
    ) -> Result<Vec<u64>, Error> {
        const HEADER: usize = 1024;
        let mut distinct: Vec<(&Mapping, Option<Page>)> = Vec::new();
        let mut by_header: BTreeMap<((&Path, bool), Vec<u8>), usize> = BTreeMap::new();
        let mut latest: BTreeMap<(&Path, bool), usize> = BTreeMap::new();
        let mut places: Vec<Option<usize>> = Vec::new();
        for file in mapped {
            let name = (&*file.path, file.deleted);
            if file.offset == 0
                && let Some(page) = self.first_page(file.range.start)
            {
                let place = *by_header.entry((name, page[..HEADER].to_vec())).or_insert_with(|| {
                    distinct.push((file, Some(page)));
                    distinct.len() - 1
                });
                latest.insert(name, place);
            }
            places.push(latest.get(&name).copied());
        }
        // Give a file to each mapping that had no header before it: the header may be mapped higher, or not be in the core.
        for (file, place) in mapped.iter().zip(&mut places).filter(|(_, place)| place.is_none()) {
            *place = Some(*latest.entry((&file.path, file.deleted)).or_insert_with(|| {
                distinct.push((file, None));
                distinct.len() - 1
            }));
        }
        let executable =
            mapped.iter().position(|file| Some(file) == executable).and_then(|index| places[index]);

        // Find which file the user's executable matches: after `ld.so PROGRAM`, the core names the loader as the executable.
        let is_given = |page: &Option<Page>| {
            page.zip(files.executable.as_ref())
                .is_some_and(|(page, path)| open_matching(path, Some(&page)).is_ok())
        };
        let mut in_order = executable.into_iter().chain(0..distinct.len());
        let given = in_order.find(|&place| is_given(&distinct[place].1)).or(executable);
        for (place, (first, page)) in distinct.into_iter().enumerate() {
            let candidates = match &files.executable {
                Some(path) if given == Some(place) => vec![path.clone()],
                _ => files.places(None, &first.path),
            };
            let elf = match self.open_module(first, page.as_ref(), &candidates) {
                Ok(elf) => elf,
                Err(problem) if given == Some(place) => return Err(Error::Executable { problem }),
                Err(problem) => {
                    if page.is_some() {
                        self.warnings.push(format!(
                            "{problem}, so its names are missing, and perhaps its frames and continuations; give the process's files with --sysroot"
                        ));
                    }
                    None
                }
            };
            self.files.push(elf.map(Arc::new));
        }
        Ok(places.into_iter().map(|place| place.map_or(0, |place| place as u64 + 1)).collect())
    }

    /// Opens the first of `candidates` that matches the file whose first mapping is `first` and whose first page is
    /// `loaded`. Returns `None` if the mapped file is not a module.
    fn open_module(
        &mut self,
        first: &Mapping,
        loaded: Option<&Page>,
        candidates: &[PathBuf],
    ) -> Result<Option<Elf>, String> {
        if loaded.is_some_and(|page| elf::check_identity(page).is_err()) {
            return Ok(None);
        }
        let mut problems: Vec<Unusable> = Vec::new();
        let open = |path: &PathBuf| {
            let opened = open_matching(path, loaded.map(|page| &page[..])).and_then(|elf| {
                let is_unproven = loaded.is_none() || elf.build_id().is_none();
                if is_unproven && first.deleted && *path == first.path {
                    let problem = format!("{} was replaced while the process ran", path.display());
                    return Err(Unusable::Different(problem));
                }
                Ok(elf)
            });
            opened.map_err(|problem| problems.push(problem)).ok()
        };
        let Some(elf) = candidates.iter().find_map(open) else {
            return problems.into_iter().max().map_or(Ok(None), |problem| Err(problem.into_problem()));
        };
        let is_newer = elf.metadata.as_ref().and_then(|file| file.modified().ok()) > self.written_at;
        if loaded.is_none() || (elf.build_id().is_none() && is_newer) {
            self.warnings.push(format!(
                "the core lacks the build id of {}; if that file has changed since, its frames are wrong",
                first.path.display()
            ));
        }
        Ok(Some(elf))
    }

    fn first_page(&self, start: u64) -> Option<Page> {
        let mut page = [0; PAGE as usize];
        (self.read_ranges(&[start..start + PAGE], &mut page) == page.len()).then_some(page)
    }

    /// Fills in `layout` for a core that lists no files, by finding the first page of the user's executable in the core.
    /// A truncated core from gdb lists no files and no threads, because gdb writes the notes last.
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
            let offset = segment.offset & !(PAGE - 1);
            layout.files.push(Mapping { range, offset, path: path.into(), ..Mapping::default() });
        }
        layout.executable = vec![start];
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
