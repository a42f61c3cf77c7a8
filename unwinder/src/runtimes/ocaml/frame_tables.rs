//! OCaml 5's frame tables, which name every call site as the source does and survive `strip`.
//!
//! A table is a count and then 8-aligned entries:
//!
//! ```text
//! return address (8) | size and flags (2) | count (2) | live slots (2 each)
//!   with flag 2: count (1) | sizes of allocations (1 each)
//!   with flag 1: 4-aligned distances to debug records (4 each)
//! ```

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use object::elf::R_X86_64_RELATIVE;

use crate::elf::Elf;
use crate::symbols::Frame;

/// The frame size that marks the entry at which a run of OCaml frames ends.
const LAST_FRAME: u16 = u16::MAX;
const MAX_INLINED: usize = 256;

/// Whether a module has OCaml 5's runtime, for native code or for bytecode.
pub(super) fn has_runtime(elf: &Elf) -> bool {
    // The runtime's C code has this string. Spelled out here, the string would make our binary look like OCaml.
    let mark = "Effect/Continuation_already_resumed\0".replace('/', ".").into_bytes();
    elf.search(&mark, |segment| !segment.writable && !segment.executable).next().is_some()
        // Older linkers put constants in the executable segment, so search that too if it comes first.
        || (elf.segments().first().is_some_and(|first| first.executable)
            && elf.search(&mark, |segment| segment.executable).next().is_some())
}

/// A module with OCaml 5's runtime for native code.
pub(super) struct Native {
    elf: Arc<Elf>,
    /// The values of the pointers that the loader relocates, by each pointer's address in the file.
    relocated: HashMap<u64, u64>,
    runtime_table: u64,
    /// The return address in `caml_start_program`, with which every call from C begins.
    pub callback_return: u64,
    /// The return address in `caml_runstack`, at the base of every fiber.
    pub fiber_return: u64,
    /// `Sys.ocaml_version`, if `Sys` is linked.
    pub version: Option<String>,
}

impl Native {
    pub fn find(elf: &Arc<Elf>) -> Option<Self> {
        // Recognise the runtime's own frame table by its having just two entries: `callback_return` and `fiber_return`.
        let is_table = |&table: &u64| {
            bytes_at(elf, table) == Some(2_u64.to_le_bytes())
                && bytes_at(elf, table.wrapping_add(32)) == Some([0xff, 0xff, 0, 0])
        };
        let entries =
            has_runtime(elf).then(|| elf.search(&[0xff, 0xff, 0, 0], |segment| segment.writable))?;
        let tables = entries.map(|size| size.wrapping_sub(16));
        let runtime_table = tables.filter(|table| table.is_multiple_of(8)).find(is_table)?;
        let relative = elf.relocations().filter(|&[_, kind, _]| kind == R_X86_64_RELATIVE.0.into());
        let mut native = Self {
            elf: elf.clone(),
            relocated: relative.map(|[at, _, value]| (at, value)).collect(),
            runtime_table,
            callback_return: 0,
            fiber_return: 0,
            version: version(elf),
        };
        native.callback_return = native.pointer(runtime_table.wrapping_add(8))?;
        native.fiber_return = native.pointer(runtime_table.wrapping_add(24))?;
        Some(native)
    }

    /// The minor version, such as 3 for 5.3.0.
    pub fn minor_version(&self) -> Option<u32> {
        self.version.as_ref()?.strip_prefix("5.")?.split('.').next()?.parse().ok()
    }

    fn pointer(&self, address: u64) -> Option<u64> {
        self.relocated.get(&address).copied().or_else(|| bytes_at(&self.elf, address).map(u64::from_le_bytes))
    }

    /// The frame tables of all units. `caml_frametable` lists the start-up code's table, the runtime's, and the rest.
    fn tables(&self) -> impl Iterator<Item = u64> {
        let relocated =
            self.relocated.iter().filter(|&(_, &value)| value == self.runtime_table).map(|(&at, _)| at).min();
        let list = relocated.or_else(|| {
            self.elf.search(&self.runtime_table.to_le_bytes(), |segment| segment.writable).next()
        });
        let slots_at = |list: u64| (0..).map(move |index: u64| list.wrapping_add(8 * index).wrapping_sub(8));
        let slots = list.into_iter().flat_map(slots_at);
        slots.map_while(|slot| self.pointer(slot).filter(|&table| table != 0))
    }
}

