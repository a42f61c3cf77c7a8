//! Numbers the rows or the ways that are in a map of the kernel's, and counts the tables that use each.

use std::hash::Hash;

use foldhash::HashMap;

/// Numbers start from 1, and none is given twice: a walk that is under way may still have an old one.
pub(super) struct Numbers<K> {
    /// Each number, and how many hold it.
    known: HashMap<K, (u32, usize)>,
    last: u32,
}

impl<K> Default for Numbers<K> {
    fn default() -> Self {
        Self { known: HashMap::default(), last: 0 }
    }
}

impl<K: Eq + Hash> Numbers<K> {
    /// Counts one more user. `upload` is called with the number if `key` is new.
    pub fn hold<E>(&mut self, key: K, upload: impl FnOnce(u32) -> Result<(), E>) -> Result<u32, E> {
        if let Some((number, users)) = self.known.get_mut(&key) {
            *users += 1;
            return Ok(*number);
        }
        let number = self.last.checked_add(1).unwrap_or(1);
        upload(number)?;
        self.known.insert(key, (number, 1));
        self.last = number;
        Ok(number)
    }

    /// Counts one user less, and gives the number if that was the last.
    pub fn release(&mut self, key: &K) -> Option<u32> {
        let (_, users) = self.known.get_mut(key)?;
        *users -= 1;
        if *users > 0 {
            return None;
        }
        self.known.remove(key).map(|(number, _)| number)
    }
}
