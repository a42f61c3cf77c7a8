//! Gives names to frames that were read on a machine that lacked them. Files are matched by build id.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

use super::namer::demangle;
use super::polling::name_async;
use crate::elf::{self, Elf};
use crate::symbols::{Frame, Mapping, Symbols, open_regular};
use crate::target::source::PAGE;
use crate::target::{Error, Files};

pub(crate) struct LateNames {
    /// The file that the user has given, which may have only debug information, with its path and its build id.
    given: Option<(Arc<Elf>, PathBuf, String)>,
    root: PathBuf,
    /// By build id.
    symbols: HashMap<String, Option<Symbols>>,
}

impl LateNames {
    /// Fails unless `files.executable`, if there is one, has one of `build_ids`.
    pub fn new<'a>(files: &Files, build_ids: impl Iterator<Item = &'a str>) -> Result<Self, Error> {
        let build_ids = Vec::from_iter(build_ids);
        let open = |path: &PathBuf| {
            let name = path.display();
            let file = open_regular(path).map_err(|cause| format!("cannot open {name}: {cause}"))?;
            let elf = Elf::open(&file).map_err(|cause| format!("cannot read {name}: {cause}"))?;
            match elf.any_build_id().map(elf::hex) {
                _ if build_ids.is_empty() => Err("no build ids were saved, so no file can be matched".into()),
                Some(id) if build_ids.contains(&&*id) => {
                    Ok((Arc::new(elf), std::path::absolute(path).unwrap_or(path.clone()), id))
                }
                Some(id) => Err(format!("{name} has build id {id}, which none of the saved modules has")),
                None => Err(format!("{name} has no build id")),
            }
        };
        let given = files
            .executable
            .as_ref()
            .map(open)
            .transpose()
            .map_err(|problem| Error::Executable { problem })?;
        Ok(Self { given, root: files.root(None), symbols: HashMap::default() })
    }

    fn symbols(&mut self, path: &Path, build_id: &str) -> Option<&Symbols> {
        let find = || match self.given.as_ref().filter(|(.., id)| id == build_id) {
            Some((elf, path, _)) => Some(Symbols::new(elf.clone(), Path::new("/"), path)),
            None => {
                let bytes = build_id
                    .as_bytes()
                    .chunks(2)
                    .map(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok());
                Symbols::of_build(&bytes.collect::<Option<Vec<u8>>>()?, &self.root, path)
            }
        };
        self.symbols.entry(build_id.into()).or_insert_with(find).as_ref()
    }

    /// The address in the given file of an `address` in `mapping`, if that is a mapping of the file.
    pub fn address_in_given(&self, mapping: &Mapping, address: u64) -> Option<u64> {
        let (elf, ..) = self.given.as_ref().filter(|(.., id)| mapping.build_id.as_ref() == Some(id))?;
        // A file with only debug information has lost its offsets, so the mapping is taken to be all of its code.
        let code = elf.segments().iter().find(|segment| segment.executable)?;
        let whole = mapping.range.start.wrapping_sub(code.address & !(PAGE - 1));
        Some(address.wrapping_sub(if elf.has_code() {
            elf.bias(mapping.range.clone(), mapping.offset)?
        } else {
            whole
        }))
    }

    /// What stands for `frame` in the module at `path`, innermost first. `None` if nothing more is known than `frame` has.
    pub fn name(&mut self, frame: &Frame, path: &Path, build_id: &str) -> Option<Vec<Frame>> {
        let is_of_task = frame.address == 0;
        let lacks_name =
            if is_of_task { frame.function.is_none() || frame.line.is_some() } else { frame.line.is_none() };
        let address =
            frame.module_address.filter(|_| lacks_name)?.wrapping_sub((!frame.is_interrupted).into());
        let symbols = self.symbols(path, build_id)?;
        if is_of_task {
            // The frame's start is that of its function, or else the place in another at which it was inlined.
            let start = frame.function_start.filter(|_| frame.line.is_some() || frame.guessed)?;
            let starts_function = symbols.function_at(start).is_some_and(|(range, _)| range.start == start);
            return Some(vec![name_async(symbols, frame.clone(), [start, address], starts_function)])
                .filter(|it| it[0] != *frame);
        }
        let mut calls = symbols.find(address);
        if calls
            .iter()
            .all(|call| call.line.is_none() && (call.function.is_none() || frame.function.is_some()))
        {
            return None;
        }
        calls.iter_mut().for_each(demangle);
        let in_place = |Frame { function, file, line, inlined, same_code_as, .. }: Frame| Frame {
            function,
            file,
            line,
            inlined,
            same_code_as,
            boundary: frame.boundary && !inlined,
            ..frame.clone()
        };
        Some(calls.into_iter().map(in_place).collect())
    }
}