/// The first OCaml string in the data that reads like a version.
fn version(elf: &Elf) -> Option<String> {
    const STRING_TAG: u8 = 252;
    elf.search(b"\0\0\0\0\0\x005.", |segment| segment.writable).find_map(|at| {
        let start = at.wrapping_add(6);
        bytes_at(elf, start.wrapping_sub(8)).filter(|&[tag]| tag == STRING_TAG)?;
        let text = text_at(elf, start)?;
        let mut parts = text.splitn(3, '.');
        let is_version =
            parts.nth(1)?.parse::<u8>().is_ok() && parts.next()?.starts_with(|c: char| c.is_ascii_digit());
        is_version.then_some(text)
    })
}

/// The call sites of a module that have debug records.
pub(super) struct CallSites {
    native: Arc<Native>,
    /// Each return address with the address of its debug record, sorted.
    sites: Vec<(u64, u64)>,
}

impl CallSites {
    pub fn new(native: Arc<Native>) -> Self {
        let mut sites: Vec<(u64, u64)> = Vec::new();
        // Bound the entries read by how many the file has room for, since damaged tables may overlap or have huge counts.
        let mut room = native.elf.bytes().len() / 16;
        for table in native.tables() {
            let (count, mut entry) = (native.pointer(table).unwrap_or(0), table.wrapping_add(8));
            for _ in 0..count.min(room as u64) {
                room -= 1;
                let Some((record, next)) = read_entry(&native.elf, entry) else { break };
                sites.extend(native.pointer(entry).zip(record));
                entry = next;
            }
        }
        sites.sort_unstable();
        Self { native, sites }
    }

    /// Renames `frames`, which ELF and DWARF give for one instruction, with the source's names from the frame tables.
    pub fn rename(&self, frames: &mut Vec<Frame>, function: Option<Range<u64>>, return_address: Option<u64>) {
        let exact = return_address
            .and_then(|address| self.sites.binary_search_by_key(&address, |&(site, _)| site).ok());
        let Some(known) = frames.last().cloned() else { return };
        if let Some(mut calls) = exact.and_then(|index| self.calls(self.sites[index].1)) {
            // Prefer DWARF's path, which has the file's folder too.
            for file in calls.iter_mut().filter_map(|call| call.file.as_mut()) {
                if let Some(whole) = known.file.as_ref().filter(|whole| whole.ends_with(&format!("/{file}")))
                {
                    *file = whole.clone();
                }
            }
            *frames = calls;
            return;
        }
        let Some(function) = function else { return };
        let first = self.sites.get(self.sites.partition_point(|&(site, _)| site <= function.start));
        let first = first.filter(|&&(site, _)| site <= function.end);
        let outermost = first.and_then(|&(_, record)| self.calls(record)?.pop());
        let Native { fiber_return, callback_return, .. } = *self.native;
        let runtime = [(fiber_return, "caml_runstack"), (callback_return, "caml_start_program")];
        if let Some(outermost) = outermost {
            *frames =
                vec![Frame { function: outermost.function, file: known.file.or(outermost.file), ..known }];
        } else if let Some((_, name)) = runtime.into_iter().find(|(at, _)| function.contains(at)) {
            *frames = vec![Frame { function: Some(name.into()), ..known }];
        }
    }

    /// The frames for the debug record at `first`, innermost first. A record is two 32-bit words, and is followed by another
    /// record for each call into which the code was inlined.
    fn calls(&self, first: u64) -> Option<Vec<Frame>> {
        const IS_LONG: u32 = 1 << 31;
        let (elf, mut calls) = (&*self.native.elf, Vec::<Frame>::new());
        for record in (0..MAX_INLINED as u64).map(|index| first.wrapping_add(8 * index)) {
            let words = u64::from_le_bytes(bytes_at(elf, record)?);
            let (link, place) = (words as u32, (words >> 32) as u32);
            let (line, name_offset) = match self.native.minor_version() {
                Some(0 | 1) => (place >> 12, 4),
                _ if place & IS_LONG != 0 => (place >> 12 & 0x7_ffff, 12),
                _ => (place >> 19, 4),
            };
            let names = record.wrapping_add((link & 0x3ff_fffc).into());
            let file = names.wrapping_add_signed(i32::from_le_bytes(bytes_at(elf, names)?).into());
            calls.push(Frame {
                function: Some(as_in_source(&text_at(elf, names.wrapping_add(name_offset))?).into()),
                file: text_at(elf, file).map(Arc::from),
                line: Some(line).filter(|&line| line != 0),
                inlined: link & 1 != 0,
                ..Frame::default()
            });
            if link & 1 == 0 {
                return Some(calls);
            }
        }
        None
    }
}

