//! An index of one unit's namespaces, functions and global variables. Entries are identified by their offsets.

use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::quality::FixedState;
use gimli::{DebuggingInformationEntry, Operation, UnitRef};

use crate::cfi::Reader;

struct Namespace<'a> {
    entries: Range<usize>,
    name: &'a [u8],
    parent: Option<usize>,
    /// The hash of the namespace's full path, built with [`extend_hash`].
    hash: u64,
}

/// The index of one unit. Each list is sorted, so that it can be searched by bisection.
#[derive(Default)]
pub(super) struct Index<'a> {
    namespaces: Vec<Namespace<'a>>,
    /// The hash of each namespace's path, and its entry.
    paths: Vec<(u64, usize)>,
    /// Where each part of a function starts, and the function's entry.
    pub functions: Vec<(u64, usize)>,
    /// The address of each variable outside any namespace, and its entry.
    globals: Vec<(u64, usize)>,
}

fn extend_hash(path: u64, name: &[u8]) -> u64 {
    FixedState::with_seed(path).hash_one(name)
}

impl<'a> Index<'a> {
    /// Indexes a unit. A damaged unit is indexed up to the damage.
    pub fn of(unit: UnitRef<'_, Reader<'a>>) -> Self {
        let mut index = Self::default();
        let _ = index.read(unit);
        index.paths = index.namespaces.iter().map(|it| (it.hash, it.entries.start)).collect();
        index.paths.sort_unstable();
        index.functions.sort_unstable();
        index.globals.sort_unstable();
        index
    }

    fn read(&mut self, unit: UnitRef<'_, Reader<'a>>) -> gimli::Result<()> {
        let mut reader = unit.entries_raw(None)?;
        let mut entry = DebuggingInformationEntry::null();
        // The depth of each namespace that the reader is in, and the namespace's index in `self.namespaces`.
        let mut open: Vec<(isize, usize)> = Vec::new();
        while !reader.is_empty() {
            let (offset, depth) = (reader.next_offset().0, reader.next_depth());
            while let Some((_, ended)) = open.pop_if(|(level, _)| *level >= depth) {
                self.namespaces[ended].entries.end = offset;
            }
            let Some(form) = reader.read_abbreviation()? else { continue };
            let has = |name: gimli::DwAt| form.attributes().iter().any(|it| it.name() == name);
            let is_wanted = match form.tag() {
                gimli::DW_TAG_namespace => true,
                gimli::DW_TAG_subprogram => has(gimli::DW_AT_low_pc) || has(gimli::DW_AT_ranges),
                gimli::DW_TAG_variable => depth == 1,
                _ => false,
            };
            if !is_wanted {
                reader.skip_attributes(form.attributes())?;
                continue;
            }
            reader.read_attributes(form.attributes(), &mut entry.attrs)?;
            match form.tag() {
                gimli::DW_TAG_namespace => {
                    let name = entry.attr_value(gimli::DW_AT_name).and_then(|it| unit.attr_string(it).ok());
                    let (name, parent) = (name.map_or(&[][..], |it| it.slice()), open.last().map(|it| it.1));
                    let hash = extend_hash(parent.map_or(0, |parent| self.namespaces[parent].hash), name);
                    open.push((depth, self.namespaces.len()));
                    self.namespaces.push(Namespace { entries: offset..usize::MAX, name, parent, hash });
                }
                gimli::DW_TAG_subprogram => {
                    let Ok(mut ranges) = unit.die_ranges(&entry) else { continue };
                    let starts = std::iter::from_fn(|| Some(ranges.next().ok()??.begin));
                    self.functions.extend(starts.filter(|&start| start != 0).map(|start| (start, offset)));
                }
                _ => self.globals.extend(fixed_address(unit, &entry).map(|address| (address, offset))),
            }
        }
        Ok(())
    }

    /// The namespaces around an entry, as `a::b`.
    pub fn path_at(&self, offset: usize) -> String {
        let last = self.namespaces.partition_point(|it| it.entries.start < offset).checked_sub(1);
        let around = std::iter::successors(last, |&place| self.namespaces[place].parent);
        let around = around.map(|place| &self.namespaces[place]).filter(|it| it.entries.contains(&offset));
        let mut names: Vec<&[u8]> = around.map(|it| it.name).collect();
        names.reverse();
        String::from_utf8_lossy(&names.join(&b"::"[..])).into()
    }

    pub fn namespaces_named(&self, path: &str) -> impl Iterator<Item = usize> + use<'_> {
        with_key(&self.paths, path.split("::").fold(0, |hash, name| extend_hash(hash, name.as_bytes())))
    }

    pub fn globals_at(&self, address: u64) -> impl Iterator<Item = usize> {
        with_key(&self.globals, address)
    }

    /// The last function that starts at or before `address`.
    pub fn function_before(&self, address: u64) -> Option<usize> {
        self.functions[..self.functions.partition_point(|&(start, _)| start <= address)].last().map(|it| it.1)
    }
}

fn with_key(sorted: &[(u64, usize)], key: u64) -> impl Iterator<Item = usize> {
    sorted[sorted.partition_point(|it| it.0 < key)..].iter().take_while(move |it| it.0 == key).map(|it| it.1)
}

fn fixed_address(
    unit: UnitRef<'_, Reader<'_>>,
    variable: &DebuggingInformationEntry<Reader<'_>>,
) -> Option<u64> {
    let location = variable.attr_value(gimli::DW_AT_location)?.exprloc_value()?;
    match location.operations(unit.encoding()).next().ok()?? {
        Operation::Address { address } => Some(address),
        Operation::AddressIndex { index } => unit.address(index).ok(),
        _ => None,
    }
}
