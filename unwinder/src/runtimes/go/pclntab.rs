//! Go's own table of functions, which the runtime needs and `strip` leaves: frame sizes, names, lines and inlining.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use iced_x86::Instruction;

use super::data::Data;
use crate::elf::Bytes;
use crate::symbols::Frame;
use crate::target::source::word_at;
use crate::x86;

/// What differs between the versions of the table.
struct Format {
    /// The table's first word: a magic number, and the sizes of an instruction and of a pointer.
    header: u64,
    /// The size of a function's record. Its last four bytes have the function's id, flags and count of `funcdata`.
    function: usize,
    /// The size of an inlined call's record. `inlined_fields` has the offsets there of the id, name and caller's pc.
    inlined: usize,
    inlined_fields: [usize; 3],
}

/// The formats that began with Go 1.18 and Go 1.20.
const FORMATS: [Format; 2] = [
    Format { header: 0x0801_0000_ffff_fff0, function: 40, inlined: 20, inlined_fields: [2, 12, 16] },
    Format { header: 0x0801_0000_ffff_fff1, function: 44, inlined: 16, inlined_fields: [0, 4, 8] },
];

/// The index of the word of `moduledata` that has the start of the code. Word 0 points to the table.
const TEXT: u64 = 22;
/// The indices of the words of `moduledata` among which are the base addresses of the types and of all `funcdata`. Which they
/// are varies with Go's version.
const BASES: Range<u64> = 34..52;

/// Offsets in a function's record.
const NAME: usize = 4;
const ARGUMENTS: usize = 8;
const FRAME_SIZES: usize = 16;
const FILES: usize = 20;
const LINES: usize = 24;
const TABLE_COUNT: usize = 28;
const UNIT: usize = 32;
/// The index of the `pcdata` table that says what is inlined where, and of the `funcdata` that lists the inlined calls.
const INLINING: usize = 2;
const INLINED_CALLS: usize = 3;
const MAX_INLINED: usize = 1000;

pub(super) struct Pclntab {
    pub data: Data,
    format: &'static Format,
    bytes: Bytes,
    pub moduledata: u64,
    text: u64,
    count: usize,
    /// This field and the next four are the offsets in `bytes` at which the parts of the table start.
    names: usize,
    units: usize,
    files: usize,
    tables: usize,
    functions: usize,
    function_data: OnceLock<Option<u64>>,
    wrapper_id: OnceLock<u8>,
}

#[derive(Clone, Copy)]
pub(super) struct Function<'a> {
    table: &'a Pclntab,
    pub start: u64,
    /// The table's bytes from the function's record onwards.
    record: &'a [u8],
}

pub(super) fn number(bytes: &[u8], offset: usize) -> u32 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |&number| u32::from_le_bytes(number))
}

impl Pclntab {
    pub fn find(data: Data) -> Option<Self> {
        // In `moduledata`, the pointer to the table is followed by the slice of names, whose length equals its capacity.
        let candidates = data.search(|[_, len, capacity]| len == capacity && (1024..1 << 32).contains(&len));
        let (moduledata, format, bytes) =
            candidates.map(|slice| slice.wrapping_sub(8)).find_map(|moduledata| {
                let [table, names] = data.words(moduledata)?;
                let bytes = data.elf.loaded_from(table)?.bytes;
                let format = FORMATS.iter().find(|format| format.header == word_at(&bytes, 0))?;
                (names.wrapping_sub(table) == word_at(&bytes, 32)).then_some((moduledata, format, bytes))
            })?;
        let [count, names, units, files, tables, functions] =
            [8, 32, 40, 48, 56, 64].map(|offset| (word_at(&bytes, offset) as usize).min(bytes.len()));
        let (text, count) =
            (data.word(moduledata.wrapping_add(8 * TEXT))?, count.min((bytes.len() - functions) / 8));
        Some(Self {
            data,
            format,
            bytes,
            moduledata,
            text,
            count,
            names,
            units,
            files,
            tables,
            functions,
            function_data: OnceLock::new(),
            wrapper_id: OnceLock::new(),
        })
    }

    /// For each function, the offset of its code and the offset of its record.
    fn index(&self) -> &[[u8; 8]] {
        &self.bytes[self.functions..].as_chunks().0[..self.count]
    }

