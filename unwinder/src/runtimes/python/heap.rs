//! Reads Python's objects: their types, and the values of the built-in ones. Any address may be wild.

use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::build::Build;
use super::code::Code;
use super::layout::{Layout, fixed};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// The most that is read of one string or table in bytes, and of one container in items.
const MAX_BYTES: u64 = 4 << 20;
const MAX_TEXT: u64 = 1024;
const MAX_ITEMS: u64 = 1 << 20;
const MAX_BASES: usize = 32;

const IS_CLASS: u64 = 1 << 9;
const IS_STRING: u64 = 1 << 28;
const IS_TYPE: u64 = 1 << 31;

pub(super) struct Type {
    pub address: u64,
    /// With its module for a type that is written in C, as in `_thread.lock`, and without for a class.
    pub name: Arc<str>,
    pub size: u64,
    pub flags: u64,
    pub base: Option<Rc<Type>>,
}

impl Type {
    /// This type and its bases.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |it| it.base.as_deref())
    }

    pub fn inherits(&self, name: &str) -> bool {
        self.lineage().any(|it| &*it.name == name)
    }

    /// The name, or nothing for a class, which could have the name of a built-in type.
    pub fn built_in(&self) -> &str {
        if self.flags & IS_CLASS == 0 { &self.name } else { "" }
    }
}

/// What has been read that outlasts the objects around it, by address. It serves for one look at one process.
#[derive(Default)]
pub(super) struct Known {
    types: HashMap<u64, Option<Rc<Type>>>,
    /// The names of attributes, variables and methods.
    names: HashMap<u64, Option<Arc<str>>>,
    pub codes: HashMap<u64, Option<Arc<Code>>>,
    /// The offset of each of a type's `__slots__`, its bases' included.
    pub slots: HashMap<u64, Rc<HashMap<Arc<str>, u64>>>,
    /// The index of each name in the keys that a class's instances share.
    pub shared_keys: HashMap<u64, Rc<HashMap<Arc<str>, u64>>>,
}

pub(super) struct Heap<'a> {
    pub build: &'a Build,
    pub layout: &'a Layout,
    pub bias: u64,
    pub memory: &'a mut Cache,
    pub known: &'a mut Known,
}

impl<'a> Heap<'a> {
    pub fn new(build: &'a Build, bias: u64, memory: &'a mut Cache, known: &'a mut Known) -> Self {
        Self { build, layout: &build.layout, bias, memory, known }
    }

    pub fn word(&mut self, object: u64, offset: u64) -> Option<u64> {
        self.memory.read_word(object.wrapping_add(offset))
    }

    /// A word that is not null.
    pub fn pointer(&mut self, object: u64, offset: u64) -> Option<u64> {
        self.word(object, offset).filter(|&pointer| pointer != 0)
    }

    pub fn int(&mut self, object: u64, offset: u64) -> Option<i32> {
        self.memory.read_array(object.wrapping_add(offset)).map(i32::from_le_bytes)
    }

    pub fn byte(&mut self, object: u64, offset: u64) -> Option<u8> {
        self.memory.read_array(object.wrapping_add(offset)).map(|[byte]| byte)
    }

    /// The address of `_PyRuntime`.
    pub fn runtime(&self) -> u64 {
        self.build.runtime.wrapping_add(self.bias)
    }

    /// The main interpreter. `None` before Python has been started.
    pub fn interpreter(&mut self) -> Option<u64> {
        self.pointer(self.runtime(), self.layout.interpreters + 8)
    }

    pub fn type_of(&mut self, object: u64) -> Option<Rc<Type>> {
        let address =
            self.pointer(Some(object).filter(|&it| it != 0 && it.is_multiple_of(8))?, fixed::TYPE)?;
        self.type_at(address)
    }

    pub fn type_at(&mut self, address: u64) -> Option<Rc<Type>> {
        self.type_within(address, MAX_BASES)
    }

    fn type_within(&mut self, address: u64, bases_left: usize) -> Option<Rc<Type>> {
        if let Some(known) = self.known.types.get(&address) {
            return known.clone();
        }
        let mut read = || {
            let of_type = self.pointer(address, fixed::TYPE)?;
            self.word(of_type, fixed::TYPE_FLAGS).filter(|flags| flags & IS_TYPE != 0)?;
            let name = self.pointer(address, fixed::TYPE_NAME).and_then(|name| self.c_string(name))?;
            let base = self.pointer(address, fixed::TYPE_BASE).zip(bases_left.checked_sub(1));
            let base = base.and_then(|(base, left)| self.type_within(base, left));
            let (size, flags) =
                (self.word(address, fixed::TYPE_SIZE)?, self.word(address, fixed::TYPE_FLAGS)?);
            Some(Rc::new(Type { address, name, size, flags, base }))
        };
        let found = read();
        self.known.types.insert(address, found.clone());
        found
    }

    /// Whether the object is of exactly this built-in type.
    pub fn is(&mut self, object: u64, name: &str) -> bool {
        self.type_of(object).is_some_and(|it| it.built_in() == name)
    }

