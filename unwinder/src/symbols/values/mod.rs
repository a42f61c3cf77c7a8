//! Writes a value as text, by its type in DWARF, to a bounded depth and length.

mod library;
mod numbers;

use std::fmt::Write;
use std::sync::Arc;

use super::types::{Class, EntryId, Member, Place, ReadMemory, Type, Types};

pub(crate) const OPTIMISED_OUT: &str = "<optimised out>";
const UNREADABLE: &str = "<unreadable>";
pub(crate) const MAYBE_MOVED: &str = " <may have been moved>";

/// How many structures, lists and pointers may be inside one another.
const MAX_DEPTH: usize = 4;
/// How many types may be passed on the way to a value, whether they count for the depth or not.
const MAX_NESTING: usize = 48;
const MAX_ELEMENTS: u64 = 16;
const MAX_STRING: u64 = 200;
/// Once a value's text is this long, no more of its parts are begun.
const MAX_TEXT: usize = 600;

/// What is written in place of a value that cannot be read.
type Mark = &'static str;

struct Writer<'a> {
    types: &'a Types,
    memory: ReadMemory<'a>,
    text: String,
    depth: usize,
    nesting: usize,
    /// Whether the current value is reached through a reference, and so is alive.
    is_borrowed: bool,
    /// The value owns memory. Rust leaves the bytes of a moved value behind, and DWARF does not say when that has happened.
    owns_memory: bool,
}

pub(crate) fn text(types: &Types, of_type: EntryId, place: &Place, memory: ReadMemory<'_>) -> String {
    let mut writer = Writer {
        types,
        memory,
        text: String::new(),
        depth: 0,
        nesting: 0,
        is_borrowed: false,
        owns_memory: false,
    };
    // Some versions of Go list a piece twice, which puts the later pieces at wrong offsets.
    let size = writer.size(of_type).max(1).saturating_add(7) / 8 * 8;
    if matches!(place, Place::Pieces(bytes, _) if bytes.len() as u64 > size) {
        return OPTIMISED_OUT.into();
    }
    writer.value(of_type, place);
    writer.text + if writer.owns_memory { MAYBE_MOVED } else { "" }
}

/// A type's name, as its language writes it.
pub(crate) fn type_name(types: &Types, mut id: EntryId) -> String {
    let (mut before, mut after) = (String::new(), String::new());
    for _ in 0..MAX_NESTING {
        let of_type = types.get(id);
        let inner = match &of_type.class {
            _ if !of_type.name.is_empty() => return format!("{before}{}{after}", of_type.name),
            Class::Pointer | Class::Reference => {
                before.clear();
                after = format!(
                    " {}{}",
                    if of_type.class == Class::Pointer { '*' } else { '&' },
                    after.trim_start()
                );
                of_type.pointee
            }
            &Class::Alias(inner, qualifier) => {
                before = if qualifier.is_empty() { before } else { format!("{qualifier} ") };
                inner
            }
            Class::Array(element, lengths) => {
                after.extend(
                    lengths.iter().map(|length| length.map_or("[]".into(), |length| format!("[{length}]"))),
                );
                Some(*element)
            }
            _ => break,
        };
        let Some(inner) = inner else { return format!("{before}void{after}") };
        id = inner;
    }
    format!("{before}{{...}}{after}")
}

