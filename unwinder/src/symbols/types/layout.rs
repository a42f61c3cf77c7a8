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
}

#[derive(Debug)]
pub(crate) struct Member {
    pub name: String,
    pub offset: u64,
    pub of_type: EntryId,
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
        let is_pointer = entry.tag() == gimli::DW_TAG_pointer_type;
        let mut read = Self {
            path: entry.path(),
            name: entry.name(),
            size: entry.number(gimli::DW_AT_byte_size).unwrap_or(if is_pointer { 8 } else { 0 }),
            members: entry.children(gimli::DW_TAG_member).filter_map(|it| member(&it)).collect(),
            is_union: entry.tag() == gimli::DW_TAG_union_type,
            parameters: parameters(entry),
            pointee: entry.reference(gimli::DW_AT_type).filter(|_| is_pointer),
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
    let offset = entry.number(gimli::DW_AT_data_member_location).unwrap_or(0);
    Some(Member { name: entry.name(), offset, of_type: entry.reference(gimli::DW_AT_type)? })
}

pub(super) fn parameters(entry: &Entry<'_, '_>) -> Vec<EntryId> {
    let parameters = entry.children(gimli::DW_TAG_template_type_parameter);
    parameters.filter_map(|it| it.reference(gimli::DW_AT_type)).collect()
}
