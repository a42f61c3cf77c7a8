//! The types in a module's DWARF, for the runtimes that need them. Only what is asked for is read.
//!
//! Addresses are those in the file. A search for a name starts *near* an entry: in the entry's unit, then in units
//! that were compiled in the same folder.

mod entries;
mod index;
mod layout;
mod locations;
mod variables;

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

pub(crate) use self::entries::EntryId;
use self::entries::{Entries, Entry};
pub(crate) use self::layout::{Class, Member, Type};
pub(crate) use self::locations::{Activation, Place, ReadMemory};
pub(crate) use self::variables::Variable;
use super::debug_file::DebugFiles;
use super::demangle;
use super::dwarf::Dwarf;
use crate::elf::Elf;

/// A function, or a call that was inlined.
#[derive(Debug)]
pub(crate) struct Function {
    pub id: EntryId,
    /// The namespaces around the function, as `a::b`.
    pub path: String,
    /// The name, including generic arguments.
    pub name: String,
    pub parameters: Vec<EntryId>,
    /// The linkage name, demangled.
    pub symbol: Option<Arc<str>>,
}

impl Function {
    fn read(entry: Entry<'_, '_>) -> Self {
        let entry = entry.origin();
        Self {
            id: entry.id,
            path: entry.path(),
            name: entry.name(),
            parameters: layout::parameters(&entry),
            symbol: entry.bytes(gimli::DW_AT_linkage_name).map(demangle),
        }
    }
}

type MaybeEntries<'a> = Option<Entries<'a>>;

self_cell::self_cell!(
    struct Loaded {
        owner: DebugFiles,
        #[not_covariant]
        dependent: MaybeEntries,
    }
);

pub(crate) struct Types {
    loaded: Loaded,
    read: RefCell<HashMap<EntryId, Arc<Type>>>,
}

impl Types {
    /// Opens a module's DWARF. `path` is the module's path in the target, and `root` is our path to the target's `/`.
    pub fn new(elf: &Arc<Elf>, root: &Path, path: &Path) -> Self {
        let loaded =
            Loaded::new(DebugFiles::find(elf, root, path), |files| Dwarf::new(files).map(Entries::new));
        Self { loaded, read: RefCell::default() }
    }

    /// Like [`new`](Self::new), for also finding where variables are.
    pub fn with_locations(elf: &Arc<Elf>, root: &Path, path: &Path) -> Self {
        let loaded = Loaded::new(DebugFiles::find(elf, root, path), |files| {
            Dwarf::with_locations(files).map(Entries::new)
        });
        Self { loaded, read: RefCell::default() }
    }

    /// The variables that are in scope at `address`: of the function, and then of each call that was inlined there.
    pub fn variables_at(&self, address: u64) -> Vec<Vec<Variable>> {
        self.with(|entries| Some(variables::at(&entries.function_at(address)?, address))).unwrap_or_default()
    }

    /// The type of the variable with this name, in the function at `address` or in a call that was inlined there.
    pub fn type_of_variable(&self, address: u64, name: &str) -> Option<Arc<Type>> {
        let found = self.with(|entries| {
            let function = entries.function_at(address)?;
            let inlined = function.below(isize::MAX, |tag| tag == gimli::DW_TAG_inlined_subroutine);
            let scopes = Vec::from_iter(inlined.filter(|it| it.has_code_at(address)));
            scopes.iter().rev().chain([&function]).find_map(|scope| {
                let mut variables = scope.children(gimli::DW_TAG_variable).map(Entry::origin);
                variables.find(|it| it.name() == name)?.reference(gimli::DW_AT_type)
            })
        });
        found.map(|id| self.get(id))
    }

    /// Where a variable of `stack[0]` is. The rest of `stack` are that frame's callers in this module.
    pub fn place_of(
        &self,
        variable: &Variable,
        stack: &[Activation],
        memory: ReadMemory<'_>,
    ) -> Option<Place> {
        self.with(|entries| locations::of(entries, &entries.get(variable.id)?, stack, memory))
    }

    fn with<T>(&self, ask: impl FnOnce(&Entries<'_>) -> Option<T>) -> Option<T> {
        self.loaded.with_dependent(|_, entries| ask(entries.as_ref()?))
    }

    pub fn get(&self, id: EntryId) -> Arc<Type> {
        let read = |entries: &Entries<'_>| {
            let entry = entries.get(id)?;
            let is_declaration = entry.tag() == gimli::DW_TAG_structure_type && !is_definition(&entry);
            let units = entries.units_near(id.unit).chain(0..entries.unit_count()).filter(|_| is_declaration);
            let definition = find_type(entries, units, &entry.path(), &entry.name());
            Some(Type::read(&definition.unwrap_or(entry)))
        };
        let load = || Arc::new(self.with(read).unwrap_or_else(|| Type::unreadable(id)));
        self.read.borrow_mut().entry(id).or_insert_with(load).clone()
    }

