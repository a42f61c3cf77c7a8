//! Keeps what was emulated while a process ran, for a stop that follows, in which nothing is emulated.

use foldhash::HashMap;

use super::Reading;
use crate::target::memory::Cache;
use crate::walk::Memory;

#[derive(Default)]
pub(crate) struct Memo {
    pid: u32,
    /// Each reading, with the word that each of its slots had. The key is a task's address and id, or a thread's rsp and id.
    readings: HashMap<(u64, u64), (Reading, Vec<Option<u64>>)>,
}

impl Reading {
    /// The data pointer of the waker in each slot, if the slot has one.
    fn wakers(&self, memory: &mut Cache) -> Vec<Option<u64>> {
        let data =
            |slot: u64| memory.read_word(slot).filter(|&vtable| vtable != 0).and(memory.read_word(slot + 8));
        self.leaves.iter().map(|leaf| leaf.slot).map(data).collect()
    }
}

impl Memo {
    pub fn of_process(pid: u32) -> Self {
        Self { pid, readings: HashMap::default() }
    }

    pub fn keep(&mut self, memory: &mut Cache, key: (u64, u64), reading: &Reading) {
        self.readings.insert(key, (reading.clone(), reading.wakers(memory)));
    }

    /// The earlier reading, if each of its frames is at the same await and each of its slots has the same waker.
    pub fn recall(&self, (pid, memory): (u32, &mut Cache), key: (u64, u64)) -> Option<Reading> {
        let (reading, wakers) = self.readings.get(&key).filter(|_| pid == self.pid)?;
        let has_states =
            reading.states.iter().all(|&(address, state)| memory.read_array(address) == Some([state]));
        (has_states && reading.wakers(memory) == *wakers).then(|| reading.clone())
    }
}
