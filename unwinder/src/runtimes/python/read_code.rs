//! Reads code objects, each only once.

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
            mentions_release: mentions("release"),
            mentions_acquire: mentions("acquire"),
            first_traceable: 2 * i64::from(first_traceable),
            first_line,
            lines,
            handlers,
        })
    }
}