impl Writer<'_> {
    /// The type behind all aliases.
    fn plain(&self, id: EntryId) -> Arc<Type> {
        let inner = |it: &Arc<Type>| {
            if let Class::Alias(inner, _) = it.class { Some(self.types.get(inner?)) } else { None }
        };
        std::iter::successors(Some(self.types.get(id)), inner).take(MAX_NESTING).last().unwrap_or_default()
    }

    fn size(&self, mut id: EntryId) -> u64 {
        let mut count: u64 = 1;
        for _ in 0..MAX_NESTING {
            let of_type = self.plain(id);
            let Class::Array(element, lengths) = &of_type.class else {
                return count.saturating_mul(of_type.size);
            };
            (id, count) =
                (*element, lengths.iter().fold(count, |all, length| all.saturating_mul(length.unwrap_or(0))));
        }
        0
    }

    fn bytes(&mut self, place: &Place, len: u64) -> Result<Vec<u8>, Mark> {
        place.bytes(len as usize, self.memory).ok_or(if let Place::Memory(_) = place {
            UNREADABLE
        } else {
            OPTIMISED_OUT
        })
    }

    fn number(&mut self, place: &Place, size: u64) -> Result<u128, Mark> {
        let bytes = self.bytes(place, size.min(16))?;
        Ok(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u128::from(byte)))
    }

    fn word(&mut self, place: &Place) -> Result<u64, Mark> {
        self.number(place, 8).map(|word| word as u64)
    }

    fn value(&mut self, id: EntryId, place: &Place) {
        if self.nesting >= MAX_NESTING {
            return self.text += "...";
        }
        self.nesting += 1;
        if let Err(mark) = self.value_of(&self.plain(id), place) {
            self.text += mark;
        }
        self.nesting -= 1;
    }

    fn value_of(&mut self, of_type: &Type, place: &Place) -> Result<(), Mark> {
        if let Some(written) = self.library_type(of_type, place) {
            return written;
        }
        match &of_type.class {
            Class::Number(_) | Class::Enumeration(_) => {
                let bits = self.number(place, of_type.size)?;
                self.text += &numbers::text(of_type, bits, of_type.size.saturating_mul(8));
            }
            Class::Pointer | Class::Reference => self.pointer(of_type, place)?,
            Class::Array(element, lengths) => self.array(*element, lengths, place)?,
            Class::Record if of_type.variants.is_empty() => self.record(of_type, "", place),
            Class::Record => {
                let tag =
                    of_type.tag.map(|(offset, size)| self.number(&place.after(offset), size)).transpose()?;
                let with_tag = |tag: Option<u64>| of_type.variants.iter().find(|variant| variant.tag == tag);
                let contents =
                    &with_tag(tag.map(|tag| tag as u64)).or(with_tag(None)).ok_or("<invalid>")?.contents;
                self.record(&self.plain(contents.of_type), &contents.name, &place.after(contents.offset));
            }
            Class::Alias(..) | Class::Unknown => return Err("<unknown type>"),
        }
        Ok(())
    }

    /// Writes `parts` between brackets, as far as the limits allow.
    fn list<T>(
        &mut self,
        [open, close]: [&str; 2],
        parts: impl Iterator<Item = T>,
        mut write: impl FnMut(&mut Self, T),
    ) {
        self.text += open;
        self.depth += 1;
        for (index, part) in (0..).zip(parts) {
            self.text += if index > 0 { ", " } else { "" };
            if self.depth > MAX_DEPTH || self.text.len() > MAX_TEXT || (open == "[" && index >= MAX_ELEMENTS)
            {
                self.text += "...";
                break;
            }
            write(self, part);
        }
        self.depth -= 1;
        self.text += close;
    }

    /// Writes a structure, or with its `name` a variant of one of Rust's enums.
    fn record(&mut self, of_type: &Type, name: &str, place: &Place) {
        let is_shown = |member: &&Member| !member.name.starts_with("_vptr") && self.size(member.of_type) > 0;
        let members = Vec::from_iter(of_type.bases.iter().chain(&of_type.members).filter(is_shown));
        let is_tuple = of_type.members.first().is_some_and(|first| first.name == "__0");
        self.text += name;
        if members.is_empty() && !name.is_empty() {
            return;
        }
        if members.is_empty() && of_type.size > 1
            || of_type.size == 0 && of_type.members.is_empty() && of_type.path.is_empty()
        {
            return self.text += "{...}";
        }
        let brackets = if is_tuple { ["(", ")"] } else { [if name.is_empty() { "{" } else { " {" }, "}"] };
        self.list(brackets, members.into_iter(), |writer, member| {
            if !is_tuple && !member.name.is_empty() {
                _ = write!(writer.text, "{}: ", member.name);
            }
            writer.member(member, place);
        });
    }

    fn member(&mut self, member: &Member, record: &Place) {
        let place = record.after(member.offset);
        let Some((lowest, width @ 1..=64)) = member.bits else { return self.value(member.of_type, &place) };
        let text = self.number(&place.after(lowest / 8), (lowest % 8 + width).div_ceil(8));
        let text = text.map(|bits| {
            numbers::text(&self.plain(member.of_type), bits >> (lowest % 8) & ((1 << width) - 1), width)
        });
        self.text += text.as_deref().unwrap_or_else(|mark| mark);
    }

    fn array(&mut self, element: EntryId, lengths: &[Option<u64>], place: &Place) -> Result<(), Mark> {
        let Some((&Some(length), inner)) = lengths.split_first() else { return Err("[...]") };
        if inner.is_empty() && self.is_c_character(element) {
            let bytes = self.bytes(place, length.min(MAX_STRING))?;
            let end = bytes.iter().position(|&byte| byte == 0);
            self.quote(&bytes[..end.unwrap_or(bytes.len())], end.is_none() && length > MAX_STRING);
            return Ok(());
        }
        let stride =
            inner.iter().fold(self.size(element), |size, length| size.saturating_mul(length.unwrap_or(0)));
        self.list(["[", "]"], 0..length, |writer, index| {
            let place = place.after(index.wrapping_mul(stride));
            match inner {
                [] => writer.value(element, &place),
                _ => writer.array(element, inner, &place).unwrap_or_else(|mark| writer.text += mark),
            }
        });
        Ok(())
    }

    fn is_c_character(&self, id: EntryId) -> bool {
        let of_type = self.plain(id);
        of_type.name == "char" && of_type.size == 1
    }

    fn pointer(&mut self, of_type: &Type, place: &Place) -> Result<(), Mark> {
        let (address, pointee) = (self.word(place)?, of_type.pointee);
        let is_reference = of_type.class == Class::Reference || of_type.name.starts_with('&');
        match pointee.filter(|_| address != 0) {
            Some(pointee) if is_reference => {
                self.borrowed(|writer| writer.value(pointee, &Place::Memory(address)))
            }
            Some(pointee) if self.is_c_character(pointee) => return self.c_string(address),
            // Other pointers are followed only where they are the variable itself, as most lead to much that is of no interest.
            Some(pointee)
                if self.depth == 0
                    && self.size(pointee) > 0
                    && self.word(&Place::Memory(address & !7)).is_ok() =>
            {
                _ = write!(self.text, "{address:#x} -> ");
                self.depth += 1;
                self.borrowed(|writer| writer.value(pointee, &Place::Memory(address)));
                self.depth -= 1;
            }
            _ => _ = write!(self.text, "{address:#x}"),
        }
        Ok(())
    }

    fn borrowed<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let was_borrowed = std::mem::replace(&mut self.is_borrowed, true);
        let result = write(self);
        self.is_borrowed = was_borrowed;
        result
    }

    fn c_string(&mut self, address: u64) -> Result<(), Mark> {
        let mut bytes: Vec<u8> = Vec::new();
        while (bytes.len() as u64) < MAX_STRING {
            match self.number(&Place::Memory(address.wrapping_add(bytes.len() as u64)), 1)? {
                0 => break,
                byte => bytes.push(byte as u8),
            }
        }
        self.quote(&bytes, bytes.len() as u64 == MAX_STRING);
        Ok(())
    }

    fn string(&mut self, address: u64, len: u64) -> Result<(), Mark> {
        let bytes = self.bytes(&Place::Memory(address), len.min(MAX_STRING))?;
        self.quote(&bytes, len > MAX_STRING);
        Ok(())
    }

    /// Writes a string in quotes, with Rust's escapes.
    fn quote(&mut self, bytes: &[u8], is_cut: bool) {
        self.text.push('"');
        for chunk in bytes.utf8_chunks() {
            let escape = |letter: char| {
                if letter == '\'' { letter.to_string() } else { letter.escape_debug().to_string() }
            };
            self.text.extend(chunk.valid().chars().map(escape));
            _ = write!(self.text, "{}", chunk.invalid().escape_ascii());
        }
        self.text += if is_cut { "\"..." } else { "\"" };
    }
}
