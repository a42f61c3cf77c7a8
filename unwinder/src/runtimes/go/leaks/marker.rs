//! Marks what can be reached in the heap, as Go's collector does.

use std::ops::Range;

use foldhash::HashMap;

use super::heap::Heap;
use crate::target::memory::Cache;
use crate::walk::Memory;

/// A bit for each object.
struct Bits(Vec<u64>);

impl Bits {
    fn get(&self, number: usize) -> bool {
        self.0[number / 64] >> (number % 64) & 1 == 1
    }

    /// Sets a bit, and returns whether it was clear.
    fn set(&mut self, number: usize) -> bool {
        let was_clear = !self.get(number);
        self.0[number / 64] |= 1 << (number % 64);
        was_clear
    }
}

pub(super) struct Marker<'a> {
    pub heap: &'a Heap,
    pub memory: &'a mut Cache,
    marked: Bits,
    /// The objects that goroutines wait on, and by an object's number those goroutines' indices.
    awaited: Bits,
    waiters: HashMap<usize, Vec<usize>>,
    /// The marked objects whose pointers have not been followed.
    pending: Vec<u64>,
    /// The goroutines whose objects have been marked, and whose stacks have not been scanned.
    pub woken: Vec<usize>,
    /// Some word could not be read, and may have been a pointer.
    pub has_gaps: bool,
}

impl<'a> Marker<'a> {
    pub fn new(heap: &'a Heap, memory: &'a mut Cache) -> Self {
        let [marked, awaited] = [(); 2].map(|()| Bits(vec![0; heap.object_count.div_ceil(64)]));
        Self {
            heap,
            memory,
            marked,
            awaited,
            waiters: HashMap::default(),
            pending: Vec::new(),
            woken: Vec::new(),
            has_gaps: false,
        }
    }

    /// Marks an object without following its pointers.
    pub fn hide(&mut self, address: u64) {
        if let Some(object) = self.heap.object(address) {
            self.marked.set(object.number);
        }
    }

    /// Notes that a goroutine can wake once the object at `address` is reached. What is outside the heap always is.
    pub fn wake_by(&mut self, address: u64, goroutine: usize) {
        match self.heap.object(address) {
            Some(object) => {
                self.awaited.set(object.number);
                self.waiters.entry(object.number).or_default().push(goroutine);
            }
            None => self.woken.push(goroutine),
        }
    }

    pub fn mark(&mut self, pointer: u64) {
        let Some(object) = self.heap.object(pointer).filter(|object| self.marked.set(object.number)) else {
            return;
        };
        if object.has_pointers {
            self.pending.push(object.start);
        }
        if self.awaited.get(object.number) {
            self.woken.extend(self.waiters.remove(&object.number).into_iter().flatten());
        }
    }

    /// The word at `address`, or zero if it cannot be read.
    pub fn word(&mut self, address: u64) -> u64 {
        let word = self.memory.read_word(address);
        self.has_gaps |= word.is_none();
        word.unwrap_or(0)
    }

    /// Marks what the word at `address` points to.
    pub fn follow(&mut self, address: u64) {
        let pointer = self.word(address);
        self.mark(pointer);
    }

    /// Takes every word of `range` that can be read for a pointer.
    pub fn follow_all(&mut self, range: Range<u64>) {
        for address in range.step_by(8) {
            let word = self.memory.read_word(address);
            self.mark(word.unwrap_or(0));
        }
    }

    /// Follows the pointers of an object that was [hidden](Self::hide).
    pub fn follow_object(&mut self, address: u64) {
        self.pending.extend(self.heap.object(address).map(|object| object.start));
    }

    /// Follows the pointers of the objects that are pending now, in the order of their addresses so that few pages are
    /// read twice. Returns whether there were any.
    pub fn follow_pending(&mut self) -> bool {
        let (mut objects, mut words) = (std::mem::take(&mut self.pending), Vec::<u64>::new());
        objects.sort_unstable();
        for &object in &objects {
            self.heap.pointer_words(self.memory, object, &mut words);
            words.drain(..).for_each(|word| self.follow(word));
        }
        !objects.is_empty()
    }
}
