//! The strings, lists and smart pointers of Rust's, C++'s and Go's libraries, which are written as what they hold.

use super::{Mark, Writer};
use crate::symbols::types::{Class, EntryId, Member, Place, Type};

/// The types of Rust's library that are written as the one value inside them.
const WRAPPERS: [&str; 14] = [
    "Cell",
    "UnsafeCell",
    "ManuallyDrop",
    "MaybeDangling",
    "Pin",
    "NonZero",
    "Wrapping",
    "Atomic",
    "PathBuf",
    "OsString",
    "Buf",
    "CString",
    "Nanoseconds",
    "Align",
];

/// How the names start of the structures behind Go's channels and maps, whose fields would tell the user nothing.
const GO_INTERNALS: [&str; 3] = ["hchan<", "hash<", "map<"];

impl Writer<'_> {
    /// `None` if the type is not one of those.
    pub(super) fn library_type(&mut self, of_type: &Type, place: &Place) -> Option<Result<(), Mark>> {
        if GO_INTERNALS.iter().any(|start| of_type.name.starts_with(start)) && of_type.path.is_empty() {
            return Some(Err("{...}"));
        }
        let root = of_type.path.split("::").next().unwrap_or_default();
        self.slice(of_type, place).or_else(|| match root {
            "" | "alloc" | "core" => self.of_rust(of_type, place),
            "std" => self.of_cpp(of_type, place).or_else(|| self.of_rust(of_type, place)),
            // The type of an async function has only the compiler's own names.
            _ => of_type.name.starts_with("{async_").then_some(Err("{...}")),
        })
    }

    /// Rust's and Go's strings and slices: a pointer and a length.
    fn slice(&mut self, of_type: &Type, place: &Place) -> Option<Result<(), Mark>> {
        let (name, [pointer, length, ..]) = (&*of_type.name, &of_type.members[..]) else { return None };
        let element = self.plain(pointer.of_type).pointee?;
        let is_text = match (&*pointer.name, &*length.name) {
            ("str", "len") => true,
            ("array", "len") if name.starts_with("[]") => false,
            ("data_ptr", "length") => ["str", "Path", "OsStr"]
                .iter()
                .any(|end| name.split(',').next().is_some_and(|it| it.ends_with(end))),
            _ => return None,
        };
        self.owns_memory |= name.starts_with("alloc::boxed::Box<") && !self.is_borrowed;
        let words = [pointer, length].map(|member| self.word(&place.after(member.offset)));
        Some(
            words[0].and_then(|start| {
                self.borrowed(|writer| writer.elements((start, words[1]?), element, is_text))
            }),
        )
    }

    fn elements(&mut self, (start, len): (u64, u64), element: EntryId, is_text: bool) -> Result<(), Mark> {
        if is_text
            || ["u8", "uint8"].contains(&&*self.plain(element).name)
                && len > 0
                && self.is_printable(start, len)
        {
            self.text += if is_text { "" } else { "b" };
            return self.string(start, len);
        }
        self.array(element, &[Some(len)], &Place::Memory(start))?;
        if len > super::MAX_ELEMENTS {
            self.text += &format!(" (len {len})");
        }
        Ok(())
    }

    fn is_printable(&mut self, start: u64, len: u64) -> bool {
        let bytes = self.bytes(&Place::Memory(start), len.min(super::MAX_STRING));
        bytes
            .is_ok_and(|bytes| bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()))
    }

    fn of_rust(&mut self, of_type: &Type, place: &Place) -> Option<Result<(), Mark>> {
        let name = of_type.bare_name();
        let written = match name {
            "String" => self.vector(&self.plain(of_type.member("vec")?.of_type), place, true)?,
            "Vec" => self.vector(of_type, place, false)?,
            "alloc::boxed::Box" if of_type.class == Class::Pointer => self.behind(place, of_type.pointee?, 0),
            "Arc" | "Rc" => {
                let (offset, inner) = self.first_pointer(of_type)?;
                let inner = self.plain(inner);
                let value = inner.member("data").or(inner.member("value"))?;
                self.behind(&place.after(offset), value.of_type, value.offset)
            }
            "MaybeUninit" => return Some(Err("{...}")),
            _ if !of_type.path.is_empty() && WRAPPERS.iter().any(|wrapper| name.starts_with(wrapper)) => {
                let [only] = self.sized_members(of_type)[..] else { return None };
                self.member(only, place);
                return Some(Ok(()));
            }
            _ => return None,
        };
        self.owns_memory |= !self.is_borrowed;
        Some(written)
    }

    fn vector(&mut self, vector: &Type, place: &Place, is_text: bool) -> Option<Result<(), Mark>> {
        let ((pointer, _), length, &element) =
            (self.first_pointer(vector)?, vector.member("len")?, vector.parameters.first()?);
        let words = [pointer, length.offset].map(|offset| self.word(&place.after(offset)));
        Some(words[0].and_then(|start| self.elements((start, words[1]?), element, is_text)))
    }

    /// Writes the value that lies `offset` bytes after where the word at `pointer` points.
    fn behind(&mut self, pointer: &Place, of_type: EntryId, offset: u64) -> Result<(), Mark> {
        let address = Some(self.word(pointer)?).filter(|&address| address != 0).ok_or("0x0")?;
        self.value(of_type, &Place::Memory(address).after(offset));
        Ok(())
    }

    fn of_cpp(&mut self, of_type: &Type, place: &Place) -> Option<Result<(), Mark>> {
        let is_libcxx = of_type.path.starts_with("std::__1");
        let words = [0, 8, 16].map(|offset| place.after(offset));
        // clang often has only a declaration of these types, so their layouts are taken as known.
        match of_type.bare_name() {
            "basic_string" if of_type.name.starts_with("basic_string<char,") && is_libcxx => {
                Some(self.libcxx_string(place))
            }
            "basic_string"
                if of_type.name.starts_with("basic_string<char,") && of_type.path.ends_with("__cxx11") =>
            {
                Some(
                    self.word(&words[0])
                        .and_then(|start| self.word(&words[1]).and_then(|len| self.string(start, len))),
                )
            }
            "basic_string_view" if of_type.name.starts_with("basic_string_view<char,") => {
                let [start, len] =
                    if is_libcxx { [0, 1] } else { [1, 0] }.map(|index| self.word(&words[index]));
                Some(start.and_then(|start| self.string(start, len?)))
            }
            "vector" if !of_type.name.starts_with("vector<bool,") => {
                let (offset, element) = self.first_pointer(of_type)?;
                let [start, end] = [offset, offset + 8].map(|offset| self.word(&place.after(offset)));
                let size = self.size(element).max(1);
                Some(start.and_then(|start| {
                    self.elements((start, end?.wrapping_sub(start) / size), element, false)
                }))
            }
            name @ ("unique_ptr" | "shared_ptr") if of_type.size == 8 || name == "shared_ptr" => {
                Some(self.behind(place, *of_type.parameters.first()?, 0))
            }
            _ => None,
        }
    }

    /// A short string lies in the object itself, after a byte with twice its length. A long one has that byte's lowest bit set.
    fn libcxx_string(&mut self, place: &Place) -> Result<(), Mark> {
        let first = self.number(place, 1)? as u64;
        if first & 1 == 1 {
            let (len, start) = (self.word(&place.after(8))?, self.word(&place.after(16))?);
            return self.string(start, len);
        }
        let bytes = self.bytes(&place.after(1), (first / 2).min(22))?;
        self.quote(&bytes, false);
        Ok(())
    }

    fn sized_members<'t>(&self, of_type: &'t Type) -> Vec<&'t Member> {
        of_type.bases.iter().chain(&of_type.members).filter(|member| self.size(member.of_type) > 0).collect()
    }

    /// The offset of the first pointer among the members of a type and of their members, and what it points to.
    fn first_pointer(&self, of_type: &Type) -> Option<(u64, EntryId)> {
        let mut pending = vec![(0_u64, of_type.id)];
        for _ in 0..super::MAX_NESTING {
            let (offset, id) = pending.pop()?;
            let part = self.plain(id);
            match (&part.class, part.pointee) {
                (Class::Pointer, Some(pointee)) => return Some((offset, pointee)),
                // This is a pointer with a length or a vtable.
                _ if part.name.starts_with("*const ") => return None,
                _ => pending.extend(
                    self.sized_members(&part)
                        .iter()
                        .rev()
                        .map(|it| (offset.wrapping_add(it.offset), it.of_type)),
                ),
            }
        }
        None
    }
}