    pub fn c_string(&mut self, address: u64) -> Option<Arc<str>> {
        let bytes =
            (0..MAX_TEXT).map(|offset| self.byte(address, offset)).take_while(|&byte| byte != Some(0));
        Some(String::from_utf8_lossy(&bytes.collect::<Option<Vec<u8>>>()?).into())
    }

    fn raw(&mut self, address: u64, len: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; Some(len).filter(|&len| len <= MAX_BYTES)? as usize];
        self.memory.read(address, &mut bytes).map(|()| bytes)
    }

    /// The contents of a `bytes`.
    pub fn bytes(&mut self, object: u64) -> Option<Vec<u8>> {
        let len = self.word(object, fixed::SIZE).filter(|_| self.is(object, "bytes"))?;
        self.raw(object.wrapping_add(fixed::BYTES), len)
    }

    /// The start of a `str`.
    pub fn text(&mut self, object: u64) -> Option<Arc<str>> {
        const STATE: u64 = 32;
        const IS_COMPACT: u8 = 1 << 5;
        const IS_ASCII: u8 = 1 << 6;
        self.type_of(object).filter(|it| it.flags & IS_STRING != 0)?;
        let (len, state) = (self.word(object, fixed::SIZE)?.min(MAX_TEXT), self.byte(object, STATE)?);
        let width = Some(state >> 2 & 7).filter(|width| [1, 2, 4].contains(width))?;
        // The text of an instance of a subclass is behind a pointer.
        let start = match (state & IS_COMPACT != 0, state & IS_ASCII != 0) {
            (true, true) => object.wrapping_add(self.layout.ascii),
            (true, false) => object.wrapping_add(self.layout.unicode),
            (false, _) => self.pointer(object, self.layout.unicode)?,
        };
        let bytes = self.raw(start, len * u64::from(width))?;
        let character = |unit: &[u8]| unit.iter().rfold(0, |number, &byte| number << 8 | u32::from(byte));
        let characters =
            bytes.chunks(width.into()).map(|unit| char::from_u32(character(unit)).unwrap_or('\u{fffd}'));
        Some(String::from_iter(characters).into())
    }

    /// As [`text`](Self::text), for a string that many objects share.
    pub fn name(&mut self, object: u64) -> Option<Arc<str>> {
        if let Some(known) = self.known.names.get(&object) {
            return known.clone();
        }
        let name = self.text(object);
        self.known.names.insert(object, name.clone());
        name
    }

    /// An `int` or a `bool` that is not negative.
    pub fn integer(&mut self, object: u64) -> Option<u64> {
        const DIGITS: u64 = 24;
        const DIGIT_BITS: u64 = 30;
        const IS_NEGATIVE: u64 = 2;
        self.type_of(object).filter(|it| matches!(it.built_in(), "int" | "bool"))?;
        let count = match self.word(object, fixed::SIZE)? {
            size if self.layout.minor < 12 => size,
            tag => Some(tag >> 3).filter(|_| tag & IS_NEGATIVE == 0)?,
        };
        let digit = |index: u64| {
            Some(u64::from(self.int(object, DIGITS + 4 * index)?.cast_unsigned()) << (DIGIT_BITS * index))
        };
        (0..Some(count).filter(|&count| count <= 3)?)
            .map(digit)
            .try_fold(0, |number, digit| Some(number | digit?))
    }

    pub fn float(&mut self, object: u64) -> Option<f64> {
        self.word(object, fixed::FIRST_FIELD).filter(|_| self.is(object, "float")).map(f64::from_bits)
    }

    /// `None` if the object is Python's `None`.
    pub fn unless_none(&mut self, object: u64) -> Option<u64> {
        (!self.is(object, "NoneType")).then_some(object)
    }

    /// The items of a tuple, a list or a set.
    pub fn items(&mut self, object: u64) -> Option<Vec<u64>> {
        let of_type = self.type_of(object)?;
        let (start, count, stride) = match of_type.built_in() {
            "tuple" => (object.wrapping_add(self.layout.tuple_items), self.word(object, fixed::SIZE)?, 8),
            "list" => (self.word(object, fixed::LIST_ITEMS)?, self.word(object, fixed::SIZE)?, 8),
            "set" => (
                self.word(object, fixed::SET_MASK + 8)?,
                self.word(object, fixed::SET_MASK)?.checked_add(1)?,
                16,
            ),
            _ => return None,
        };
        let mut items: Vec<u64> = Vec::new();
        for index in 0..Some(count).filter(|&count| count <= MAX_ITEMS)? {
            // An entry of a set has a key and a hash. The hash of one that has been removed is -1.
            let (item, is_removed) = (
                self.word(start, stride * index)?,
                stride == 16 && self.word(start, 16 * index + 8)? == u64::MAX,
            );
            if item != 0 && !is_removed {
                items.push(item);
            }
        }
        Some(items)
    }
}
