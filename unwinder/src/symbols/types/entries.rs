//! The entries of a module's DWARF. A unit is read, and indexed, when it is first needed.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use addr2line::SplitDwarfLoad;
use gimli::{AttributeValue, DebuggingInformationEntry, DwAt, DwTag, UnitOffset, UnitRef};

use super::index::Index;
use crate::cfi::Reader;
use crate::symbols::dwarf::Dwarf;

/// Identifies a DWARF entry by its unit and its offset in the unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct EntryId {
    pub(super) unit: usize,
    pub(super) offset: usize,
}

type SplitUnit<'a> = (gimli::Dwarf<Reader<'a>>, gimli::Unit<Reader<'a>>);

struct Unit<'a> {
    /// The unit in the module's own DWARF. With split DWARF this is only a skeleton.
    main: gimli::Unit<Reader<'a>>,
    split: OnceCell<Option<SplitUnit<'a>>>,
    index: OnceCell<Index<'a>>,
}

pub(super) struct Entries<'a> {
    files: Dwarf<'a>,
    dwarf: Arc<gimli::Dwarf<Reader<'a>>>,
    /// The compilation units, sorted by offset.
    units: Vec<Unit<'a>>,
    /// The start, the end and the index in `units` of each range of code, sorted by address.
    code: Vec<(u64, u64, usize)>,
}

impl<'a> Entries<'a> {
    pub fn new(files: Dwarf<'a>) -> Self {
        let dwarf = Arc::new(files.whole());
        let (mut units, mut code) = (Vec::<Unit<'a>>::new(), Vec::<(u64, u64, usize)>::new());
        for main in dwarf.units().map_while(Result::ok).filter_map(|header| dwarf.unit(header).ok()) {
            if let Ok(mut ranges) = dwarf.unit_ranges(&main) {
                let ranges = std::iter::from_fn(|| ranges.next().ok()?);
                code.extend(ranges.filter(|it| it.begin != 0).map(|it| (it.begin, it.end, units.len())));
            }
            units.push(Unit { main, split: OnceCell::new(), index: OnceCell::new() });
        }
        code.sort_unstable();
        Self { files, dwarf, units, code }
    }

    pub fn unit_count(&self) -> usize {
        self.units.len()
    }

    /// The unit that has the code at `address`.
    pub fn unit_at(&self, address: u64) -> Option<usize> {
        let &(_, end, unit) =
            self.code[..self.code.partition_point(|&(start, ..)| start <= address)].last()?;
        (address < end).then_some(unit)
    }

    /// `unit`, and then the other units that were compiled in the same folder, which suggests the same package or workspace.
    pub fn units_near(&self, unit: usize) -> impl Iterator<Item = usize> {
        let folder = move |unit: usize| self.units[unit].main.comp_dir;
        let others =
            (0..self.units.len()).filter(move |&other| other != unit && folder(other) == folder(unit));
        [unit].into_iter().chain(others)
    }

    pub fn index(&self, unit: usize) -> &Index<'a> {
        self.units[unit].index.get_or_init(|| Index::of(self.unit(unit)))
    }

    fn unit(&self, unit: usize) -> UnitRef<'_, Reader<'a>> {
        let Unit { main, split, .. } = &self.units[unit];
        match split.get_or_init(|| self.load_split(main)) {
            Some((dwarf, unit)) => unit.unit_ref(dwarf),
            None => main.unit_ref(&self.dwarf),
        }
    }

    fn load_split(&self, skeleton: &gimli::Unit<Reader<'a>>) -> Option<SplitUnit<'a>> {
        let dwo_id = skeleton.dwo_id?;
        let path = skeleton.dwo_name().ok()?.and_then(|name| self.dwarf.attr_string(skeleton, name).ok());
        let load = SplitDwarfLoad { dwo_id, comp_dir: skeleton.comp_dir, path, parent: self.dwarf.clone() };
        let dwarf = self.files.split_unit(&load)?;
        let mut unit = dwarf.unit(dwarf.units().next().ok()??).ok()?;
        unit.copy_relocated_attributes(skeleton);
        Some((dwarf, unit))
    }

    /// The function that has the code at `address`.
    pub fn function_at(&self, address: u64) -> Option<Entry<'_, 'a>> {
        let unit = self.unit_at(address)?;
        self.get(EntryId { unit, offset: self.index(unit).function_before(address)? })
            .filter(|it| it.has_code_at(address))
    }

    pub fn get(&self, id: EntryId) -> Option<Entry<'_, 'a>> {
        Some(Entry { entries: self, id, raw: self.unit(id.unit).entry(UnitOffset(id.offset)).ok()? })
    }
}

pub(super) struct Entry<'e, 'a> {
    entries: &'e Entries<'a>,
    pub id: EntryId,
    raw: DebuggingInformationEntry<Reader<'a>>,
}

impl<'e, 'a> Entry<'e, 'a> {
    pub fn unit(&self) -> UnitRef<'e, Reader<'a>> {
        self.entries.unit(self.id.unit)
    }

