//! Reads functions, and their code objects, each only once.

use std::sync::{Arc, PoisonError};

use super::code::{Code, CodeKey, handlers, new_lines, old_lines};
use super::heap::Heap;
use super::layout::fixed;

/// How many decoded code objects a build remembers.
const MAX_REMEMBERED: usize = 100_000;

impl Heap<'_> {
    pub fn code(&mut self, address: u64) -> Option<Arc<Code>> {
        if let Some(known) = self.known.codes.get(&address) {
            return known.clone();
        }
        let code = self.remembered_code(address);
        self.known.codes.insert(address, code.clone());
        code
    }

    /// The code of a function that is written in Python.
    pub fn code_of(&mut self, function: u64) -> Option<Arc<Code>> {
        let code = self.pointer(function, fixed::FUNCTION_CODE).filter(|_| self.is(function, "function"))?;
        self.code(code)
    }

    /// The function behind a callable, with its name and the object that it is bound to.
    pub fn callee(&mut self, callable: u64) -> Option<(u64, Option<Arc<str>>, Option<u64>)> {
        let name_of = |heap: &mut Self, function: u64| {
            let offset = match heap.type_of(function)?.built_in() {
                "function" => fixed::FUNCTION_NAME,
                "method_descriptor" => fixed::DESCRIPTOR_NAME,
                _ => return None,
            };
            heap.pointer(function, offset).and_then(|name| heap.name(name))
        };
        Some(match self.type_of(callable)?.built_in() {
            "method" => {
                let function = self.pointer(callable, fixed::FIRST_FIELD)?;
                (function, name_of(self, function), self.pointer(callable, fixed::METHOD_SELF))
            }
            "builtin_function_or_method" | "builtin_method" => {
                let name = self.pointer(callable, fixed::FIRST_FIELD).and_then(|it| self.pointer(it, 0))?;
                (callable, self.c_string(name), self.pointer(callable, fixed::METHOD_SELF))
            }
            _ => (callable, name_of(self, callable), None),
        })
    }

    fn remembered_code(&mut self, address: u64) -> Option<Arc<Code>> {
        let (build, at) = (self.build, self.layout.code);
        self.word(address, fixed::TYPE).filter(|&it| it == build.code_type.wrapping_add(self.bias))?;
        let first_line = self.int(address, at.first_line)?.cast_unsigned().into();
        let key = [
            address,
            first_line,
            self.word(address, at.name)?,
            self.word(address, at.file)?,
            self.word(address, at.lines)?,
        ];
        let remembered = || build.codes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = remembered().get(&key) {
            return Some(known.clone());
        }
        let (code, mut all) = (Arc::new(self.decode(key)?), remembered());
        if all.len() >= MAX_REMEMBERED {
            all.clear();
        }
        all.insert(key, code.clone());
        Some(code)
    }

    fn decode(&mut self, [address, first_line, name, file, lines]: CodeKey) -> Option<Code> {
        let (at, is_old, first_line) = (self.layout.code, self.layout.minor == 10, first_line as u32);
        let mut names = |offset: u64| -> Option<Vec<Arc<str>>> {
            let tuple = self.pointer(address, offset)?;
            self.items(tuple)?.into_iter().map(|name| self.name(name)).collect()
        };
        let (locals, used) = (names(at.local_names)?, names(at.names)?);
        let mentions = |name: &str| used.iter().any(|it| &**it == name);
        let table = self.bytes(lines)?;
        let (lines, handlers, first_traceable) = match is_old {
            true => (old_lines(&table, first_line), Vec::new(), 0),
            false => {
                let of_handlers = self.pointer(address, at.handlers).and_then(|it| self.bytes(it))?;
                (
                    new_lines(&table, first_line),
                    handlers(&of_handlers),
                    self.int(address, at.first_traceable)?,
                )
            }
        };
        Some(Code {
            address,
            name: self.text(name)?,
            file: self.name(file)?,
            locals,
            stack_size: self.int(address, at.stack_size)?.try_into().ok()?,
            mentions_impatience: mentions("TimeoutError") || mentions("FIRST_COMPLETED"),
            names: used,
            first_traceable: 2 * i64::from(first_traceable),
            first_line,
            lines,
            handlers,
        })
    }
}