    fn function<'a>(&'a self, entry: &[u8; 8]) -> Function<'a> {
        let record = self.bytes.get(self.functions + number(entry, 4) as usize..).unwrap_or_default();
        Function { table: self, start: self.text.wrapping_add(number(entry, 0).into()), record }
    }

    pub fn functions(&self) -> impl Iterator<Item = Function<'_>> {
        self.index().iter().map(|entry| self.function(entry))
    }

    /// The last function that starts at or before `address`.
    pub fn function_before(&self, address: u64) -> Option<Function<'_>> {
        let (offset, index) = (address.checked_sub(self.text)?, self.index());
        let after = index.partition_point(|entry| u64::from(number(entry, 0)) <= offset);
        index[..after].last().map(|it| self.function(it))
    }

    /// The function that has the instruction at `address`, with the size of its frame there.
    pub fn frame_at(&self, address: u64) -> Option<(Function<'_>, u64)> {
        let function = self.function_before(address)?;
        Some((function, function.value_at(FRAME_SIZES, address)?.try_into().ok()?))
    }

    /// The function called `name`, skipping any wrapper of the same name for the other calling convention.
    pub fn function_named(&self, name: &str) -> Option<Function<'_>> {
        self.functions().find(|it| it.name() == name.as_bytes() && it.id() != self.wrapper_id())
    }

    /// The function id that Go gives to generated wrappers. It is the last of Go's ids, so the highest in the table is taken.
    fn wrapper_id(&self) -> u8 {
        *self.wrapper_id.get_or_init(|| self.functions().map(|it| it.id()).max().unwrap_or(0).max(1))
    }

    fn string(&self, part: usize, offset: u32) -> &[u8] {
        let rest = self.bytes.get(part + offset as usize..).unwrap_or_default();
        &rest[..memchr::memchr(0, rest).unwrap_or(0)]
    }

    /// The base address of all `funcdata`. Its index in `moduledata` depends on the version, so each candidate is tried
    /// until one leads to inlined calls with valid names and lines.
    fn function_data(&self) -> Option<u64> {
        const TRIED: usize = 64;
        let fits = |&base: &u64| {
            let name_if_valid = |function: Function<'_>| {
                let (_, name, place) = function.inlined_call(base, 0)?;
                let is_start = name == 0 || self.bytes.get(self.names + name as usize - 1) == Some(&0);
                function
                    .value_at(LINES, function.start.wrapping_add(place))
                    .filter(|_| is_start)
                    .map(|_| name)
            };
            let inlining = self.functions().filter(|it| it.inlined_calls().is_some()).take(TRIED);
            // The first name of all is at offset zero, but a run of zeroes is no list of calls.
            let names: Option<Vec<u32>> = inlining.map(name_if_valid).collect();
            names.is_some_and(|names| names.iter().filter(|&&name| name == 0).count() <= names.len() / 2)
        };
        *self.function_data.get_or_init(|| self.module_words().find(fits))
    }

    /// The words of `moduledata` that may be base addresses.
    pub fn module_words(&self) -> impl Iterator<Item = u64> {
        BASES.filter_map(|word| self.data.word(self.moduledata.wrapping_add(8 * word)))
    }

    /// Whether inlined calls can be named.
    pub fn knows_inlining(&self) -> bool {
        self.function_data().is_some()
    }
}