/// Reads an entry of a frame table. Returns the addresses of its first debug record and of the next entry.
fn read_entry(elf: &Elf, entry: u64) -> Option<(Option<u64>, u64)> {
    const HAS_DEBUG: u16 = 1;
    const ALLOCATES: u16 = 2;
    let half = |offset: u64| bytes_at(elf, entry.checked_add(offset)?).map(u16::from_le_bytes);
    let (size, live) = (half(8)?, half(10)?);
    let flags = if size == LAST_FRAME { 0 } else { size };
    let (mut at, mut records) = (entry.checked_add(12 + 2 * u64::from(live)).filter(|&at| at < 1 << 57)?, 1);
    if flags & ALLOCATES != 0 {
        records = u64::from(u8::from_le_bytes(bytes_at(elf, at)?));
        at += 1 + records;
    }
    let mut record: Option<u64> = None;
    if flags & HAS_DEBUG != 0 && records > 0 {
        at = at.next_multiple_of(4);
        let distance = u32::from_le_bytes(bytes_at(elf, at)?);
        record = (distance != 0).then(|| at + u64::from(distance));
        at += 4 * records;
    }
    Some((record, at.next_multiple_of(8)))
}

fn bytes_at<const N: usize>(elf: &Elf, address: u64) -> Option<[u8; N]> {
    elf.loaded_from(address)?.bytes.first_chunk().copied()
}

fn text_at(elf: &Elf, address: u64) -> Option<String> {
    const MAX_TEXT: usize = 4096;
    let rest = elf.loaded_from(address)?.bytes;
    let text = rest[..rest.len().min(MAX_TEXT)].split(|&byte| byte == 0).next()?;
    Some(String::from_utf8_lossy(text).into())
}

/// Turns a name as the compiler and dune write it, such as `Stdlib__List.map`, into `Stdlib.List.map`.
fn as_in_source(name: &str) -> String {
    let (unit, rest) = name.split_at(name.find('.').unwrap_or(name.len()));
    unit.trim_start_matches("Dune__exe__").trim_end_matches("__").replace("__", ".") + rest
}

/// `camlStdlib__List.map_123`, or in 5.0 `camlStdlib__List__map_123`, gives `Stdlib.List.map`.
pub(super) fn demangle(symbol: &str) -> Option<String> {
    let name =
        symbol.strip_prefix("caml").filter(|name| name.starts_with(|c: char| c.is_ascii_uppercase()))?;
    let (unit, function) = name.split_once('.').or_else(|| name.rsplit_once("__"))?;
    let is_stamp = |text: &str| text.parse::<u64>().is_ok();
    let function =
        function.rsplit_once('_').filter(|(_, stamp)| is_stamp(stamp)).map_or(function, |(name, _)| name);
    let mut parts = function.split('$');
    let mut plain = format!("{}.{}", as_in_source(unit), parts.next()?);
    for part in parts {
        let (code, rest) = part.split_at_checked(2)?;
        plain.push(u8::from_str_radix(code, 16).ok()?.into());
        plain += rest;
    }
    Some(plain)
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn symbols_read_as_in_the_source() {
        for (symbol, name) in [
            ("camlMain.serve_271", Some("Main.serve")),
            ("camlStdlib__List__map_12", Some("Stdlib.List.map")),
            ("camlDune__exe__Main.entry", Some("Main.entry")),
            ("camlEio__core__Fiber.effc$27_9", Some("Eio.core.Fiber.effc'")),
            ("caml_c_call", None),
            ("camlp4_main", None),
        ] {
            assert_eq!(demangle(symbol).as_deref(), name);
        }
    }
}
