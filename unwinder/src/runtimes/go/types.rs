//! Reads the type descriptors that a file has for reflection. They describe the runtime's own structures too.

use foldhash::HashMap;

use super::data::Data;
use super::pclntab::Pclntab;
use crate::x86;

/// The size of the record that describes one field in a structure's type descriptor: the field's name, type and offset.
const FIELD: u64 = 24;
/// Offsets in a type descriptor, which starts with the type's size.
const FLAGS: u64 = 16;
const NAME: u64 = 40;
const POINTEE: u64 = 48;
const FIELDS: u64 = 56;
/// The most fields that a structure of the runtime has.
const MAX_FIELDS: u64 = 256;

/// The fields of one of the runtime's structures.
#[derive(Default)]
pub(super) struct Structure(HashMap<String, Field>);

#[derive(Clone, Copy)]
pub(super) struct Field {
    pub offset: u64,
    /// The address of the descriptor of the field's type.
    pub of_type: u64,
}

impl Structure {
    pub fn field(&self, name: &str) -> Option<Field> {
        self.0.get(name).copied()
    }

    pub fn offset(&self, name: &str) -> Option<u64> {
        Some(self.field(name)?.offset)
    }
}

/// The descriptors of one file. All addresses are the file's.
#[derive(Clone, Copy)]
pub(super) struct Types<'a> {
    pub data: &'a Data,
    /// The descriptor of `g`.
    pub g: u64,
    /// The left shift of stored offsets: 1 in Go 1.18, and otherwise 0.
    pub shift: u32,
}

impl<'a> Types<'a> {
    pub fn find(data: &'a Data) -> Option<Self> {
        // Find the record of `g`'s second field, `stackguard0`. Its offset is 16, which Go 1.18 stores as 32.
        data.search(|[_, _, offset]| offset == 16 || offset == 32).find_map(|record| {
            let [name, _, offset] = data.words(record)?;
            name_at(data, name).filter(|name| name == "stackguard0")?;
            let types = Self { data, g: 0, shift: u32::from(offset == 32) };
            let m = types.behind(types.records(record, MAX_FIELDS).field("m")?)?;
            Some(Self { g: types.pointee(m.field("curg")?)?, ..types })
        })
    }

    pub fn size(&self, of_type: u64) -> Option<u64> {
        self.data.word(of_type)
    }

    pub fn structure(&self, of_type: u64) -> Option<Structure> {
        let [first, count @ ..MAX_FIELDS] = self.data.words(of_type.wrapping_add(FIELDS))? else {
            return None;
        };
        Some(self.records(first, count))
    }

    fn pointee(&self, pointer: Field) -> Option<u64> {
        self.data.word(pointer.of_type.wrapping_add(POINTEE))
    }

    /// The structure that a field points to.
    pub fn behind(&self, pointer: Field) -> Option<Structure> {
        self.structure(self.pointee(pointer)?)
    }

    /// The structure with a field called `field` whose descriptor the code of `function` refers to, as for `new`.
    pub fn made_in(&self, table: &Pclntab, function: &str, field: &str) -> Option<Structure> {
        let code = table.function_named(function)?.instructions();
        let mut structures = code.iter().filter_map(x86::slot).filter_map(|address| self.structure(address));
        structures.find(|structure| structure.field(field).is_some())
    }

    /// The structure that has a field with this name and offset, from that field on. This searches the whole file.
    pub fn search(&self, name: &str, offset: u64) -> Option<Structure> {
        let stored = offset << self.shift;
        let is_named = |record: &u64| {
            self.data.word(*record).and_then(|it| name_at(self.data, it)).as_deref() == Some(name)
        };
        Some(self.records(self.data.search(move |[_, _, it]| it == stored).find(is_named)?, MAX_FIELDS))
    }

    /// Reads up to `count` records. They end where one is not a field's, or lies before the last.
    fn records(&self, first: u64, count: u64) -> Structure {
        let mut last = 0;
        let read = |index: u64| {
            let [name, of_type, stored @ ..0x10_0000] = self.data.words(first.wrapping_add(index * FIELD))?
            else {
                return None;
            };
            let offset = Some(stored >> self.shift).filter(|&offset| offset >= last)?;
            last = offset;
            Some((name_at(self.data, name)?, Field { offset, of_type }))
        };
        Structure((0..count).map_while(read).collect())
    }

    /// The address from which the names of types are counted. It is the word of `moduledata` that gives `g` its name.
    pub fn base_of_names(&self, table: &Pclntab) -> Option<u64> {
        table.module_words().find(|&base| self.name(base, self.g).as_deref() == Some("runtime.g"))
    }

    /// A type's name, as `reflect` prints it.
    pub fn name(&self, base: u64, of_type: u64) -> Option<String> {
        /// The flag that says that the name is stored with a `*`, so that the type of a pointer can share it.
        const EXTRA_STAR: u64 = 2 << 32;
        let [flags, offset] = [FLAGS, NAME].map(|offset| self.data.word(of_type.wrapping_add(offset)));
        let name = name_at(self.data, base.wrapping_add((offset? as u32).into()))?;
        if flags? & EXTRA_STAR == 0 { Some(name) } else { name.strip_prefix('*').map(String::from) }
    }
}

/// Reads a name, which is encoded as a byte of flags, its length in one or two bytes, and the text.
fn name_at(data: &Data, address: u64) -> Option<String> {
    let (len, start) = match *data.elf.loaded_from(address)?.bytes.get(1..3)? {
        [len @ ..0x80, _] => (len.into(), 2),
        [low, high] => (u64::from(low & 0x7f) | u64::from(high) << 7, 3),
        _ => return None,
    };
    data.text(address.checked_add(start)?, len)
}