impl<'a> Function<'a> {
    pub fn name(&self) -> &'a [u8] {
        self.table.string(self.table.names, number(self.record, NAME))
    }

    fn last_bytes(&self) -> [u8; 4] {
        number(self.record, self.table.format.function - 4).to_le_bytes()
    }

    fn id(&self) -> u8 {
        self.last_bytes()[0]
    }

    /// Whether Go flags the function as the outermost frame of its stack.
    pub fn is_outermost(&self) -> bool {
        self.last_bytes()[1] & 1 != 0
    }

    /// Whether the function changes rsp in ways that its frame sizes do not describe.
    pub fn writes_rsp(&self) -> bool {
        self.last_bytes()[1] & 2 != 0
    }

    /// Decodes the pc-value table whose offset is at `field` of the record: each run of instructions, with its value.
    fn runs(&self, field: usize) -> impl Iterator<Item = (Range<u64>, i32)> + use<'a> {
        let offset = Some(number(self.record, field) as usize).filter(|&offset| offset != 0);
        let mut bytes =
            offset.and_then(|offset| self.table.bytes.get(self.table.tables + offset..)).unwrap_or_default();
        let mut varint = move || {
            let len = bytes.iter().take(5).position(|byte| byte & 0x80 == 0)? + 1;
            let digits = bytes.split_off(..len)?;
            Some(digits.iter().rev().fold(0_u32, |high, byte| high << 7 | u32::from(byte & 0x7f)))
        };
        let (start, mut address, mut value) = (self.start, self.start, -1_i32);
        std::iter::from_fn(move || {
            let change = varint().filter(|&change| change != 0 || address == start)?;
            value = value.wrapping_add((change >> 1).cast_signed() ^ -(change & 1).cast_signed());
            let run = address..address.checked_add(varint().filter(|&len| len != 0)?.into())?;
            address = run.end;
            Some((run, value))
        })
    }

    fn value_at(&self, field: usize, address: u64) -> Option<i32> {
        self.runs(field).find(|(run, _)| address < run.end).map(|(_, value)| value)
    }

    /// For each run of instructions, how far rsp is below the return address. Empty for code that is not Go's.
    pub fn frame_sizes(&self) -> impl Iterator<Item = (Range<u64>, i32)> + use<'a> {
        self.runs(FRAME_SIZES)
    }

    pub fn end(&self) -> u64 {
        self.frame_sizes().last().map_or(self.start, |(run, _)| run.end)
    }

    pub fn instructions(&self) -> Vec<Instruction> {
        x86::decode_range(&self.table.data.elf, self.start..self.end())
    }

    /// How many bytes of its caller's frame are for the function's arguments and results. `None` if that varies.
    pub fn argument_size(&self) -> Option<u64> {
        number(self.record, ARGUMENTS).cast_signed().try_into().ok()
    }

    /// The value at `address` of the `pcdata` table with this index.
    pub fn pcdata(&self, index: usize, address: u64) -> Option<i32> {
        let is_there = index < number(self.record, TABLE_COUNT) as usize;
        is_there.then(|| self.value_at(self.table.format.function + 4 * index, address))?
    }

    /// The file's bytes from the `funcdata` with this index onwards.
    pub fn funcdata(&self, index: usize) -> Option<Bytes> {
        let address = self.table.function_data()?.wrapping_add(self.funcdata_offset(index)?.into());
        Some(self.table.data.elf.loaded_from(address)?.bytes)
    }

    fn funcdata_offset(&self, index: usize) -> Option<u32> {
        let (tables, count) = (number(self.record, TABLE_COUNT) as usize, usize::from(self.last_bytes()[3]));
        let offset = number(self.record, self.table.format.function + 4 * (tables + index));
        (index < count && offset != u32::MAX).then_some(offset)
    }

    /// The file and line of the innermost call at `address`.
    pub fn site(&self, address: u64) -> Option<(Arc<str>, u32)> {
        let Self { table, record, .. } = self;
        let file = number(record, UNIT) as usize + usize::try_from(self.value_at(FILES, address)?).ok()?;
        let file = table.string(table.files, number(&table.bytes, table.units + 4 * file));
        Some((String::from_utf8_lossy(file).into(), self.value_at(LINES, address)?.try_into().ok()?))
    }

    /// The offset of the function's list of inlined calls from the base of all `funcdata`.
    fn inlined_calls(&self) -> Option<u32> {
        self.funcdata_offset(INLINED_CALLS).filter(|_| number(self.record, TABLE_COUNT) as usize > INLINING)
    }

    /// Reads inlined call `index`: the callee's id, and the offsets of its name and call site. `base` is that of `funcdata`.
    fn inlined_call(&self, base: u64, index: usize) -> Option<(u8, u32, u64)> {
        let Format { inlined: size, inlined_fields: fields, .. } = self.table.format;
        let calls = self.table.data.elf.loaded_from(base.wrapping_add(self.inlined_calls()?.into()))?.bytes;
        let call = calls.get(index * size..)?.get(..*size)?;
        let [id, name, place] = fields.map(|field| number(call, field));
        Some((id as u8, name, place.into()))
    }

    /// The frames at `address`, inlined ones included, innermost first. As in Go's own tracebacks, a generated wrapper is
    /// left out, unless it is the innermost frame and `is_in_call` is false.
    pub fn calls(&self, address: u64, is_in_call: bool) -> Vec<Frame> {
        self.frames(address, |inner| inner == 0 && !is_in_call)
    }

    /// As [`calls`](Self::calls), with every wrapper.
    pub fn calls_and_wrappers(&self, address: u64) -> Vec<Frame> {
        self.frames(address, |_| true)
    }

    /// `keeps_wrapper` is given the number of frames inside a wrapper.
    fn frames(&self, mut address: u64, keeps_wrapper: impl Fn(usize) -> bool) -> Vec<Frame> {
        let (table, mut frames) = (self.table, Vec::<Frame>::new());
        let mut add = |id: u8, name: &[u8], address: u64, inlined: bool| {
            if id != table.wrapper_id() || keeps_wrapper(frames.len()) {
                let (file, line) = self.site(address).unzip();
                let function = Some(readable(name));
                frames.push(Frame { function, file, line, inlined, ..Frame::default() });
            }
        };
        for _ in 0..MAX_INLINED {
            let index = self.inlined_calls().and_then(|_| self.pcdata(INLINING, address));
            let call =
                index.and_then(|index| self.inlined_call(table.function_data()?, index.try_into().ok()?));
            let Some((id, name, place)) = call else { break };
            add(id, table.string(table.names, name), address, true);
            address = self.start.wrapping_add(place);
        }
        add(self.id(), self.name(), address, false);
        if let Some(outermost) = frames.last_mut() {
            outermost.inlined = false;
        }
        frames
    }
}

/// `name`, with `[...]` in place of a generic function's type arguments.
fn readable(name: &[u8]) -> Arc<str> {
    let name = String::from_utf8_lossy(name);
    match name.split_once('[').and_then(|(before, rest)| Some((before, rest.rsplit_once(']')?.1))) {
        Some((before, after)) => format!("{before}[...]{after}").into(),
        None => name.into(),
    }
}
