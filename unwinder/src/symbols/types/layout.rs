//! How a type's values are laid out.

use std::sync::Arc;

use super::entries::{Entry, EntryId};

/// A type. A type that cannot be read has an empty name and no members.
#[derive(Debug, Default)]
pub(crate) struct Type {
    pub id: EntryId,
    /// The namespaces around the type, as `a::b`.
    pub path: String,
    /// The name, including generic arguments.
    pub name: String,
    pub size: u64,
    /// The fields of a structure or a union.
    pub members: Vec<Member>,
    pub is_union: bool,
    /// The type's generic arguments.
    pub parameters: Vec<EntryId>,
    /// What a pointer points to.
    pub pointee: Option<EntryId>,
    /// The offset and size of the discriminant, which tells `variants` apart.
    pub tag: Option<(u64, u64)>,
    pub variants: Vec<Variant>,
    pub class: Class,
    /// The base classes, which have no names.
    pub bases: Vec<Member>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) enum Class {
    #[default]
    Unknown,
    Number(gimli::DwAte),
    /// The constants' values and names.
    Enumeration(Vec<(u64, String)>),
    /// A structure, a class, a union or one of Rust's enums.
    Record,
    Pointer,
    /// C++'s `&`.
    Reference,
    /// Another name for a type, or the type with a qualifier such as `const`. `None` is `void`.
    Alias(Option<EntryId>, &'static str),
    /// The element, and the length in each dimension, outermost first.
    Array(EntryId, Vec<Option<u64>>),
}

impl Class {
    fn of(entry: &Entry<'_, '_>) -> Option<Self> {
        let inner = entry.reference(gimli::DW_AT_type);
        let constant = |it: Entry<'_, '_>| Some((it.number(gimli::DW_AT_const_value)?, it.name()));
        let length = |it: Entry<'_, '_>| {
            it.number(gimli::DW_AT_count).or_else(|| it.number(gimli::DW_AT_upper_bound)?.checked_add(1))
        };
        Some(match entry.tag() {
            gimli::DW_TAG_base_type => Self::Number(gimli::DwAte(entry.number(gimli::DW_AT_encoding)? as u8)),
            gimli::DW_TAG_enumeration_type => {
                Self::Enumeration(entry.children(gimli::DW_TAG_enumerator).filter_map(constant).collect())
            }
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type => {
                Self::Record
            }
            gimli::DW_TAG_pointer_type => Self::Pointer,
            gimli::DW_TAG_reference_type | gimli::DW_TAG_rvalue_reference_type => Self::Reference,
            gimli::DW_TAG_const_type => Self::Alias(inner, "const"),
            gimli::DW_TAG_typedef
            | gimli::DW_TAG_volatile_type
            | gimli::DW_TAG_restrict_type
            | gimli::DW_TAG_atomic_type => Self::Alias(inner, ""),
            gimli::DW_TAG_array_type => {
                Self::Array(inner?, entry.children(gimli::DW_TAG_subrange_type).map(length).collect())
            }
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub(crate) struct Member {
    pub name: String,
    pub offset: u64,
    pub of_type: EntryId,
    /// For a bit field: its lowest bit, counted from `offset`, and its width.
    pub bits: Option<(u64, u64)>,
}

#[derive(Debug)]
pub(crate) struct Variant {
    /// The discriminant's value. `None` for the default variant, which has every value that no other variant has.
    pub tag: Option<u64>,
    pub contents: Member,
    /// The file and line where the variant is declared.
    pub site: Option<(Arc<str>, u32)>,
}

impl Type {
    pub(super) fn unreadable(id: EntryId) -> Self {
        Self { id, ..Self::default() }
    }

    pub(super) fn read(entry: &Entry<'_, '_>) -> Self {
        let class = Class::of(entry).unwrap_or_default();
        let is_pointer = matches!(class, Class::Pointer | Class::Reference);
        let mut read = Self {
            path: entry.path(),
            name: entry.name(),
            size: entry.number(gimli::DW_AT_byte_size).unwrap_or(if is_pointer { 8 } else { 0 }),
            members: entry.children(gimli::DW_TAG_member).filter_map(|it| member(&it)).collect(),
            is_union: entry.tag() == gimli::DW_TAG_union_type,
            parameters: parameters(entry),
            pointee: entry.reference(gimli::DW_AT_type).filter(|_| is_pointer),
            bases: entry.children(gimli::DW_TAG_inheritance).filter_map(|it| member(&it)).collect(),
            class,
            ..Self::unreadable(entry.id)
        };
        if let Some(part) = entry.children(gimli::DW_TAG_variant_part).next() {
            read.tag = part.follow(gimli::DW_AT_discr).and_then(|tag| {
                let size = tag.follow(gimli::DW_AT_type)?.number(gimli::DW_AT_byte_size)?;
                Some((tag.number(gimli::DW_AT_data_member_location)?, size.clamp(1, 8)))
            });
            let mask = u64::MAX >> (64 - 8 * read.tag.map_or(8, |(_, size)| size));
            let variant = |entry: Entry<'_, '_>| {
                let contents = entry.children(gimli::DW_TAG_member).next()?;
                let tag = entry.number(gimli::DW_AT_discr_value).map(|tag| tag & mask);
                Some(Variant { tag, contents: member(&contents)?, site: contents.site() })
            };
            read.variants = part.children(gimli::DW_TAG_variant).filter_map(variant).collect();
        }
        read
    }

    /// The name, less its generic arguments.
    pub fn bare_name(&self) -> &str {
        self.name.split('<').next().unwrap_or_default()
    }

    /// Whether the type's `path::name` equals `qualified`, ignoring generic arguments.
    pub fn is(&self, qualified: &str) -> bool {
        qualified.rsplit_once("::") == Some((&self.path, self.bare_name()))
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }
}

fn member(entry: &Entry<'_, '_>) -> Option<Member> {
    // A static member is only declared here, and the place of a virtual base is computed.
    let location = gimli::DW_AT_data_member_location;
    let offset = if entry.has(location) { entry.number(location)? } else { 0 };
    let of_type = entry.reference(gimli::DW_AT_type).filter(|_| !entry.has(gimli::DW_AT_declaration))?;
    let bits = entry.number(gimli::DW_AT_bit_size).and_then(|width| {
        // Before DWARF 4, a bit field is counted from the top of its storage.
        let from_top = || {
            let storage = entry.number(gimli::DW_AT_byte_size)?.checked_mul(8)?;
            storage.checked_sub(entry.number(gimli::DW_AT_bit_offset)?.checked_add(width)?)
        };
        Some((entry.number(gimli::DW_AT_data_bit_offset).or_else(from_top)?, width))
    });
    Some(Member { name: entry.name(), offset, of_type, bits })
}

pub(super) fn parameters(entry: &Entry<'_, '_>) -> Vec<EntryId> {
    let parameters = entry.children(gimli::DW_TAG_template_type_parameter);
    parameters.filter_map(|it| it.reference(gimli::DW_AT_type)).collect()
}