    pub fn type_named(&self, near: EntryId, path: &str, name: &str) -> Option<Arc<Type>> {
        let found =
            self.with(|entries| Some(find_type(entries, entries.units_near(near.unit), path, name)?.id));
        found.map(|id| self.get(id))
    }

    /// The function at `address` and then the calls that were inlined there, outermost first.
    pub fn calls_at(&self, address: u64) -> Vec<Function> {
        let calls = self.with(|entries| {
            let function = entries.function_at(address)?;
            let inlined = function.below(isize::MAX, |tag| tag == gimli::DW_TAG_inlined_subroutine);
            let inlined: Vec<Entry<'_, '_>> = inlined.filter(|it| it.has_code_at(address)).collect();
            Some([function].into_iter().chain(inlined).map(Function::read).collect())
        });
        calls.unwrap_or_default()
    }

    /// The first instance found of the function `path::name`, whatever its generic arguments. The search starts at `near`.
    pub fn function_named(&self, near: EntryId, path: &str, name: &str) -> Option<Function> {
        self.with(|entries| {
            let mut all = functions_in(entries, near, path, 1);
            all.find(|it| it.name().split('<').next() == Some(name)).map(Function::read)
        })
    }

    /// The start address of a function whose unqualified name is exactly `name`.
    pub fn code_of(&self, near: EntryId, name: &str) -> Option<u64> {
        self.with(|entries| {
            entries.units_near(near.unit).find_map(|unit| {
                let is_it = |&&(_, offset): &&(u64, usize)| {
                    let function = entries.get(EntryId { unit, offset }).map(Entry::origin);
                    function.and_then(|it| it.bytes(gimli::DW_AT_name)) == Some(name.as_bytes())
                };
                entries.index(unit).functions.iter().find(is_it).map(|&(start, _)| start)
            })
        })
    }

    /// The source file of some function in the namespace `path`.
    pub fn file_of(&self, near: EntryId, path: &str) -> Option<Arc<str>> {
        self.with(|entries| functions_in(entries, near, path, 2).find_map(|it| Some(it.site()?.0)))
    }

    /// The file and line where a function in the namespace `path` declares a variable of the type `type_name`.
    pub fn site_of_variable(&self, near: EntryId, path: &str, type_name: &str) -> Option<(Arc<str>, u32)> {
        let has_type =
            |it: &Entry<'_, '_>| it.follow(gimli::DW_AT_type).is_some_and(|it| it.name() == type_name);
        self.with(|entries| {
            functions_in(entries, near, path, 1).find_map(|function| {
                function.below(isize::MAX, |tag| tag == gimli::DW_TAG_variable).find(has_type)?.site()
            })
        })
    }

    /// The concrete type of a trait object with this vtable. `method` is the address of any method in the vtable.
    pub fn behind_vtable(
        &self,
        vtable: u64,
        method: u64,
        near: EntryId,
        searches_all: bool,
    ) -> Option<EntryId> {
        self.with(|entries| {
            let firsts = || entries.unit_at(method).into_iter().chain([near.unit]);
            let rest = (0..entries.unit_count()).filter(|_| searches_all);
            firsts().chain(firsts().flat_map(|unit| entries.units_near(unit))).chain(rest).find_map(|unit| {
                entries.index(unit).globals_at(vtable).find_map(|offset| {
                    let of_type = entries.get(EntryId { unit, offset })?.follow(gimli::DW_AT_type)?;
                    of_type.reference(gimli::DW_AT_containing_type)
                })
            })
        })
    }
}

fn is_definition(entry: &Entry<'_, '_>) -> bool {
    entry.has(gimli::DW_AT_byte_size) && !entry.has(gimli::DW_AT_declaration)
}

fn namespaces<'e, 'a>(
    entries: &'e Entries<'a>,
    units: impl Iterator<Item = usize>,
    path: &str,
) -> impl Iterator<Item = Entry<'e, 'a>> {
    units.flat_map(move |unit| {
        let offsets = entries.index(unit).namespaces_named(path);
        offsets.filter_map(move |offset| entries.get(EntryId { unit, offset }))
    })
}

fn find_type<'e, 'a>(
    entries: &'e Entries<'a>,
    units: impl Iterator<Item = usize>,
    path: &str,
    name: &str,
) -> Option<Entry<'e, 'a>> {
    let is_it =
        |it: &Entry<'_, '_>| it.bytes(gimli::DW_AT_name) == Some(name.as_bytes()) && is_definition(it);
    namespaces(entries, units, path)
        .find_map(|namespace| namespace.children(gimli::DW_TAG_structure_type).find(is_it))
}

/// The functions at most `depth` levels below the namespace `path`.
fn functions_in<'e, 'a>(
    entries: &'e Entries<'a>,
    near: EntryId,
    path: &str,
    depth: isize,
) -> impl Iterator<Item = Entry<'e, 'a>> {
    namespaces(entries, entries.units_near(near.unit), path).flat_map(move |namespace| {
        Vec::from_iter(namespace.below(depth, |tag| tag == gimli::DW_TAG_subprogram))
    })
}