    pub fn tag(&self) -> DwTag {
        self.raw.tag()
    }

    pub fn has(&self, name: DwAt) -> bool {
        self.raw.has_attr(name)
    }

    pub fn value(&self, name: DwAt) -> Option<AttributeValue<Reader<'a>>> {
        self.raw.attr_value(name)
    }

    pub fn number(&self, name: DwAt) -> Option<u64> {
        match self.raw.attr_value_raw(name)? {
            AttributeValue::Sdata(value) => Some(value.cast_unsigned()),
            AttributeValue::Block(bytes) => bytes.slice().first_chunk().copied().map(u64::from_le_bytes),
            value => value.udata_value(),
        }
    }

    pub fn bytes(&self, name: DwAt) -> Option<&'a [u8]> {
        Some(self.unit().attr_string(self.raw.attr_value(name)?).ok()?.slice())
    }

    /// The entry's name, or an empty string if there is no name.
    pub fn name(&self) -> String {
        String::from_utf8_lossy(self.bytes(gimli::DW_AT_name).unwrap_or_default()).into()
    }

    /// The namespaces around the entry, as `a::b`.
    pub fn path(&self) -> String {
        self.entries.index(self.id.unit).path_at(self.id.offset)
    }

    pub fn reference(&self, name: DwAt) -> Option<EntryId> {
        match self.raw.attr_value(name)? {
            AttributeValue::UnitRef(offset) => Some(EntryId { offset: offset.0, ..self.id }),
            AttributeValue::DebugInfoRef(offset) if self.unit().dwo_id.is_none() => {
                let units = &self.entries.units;
                let unit =
                    units.partition_point(|it| it.main.header.offset().0 <= offset.0).checked_sub(1)?;
                Some(EntryId { unit, offset: offset.to_unit_offset(&units[unit].main.header)?.0 })
            }
            _ => None,
        }
    }

    pub fn follow(&self, name: DwAt) -> Option<Self> {
        self.entries.get(self.reference(name)?)
    }

    /// Follows an inlined or out-of-line instance of a function to the entry that declares the function.
    pub fn origin(self) -> Self {
        let steps = [gimli::DW_AT_abstract_origin, gimli::DW_AT_specification];
        steps.into_iter().fold(self, |entry, step| entry.follow(step).unwrap_or(entry))
    }

    /// The descendants, at most `depth` levels down, whose tags are `wanted`, in order.
    pub fn below(&self, depth: isize, wanted: impl Fn(DwTag) -> bool) -> impl Iterator<Item = Self> {
        let (entries, unit) = (self.entries, self.id.unit);
        let mut reader = self.unit().unit.entries_raw(Some(UnitOffset(self.id.offset))).ok();
        let mut is_first = true;
        std::iter::from_fn(move || {
            let reader = reader.as_mut()?;
            while std::mem::take(&mut is_first) || reader.next_depth() > 0 {
                let (offset, level) = (reader.next_offset().0, reader.next_depth());
                let Some(form) = reader.read_abbreviation().ok()? else { continue };
                reader.skip_attributes(form.attributes()).ok()?;
                if (1..=depth).contains(&level) && wanted(form.tag()) {
                    return entries.get(EntryId { unit, offset });
                }
            }
            None
        })
    }

    pub fn children(&self, tag: DwTag) -> impl Iterator<Item = Self> {
        self.below(1, move |found| found == tag)
    }

    pub fn has_code_at(&self, address: u64) -> bool {
        self.code().any(|range| (range.begin..range.end).contains(&address))
    }

    /// The ranges of the entry's code. A function starts with the first.
    pub fn code(&self) -> impl Iterator<Item = gimli::Range> {
        let mut ranges = self.unit().die_ranges(&self.raw).ok();
        std::iter::from_fn(move || ranges.as_mut()?.next().ok()?)
    }

    /// The file and line where the entry is declared.
    pub fn site(&self) -> Option<(Arc<str>, u32)> {
        let unit = self.entries.units[self.id.unit].main.unit_ref(&self.entries.dwarf);
        let header = unit.line_program.as_ref()?.header();
        let file = header.file(self.number(gimli::DW_AT_decl_file)?)?;
        let folder = file.directory(header).filter(|_| file.directory_index() != 0);
        let parts = [folder, Some(file.path_name())].map(|part| unit.attr_string(part?).ok());
        let parts = [unit.comp_dir].into_iter().chain(parts).flatten();
        let path: PathBuf = parts.map(|part| OsStr::from_bytes(part.slice())).collect();
        Some((path.to_string_lossy().into(), self.number(gimli::DW_AT_decl_line)?.try_into().ok()?))
    }
}
