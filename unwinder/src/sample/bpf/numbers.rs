//! Numbers the rows or the unwind programs in a BPF map, and counts the tables that use each.

use std::hash::Hash;

use foldhash::HashMap;

/// Gives each key a number, from 1. No number is reused, since a walk in progress may still have an old number.
pub(super) struct Numbers<K> {
    /// Each key's number, and its count of users.
    known: HashMap<K, (u32, usize)>,
    last: u32,
}

impl<K> Default for Numbers<K> {
    fn default() -> Self {
        Self { known: HashMap::default(), last: 0 }
    }
}

impl<K: Eq + Hash> Numbers<K> {
    /// Counts one more user of `key`, and returns its number. If `key` is new, `upload` is called with the number.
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

    /// Counts one user of `key` less. Returns the key's number if no user is left.
    pub fn release(&mut self, key: &K) -> Option<u32> {
        let (_, users) = self.known.get_mut(key)?;
        *users -= 1;
        if *users > 0 {
            return None;
        }
        self.known.remove(key).map(|(number, _)| number)
    }
}
