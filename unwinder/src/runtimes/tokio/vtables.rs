//! Finds the vtables of tasks by their layout. There is one vtable for each pair of future type and scheduler.

use foldhash::HashMap;

use crate::elf::Elf;
use crate::target::source::words;

/// The numbers of function pointers that a vtable can start with. Three offsets into the task follow them.
const FUNCTIONS: [usize; 2] = [7, 8];
/// An upper bound on a task's size, and so on its trailer's offset. A candidate vtable with a larger offset is rejected.
const MAX_SIZE: u64 = 1 << 30;

/// A task's vtable. Addresses are relative to the file, and offsets are from a task's header.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vtable {
    pub poll: u64,
    /// The function that drops a task and frees it.
    pub dealloc: u64,
    /// The function that drops a task's future, and completes the task as cancelled.
    pub shutdown: u64,
    pub trailer: u64,
    pub id: u64,
    /// The offset of the pointer to the `Location` of the spawn. Only builds with `tokio_unstable` have one.
    pub spawn_site: Option<u64>,
}

/// The candidate vtables, by their address in the file. False matches are harmless, as no task points to them.
pub(super) fn find(elf: &Elf) -> HashMap<u64, Vtable> {
    let is_code = |&address: &u64| {
        elf.segments().iter().any(|it| it.executable && address.wrapping_sub(it.address) < it.file_size)
    };
    let pointers = elf.own_pointers();
    let relocated = |(address, word): (u64, u64)| pointers.get(&address).copied().unwrap_or(word);

    let mut found: HashMap<u64, Vtable> = HashMap::default();
    let starts = elf.segments().iter().filter_map(|segment| segment.address.checked_next_multiple_of(8));
    for section in starts.filter_map(|start| elf.loaded_from(start)).filter(|it| it.address < 1 << 62) {
        let all = section.bytes.as_chunks::<8>().0;
        for (index, window) in all.windows(4).enumerate() {
            let [trailer, scheduler, id, next] = [0, 1, 2, 3].map(|word| u64::from_le_bytes(window[word]));
            let has_offsets = (32..=4096).contains(&scheduler)
                && (scheduler..=scheduler + 32).contains(&id)
                && (id + 8..MAX_SIZE).contains(&trailer)
                && (scheduler | id | trailer).is_multiple_of(8);
            if !has_offsets {
                continue;
            }
            for first in FUNCTIONS.into_iter().filter_map(|count| index.checked_sub(count)) {
                let start = section.address + 8 * first as u64;
                let functions: Vec<u64> =
                    words(start, all[first..index].as_flattened()).map(relocated).collect();
                if functions.iter().all(is_code) {
                    let spawn_site = (next == id + 8).then_some(next);
                    let (poll, dealloc, shutdown) =
                        (functions[0], functions[2], functions[functions.len() - 1]);
                    found.insert(start, Vtable { poll, dealloc, shutdown, trailer, id, spawn_site });
                }
            }
        }
    }
    found
}
