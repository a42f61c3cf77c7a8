//! Reads dictionaries, and the attributes of instances and of modules. No property or `__getattr__` is run.

use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::heap::{Heap, Type};
use super::layout::fixed;

const MAX_ENTRIES: u64 = 1 << 20;
const MAX_SLOTS: u64 = 256;
const MAX_SUBCLASSES: usize = 4096;

/// In a type's flags: the interpreter keeps an instance's attributes, before the instance or else after it.
const HAS_MANAGED_DICT: u64 = 1 << 4;
const HAS_INLINE_VALUES: u64 = 1 << 2;

/// The entries of a dictionary's keys. Each ends with a key and a value.
struct Entries {
    first_key: u64,
    count: u64,
    stride: u64,
}

impl Heap<'_> {
    fn entries(&mut self, keys: u64) -> Option<Entries> {
        let (start, count, has_hashes) = if self.layout.minor == 10 {
            let size = self.word(keys, 8).filter(|&size| size <= 2 * MAX_ENTRIES)?;
            let width = 1 << (u32::from(size > 0xff) + u32::from(size > 0xffff));
            (40 + size * width, self.word(keys, 32)?, true)
        } else {
            let index_bytes = 1_u64 << self.byte(keys, 9).filter(|&log| log < 32)?;
            (32 + index_bytes, self.word(keys, 24)?, self.byte(keys, 10)? == 0)
        };
        let (stride, key) = if has_hashes { (24, 8) } else { (16, 0) };
        (count <= MAX_ENTRIES).then_some(Entries { first_key: keys.wrapping_add(start + key), count, stride })
    }

    /// The value that a `dict` has for a string.
    pub fn lookup(&mut self, dict: u64, name: &str) -> Option<u64> {
        let keys = self.pointer(dict, fixed::DICT_KEYS).filter(|_| self.is(dict, "dict"))?;
        if let Some(values) = self.pointer(dict, fixed::DICT_KEYS + 8) {
            return self.shared_value(keys, values, name);
        }
        let Entries { first_key, count, stride } = self.entries(keys)?;
        let mut keys = (0..count).map(|index| first_key.wrapping_add(index * stride));
        let key = keys
            .find(|&key| self.pointer(key, 0).and_then(|it| self.name(it)).is_some_and(|it| &*it == name))?;
        self.pointer(key, 8)
    }

    /// The keys and the values of a `dict`, less any values that are kept apart from their keys.
    pub fn keys_and_values(&mut self, dict: u64) -> Option<Vec<u64>> {
        let Entries { first_key, count, stride } =
            self.pointer(dict, fixed::DICT_KEYS).and_then(|keys| self.entries(keys))?;
        let offsets = (0..count).flat_map(|index| [index * stride, index * stride + 8]);
        Some(offsets.filter_map(|offset| self.pointer(first_key, offset)).collect())
    }

    /// The value for `name` in `values`, whose keys all instances of a class share.
    fn shared_value(&mut self, keys: u64, values: u64, name: &str) -> Option<u64> {
        if !self.known.shared_keys.contains_key(&keys) {
            let Entries { first_key, count, stride } = self.entries(keys)?;
            let named = |index: u64| {
                Some((self.pointer(first_key, index * stride).and_then(|key| self.name(key))?, index))
            };
            let indices = (0..count.min(MAX_SLOTS)).filter_map(named).collect();
            self.known.shared_keys.insert(keys, Rc::new(indices));
        }
        let index = *self.known.shared_keys.get(&keys)?.get(name)?;
        // From 3.13 the values follow a header, whose first byte says how many there is room for.
        if self.layout.minor < 13 {
            return self.pointer(values, 8 * index);
        }
        self.byte(values, 0)
            .filter(|&room| index < room.into())
            .and_then(|_| self.pointer(values, 8 + 8 * index))
    }

    /// An instance's own attribute. `None` if it has none of that name, or if that is Python's `None`.
    pub fn attribute(&mut self, object: u64, name: &str) -> Option<u64> {
        let of_type = self.type_of(object)?;
        let value = match self.slots(&of_type).get(name) {
            Some(&offset) => self.pointer(object, offset),
            None if of_type.flags & HAS_MANAGED_DICT != 0 && self.layout.minor > 10 => {
                self.managed(object, &of_type, name)
            }
            None => {
                let offset = self
                    .word(of_type.address, fixed::TYPE_DICT_OFFSET)
                    .filter(|offset| (1..1 << 16).contains(offset))?;
                self.pointer(object, offset).and_then(|dict| self.lookup(dict, name))
            }
        };
        self.unless_none(value?)
    }

    /// An attribute that the interpreter keeps in a dictionary, or until one is asked for in a bare array of values.
    fn managed(&mut self, object: u64, of_type: &Type, name: &str) -> Option<u64> {
        let values = match (self.layout.minor, self.word(object.wrapping_sub(24), 0)?) {
            (12, tagged) if tagged & 1 == 1 => tagged + 1,
            (11, 0) => self.pointer(object.wrapping_sub(32), 0)?,
            (13.., 0) if of_type.flags & HAS_INLINE_VALUES != 0 => object.wrapping_add(of_type.size),
            (_, dict) => return self.lookup(dict, name),
        };
        let keys = self.pointer(of_type.address, self.layout.shared_keys)?;
        self.shared_value(keys, values, name)
    }

    fn slots(&mut self, of_type: &Type) -> Rc<HashMap<Arc<str>, u64>> {
        /// The size of a `PyMemberDef`, and the kinds of member that point to an object.
        const MEMBER: u64 = 40;
        const OBJECTS: [i32; 2] = [6, 16];
        if let Some(known) = self.known.slots.get(&of_type.address) {
            return known.clone();
        }
        let mut slots: HashMap<Arc<str>, u64> = HashMap::default();
        for base in of_type.lineage() {
            let Some(members) = self.pointer(base.address, fixed::TYPE_MEMBERS) else { continue };
            for member in (0..MAX_SLOTS).map(|index| members.wrapping_add(MEMBER * index)) {
                let Some(name) = self.pointer(member, 0).and_then(|name| self.c_string(name)) else { break };
                if let Some(offset) = self
                    .word(member, 16)
                    .filter(|_| self.int(member, 8).is_some_and(|it| OBJECTS.contains(&it)))
                {
                    slots.entry(name).or_insert(offset);
                }
            }
        }
        self.known.slots.entry(of_type.address).or_insert(Rc::new(slots)).clone()
    }

    /// A module of the main interpreter that has been imported.
    pub fn module(&mut self, name: &str) -> Option<u64> {
        let interpreter = self.interpreter()?;
        self.pointer(interpreter, self.layout.modules).and_then(|modules| self.lookup(modules, name))
    }

    /// The address of a module's class, and then those of all its subclasses. Empty if the module has not been imported.
    pub fn classes(&mut self, module: &str, name: &str) -> Vec<u64> {
        let class = self.module(module).and_then(|module| self.attribute(module, name));
        let (mut classes, mut next) = (Vec::from_iter(class.filter(|&it| self.type_at(it).is_some())), 0);
        while let Some(&class) = classes.get(next).filter(|_| classes.len() < MAX_SUBCLASSES) {
            let subclasses = self.subclasses(class).unwrap_or_default();
            classes.extend(Vec::from_iter(subclasses.into_iter().filter(|it| !classes.contains(it))));
            next += 1;
        }
        classes
    }

    /// A type has a dictionary whose values are weak references to its subclasses.
    fn subclasses(&mut self, class: u64) -> Option<Vec<u64>> {
        let dict = self.pointer(class, fixed::TYPE_SUBCLASSES).filter(|&dict| self.is(dict, "dict"))?;
        let Entries { first_key, count, stride } =
            self.pointer(dict, fixed::DICT_KEYS).and_then(|keys| self.entries(keys))?;
        let subclass = |index: u64| {
            let reference = self.pointer(first_key, index * stride + 8)?;
            self.pointer(reference, fixed::FIRST_FIELD).filter(|&it| self.type_at(it).is_some())
        };
        Some((0..count.min(MAX_SUBCLASSES as u64)).filter_map(subclass).collect())
    }
}
